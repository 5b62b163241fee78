"""The window's landmarks and their observations."""

import numpy as np

from lumivo_ros.backend.factors.reprojection import (
    Elimination,
    PointTable,
    add_reduced,
    add_reduced_offset,
    eliminate_points,
    move_points,
)
from lumivo_ros.backend.states import DISPARITY, FREE, POSE, States
from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.optics import Optics
from lumivo_ros.geometry.pluecker import cross
from lumivo_ros.messages import LANDMARK, THERMAL, Keyframe

_OUTLIER = 25.0  # squared standard deviations
_NEAREST_M = 0.05
_SURE = 0.2  # a depth at birth is never trusted to better than this share


class Points:
    def __init__(self, optics: Optics, slots: int, capacity: int, calibrate: bool) -> None:
        self.finds_offset = calibrate and optics.first.camera.baseline_m > 0  # of disparity
        self._T_body_cam, self._pinholes = (
            np.tile(optics.poses(), (slots, 1, 1, 1)),
            optics.pinholes(),
        )
        views = (capacity, slots, len(self._pinholes))
        self.table = PointTable(
            np.full((capacity, 2), FREE),
            np.zeros((capacity, 3)),
            np.zeros(capacity),
            np.zeros(capacity),
            np.zeros(views, np.bool_),
            np.zeros((*views, 5), np.float32),
            np.zeros(views, np.float32),
        )
        self.rows = np.zeros(0, np.int64)  # those in use, in order of id
        self._ids = np.zeros(capacity, np.int64)

    def add(self, slot: int, keyframe: Keyframe, stretch: float) -> None:
        """New landmarks, in units `stretch` times too short, and observations of known ones."""
        table, rows = self.table, np.flatnonzero(self.table.host[:, 0] == FREE)
        rows, born = rows[: len(keyframe.landmarks)], keyframe.landmarks[: len(rows)]
        table.host[rows, 0], table.host[rows, 1] = slot, born["camera"]
        table.point[rows], self._ids[rows] = born["point"] / (1.0, 1.0, stretch), born["id"]
        table.sigma[rows] = born["inverse_depth_sigma"] / stretch
        table.least[rows] = np.maximum(table.sigma[rows], _SURE * table.point[rows, 2]) ** -2
        self.rows = np.concatenate((self.rows, rows))
        if keyframe.T_body_thermal is not None:
            self._T_body_cam[slot, THERMAL] = keyframe.T_body_thermal
        if len(keyframe.depths):
            self.take_depths(keyframe.depths, stretch)
        ids, observations = self._ids[self.rows], np.array(keyframe.observations)
        places = ids.searchsorted(observations["landmark"])
        _record(table, slot, observations, places, ids, self.rows, self._pinholes)

    def take_depths(self, landmarks: np.ndarray, stretch: float) -> None:
        """Start from these inverse depths, where they are better known."""
        _, ours, theirs = np.intersect1d(self._ids[self.rows], landmarks["id"], True, True)
        rows, sigmas = self.rows[ours], landmarks["inverse_depth_sigma"][theirs] / stretch
        better = sigmas <= self.table.sigma[rows]
        self.table.point[rows[better], 2] = landmarks["point"][theirs[better], 2] / stretch
        self.table.sigma[rows[better]] = sigmas[better]

    def stretch(self, factor: float) -> None:
        self.table.point[:, 2] /= factor
        self.table.sigma[:] /= factor
        self.table.least[:] *= factor**2

    def restart_from(self, landmarks: np.ndarray, stretch: float) -> None:
        """Keep only the landmarks of another window, at its depths."""
        self.remove(~np.isin(self._ids[self.rows], landmarks["id"]))
        self.table.sigma[self.rows] = np.inf
        self.take_depths(landmarks, stretch)

    def cameras(self, poses: np.ndarray) -> np.ndarray:
        """T_odom_cam by slot and camera."""
        return poses[:, None] @ self._T_body_cam

    def add_to(
        self, H: np.ndarray, g: np.ndarray, states: States, rows: np.ndarray, hold: float = 0.0
    ) -> None:
        """Add the Schur complement of these rows' landmarks to the window's system."""
        poses, slots, size = states.poses, len(states.poses), POSE * len(states.poses)
        origin = poses[self.table.host[rows[-1], 0], :3, 3] if len(rows) else np.zeros(3)
        levers = poses[:, :3, 3] - origin
        cameras = self.cameras(poses)
        cameras[..., :3, 3] -= origin
        found = Elimination(
            np.zeros((slots, slots, 6, 7)),
            np.zeros((3 * len(rows), size + 1)),
            np.empty((len(rows), 3, 3)),
            np.zeros(size + 2),
            np.empty(3 * len(rows)),
        )
        eliminate_points(self.table, rows, cameras, states.calibration[DISPARITY], hold, found)
        add_reduced(H, g, found.pairs, found.coupling, levers)
        if self.finds_offset:
            add_reduced_offset(H, g, found, levers)
        self._last = rows, found, levers

    def follow(self, step: np.ndarray, growth: float) -> None:
        """Move the landmarks of the last `add_to` as the window's step implies."""
        rows, found, levers = self._last
        about_origin = np.append(step[: POSE * len(levers)], 1.0)
        steps = about_origin[:-1].reshape(-1, POSE)
        steps[:, :3] += cross(levers, steps[:, 3:])
        pulls = found.coupling @ about_origin + found.offset_coupling * step[DISPARITY]
        move_points(self.table, rows, found.inverse_roots, pulls, growth)

    def growth(self, size: int) -> tuple[np.ndarray, float]:
        """The change of log scale per step of the window, and with none, at the last `add_to`."""
        rows, found, levers = self._last
        depths, sigmas = np.maximum(self.table.point[rows, 2], 1e-3), found.inverse_roots[:, 2, 2]
        weights = np.minimum(depths / sigmas, 100.0) ** 2
        row = (weights * sigmas / depths) @ found.coupling[2::3] / max(weights.sum(), 1e-9)
        row, alone = row[:-1].reshape(-1, POSE), float(row[-1])
        row[:, 3:] += cross(row[:, :3], levers)
        return np.concatenate((row.ravel(), np.zeros(size - row.size))), alone

    def drop_outliers(self, young: list[int]) -> None:
        """Landmarks left with one view go too, unless their host's slot is `young`."""
        gone, patient = (
            np.zeros(len(self.rows), np.bool_),
            np.zeros(len(self._T_body_cam), np.bool_),
        )
        patient[young] = True
        _drop_outliers(self.table, self.rows, patient, gone)
        self.remove(gone)

    def remove(self, gone: np.ndarray) -> None:
        """`gone` is a mask over `rows`."""
        self.table.host[self.rows[gone]], self.table.seen[self.rows[gone]] = FREE, False
        self.rows = self.rows[~gone]

    def hosts(self) -> np.ndarray:
        return self.table.host[self.rows, 0]

    def seen_from(self, slot: int) -> np.ndarray:
        return self.table.seen[self.rows, slot].any(1)

    def landmarks(self, keyframe_ids: np.ndarray) -> np.ndarray:
        """LANDMARK rows, given the id of the keyframe in each slot."""
        out, rows = np.empty(len(self.rows), LANDMARK), self.rows
        out["id"], out["host"] = self._ids[rows], keyframe_ids[self.hosts()]
        out["point"], out["inverse_depth_sigma"] = self.table.point[rows], self.table.sigma[rows]
        out["camera"] = self.table.host[rows, 1]
        return out


@kernel
def _record(
    table: PointTable,
    slot: int,
    observations: np.ndarray,
    places: np.ndarray,
    ids: np.ndarray,
    rows: np.ndarray,
    pinholes: np.ndarray,
) -> None:
    for k, seen in enumerate(observations):
        if places[k] == len(ids) or ids[places[k]] != seen.landmark:
            continue
        focal, cx, cy = pinholes[seen.camera, 0], pinholes[seen.camera, 1], pinholes[seen.camera, 2]
        uu, lean = seen.covariance[0], seen.covariance[1] / seen.covariance[0]
        second = focal / np.sqrt(seen.covariance[2] - lean * lean * uu)
        observation = table.observation[rows[places[k]], slot, seen.camera]
        observation[0], observation[1] = (seen.pixel[0] - cx) / focal, (seen.pixel[1] - cy) / focal
        observation[2], observation[3], observation[4] = focal / np.sqrt(uu), -lean * second, second
        table.seen[rows[places[k]], slot, seen.camera] = np.isfinite(
            observation[0] + observation[1] + observation[3]
        )


@kernel
def _drop_outliers(
    table: PointTable, rows: np.ndarray, young: np.ndarray, gone: np.ndarray
) -> None:
    for k, row in enumerate(rows):
        home, camera, views = table.host[row, 0], table.host[row, 1], 0
        for slot in range(table.seen.shape[1]):
            for side in range(table.seen.shape[2]):
                if table.seen[row, slot, side]:
                    table.seen[row, slot, side] = table.chi2[row, slot, side] < _OUTLIER
                    views += table.seen[row, slot, side] and (side == THERMAL) == (
                        camera == THERMAL
                    )
        gone[k] = views < 2 - young[home] or not table.seen[row, home, camera]
        gone[k] |= not table.point[row, 2] < 1.0 / _NEAREST_M
