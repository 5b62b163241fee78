"""Refines the pose on the reprojection errors of the landmarks and lines that were found."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pose_solver import Row, add_row, clear, pose_row, take_step, with_prior
from lumivo_ros.geometry.rigid import Pose, compose, invert, move_point, pose_of, put_pose
from lumivo_ros.geometry.small import add, apply, dot, scale, sub, vec_at
from lumivo_ros.geometry.stereo import RectifiedCamera, project, projection_jacobian

_INFLATION_PX = (4.0, 1.5, 0.6, 0.25, 0.1, 0.1)  # added to every error bar, from step to step
_NEAR = 3  # the first of those steps from a pose that fits its group already
_CAUCHY = 6.0  # squared standard deviations
OUTLIER = 30.0  # a probability of 3e-7, as the matches' errors have long tails
_YOUNG = 3.0  # depth filters start from one guess and follow one track, so they err together


@inline
def reprojection(
    camera: RectifiedCamera, track: np.record, T_cam_host: Pose, inflation_px: float
) -> tuple[tuple[float, float], tuple[Row, Row]]:
    """Whitened errors and their derivatives. The depth's uncertainty widens the error bar."""
    P = move_point(T_cam_host, vec_at(track.point, 0))
    P = (P[0], P[1], max(P[2], 1e-3))
    (u, v), (by_u, by_v) = project(camera, P), projection_jacobian(camera, P)
    sigma = track.sigma * (_YOUNG if track.span > 0 else 1.0)
    su, sv = sigma * dot(by_u, T_cam_host[1]), sigma * dot(by_v, T_cam_host[1])
    uu = track.covariance[0] + su * su + inflation_px**2
    lean = (track.covariance[1] + su * sv) / uu
    first = 1.0 / np.sqrt(uu)
    second = 1.0 / np.sqrt(track.covariance[2] + sv * sv + inflation_px**2 - lean * lean * uu)
    du, dv = u + track.skew[0] - track.pixel[0], v + track.skew[1] - track.pixel[1]
    return (first * du, second * (dv - lean * du)), (
        pose_row(scale(first, by_u), P, track.point[2]),
        pose_row(scale(second, sub(by_v, scale(lean, by_u))), P, track.point[2]),
    )


@inline
def line_distance(
    camera: RectifiedCamera, line: np.ndarray, end: int, T_cam_odom: Pose, inflation_px: float
) -> tuple[float, Row]:
    """The whitened distance of one of a line's points from its segment, and its derivative."""
    P = add(apply(T_cam_odom[0], vec_at(line, 3 * end)), T_cam_odom[1])
    P = (P[0], P[1], max(P[2], 1e-3))
    (u, v), (by_u, by_v) = project(camera, P), projection_jacobian(camera, P)
    dx, dy = line[8] - line[6], line[9] - line[7]
    unit = 1.0 / np.sqrt((dx * dx + dy * dy) * (line[10] ** 2 + inflation_px**2))
    by_point = scale(unit, sub(scale(dy, by_u), scale(dx, by_v)))
    return unit * (dy * (u - line[6]) - dx * (v - line[7])), pose_row(by_point, P, 1.0)


@kernel
def refine_pose(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    T_odom_host: np.ndarray,
    lines: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    T_odom_cam: np.ndarray,
    system: np.ndarray,
    step: np.ndarray,
    near: bool,
) -> int:
    """Improve T_odom_cam in place under a prior pose with its information; count the inliers.

    Outliers are marked as not found, and `system` is that of the inliers alone.
    """
    pose, inliers = pose_of(T_odom_cam), 0
    for iteration in range(_NEAR if near else 0, len(_INFLATION_PX)):
        inflation = _INFLATION_PX[iteration]
        last, back = iteration == len(_INFLATION_PX) - 1, invert(pose)
        clear(system)
        for track in tracks:
            if not track.found:
                continue
            T_cam_host = compose(back, pose_of(T_odom_host[track.slot]))
            errors, rows = reprojection(camera, track, T_cam_host, inflation)
            size = errors[0] ** 2 + errors[1] ** 2
            if last and not size < OUTLIER:
                track.found = 0
                continue
            inliers += last
            weight = track.weight * _CAUCHY / (_CAUCHY + size)
            add_row(system, rows[0], errors[0], weight)
            add_row(system, rows[1], errors[1], weight)
        for k in range(len(lines)):
            first = line_distance(camera, lines[k], 0, back, inflation)
            second = line_distance(camera, lines[k], 1, back, inflation)
            size = first[0] ** 2 + second[0] ** 2
            if not last or size < OUTLIER:
                inliers += last
                weight = lines[k, 11] * _CAUCHY / (_CAUCHY + size)
                add_row(system, first[1], first[0], weight)
                add_row(system, second[1], second[0], weight)
        if not last:
            with_prior(system, pose, pose_of(prior[0]), prior[1], step)
            pose = take_step(step, pose)[0]
    put_pose(T_odom_cam, pose)
    return inliers
