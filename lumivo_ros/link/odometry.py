"""A state as MAVLink's ODOMETRY."""

import math

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link import frames
from lumivo_ros.link.packets import Message
from lumivo_ros.messages import State, Status
from lumivo_ros.vehicle.airframe import Mount

PREDICTED_QUALITY = 50  # at most, of 100, while the IMU alone carries the pose
_RATE_VARIANCE = 0.05**2  # of one gyro sample on a flying multirotor
_WORST_VELOCITY_SIGMA = 0.5  # m/s, where quality reaches 1
_LARGEST_FLOAT = 1e30


def odometry_message(state: State, mount: Mount) -> Message:
    motion, flip = mount.motion(state), frames.FLIP
    pose, velocity = frames.covariances(state, motion, mount)
    twist = _RATE_VARIANCE * np.eye(6)
    twist[:3, :3] = velocity
    sigma = math.sqrt(max(velocity.trace(), 0.0))
    best = 100 if state.status is Status.TRACKING else PREDICTED_QUALITY
    return mavlink.MAVLink_odometry_message(
        max(state.t_ns, 0) // 1000,
        mavlink.MAV_FRAME_LOCAL_FRD,
        mavlink.MAV_FRAME_BODY_FRD,
        *_packable(flip @ motion.position),
        frames.quaternion_wxyz(frames.flipped(motion.R_odom_vehicle)),
        *_packable(flip @ motion.R_odom_vehicle.T @ motion.velocity),
        *_packable(flip @ motion.rate),
        frames.upper_triangle(_packable(pose)),
        frames.upper_triangle(_packable(twist)),
        state.resets % 256,
        mavlink.MAV_ESTIMATOR_TYPE_VIO,
        max(round(best * (1 - sigma / _WORST_VELOCITY_SIGMA)), 1),
    )


def _packable(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_LARGEST_FLOAT, _LARGEST_FLOAT)
