"""The state that tracking starts from, at rest or in motion."""

import numpy as np

from lumivo_ros.geometry.poses import pose_matrix, rotation_matrix
from lumivo_ros.inertial.preintegration import Motion

MAX_SCALE_SIGMA = 0.12  # of its logarithm: with more, one camera's lengths are not yet metres
# Standard deviations of what is not known yet.
_PLACE = 1e-4  # position and yaw are defined, not measured
_TILT, _SPEED, _GYRO_BIAS, _ACCEL_BIAS = 0.2, 3.0, 0.1, 0.1
_SPEED_WITHOUT_IMU, _RATE = 10.0, 1.0
_SUSPECT_TILT = 0.05  # as much as an accelerometer's bias of 0.5 m/s^2 hides
_ABSURD_BIASES = (0.3, 1.5)  # rad/s and m/s^2: over what any data sheet allows
# A velocity that is seen again tells how far off the position is. But a larger correction than
# this would spoil seconds of good motion, and rests on a model of the IMU that no longer holds.
_SLIDE_M = 0.5
_KNOWN_SPEED = 0.3  # a slow flight's own


def first_state(samples: np.ndarray | None, R_body_cam: np.ndarray) -> Motion:
    """At the origin. With an IMU z is up and the camera faces along x; else odom is the body."""
    T = np.eye(4)
    if samples is not None:
        up = _up(samples)
        ahead = R_body_cam[:, 2] if abs(R_body_cam[:, 2] @ up) < 0.8 else -R_body_cam[:, 1]
        left = np.cross(up, ahead)
        left /= np.linalg.norm(left)
        T[:3, :3] = np.cross(left, up), left, up
    return Motion(T, np.zeros(3), np.zeros(6))


def state_after_loss(
    T_odom_body: np.ndarray, bias: np.ndarray, samples: np.ndarray | None
) -> Motion:
    """The last position and heading, levelled again if there are IMU samples."""
    R = T_odom_body[:3, :3]
    if samples is not None:
        up = R @ _up(samples)
        axis = np.cross(up, (0.0, 0.0, 1.0))
        sine = np.linalg.norm(axis)
        angle = np.arctan2(sine, up[2])
        if angle > 2 * _TILT:  # below that, an accelerometer in flight knows no better
            R = rotation_matrix(angle * (axis / sine if sine > 1e-9 else np.eye(3)[0])) @ R
    return Motion(pose_matrix(R, T_odom_body[:3, 3]), np.zeros(3), bias)


def after_loss(
    motion: Motion, covariance: np.ndarray, samples: np.ndarray, suspect: bool
) -> tuple[Motion, np.ndarray, bool]:
    """An inertial state for a new window, and whether its tilt and velocity are still known.

    What has become less certain than at a first start is found as it is then.
    """
    (T, velocity, bias), covariance = motion, covariance.copy()
    if suspect:
        covariance[3:, 3:] += np.diag(np.r_[_SUSPECT_TILT, _SUSPECT_TILT, 0, velocity, bias] ** 2)
    absurd = (np.linalg.norm(bias.reshape(2, 3), axis=1) > _ABSURD_BIASES).any()
    known = not absurd and covariance[6:9, 6:9].trace() < _KNOWN_SPEED**2
    first, unknown = start_covariance(True, 0.0), []
    if absurd or covariance[3, 3] + covariance[4, 4] > _TILT**2:
        T, unknown = state_after_loss(T, bias, samples).T_odom_body, [3, 4]
    if absurd:  # they have absorbed a lie, as have tilt and velocity
        bias, unknown = np.zeros(6), [*unknown, *range(9, 15)]
    if absurd or covariance[6:9, 6:9].trace() > _SPEED**2:
        velocity, unknown = np.zeros(3), [*unknown, 6, 7, 8]
    for entry in unknown:
        covariance[entry] = covariance[:, entry] = first[entry]
    with_velocity = covariance[:3, 6:9]
    if (
        with_velocity @ np.linalg.solve(covariance[6:9, 6:9], with_velocity.T)
    ).trace() > _SLIDE_M**2:
        covariance[:3, 3:] = covariance[3:, :3] = 0.0
    return Motion(T, velocity, bias), covariance + _PLACE**2 * np.eye(15), bool(known)


def _up(samples: np.ndarray) -> np.ndarray:
    force = samples["accel"].mean(0)
    size = np.linalg.norm(force)
    return force / size if size > 1e-6 else np.array([0.0, 0.0, 1.0])


def start_covariance(inertial: bool, sigma_m: float) -> np.ndarray:
    """`sigma_m` is what the position had gathered before a loss."""
    if inertial:
        sigmas = [_PLACE] * 3 + [_TILT, _TILT, _PLACE]
        sigmas += [_SPEED] * 3 + [_GYRO_BIAS] * 3 + [_ACCEL_BIAS] * 3
    else:
        sigmas = [_PLACE] * 6 + [_SPEED_WITHOUT_IMU] * 3 + [_RATE] * 3 + [0.0] * 3
    return np.diag(np.square(sigmas) + np.array([sigma_m**2 / 3] * 3 + [0.0] * 12))
