"""What the nodes tell each other besides the stages' own messages."""

import math
from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.messages import Frame, Status


@dataclass(frozen=True, eq=False)
class FrameMessage:
    frame: Frame
    image_t_ns: int  # the stamp of the image's header, by the camera's clock


@dataclass(frozen=True)
class Done:
    """The tracker's answer to a frame. A respawned sync goes on with the last one's offset."""

    t_ns: int
    clock_offset_ns: int
    status: Status
    imu_hz: float = math.inf  # how often it wants the samples between frames


@dataclass(frozen=True, eq=False)
class ImuMessage:
    samples: np.ndarray  # IMU_SAMPLE, on sync's time line
    clock_offset_ns: int  # as a frame's


@dataclass(frozen=True)
class StageNews:
    """Sent once the kernels are compiled, and again once the stage has the calibration."""

    name: str
    calibrated: bool


@dataclass(frozen=True, eq=False)
class MapCorrection:
    T_map_odom: np.ndarray
    scale: float  # p_map = T_map_odom @ (scale * p_odom)
    located: bool  # False while T_map_odom is only a guess
    T_map_places: np.ndarray = field(default_factory=lambda: np.eye(4))  # by a given pose; level
