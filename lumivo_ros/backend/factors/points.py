"""The window's landmarks and their observations."""

from typing import Any

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations
from lumivo_ros.backend.factors.reprojection import (
    Elimination,
    PointTable,
    add_reduced,
    add_reduced_pair,
    eliminate_points,
    move_points,
)
from lumivo_ros.backend.states import FREE, POSE, CalibrationUnknown
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.pluecker import cross
from lumivo_ros.messages import LANDMARK, Keyframe

_OUTLIER = 25.0  # squared standard deviations
_NEAREST_M = 0.05  # no lens is in focus nearer than this
_DISPARITY_SIGMA_PX = 0.3  # of each offset, after a careful calibration
_ZOOM_SIGMA = 0.002  # and of the ratio of the two focal lengths
_YOUNG_HOSTS = 2  # the landmarks of so many newest keyframes may still wait for a second view
_SURE = 0.2  # a depth at birth is never trusted to better than this share


class PointFactors(Factors):
    # Of the pair's second camera, as `eliminate_points` takes them.
    unknowns = tuple(
        CalibrationUnknown(n, 1, 0.05) for n in ("disparity_offset", "row_offset", "zoom")
    )

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        optics, settings, slots = context.optics, context.settings, context.window.layout.slots
        self.refines_pair = settings.backend.calibrate and optics.first.partner is not None
        first = int(self.window.layout.calibration_entries("disparity_offset")[0])
        self.pair_entries = slice(first, first + 3)
        self._T_body_cam = np.tile(optics.poses(), (slots, 1, 1, 1))
        self._pinholes, self._first_camera = optics.pinholes(), 0
        capacity = slots * sum(settings.tracker.landmarks_of(c.role) for c in optics.leads)
        views = (capacity, slots, len(optics.cameras))
        self.table = PointTable(
            np.full((capacity, 2), FREE),
            np.zeros((capacity, 3)),
            np.zeros(capacity),
            np.zeros(capacity),
            np.zeros(views, np.bool_),
            np.zeros((*views, 5), np.float32),
            np.zeros(views, np.float32),
            np.array([camera.lead for camera in optics.cameras]),
        )
        self.rows = np.zeros(0, np.int64)  # those in use, in order of id
        self._ids = np.zeros(capacity, np.int64)

    def first_information(self) -> dict[str, float]:
        offset_sigma = _DISPARITY_SIGMA_PX / self._pinholes[0, 0]
        return {
            "disparity_offset": offset_sigma**-2,
            "row_offset": offset_sigma**-2,
            "zoom": _ZOOM_SIGMA**-2,
        }

    def pair(self) -> np.ndarray:
        return np.concatenate([self.window.calibration(unknown.name) for unknown in self.unknowns])

    def add_keyframe(self, keyframe: Keyframe) -> None:
        slot, stretch = self.window.keyframes[-1].slot, self.window.keyframes[-1].stretch
        if len(self.window.keyframes) == 1:
            self._first_camera = min(keyframe.landmarks["camera"].tolist(), default=0)
        if len(keyframe.rejected):
            self._remove(np.isin(self._ids[self.rows], keyframe.rejected))
        table, rows = self.table, np.flatnonzero(self.table.host[:, 0] == FREE)
        rows, born = rows[: len(keyframe.landmarks)], keyframe.landmarks[: len(rows)]
        table.host[rows, 0], table.host[rows, 1] = slot, born["camera"]
        table.point[rows], self._ids[rows] = born["point"] / (1.0, 1.0, stretch), born["id"]
        table.sigma[rows] = born["inverse_depth_sigma"] / stretch
        table.least[rows] = np.maximum(table.sigma[rows], _SURE * table.point[rows, 2] + 1e-6) ** -2
        self.rows = np.concatenate((self.rows, rows))
        for camera, image in enumerate(keyframe.images):
            if image.T_body_cam is not None:
                self._T_body_cam[slot, camera] = image.T_body_cam
        if len(keyframe.depths):
            self._take_depths(keyframe.depths, stretch)
        ids, observations = self._ids[self.rows], np.array(keyframe.observations)
        places = ids.searchsorted(observations["landmark"])
        _record(table, slot, observations, places, ids, self.rows, self._pinholes)

    def _take_depths(self, landmarks: np.ndarray, stretch: float) -> None:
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

    def take_over(self, described: dict[str, Any], stretch: float) -> None:
        """Only that window's landmarks are kept."""
        landmarks = described["landmarks"]
        self._remove(~np.isin(self._ids[self.rows], landmarks["id"]))
        self.table.sigma[self.rows] = np.inf
        self._take_depths(landmarks, stretch)

    def cameras(self, poses: np.ndarray) -> np.ndarray:
        """T_odom_cam by slot and camera."""
        return poses[:, None] @ self._T_body_cam

    def add_to(self, system: NormalEquations) -> None:
        self._add(system, self.rows)

    def marginalise_keyframe(self, system: NormalEquations, leaving: WindowKeyframe) -> None:
        """Its own landmarks go into the prior. What it saw of others' is dropped."""
        table, own = self.table, self.hosts() == leaving.slot
        rows = self.rows[own]
        if not self.window.metric:  # Dai IV-D: a baseline between cameras would fix a wrong scale
            rows = rows[table.host[rows, 1] == self._first_camera]
            table.seen[rows] &= np.arange(len(table.lead)) == self._first_camera
        self._add(system, rows)
        self._remove(own)
        table.seen[self.rows, leaving.slot] = False

    def _add(self, system: NormalEquations, rows: np.ndarray) -> None:
        """The Schur complement of these rows' landmarks."""
        (H, g, hold), poses = system, self.window.states.poses
        slots, size = len(poses), POSE * len(poses)
        origin = poses[self.table.host[rows[-1], 0], :3, 3] if len(rows) else np.zeros(3)
        levers = poses[:, :3, 3] - origin
        cameras = self.cameras(poses)
        cameras[..., :3, 3] -= origin
        found = Elimination(
            np.zeros((slots, slots, 6, 7)),
            np.zeros((3 * len(rows), size + 1)),
            np.empty((len(rows), 3, 3)),
            np.zeros((3, size + 4)),
            np.empty((3, 3 * len(rows))),
        )
        eliminate_points(self.table, rows, cameras, self.pair(), hold, found)
        add_reduced(H, g, found.pairs, found.coupling, levers)
        if self.refines_pair:
            add_reduced_pair(H, g, found, levers, self.pair_entries)
        self.last_elimination = rows, found, levers

    def follow(self, step: np.ndarray, growth: float) -> None:
        rows, found, levers = self.last_elimination
        about_origin = np.append(step[: POSE * len(levers)], 1.0)
        steps = about_origin[:-1].reshape(-1, POSE)
        steps[:, :3] += cross(levers, steps[:, 3:])
        pulls = found.coupling @ about_origin + step[self.pair_entries] @ found.pair_coupling
        move_points(self.table, rows, found.inverse_roots, pulls, growth)

    def growth(self) -> tuple[np.ndarray, float]:
        rows, found, levers = self.last_elimination
        depths, sigmas = np.maximum(self.table.point[rows, 2], 1e-3), found.inverse_roots[:, 2, 2]
        weights = np.minimum(depths / sigmas, 100.0) ** 2
        row = (weights * sigmas / depths) @ found.coupling[2::3] / max(weights.sum(), 1e-9)
        row, alone = row[:-1].reshape(-1, POSE), float(row[-1])
        row[:, 3:] += cross(row[:, :3], levers)
        return np.concatenate((row.ravel(), np.zeros(self.window.layout.size - row.size))), alone

    def conclude(self, grown: float) -> tuple[int, int]:
        """Landmarks left with one view go too, unless their host is young."""
        keyframes, gone = self.window.keyframes, np.zeros(len(self.rows), np.bool_)
        young, seen = np.zeros(self.window.layout.slots, np.bool_), self._in_view().sum()
        young[[keyframe.slot for keyframe in keyframes[-_YOUNG_HOSTS:]]] = True
        _drop_outliers(self.table, self.rows, young, gone)
        self._remove(gone)
        return seen, self._in_view().sum()

    def hosted_in_view(self) -> np.ndarray:
        return np.bincount(self.hosts()[self._in_view()], minlength=self.window.layout.slots)

    def _remove(self, gone: np.ndarray) -> None:
        """`gone` is a mask over `rows`."""
        self.table.host[self.rows[gone]], self.table.seen[self.rows[gone]] = FREE, False
        self.rows = self.rows[~gone]

    def hosts(self) -> np.ndarray:
        return self.table.host[self.rows, 0]

    def _in_view(self) -> np.ndarray:
        return self.table.seen[self.rows, self.window.keyframes[-1].slot].any(1)

    def describe(self) -> dict[str, Any]:
        out, rows = np.empty(len(self.rows), LANDMARK), self.rows
        out["id"], out["host"] = self._ids[rows], self.window.ids_by_slot()[self.hosts()]
        out["point"], out["inverse_depth_sigma"] = self.table.point[rows], self.table.sigma[rows]
        out["camera"] = self.table.host[rows, 1]
        offset_px = self.window.calibration("disparity_offset")[0] * self._pinholes[0, 0]
        return {"landmarks": out, "disparity_offset_px": float(offset_px)}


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
                    views += table.seen[row, slot, side] and table.lead[side] == table.lead[camera]
        gone[k] = views < 2 - young[home] or not table.seen[row, home, camera]
        gone[k] |= not table.point[row, 2] < 1.0 / _NEAREST_M
