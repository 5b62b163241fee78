"""The IMU's residuals between keyframes, with its time offset and its rotation as unknowns."""

import numpy as np

from lumivo_ros.geometry.poses import inverse, pose_matrix, rotation_matrix, skew
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion, imu_residual, preintegrate
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.bundle.records import KeyframeRecord

MOTION = 10  # velocity in map, gyro bias, accelerometer bias and time offset
_STATE = 6 + MOTION
_OFFSET_DRIFT = 1e-4  # s per root of a second: it follows clocks that run 100 ppm apart
_RATE_NS = 12_000_000  # the gyro is averaged for so long on each side of a keyframe
# Standard deviations of carrying a state over a time offset, per second of it.
_CARRYING = np.array([0.3] * 3 + [0.1] * 3 + [1.5] * 3 + [0.0] * 6)


def with_gyro_rate(record: KeyframeRecord, following: KeyframeRecord | None) -> KeyframeRecord:
    """The tracker had only the samples from before the keyframe, so its rate lags."""
    if following is None or not (len(record.imu) and len(following.imu)):
        return record
    samples = np.concatenate((record.imu, following.imu))
    near = np.abs(samples["t_ns"] - record.imu["t_ns"][-1]) <= _RATE_NS
    rate = samples["gyro"][near].mean(0) - record.motion[:3]
    return record._replace(twist=np.concatenate((record.twist[:3], rate)))


def imu_factor(
    records: tuple[KeyframeRecord, KeyframeRecord],
    poses: np.ndarray,
    motions: np.ndarray,
    imu_rotation: np.ndarray,
    T_body_cam: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened residual between two keyframes with these camera poses, and its Jacobian.

    Columns are the pose and the motion of the first, those of the second, and the IMU's rotation.
    """
    later, noise = records[1], Densities(*records[1].imu_noise.tolist())
    measured = preintegrate(np.array(later.imu), motions[0, 3:9].copy(), noise)
    bodies, R_body_imu = sim.rigid(poses) @ inverse(T_body_cam), rotation_matrix(imu_rotation)
    acceleration = (motions[1, :3] - motions[0, :3]) / measured.seconds
    aheads = np.array([record.cut_s for record in records]) - motions[:, 9]
    states, chain = [], np.zeros((30, 2 * _STATE + 3))
    for k, (record, T, motion, ahead) in enumerate(zip(records, bodies, motions, aheads)):
        # A keyframe's state is the body's at its image; the IMU's is wanted where it was cut.
        R, rate, velocity = T[:3, :3] @ R_body_imu, record.twist[3:], motion[:3]
        position = T[:3, 3] + ahead * (velocity + 0.5 * ahead * acceleration)
        at_cut = pose_matrix(R @ rotation_matrix(ahead * rate), position)
        states.append(Motion(at_cut, velocity + ahead * acceleration, motion[3:9].copy()))
        own = chain[15 * k : 15 * k + 15, _STATE * k : _STATE * k + _STATE]
        own[:, :15] = np.eye(15)
        own[:3, 3:6], own[:3, 6:9] = skew(poses[k, :3, 3] - T[:3, 3]), ahead * np.eye(3)
        own[:9, 15] = -np.concatenate((velocity, R @ rate, acceleration))
        chain[15 * k + 3 : 15 * k + 6, -3:] = T[:3, :3]
    residual, by_states = np.zeros(16), np.zeros((15, 30))
    imu_residual(measured, states[0], states[1], residual, by_states)
    J, covariance = np.zeros((16, chain.shape[1])), np.zeros((16, 16))
    J[:15] = by_states @ chain
    residual[15], J[15, _STATE - 1], J[15, 2 * _STATE - 1] = motions[1, 9] - motions[0, 9], -1, 1
    carried = (_CARRYING * np.abs(aheads).max()) ** 2
    covariance[:15, :15] = measured.covariance + np.diag(carried + 1e-15)
    covariance[15, 15] = _OFFSET_DRIFT**2 * measured.seconds
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.c_[residual, J])
    return whitened[:, 0], whitened[:, 1:]
