"""The calibration of a sensor rig."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lumivo_ros.errors import CalibrationError

Lens = Literal["radtan", "equidistant", "unified", "extended_unified", "double_sphere", "fov"]
CameraRole = Literal["left", "right", "thermal"]


class ImpossibleRigError(CalibrationError):
    """A calibration that is well-formed, but that no working rig can have."""


@dataclass(frozen=True, eq=False)
class Camera:
    """One camera as it was calibrated, before rectification."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    T_body_cam: np.ndarray
    lens: Lens = "radtan"
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # ordered as lenses.py says
    stream: str = ""  # the topic or folder of its images, if the calibration names one
    readout_s: float | None = None  # from the first row to the last; 0 if global, None if unknown
    mask_file: str = ""  # an image that is white where the camera's view must not be used

    @property
    def K(self) -> np.ndarray:
        return np.array([[self.fx, 0.0, self.cx], [0.0, self.fy, self.cy], [0.0, 0.0, 1.0]])


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise of an IMU at rest, as its calibration states it."""

    gyro_density: float = 2e-4  # rad/s/sqrt(Hz)
    accel_density: float = 2e-3  # m/s^2/sqrt(Hz)
    gyro_walk: float = 2e-5  # rad/s^2/sqrt(Hz)
    accel_walk: float = 3e-3  # m/s^3/sqrt(Hz)


@dataclass(frozen=True, eq=False)
class Rig:
    """The sensors in use. The body is the IMU if one was calibrated, else the left camera."""

    left: Camera | None  # None: only the thermal camera
    right: Camera | None = None  # None: one visible camera
    imu: ImuNoise | None = None  # None: run without an IMU
    camera_to_imu_ns: int = 0  # added to a camera's stamp, it gives the IMU's clock
    thermal: Camera | None = None
    thermal_to_imu_ns: int = 0
    imu_stream: str = ""  # the IMU's topic or folder, if the calibration names one
    T_vehicle_body: np.ndarray | None = None  # the mounting, if a robot's description gives it
