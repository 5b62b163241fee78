"""Gauss-Newton on a run of keyframes, with all the others held still.

The unknowns are in this order: the poses; the stereo pair's three corrections and the IMU's
rotation; the motions. Landmarks are eliminated first, and then the motions, which form a band.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper import solver
from lumivo_ros.mapper.bundle.inertial import MOTION, imu_factor
from lumivo_ros.mapper.bundle.landmarks import BundleLandmarks, Reduced
from lumivo_ros.mapper.bundle.records import KeyframeRecord

_STEPS = 4
_IMU_CAUCHY = 100.0  # squared standard deviations, summed over a residual's 16 entries
_SLICE = 6 * 40  # rows of a dense product that are in memory at once
_SETTLED = 0.01  # a step that gains less than this share of the cost is the last
# These only hold what nothing else measures, in m/s, rad/s, m/s^2 and s.
_MOTION_SIGMAS = np.array([10.0] * 3 + [0.1] * 3 + [0.3] * 3 + [0.01])


class BundleState(NamedTuple):
    poses: np.ndarray  # S_map_camera by node; the scales are left as they are
    motions: np.ndarray  # by node
    calibration: np.ndarray


class Holds(NamedTuple):
    """Information that keeps the unknowns near their values at the start."""

    poses: np.ndarray  # (nodes, 6)
    calibration: np.ndarray
    motions: np.ndarray  # a factor on the usual one, the same for all nodes


class Span:
    def __init__(
        self,
        free: range,
        keyframes: dict[int, KeyframeRecord],
        landmarks: BundleLandmarks,
        edges: solver.Problem,
        T_body_cam: np.ndarray,
    ) -> None:
        self._free, self._keyframes, self._landmarks = free, keyframes, landmarks
        self._edges, self._T_body_cam = edges, T_body_cam
        self._rows = slice(free.start, free.stop)
        self._dense = 6 * len(free) + 6
        self._size = self._dense + MOTION * len(free)
        self._intervals = [
            k
            for k in range(free.start, free.stop + 1)
            if k in keyframes and len(keyframes[k].imu) > 1
        ]
        self._columns = np.full((len(edges.freedoms), 6 + MOTION), -1)  # -1 is held still
        self._columns[self._rows, :6] = np.arange(6 * len(free)).reshape(-1, 6)
        self._columns[self._rows, 6:] = np.arange(self._dense, self._size).reshape(-1, MOTION)

    def adjust(self, start: BundleState, holds: Holds) -> BundleState:
        """No step is taken that raises the cost."""
        landmarks, state, moved = self._landmarks, start, np.zeros(self._size)
        motions = np.tile(holds.motions / _MOTION_SIGMAS**2, len(self._free))
        stiffness = np.concatenate((holds.poses[self._rows].ravel(), holds.calibration, motions))
        landmarks.triangulate(state.poses, state.calibration)
        H, g, cost = self._other_terms(state)
        for count in range(_STEPS):
            if count == 1:
                landmarks.drop_outliers(state.poses, state.calibration)
            before = cost + landmarks.cost(state.poses, state.calibration) + stiffness @ moved**2
            reduced = landmarks.reduce(state.poses, state.calibration, self._free)
            step = self._solve(reduced, H + sparse.diags(stiffness), g + stiffness * moved)
            landmarks.follow(reduced, step[: self._dense])
            del reduced  # or two would be in memory during the next step
            tried, moved = self._stepped(state, step), moved + step
            H, g, cost = self._other_terms(tried)
            after = cost + landmarks.cost(tried.poses, tried.calibration) + stiffness @ moved**2
            if not after < before:
                break
            state = tried
            if before - after < _SETTLED * after:
                break
        return state

    def _other_terms(self, state: BundleState) -> tuple[sparse.csc_matrix, np.ndarray, float]:
        """The Hessian, the gradient and the cost of the pose graph's edges and of the IMU."""
        columns = np.c_[self._columns[:, :6], np.full(len(self._columns), -1)]
        H, g, cost = solver.edge_system(self._edges, state.poses, columns, self._size)
        if not self._intervals:
            return H, g, cost
        factors = [
            imu_factor(
                (self._keyframes[k - 1], self._keyframes[k]),
                state.poses[k - 1 : k + 1],
                state.motions[k - 1 : k + 1],
                state.calibration[3:],
                self._T_body_cam,
            )
            for k in self._intervals
        ]
        residuals, J = map(np.array, zip(*factors))
        chi2s, later = (residuals**2).sum(1), np.array(self._intervals)
        weighted = J.swapaxes(1, 2) / (1 + chi2s / _IMU_CAUCHY)[:, None, None]
        turn = np.tile(np.arange(self._dense - 3, self._dense), (len(later), 1))
        columns = np.c_[self._columns[later - 1], self._columns[later], turn]
        gradients = (weighted @ residuals[..., None])[..., 0]
        H_imu, g_imu = solver.assemble(weighted @ J, gradients, columns, self._size)
        return H + H_imu, g + g_imu, cost + _IMU_CAUCHY * np.log1p(chi2s / _IMU_CAUCHY).sum()

    def _solve(self, reduced: Reduced, H: sparse.spmatrix, g: np.ndarray) -> np.ndarray:
        """Raises LinAlgError if there is no solution."""
        n, H = self._dense, sparse.csr_matrix(H)
        S, Zt = (reduced.H + H[:n, :n]).toarray(), reduced.Z.T
        for rows in _slices(n):
            S[rows] -= (_block_rows(reduced.Z, rows) @ Zt).toarray()
        pull, coupling = reduced.g + g[:n], H[n:, :n]
        band = np.zeros((2 * MOTION, self._size - n))
        lower = sparse.tril(H[n:, n:]).tocoo()
        band[lower.row - lower.col, lower.col] = lower.data
        root = linalg.cholesky_banded(band, lower=True, check_finite=False), True
        for columns in _slices(n if coupling.nnz else 0):
            part = linalg.cho_solve_banded(root, coupling[:, columns].toarray(), check_finite=False)
            S[columns] -= (coupling.T @ part).T
        pull -= coupling.T @ linalg.cho_solve_banded(root, g[n:], check_finite=False)
        factor = linalg.cho_factor(S.T, overwrite_a=True, check_finite=False)
        step = -linalg.cho_solve(factor, pull, check_finite=False)
        rest = -linalg.cho_solve_banded(root, g[n:] + coupling @ step, check_finite=False)
        return np.concatenate((step, rest))

    def _stepped(self, state: BundleState, step: np.ndarray) -> BundleState:
        poses, motions, n = state.poses.copy(), state.motions.copy(), self._dense
        steps = np.pad(step[: n - 6].reshape(-1, 6), ((0, 0), (0, sim.SIZE - 6)))
        poses[self._rows] = solver.stepped(poses[self._rows], steps)
        motions[self._rows] += step[n:].reshape(-1, MOTION)
        return BundleState(poses, motions, state.calibration + step[n - 6 : n])


def _slices(size: int) -> list[slice]:
    return [slice(first, min(first + _SLICE, size)) for first in range(0, size, _SLICE)]


def _block_rows(matrix: sparse.bsr_matrix, rows: slice) -> sparse.bsr_matrix:
    """SciPy cannot slice a matrix of blocks."""
    starts = matrix.indptr[rows.start // 6 : rows.stop // 6 + 1]
    own, shape = slice(starts[0], starts[-1]), (rows.stop - rows.start, matrix.shape[1])
    return sparse.bsr_matrix((matrix.data[own], matrix.indices[own], starts - starts[0]), shape)
