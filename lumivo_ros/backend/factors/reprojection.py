"""Point residuals, and the Schur complement that eliminates the points.

Here a pose's rotation pivots on the origin, so that a residual's derivative by its host's pose is
minus that by its observer's.
"""

from typing import NamedTuple

import numpy as np

from lumivo_ros.backend.states import shift_pivots
from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pluecker import cross
from lumivo_ros.geometry.pose_solver import Row, add_row, pose_row
from lumivo_ros.geometry.rigid import Pose, move_point, pose_of
from lumivo_ros.geometry.small import (
    Mat,
    Vec,
    add,
    apply,
    apply_transposed,
    dot,
    mat_at,
    put_mat,
    put_vec,
    scale,
    sub,
    vec_at,
)

CAUCHY = 6.0  # squared standard deviations
_DAMPING = 1.0  # keeps a point that has lost its observations where it is


class PointTable(NamedTuple):
    """Arrays over the rows that landmarks live in."""

    host: np.ndarray  # (rows, 2): the slot and the camera that the point is given in
    point: np.ndarray  # (rows, 3): x/z, y/z, 1/z
    sigma: np.ndarray  # of 1/z
    least: np.ndarray  # information on 1/z: it holds a point that has shown no parallax yet
    seen: np.ndarray  # (rows, slots, cameras) bool
    observation: (
        np.ndarray
    )  # (rows, slots, cameras, 5) float32: x/z, y/z, a lower-triangular whitener
    chi2: np.ndarray  # (rows, slots, cameras) float32: the last squared whitened residuals
    lead: np.ndarray  # (cameras,): the camera whose landmarks each one sees


class Elimination(NamedTuple):
    """With a point's Hessian L L', its rows of `coupling` are inv(L) [H_point_poses, g_point]."""

    pairs: np.ndarray  # (slots, slots, 6, 7): the system of each host and observer
    coupling: np.ndarray  # (3 points, 6 slots + 1)
    inverse_roots: np.ndarray  # (points, 3, 3)
    pair_rows: np.ndarray  # (3, 6 slots + 4): the pair's unknowns' H by poses, g, and their own H
    pair_coupling: np.ndarray  # (3, 3 points): inv(L) H_point_pair


@inline
def point_residual(
    host: Pose, observer: Pose, point: Vec, observation: np.ndarray
) -> tuple[tuple[float, float], tuple[Row, Row], tuple[Vec, Vec]]:
    """Two whitened errors, with their derivatives by the observer's pose and by the point."""
    X = move_point(host, point)
    P = apply_transposed(observer[0], sub(X, scale(point[2], observer[1])))
    near = 1.0 / max(P[2], 1e-3)
    x, y, a, b, c = P[0] * near, P[1] * near, observation[2], observation[3], observation[4]
    errors = (a * (x - observation[0]), b * (x - observation[0]) + c * (y - observation[1]))
    first = apply(observer[0], (a * near, 0.0, -a * x * near))
    second = apply(observer[0], (b * near, c * near, -(b * x + c * y) * near))
    baseline = sub(host[1], observer[1])
    by_point = (
        apply_transposed(host[0], first)[:2] + (dot(first, baseline),),
        apply_transposed(host[0], second)[:2] + (dot(second, baseline),),
    )
    return errors, (pose_row(first, X, point[2]), pose_row(second, X, point[2])), by_point


@inline
def _by_depth_alone(
    by_pose: tuple[Row, Row], point: Vec, T_odom_source: np.ndarray, observer: Pose
) -> tuple[Vec, Vec]:
    """In the other spectrum the patch moves with the point, along that camera's own ray."""
    baseline = scale(-1.0 / point[2], sub(pose_of(T_odom_source)[1], observer[1]))
    return (0.0, 0.0, dot(by_pose[0][:3], baseline)), (0.0, 0.0, dot(by_pose[1][:3], baseline))


@inline
def _add_outer(H: Mat, weight: float, a: Vec, b: Vec) -> Mat:
    w = scale(weight, a)
    return add(H[0], scale(w[0], b)), add(H[1], scale(w[1], b)), add(H[2], scale(w[2], b))


@inline
def _inverse_root(H: Mat, least: float) -> Mat:
    """inv(L) of the Cholesky factor L."""
    a = 1.0 / np.sqrt(H[0][0])
    l10, l20 = H[1][0] * a, H[2][0] * a
    b = 1.0 / np.sqrt(max(H[1][1] - l10 * l10, _DAMPING))
    l21 = (H[2][1] - l20 * l10) * b
    c = 1.0 / np.sqrt(max(H[2][2] - l20 * l20 - l21 * l21, least))
    return (a, 0.0, 0.0), (-l10 * a * b, b, 0.0), ((l10 * l21 * b - l20) * a * c, -l21 * b * c, c)


@kernel
def eliminate_points(
    table: PointTable,
    rows: np.ndarray,
    cameras: np.ndarray,
    pair: np.ndarray,
    hold: float,
    out: Elimination,
) -> None:
    """`cameras` holds the pose of each slot's cameras; the sums in `out` start as zeros.

    `pair` corrects a pair's second camera: an offset that is taken off x/z, and so added to each
    disparity; one that is taken off y/z; and the share by which its image is too large.
    `hold` damps each inverse depth by that share of its information, which fixes a free scale.
    """
    for k, row in enumerate(rows):
        home, point = table.host[row, 0], vec_at(table.point[row], 0)
        host, Z = pose_of(cameras[home, table.host[row, 1]]), out.coupling[3 * k : 3 * k + 3]
        damping = hold / max(table.sigma[row], 0.01 * point[2]) ** 2
        H = ((_DAMPING, 0.0, 0.0), (0.0, _DAMPING, 0.0), (0.0, 0.0, damping))
        g = (0.0, 0.0, 0.0)
        with_pair = (g, g, g)
        for slot in range(cameras.shape[0]):
            for side in range(cameras.shape[1]):
                if not table.seen[row, slot, side]:
                    continue
                observer, observation = (
                    pose_of(cameras[slot, side]),
                    table.observation[row, slot, side],
                )
                errors, by_pose, by_point = point_residual(host, observer, point, observation)
                if table.lead[side] != table.lead[table.host[row, 1]]:
                    by_point = _by_depth_alone(by_pose, point, cameras[home, side], observer)
                by_pair = by_pair_unknowns(observation)
                if table.lead[side] != side:
                    errors = (
                        errors[0] + dot(by_pair[0], vec_at(pair, 0)),
                        errors[1] + dot(by_pair[1], vec_at(pair, 0)),
                    )
                size = errors[0] ** 2 + errors[1] ** 2
                table.chi2[row, slot, side], weight = size, CAUCHY / (CAUCHY + size)
                for axis in range(2):
                    H = _add_outer(H, weight, by_point[axis], by_point[axis])
                    g = add(g, scale(weight * errors[axis], by_point[axis]))
                    if slot != home:
                        add_row(out.pairs[home, slot], by_pose[axis], errors[axis], weight)
                    if table.lead[side] != side:
                        with_pair = _add_outer(with_pair, weight, by_pair[axis], by_point[axis])
                        terms = by_pose[axis], errors[axis], by_pair[axis]
                        _add_to_pair_rows(out.pair_rows, home, slot, weight, terms)
                if slot != home:
                    _couple(Z, 6 * slot, weight, by_pose, by_point)
        root = _inverse_root(H, table.least[row])
        put_mat(out.inverse_roots[k], 0, 0, root)
        for j in range(3):
            put_vec(out.pair_coupling[j], 3 * k, apply(root, with_pair[j]))
        _finish_rows(Z, home, root, g)


@inline
def by_pair_unknowns(observation: np.ndarray) -> tuple[Vec, Vec]:
    """The derivatives of the two whitened errors in a pair's second camera."""
    x, y = np.float64(observation[0]), np.float64(observation[1])
    a, b, c = np.float64(observation[2]), np.float64(observation[3]), np.float64(observation[4])
    return (a, 0.0, a * x), (b, c, b * x + c * y)


@inline
def _add_to_pair_rows(
    rows: np.ndarray,
    host: int,
    observer: int,
    weight: float,
    terms: tuple[Row, float, Vec],
) -> None:
    (by_pose, error, by_pair), end = terms, rows.shape[1] - 4
    for k in range(3):
        pull = weight * by_pair[k]
        for j in range(6):
            rows[k, 6 * observer + j] += pull * by_pose[j]
            rows[k, 6 * host + j] -= pull * by_pose[j]
        rows[k, end] += pull * error
        for j in range(3):
            rows[k, end + 1 + j] += pull * by_pair[j]


@inline
def _couple(
    Z: np.ndarray, at: int, weight: float, by_pose: tuple[Row, Row], by_point: tuple[Vec, Vec]
) -> None:
    for i in range(3):
        first, second = weight * by_point[0][i], weight * by_point[1][i]
        for j in range(6):
            Z[i, np.uint64(at + j)] += first * by_pose[0][j] + second * by_pose[1][j]


@inline
def _finish_rows(Z: np.ndarray, home: int, root: Mat, g: Vec) -> None:
    last = Z.shape[1] - 1
    for i in range(3):
        Z[i, last] = g[i]
        for j in range(6):
            observers = 0.0
            for at in range(j, last, 6):
                observers += Z[i, np.uint64(at)]
            Z[i, 6 * home + j] = -observers
    for j in range(last + 1):
        Z[0, j], Z[1, j], Z[2, j] = apply(root, (Z[0, j], Z[1, j], Z[2, j]))


def add_reduced(
    H: np.ndarray, g: np.ndarray, pairs: np.ndarray, coupling: np.ndarray, levers: np.ndarray
) -> None:
    """Add an elimination to the window's system; `levers` lead from the origin to each pose."""
    size, lost = coupling.shape[1] - 1, coupling.T @ coupling
    H_poses, g_poses = -lost[:size, :size], -lost[:size, size]
    _add_pairs(pairs, H_poses, g_poses)
    shift_pivots(
        H_poses, g_poses, len(levers), np.zeros(0, np.int64), np.hstack((levers, levers)).ravel()
    )
    H[:size, :size] += H_poses
    g[:size] += g_poses


def add_reduced_pair(
    H: np.ndarray, g: np.ndarray, found: Elimination, levers: np.ndarray, own: slice
) -> None:
    """The rows and columns of the pair's unknowns, which `add_reduced` leaves out."""
    rows, size = found.pair_rows[:, :-3] - found.pair_coupling @ found.coupling, 2 * levers.size
    for row in rows:
        by_poses = row[:-1].reshape(-1, 6)
        by_poses[:, 3:] += cross(by_poses[:, :3], levers)
    H[own, :size] += rows[:, :-1]
    H[:size, own] += rows[:, :-1].T
    H[own, own] += found.pair_rows[:, -3:] - found.pair_coupling @ found.pair_coupling.T
    g[own] += rows[:, -1]


@kernel
def _add_pairs(pairs: np.ndarray, H: np.ndarray, g: np.ndarray) -> None:
    for host in range(len(pairs)):
        for observer in range(len(pairs)):
            a, b, system = 6 * host, 6 * observer, pairs[host, observer]
            for i in range(6):
                g[a + i] -= system[i, 6]
                g[b + i] += system[i, 6]
                for j in range(6):
                    H[a + i, a + j] += system[i, j]
                    H[b + i, b + j] += system[i, j]
                    H[a + i, b + j] -= system[i, j]
                    H[b + i, a + j] -= system[i, j]


@kernel
def move_points(
    table: PointTable, rows: np.ndarray, inverse_roots: np.ndarray, pulls: np.ndarray, growth: float
) -> None:
    """Back-substitution; `pulls` is the coupling times the poses' step with a one behind it.

    If the step lengthens the whole window by `growth`, inverse depths follow that exactly.
    """
    for k, row in enumerate(rows):
        step = apply_transposed(mat_at(inverse_roots[k], 0, 0), vec_at(pulls, 3 * k))
        x, y, inverse_depth = sub(vec_at(table.point[row], 0), step)
        inverse_depth = (inverse_depth + growth * table.point[row, 2]) / (1.0 + growth)
        put_vec(table.point[row], 0, (x, y, max(inverse_depth, -0.02)))
        table.sigma[row] = inverse_roots[k, 2, 2] / (1.0 + growth)
        table.least[row] *= (1.0 + growth) ** 2
