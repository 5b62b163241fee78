"""What the nodes tell each other besides the stages' own messages."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.messages import Frame


@dataclass(frozen=True, eq=False)
class FrameMessage:
    frame: Frame
    image_t_ns: int  # the stamp of the image's header, by the camera's clock


@dataclass(frozen=True)
class Done:
    t_ns: int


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
