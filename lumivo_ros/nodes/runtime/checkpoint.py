"""Keeps the last pose in a file, for a tracker that is killed with no backend to outlive it."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from lumivo_ros.messages import KEYFRAME_POSE, LANDMARK, State, Status, WindowState
from lumivo_ros.nodes.runtime import codec

log = logging.getLogger(__name__)

Data = TypeVar("Data")


def as_window(state: State, window: WindowState | None) -> WindowState:
    """What a new tracker adopts to go on from this state. `window` lends what the state lacks."""
    covariance = np.zeros((15, 15))
    covariance[:9, :9] = state.covariance
    parts: dict = {
        "epoch": state.resets,
        "keyframes": np.array([(0, state.t_ns, state.T_odom_body)], KEYFRAME_POSE),
        "velocity": state.velocity,
        "bias": np.concatenate([state.gyro_bias, state.accel_bias]),
        "covariance": covariance,
        "motion_covariance": state.motion_covariance,
        "landmarks": np.zeros(0, LANDMARK),
        "healthy": True,
        "metric": state.status is not Status.SCALE_UNKNOWN,
    }
    return WindowState(**parts) if window is None else dataclasses.replace(window, **parts)


class Checkpoint(Generic[Data]):
    def __init__(self, path: str, kind: type[Data]) -> None:
        """With an empty path nothing is kept."""
        self._path, self._kind = Path(path) if path else None, kind

    def read(self) -> Data | None:
        try:
            data = self._path.read_bytes() if self._path else b""
            return codec.decode(self._kind, data) if data else None
        except FileNotFoundError:
            return None
        except (OSError, ValueError):
            log.warning("%s is no checkpoint; starting at the origin", self._path)
            self._path = None  # it may be someone's file
            return None

    def write(self, value: Data) -> None:
        if self._path is None:
            return
        try:
            fresh = self._path.with_name(self._path.name + ".new")
            fresh.write_bytes(codec.encode(value))
            fresh.replace(self._path)
        except OSError as error:
            log.warning(
                "%s: %s; the pose would not outlive this process", self._path, error.strerror
            )
            self._path = None

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            if self._path:
                self._path.unlink()
