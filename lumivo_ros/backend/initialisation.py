"""Scale, gravity, velocities and the gyro's bias, from one camera's poses and the IMU.

The unknowns are linear in the preintegrated motion (Martinelli 2014; Mur-Artal and Tardos 2017).
"""

from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.poses import pose_matrix, rotation_matrix, rotation_vector, skew
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import GRAVITY, Motion, Preintegrated, preintegrate
from lumivo_ros.inertial.start import MAX_SCALE_SIGMA
from lumivo_ros.messages import Keyframe

_MIN_KEYFRAMES = 5
_POSITION_NOISE_M = 0.003
_ACCEL_BIAS_SIGMA = 0.1
_G = -GRAVITY[2]


class Record(NamedTuple):
    keyframe: Keyframe
    noise: Densities


def align_with_imu(
    poses: np.ndarray, camera_in_body: np.ndarray, records: list[Record]
) -> tuple[float, list[Motion]] | None:
    """The factor to metres, and the states with z up. None while the motion does not show them."""
    if len(records) < _MIN_KEYFRAMES:
        return None
    R = poses[:, :3, :3]
    bias, measured = _gyro_bias(R, records[1:])
    levers = R @ camera_in_body
    centres = poses[:, :3, 3] + levers
    A, b = _equations(R, centres, levers, measured)
    # The unknowns are scale, gravity, the accelerometer's bias, and the velocities.
    gravity = np.linalg.lstsq(A, b, rcond=None)[0][1:4]
    if abs(np.linalg.norm(gravity) - _G) > 1.5:
        return None
    for _ in range(2):  # now with gravity's known size
        down = gravity / np.linalg.norm(gravity)
        size = np.zeros((1, A.shape[1]))
        size[0, 1:4] = 1e3 * down
        climbs, rises = _rises(-down, centres, levers, records, A.shape[1])
        held = np.vstack((A, size, climbs))
        covariance = np.linalg.pinv(held.T @ held, rcond=1e-15, hermitian=True)
        x = covariance @ (held.T @ np.concatenate((b, [1e3 * _G], rises)))
        gravity = x[1:4]
    if not x[0] * MAX_SCALE_SIGMA > np.sqrt(covariance[0, 0]):
        return None
    level, bias = _levelling(gravity), np.concatenate((bias[:3], x[4:7]))
    places = poses[0, :3, 3] + (x[0] * (centres - centres[0]) - levers + levers[0]) @ level.T
    velocities = x[7:].reshape(-1, 3) @ level.T
    return x[0], [
        Motion(pose_matrix(level @ r, p), v, bias) for r, p, v in zip(R, places, velocities)
    ]


def _gyro_bias(R: np.ndarray, records: list[Record]) -> tuple[np.ndarray, list[Preintegrated]]:
    bias = np.zeros(6)
    for attempt in range(3):
        measured = [preintegrate(np.array(r.keyframe.imu), bias, r.noise) for r in records]
        if attempt < 2:
            turns = (a.T @ b @ m.delta.T_odom_body[:3, :3].T for a, b, m in zip(R, R[1:], measured))
            errors = np.concatenate([rotation_vector(turn) for turn in turns])
            J = np.vstack([m.by_bias[3:6, :3] for m in measured])
            bias[:3] += np.linalg.lstsq(J, errors, rcond=None)[0]
    return bias, measured


def _equations(
    R: np.ndarray, centres: np.ndarray, levers: np.ndarray, measured: list[Preintegrated]
) -> tuple[np.ndarray, np.ndarray]:
    """Whitened rows for each interval's change of position and velocity, and the bias's prior."""
    A, b = np.zeros((6 * len(measured) + 3, 7 + 3 * len(R))), np.zeros(6 * len(measured) + 3)
    eye = np.eye(3)
    for k, m in enumerate(measured):
        rows, right, dt, v = A[6 * k : 6 * k + 6], b[6 * k : 6 * k + 6], m.seconds, 7 + 3 * k
        rows[:3, 0], rows[:3, 1:4] = centres[k + 1] - centres[k], -0.5 * dt**2 * eye
        rows[:3, 4:7], rows[:3, v : v + 3] = -R[k] @ m.by_bias[:3, 3:], -dt * eye
        right[:3] = R[k] @ m.delta.T_odom_body[:3, 3] + levers[k + 1] - levers[k]
        rows[3:, 1:4], rows[3:, 4:7] = -dt * eye, -R[k] @ m.by_bias[6:, 3:]
        rows[3:, v : v + 3], rows[3:, v + 3 : v + 6] = -eye, eye
        right[3:] = R[k] @ m.delta.velocity
        variances = (m.covariance[0, 0] + _POSITION_NOISE_M**2, m.covariance[6, 6])
        weights = np.repeat(variances, 3) ** -0.5
        rows *= weights[:, None]
        right *= weights
    A[-3:, 4:7] = eye / _ACCEL_BIAS_SIGMA
    return A, b


def _rises(
    up: np.ndarray, centres: np.ndarray, levers: np.ndarray, records: list[Record], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whitened rows for what a range finder has measured: a climb shows the scale at any speed."""
    A, b = np.zeros((len(records), size)), np.zeros(len(records))
    for k, record in enumerate(records[1:]):
        if (rise := record.keyframe.rise) is not None:
            A[k, 0] = up @ (centres[k + 1] - centres[k]) / rise.variance**0.5
            b[k] = (rise.metres + up @ (levers[k + 1] - levers[k])) / rise.variance**0.5
    return A[b != 0], b[b != 0]


def _levelling(gravity: np.ndarray) -> np.ndarray:
    """The least rotation that points gravity down."""
    axis = skew(gravity) @ np.array([0.0, 0.0, -1.0])
    sine = float(np.linalg.norm(axis))
    return rotation_matrix(np.arctan2(sine, -gravity[2]) * (axis / sine if sine else np.eye(3)[0]))
