"""Estimates of EuRoC's rig, written in the axes of the vehicle that carries it."""

import numpy as np

from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.messages import State, Status

# The IMU's x points up, its y to the right and its z forward.
R_VEHICLE_BODY = np.array([[0.0, 0.0, 1.0], [0.0, -1.0, 0.0], [1.0, 0.0, 0.0]])


def vehicle_state(
    t_ns,
    position=(0, 0, 0),
    R=None,
    velocity=(0, 0, 0),
    rate=(0, 0, 0),
    *,
    status=Status.TRACKING,
    sigma=0.01,
    resets=0,
):
    R = np.eye(3) if R is None else R
    T, zero = pose_matrix(R @ R_VEHICLE_BODY, np.array(position, float)), np.zeros(3)
    motion = np.array(velocity, float), np.array(rate, float) @ R_VEHICLE_BODY
    covariance = np.diag(np.square(sigma) * np.ones(9))
    return State(t_ns, status, T, *motion, zero, zero, covariance, covariance[:3, :3], resets)
