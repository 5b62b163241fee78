"""The landmarks that some keyframes saw: their reprojection errors, and their Schur complement.

A pose is the left camera's. Its step is a shift and a turn about the map's axes, as in the pose
graph. A landmark is x/z, y/z and 1/z in the camera that saw it first, as that stood at the start.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.bundle.records import KeyframeRecord, Records, landmark_keys

_CAUCHY = 1.5  # squared standard deviations
_OUTLIER = 25.0
_LEAST_INFORMATION = 1.0  # holds a landmark that has shown no parallax


class Reduced(NamedTuple):
    """Normal equations in blocks of six. With V = L L' of the landmarks, Z = H_pose_point / L'."""

    H: sparse.bsr_matrix
    g: np.ndarray  # with the landmarks eliminated
    Z: sparse.bsr_matrix
    inverse_roots: np.ndarray  # inv(L)
    pulls: np.ndarray  # inv(L) times the landmarks' own gradient


class BundleLandmarks:
    def __init__(
        self,
        records: Records,
        keyframes: dict[int, KeyframeRecord],
        free: range,
        revisits: dict[int, np.ndarray],
    ) -> None:
        """Those that the `free` keyframes saw. In `revisits`, OBSERVATION rows hold keys as ids."""
        parts = [
            (k, landmark_keys(r.epoch, r.observations["landmark"]), r.observations)
            for k, r in keyframes.items()
        ]
        parts += [(k, seen["landmark"], seen) for k, seen in revisits.items()]
        self.numbers = np.array(list(keyframes))
        rows = self.numbers.searchsorted([part[0] for part in parts])
        rows = rows.repeat([len(part[1]) for part in parts])
        keys = np.concatenate([part[1] for part in parts])
        camera, pixel, covariance = (
            np.concatenate([part[2][name] for part in parts])
            for name in ("camera", "pixel", "covariance")
        )
        uu, uv, vv = covariance.T
        with np.errstate(all="ignore"):
            sound = np.isfinite(pixel.sum(1) + np.log(uu) + np.log(uu * vv - uv**2))
        inside = (self.numbers[rows] >= free.start) & (self.numbers[rows] < free.stop)
        moving = np.frombuffer(bytes(records.moving), np.int64)
        used = np.flatnonzero(sound & np.isin(keys, np.setdiff1d(keys[inside], moving)))
        used = used[np.argsort(keys[used], kind="stable")]
        self.keys, self._firsts, self._owners = np.unique(keys[used], True, True)
        self._rows, self._camera = rows[used], camera[used]

        optics = records.optics
        pinholes, (uu, uv, vv) = optics.pinholes()[self._camera], covariance[used].T
        self._rays = (pixel[used] - pinholes[:, 1:]) / pinholes[:, :1]
        second = pinholes[:, 0] / np.sqrt(vv - uv**2 / uu)
        self._whitener = np.array([pinholes[:, 0] / np.sqrt(uu), -second * uv / uu, second])
        self._partnered = ~np.array([camera.is_lead for camera in optics.cameras])[self._camera]
        T_body_cams = np.array([record.T_body_cams for record in keyframes.values()])
        self._T_left_cams = sim.inverse(optics.first.T_body_cam) @ T_body_cams
        self._sweeps = self._row_motions(records, keyframes, pixel[used])
        self._kept: np.ndarray = np.ones(len(used))
        self.points = np.c_[self._rays[self._firsts], np.zeros(len(self.keys))]

    def triangulate(self, poses: np.ndarray, pair: np.ndarray) -> np.ndarray:
        """Start from these poses, by node. Returns the standard deviation of each 1/z."""
        self._anchors = self._cameras(poses)[self._rows, self._camera][self._firsts]
        for width in (np.inf, 30.0, 1.0):
            errors, _, by_point, _ = self._linearise(poses, pair, width * _CAUCHY)
            inverse_roots, pulls = self._eliminate(errors, by_point)
            self.points -= (pulls[:, None] @ inverse_roots)[:, 0]
        return inverse_roots[:, 2, 2]

    def seen_from_left(
        self, poses: np.ndarray, pair: np.ndarray, sigmas: np.ndarray
    ) -> dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """By node: the keys of the left camera's inliers, its rays to them, and a view's points."""
        chi2s, P = self._chi2s(poses, pair), self._project(poses)[0]
        inverse_depths, sigmas = self.points[self._owners, 2], sigmas[self._owners]
        good = (self._camera == 0) & (chi2s < _OUTLIER) & (P[:, 2] > 0.1) & (inverse_depths > 0)
        z = np.maximum(P[:, 2:], 0.1)
        points = np.c_[P[:, :2], inverse_depths, sigmas / z[:, 0]] / z
        order = np.flatnonzero(good)[np.argsort(self._rows[good], kind="stable")]
        shares = np.split(order, self._rows[order].searchsorted(np.arange(1, len(self.numbers))))
        return {
            number: (self.keys[self._owners[own]], self._rays[own], points[own])
            for number, own in zip(self.numbers.tolist(), shares)
        }

    def cost(self, poses: np.ndarray, pair: np.ndarray) -> float:
        return float(self._kept @ np.log1p(self._chi2s(poses, pair) / _CAUCHY)) * _CAUCHY

    def drop_outliers(self, poses: np.ndarray, pair: np.ndarray) -> None:
        self._kept = 1.0 * (self._chi2s(poses, pair) < _OUTLIER)

    def reduce(self, poses: np.ndarray, pair: np.ndarray, free: range) -> Reduced:
        """There is a block for each free pose, and a last one that starts with the `pair`."""
        errors, by_map, by_point, weights = self._linearise(poses, pair, _CAUCHY)
        inverse_roots, pulls = self._eliminate(errors, by_point)
        by_point = by_point @ inverse_roots.swapaxes(1, 2)[self._owners]
        J = self._by_poses(poses, by_map, free) + self._by_pair(weights, len(free))
        Jt = J.T
        H, g = Jt @ J, Jt @ errors.ravel()
        del J, by_map  # this is where memory peaks
        Z = Jt @ _by_rows(by_point, self._owners, np.ones(len(errors), bool), len(self.keys))
        return Reduced(H, g - Z @ pulls.ravel(), Z, inverse_roots, pulls)

    def follow(self, reduced: Reduced, step: np.ndarray) -> None:
        """Back-substitution."""
        pulls = reduced.pulls + (reduced.Z.T @ step).reshape(-1, 3)
        self.points = self.points - (pulls[:, None] @ reduced.inverse_roots)[:, 0]

    def _cameras(self, poses: np.ndarray) -> np.ndarray:
        return sim.rigid(poses[self.numbers])[:, None] @ self._T_left_cams

    def _directions(self) -> np.ndarray:
        """In map, from each landmark's anchor to it, at a depth of one."""
        return _times(self._anchors[:, :3, :2], self.points[:, :2]) + self._anchors[:, :3, 2]

    def _project(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By observation: the landmark in the camera times its 1/z, that camera's axes, and its
        way to the landmark's anchor."""
        anchors, points, owners = self._anchors, self.points, self._owners
        cameras = self._cameras(poses)[:, :, :3][self._rows, self._camera]
        axes, baselines = cameras[..., :3].swapaxes(1, 2), anchors[owners, :3, 3] - cameras[..., 3]
        P = _times(axes, self._directions()[owners] + points[owners, 2:] * baselines)
        if (sweeps := self._sweeps) is not None:
            P -= sweeps[:, :3] * points[owners, 2:] + np.cross(sweeps[:, 3:], P)
        return P, axes, baselines

    def _errors(self, P: np.ndarray, pair: np.ndarray) -> np.ndarray:
        """`pair` is the second camera's two offsets and its zoom, as the window has them."""
        rays = self._rays - self._partnered[:, None] * (pair[:2] + pair[2] * self._rays)
        (x, y), (a, b, c) = (P[:, :2] / np.maximum(P[:, 2:], 1e-3) - rays).T, self._whitener
        return np.stack((a * x, b * x + c * y), axis=1)

    def _chi2s(self, poses: np.ndarray, pair: np.ndarray) -> np.ndarray:
        return (self._errors(self._project(poses)[0], pair) ** 2).sum(1)

    def _linearise(
        self, poses: np.ndarray, pair: np.ndarray, width: float
    ) -> tuple[np.ndarray, ...]:
        """Under a Cauchy loss: the errors, their derivatives by the landmark's direction in map
        and by its three numbers, and the roots of the weights."""
        P, axes, baselines = self._project(poses)
        errors = self._errors(P, pair)
        weights = self._kept * (P[:, 2] > 0.01) / np.sqrt(1 + (errors**2).sum(1) / width)
        near = 1 / np.maximum(P[:, 2], 1e-3)
        a, b, c = (self._whitener * weights * near)[..., None]
        by_map = axes[:, :2] - (P[:, :2] * near[:, None])[..., None] * axes[:, 2:]
        by_map[:, 1] = b * by_map[:, 0] + c * by_map[:, 1]
        by_map[:, 0] *= a
        del axes
        by_point = by_map @ np.dstack((self._anchors[:, :3, :2][self._owners], baselines))
        return errors * weights[:, None], by_map, by_point, weights

    def _by_poses(self, poses: np.ndarray, by_map: np.ndarray, free: range) -> sparse.bsr_matrix:
        numbers = self.numbers[self._rows]
        moves = (numbers >= free.start) & (numbers < free.stop)
        numbers, owners, by_map = numbers[moves], self._owners[moves], by_map[moves]
        inverse_depths = self.points[owners, 2:]
        baselines = self._anchors[owners, :3, 3] - poses[numbers, :3, 3]
        ways = self._directions()[owners] + inverse_depths * baselines
        blocks = np.dstack((-inverse_depths[:, None] * by_map, np.cross(by_map, ways[:, None])))
        return _by_rows(blocks, numbers - free.start, moves, len(free) + 1)

    def _by_pair(self, weights: np.ndarray, column: int) -> sparse.bsr_matrix:
        partnered = self._partnered
        (a, b, c), (x, y) = (self._whitener * weights)[:, partnered], self._rays[partnered].T
        blocks = np.zeros((len(x), 2, 6))
        blocks[:, 0, 0], blocks[:, 1, 0], blocks[:, 1, 1] = a, b, c
        blocks[:, 0, 2], blocks[:, 1, 2] = a * x, b * x + c * y
        return _by_rows(blocks, np.full(len(x), column), partnered, column + 1)

    def _eliminate(self, errors: np.ndarray, by_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = by_point.swapaxes(1, 2) @ np.dstack((by_point, errors))
        sums = np.add.reduceat(products, self._firsts)
        V = sums[..., :3] * (1 + 1e-9 * np.eye(3)) + _LEAST_INFORMATION * np.eye(3)
        inverse_roots = np.linalg.inv(np.linalg.cholesky(V))
        return inverse_roots, _times(inverse_roots, sums[..., 3])

    def _row_motions(
        self, records: Records, keyframes: dict[int, KeyframeRecord], pixels: np.ndarray
    ) -> np.ndarray | None:
        """How far a rolling shutter's camera had moved and turned when it read each pixel."""
        assert records.window is not None
        readouts = records.window.shutters["readout_s"]
        if not readouts.any():
            return None
        twists, sweeps = np.array([r.twist for r in keyframes.values()]), np.zeros((len(pixels), 6))
        for camera in records.optics.cameras:
            own, T = self._camera == camera.index, camera.T_body_cam
            velocity, rate = np.hsplit(twists[self._rows[own]], 2)
            rows = camera.rectified.source_pixels(camera.pinhole, camera.raw, pixels[own])[:, 1:]
            seconds = readouts[camera.lead] * np.nan_to_num(rows / camera.raw.height - 0.5)
            velocity = velocity + np.cross(rate, T[:3, 3])
            sweeps[own] = seconds * np.c_[velocity @ T[:3, :3], rate @ T[:3, :3]]
        return sweeps


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _by_rows(
    blocks: np.ndarray, columns: np.ndarray, filled: np.ndarray, width: int
) -> sparse.bsr_matrix:
    """One block in each row of blocks that is `filled`."""
    shape = len(filled) * blocks.shape[1], width * blocks.shape[2]
    return sparse.bsr_matrix((blocks, columns, np.append(0, filled.cumsum())), shape)
