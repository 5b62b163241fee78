"""Motion from matches: three-point RANSAC, then Gauss-Newton (Kim 5.1.2)."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pose_solver import Row, add_row, clear, pose_row, take_step
from lumivo_ros.geometry.rigid import Pose, invert, move_point, pose_of, put_pose
from lumivo_ros.geometry.small import Vec, dot
from lumivo_ros.geometry.stereo import (
    RectifiedCamera,
    project,
    projection_jacobian,
    seen_from,
    unproject,
)

INLIER_PX = 2.0


@inline
def reprojection(
    camera: RectifiedCamera, T_now_before: Pose, match: np.ndarray
) -> tuple[Vec, tuple[Row, Row, Row]]:
    """Kim (5) and (6): the errors in left u, v and right u, with their derivatives."""
    point = unproject(camera, match[0], match[1], match[2])
    P = move_point(T_now_before, point)
    P = (P[0], P[1], max(P[2], 1e-3))
    Q = seen_from(camera, 1, P, point[2])
    (u, v), (by_u, by_v) = project(camera, P), projection_jacobian(camera, P)
    errors = (u - match[3], v - match[4], project(camera, Q)[0] - (match[3] - match[5]))
    by_right = projection_jacobian(camera, Q)[0]
    return errors, (
        pose_row(by_u, P, point[2]),
        pose_row(by_v, P, point[2]),
        pose_row(by_right, P, point[2]),
    )


@kernel
def _linearise(
    camera: RectifiedCamera, pose: Pose, matches: np.ndarray, chosen: np.ndarray, system: np.ndarray
) -> float:
    """The system of Kim (7) over the chosen matches; returns its energy."""
    clear(system)
    motion, energy = invert(pose), 0.0
    for k in chosen:
        errors, rows = reprojection(camera, motion, matches[k])
        add_row(system, rows[0], errors[0], 1.0)
        add_row(system, rows[1], errors[1], 2.0)  # both images measure v
        add_row(system, rows[2], errors[2], 1.0)
        energy += dot(errors, errors)
    return energy


@kernel
def _fit(
    camera: RectifiedCamera, pose: Pose, matches: np.ndarray, chosen: np.ndarray, system: np.ndarray
) -> Pose:
    for _ in range(8):
        _linearise(camera, pose, matches, chosen, system)
        pose, step = take_step(system, pose)
        if step < 0.01:
            break
    return pose


@kernel
def _list_inliers(
    camera: RectifiedCamera, pose: Pose, matches: np.ndarray, inliers: np.ndarray
) -> int:
    motion, count = invert(pose), 0
    for k in range(len(matches)):
        errors = reprojection(camera, motion, matches[k])[0]
        if dot(errors, errors) < INLIER_PX**2:
            inliers[count] = k
            count += 1
    return count


@kernel
def estimate_motion(
    camera: RectifiedCamera,
    matches: np.ndarray,
    triples: np.ndarray,
    T_before_now: np.ndarray,
    inliers: np.ndarray,
    system: np.ndarray,
) -> tuple[int, float]:
    """Improve T_before_now in place. Returns the inliers' count and energy; `system` is theirs."""
    guess = best = pose_of(T_before_now)
    most = 0
    for attempt in range(len(triples)):
        pose = _fit(camera, guess, matches, triples[attempt], system)
        count = _list_inliers(camera, pose, matches, inliers)
        if count > most:
            best, most = pose, count
        if (1.0 - (most / len(matches)) ** 3) ** (attempt + 1) < 1e-4:
            break
    for _ in range(2):
        most = _list_inliers(camera, best, matches, inliers)
        best = _fit(camera, best, matches, inliers[:most], system)
    put_pose(T_before_now, best)
    return most, _linearise(camera, best, matches, inliers[:most], system)
