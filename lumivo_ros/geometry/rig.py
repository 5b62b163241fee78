"""The calibration of a sensor rig."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lumivo_ros.errors import CalibrationError

Lens = Literal["radtan", "equidistant", "unified", "extended_unified", "double_sphere", "fov"]
CameraRole = str  # left, right or thermal, or extra1, extra2 and so on
HEIGHT_SENSORS = ("baro", "range")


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


@dataclass(frozen=True)
class Barometer:
    stream: str = ""  # its topic or folder


@dataclass(frozen=True, eq=False)
class RangeFinder:
    """Its beam is its x axis. Without a pose it looks straight down from the rig at the start."""

    T_body_sensor: np.ndarray | None = None
    stream: str = ""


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
    extra: tuple[Camera, ...] = ()  # further visible cameras, each on its own
    extra_to_imu_ns: tuple[int, ...] = ()  # zero for those that it leaves out
    baro: Barometer | None = None
    range: RangeFinder | None = None

    def cameras(self) -> dict[CameraRole, Camera]:
        named = {"left": self.left, "right": self.right, "thermal": self.thermal}
        named |= {extra_role(k): camera for k, camera in enumerate(self.extra)}
        return {role: camera for role, camera in named.items() if camera is not None}

    def shifts_ns(self) -> dict[str, int]:
        """By the role of each of its sensors: what is added to a stamp to give the IMU's clock."""
        shifts = dict.fromkeys(("left", "right"), self.camera_to_imu_ns)
        shifts["thermal"] = self.thermal_to_imu_ns
        shifts |= {extra_role(k): ns for k, ns in enumerate(self.extra_to_imu_ns)}
        others = [role for role in ("imu", *HEIGHT_SENSORS) if getattr(self, role)]
        return {role: shifts.get(role, 0) for role in (*self.cameras(), *others)}


def extra_role(index: int) -> CameraRole:
    return f"extra{index + 1}"


def is_extra(role: str) -> bool:
    return role.startswith("extra")
