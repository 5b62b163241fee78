"""The public Python API: push IMU samples and images, get states."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.errors import InputError, LumivoError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.messages import IMU_SAMPLE, State, Status
from lumivo_ros.pipeline.runner import Pipeline, Step, compile_kernels

__all__ = ["Camera", "ImuNoise", "LumivoError", "Odometry", "Rig", "State", "Status"]


class Odometry:
    """Each push returns the states of the frames that it completed, oldest first.

    A frame is complete once the IMU has reached its stamp. Stamps are integer nanoseconds.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        preset: str = "balanced",
        config: str | Path | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """`settings` maps keys such as "tracker.landmarks" to values. Kernels are compiled here."""
        chosen = load_settings(preset, config, settings or {})
        self._pipeline = Pipeline(rig, chosen)
        compile_kernels(chosen, rig)

    def push_imu(self, t_ns: int, gyro: Sequence[float], accel: Sequence[float]) -> list[State]:
        """One sample, in rad/s and m/s^2 with gravity."""
        if np.shape(gyro) != (3,) or np.shape(accel) != (3,):
            raise InputError("an IMU sample needs three rates and three accelerations")
        return _states(self._pipeline.push_imu(np.array([(t_ns, gyro, accel)], IMU_SAMPLE)))

    def push_images(
        self, t_ns: int, left: np.ndarray, right: np.ndarray | None = None, exposure_s: float = 0.0
    ) -> list[State]:
        """Raw grey images of uint8, as the cameras were calibrated."""
        return _states(self._pipeline.push_images(t_ns, left, right, exposure_s))

    def push_thermal(self, t_ns: int, image: np.ndarray) -> list[State]:
        """A raw image of uint16 or uint8. Push it before visible images of the same stamp."""
        return _states(self._pipeline.push_thermal(t_ns, image))

    def state(self) -> State | None:
        """At the newest IMU sample, for a controller; None before the first pose."""
        return self._pipeline.state()

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._pipeline.reset()

    def finish(self) -> list[State]:
        """Track the frames that still wait for IMU samples."""
        return _states(self._pipeline.finish())


def _states(steps: list[Step]) -> list[State]:
    return [step.tracked.state for step in steps]
