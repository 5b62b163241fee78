"""Between our axes (forward, left, up) and MAVLink's (forward, right, down)."""

import numpy as np
from scipy.spatial.transform import Rotation

from lumivo_ros.geometry.poses import skew, turned_axes
from lumivo_ros.messages import State
from lumivo_ros.vehicle.airframe import Mount, VehicleMotion

FLIP = np.diag([1.0, -1.0, -1.0])  # half a turn about x; it is its own inverse


def flipped(R: np.ndarray) -> np.ndarray:
    """An attitude with both of its frames flipped."""
    return FLIP @ R @ FLIP


def quaternion_wxyz(R: np.ndarray) -> list[float]:
    x, y, z, w = Rotation.from_matrix(R).as_quat().tolist()
    return [w, x, y, z] if w >= 0 else [-w, -x, -y, -z]


def attitude_from_euler(roll: float, pitch: float, yaw: float) -> np.ndarray:
    """From an autopilot's angles to our axes, in a frame whose x is its north."""
    return flipped(Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_matrix())


def covariances(state: State, motion: VehicleMotion, mount: Mount) -> tuple[np.ndarray, np.ndarray]:
    """6x6 of the vehicle's pose along local FRD axes, and 3x3 of its velocity along body FRD."""
    level, R = turned_axes(mount.R_level_odom, 3), motion.R_odom_vehicle
    covariance = level @ state.covariance @ level.T
    to_pose = np.eye(6)
    to_pose[:3, 3:] = skew(R @ mount.T_vehicle_body[:3, 3])
    to_pose, to_body = turned_axes(FLIP, 2) @ to_pose, FLIP @ R.T
    return to_pose @ covariance[:6, :6] @ to_pose.T, to_body @ covariance[6:, 6:] @ to_body.T


def upper_triangle(matrix: np.ndarray) -> list[float]:
    return matrix[np.triu_indices(len(matrix))].tolist()
