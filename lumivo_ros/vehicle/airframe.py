"""From the estimator's body frame, which is the IMU's, to the vehicle that carries it."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from lumivo_ros.geometry.poses import pose_matrix, skew
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.messages import State
from lumivo_ros.settings.control import VehicleSettings

_R_VEHICLE_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


@dataclass(frozen=True, eq=False)
class VehicleMotion:
    """Of the centre of mass, with axes forward, left and up."""

    position: np.ndarray
    R_odom_vehicle: np.ndarray
    velocity: np.ndarray  # in odom
    rate: np.ndarray  # rad/s, along the vehicle's axes


class Mount:
    """How the rig sits on the vehicle: by the settings, else by the rig, else looking forward.

    With no IMU, odom is the body's first pose and its z is not up. The vehicle is then taken to
    have been level at that moment, and `R_level_odom` turns odom to its axes.
    """

    def __init__(self, rig: Rig, vehicle: VehicleSettings) -> None:
        position = np.array(vehicle.body_position_m)
        if vehicle.body_rpy_deg is not None:
            R = scipy_rotation().from_euler("xyz", vehicle.body_rpy_deg, degrees=True).as_matrix()
        elif (T := rig.T_vehicle_body) is not None:
            R, position = T[:3, :3].copy(), position if position.any() else T[:3, 3].copy()
        else:
            R = _camera_forward(rig)
        self.T_vehicle_body = pose_matrix(R, position)
        self.inertial = rig.imu is not None
        self.R_level_odom = np.eye(3) if self.inertial else R

    def motion(self, state: State) -> VehicleMotion:
        R_vehicle_body, lever = self.T_vehicle_body[:3, :3], self.T_vehicle_body[:3, 3]
        R = self.R_level_odom @ state.T_odom_body[:3, :3] @ R_vehicle_body.T
        rate = R_vehicle_body @ state.angular_velocity
        position = self.R_level_odom @ state.position - R @ lever
        velocity = self.R_level_odom @ state.velocity - R @ (skew(rate) @ lever)
        return VehicleMotion(position, R, velocity, rate)


def is_finite(state: State) -> bool:
    parts = state.T_odom_body, state.velocity, state.angular_velocity, state.covariance
    return math.isfinite(sum(part.sum() for part in parts) + state.motion_covariance.sum())


def heading(R: np.ndarray) -> float:
    """The turn about z that is left of a rotation once its tilt is taken out."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def tilt(R: np.ndarray) -> float:
    return math.acos(min(max(R[2, 2], -1.0), 1.0))


def about_z(angle: float) -> np.ndarray:
    c, s = math.cos(angle), math.sin(angle)
    return np.array([[c, -s, 0.0], [s, c, 0.0], [0.0, 0.0, 1.0]])


def wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


def _camera_forward(rig: Rig) -> np.ndarray:
    """R_vehicle_body: the quarter turns that come nearest to an upright camera looking forward."""
    camera = rig.left or rig.thermal
    assert camera is not None
    exact = _R_VEHICLE_CAM @ camera.T_body_cam[:3, :3].T
    signs, orders = itertools.product((1.0, -1.0), repeat=3), itertools.permutations(range(3))
    turns = np.array([np.diag(s)[list(order)] for s, order in itertools.product(signs, orders)])
    turns = turns[np.linalg.det(turns) > 0]
    return turns[np.argmax((turns * exact).sum(axis=(1, 2)))]
