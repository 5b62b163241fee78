"""The public Python API: push IMU samples and images, get states."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.errors import InputError, LumivoError
from lumivo_ros.geometry.rig import Barometer, Camera, ImuNoise, RangeFinder, Rig, extra_role
from lumivo_ros.messages import IMU_SAMPLE, State, Status
from lumivo_ros.pipeline.runner import Pipeline, Step, compile_kernels
from lumivo_ros.sync.images import RawImage, RawReading, raw_image

__all__ = [
    "Barometer",
    "Camera",
    "ImuNoise",
    "LumivoError",
    "Odometry",
    "RangeFinder",
    "Rig",
    "State",
    "Status",
]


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
        self._pipeline, self._is_stereo = Pipeline(rig, chosen), rig.right is not None
        self._sensors = chosen.rig_in_use(rig).shifts_ns()
        compile_kernels(chosen, rig)

    def push_imu(self, t_ns: int, gyro: Sequence[float], accel: Sequence[float]) -> list[State]:
        """One sample, in rad/s and m/s^2 with gravity."""
        if np.shape(gyro) != (3,) or np.shape(accel) != (3,):
            raise InputError("an IMU sample needs three rates and three accelerations")
        return _states(self._pipeline.feed([np.array([(t_ns, gyro, accel)], IMU_SAMPLE)]))

    def push_images(
        self,
        t_ns: int,
        left: np.ndarray | None,
        right: np.ndarray | None = None,
        exposure_s: float = 0.0,
    ) -> list[State]:
        """Raw grey images of uint8, as the cameras were calibrated; None if one gave none."""
        right = right if self._is_stereo else None
        images = []
        if left is not None or right is None:
            images.append(raw_image("left", t_ns, _copy(left), exposure_s, unpaired=right is None))
        if right is not None:
            images.append(raw_image("right", t_ns, _copy(right)))
        return self._push(images)

    def push_thermal(self, t_ns: int, image: np.ndarray) -> list[State]:
        """A raw image of uint16 or uint8. Push it before visible images of the same stamp."""
        return self._push([raw_image("thermal", t_ns, _copy(image))])

    def push_extra(self, index: int, t_ns: int, image: np.ndarray) -> list[State]:
        """A raw grey image of `rig.extra[index]`. Push it before the pair's of the same stamp."""
        return self._push([raw_image(extra_role(index), t_ns, _copy(image))])

    def push_pressure(self, t_ns: int, pascals: float) -> list[State]:
        return self._push_reading(RawReading("baro", int(t_ns), float(pascals)))

    def push_range(self, t_ns: int, metres: float) -> list[State]:
        """Infinity says that the beam met nothing."""
        return self._push_reading(RawReading("range", int(t_ns), float(metres)))

    def state(self) -> State | None:
        """At the newest IMU sample, for a controller; None before the first pose."""
        return self._pipeline.state()

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._pipeline.reset()

    def finish(self) -> list[State]:
        """Track the frames that still wait for IMU samples."""
        return _states(self._pipeline.finish())

    def _push_reading(self, reading: RawReading) -> list[State]:
        if reading.sensor not in self._sensors:
            raise InputError(f"the rig needs both `{reading.sensor}` and `imu` for this reading")
        return _states(self._pipeline.feed([reading]))

    def _push(self, images: list[RawImage]) -> list[State]:
        for image in images:  # all first, so that a refusal changes nothing
            self._pipeline.check(image)
        return _states(self._pipeline.feed(images))


def _copy(image: Any) -> Any:
    """The image may wait for the IMU, while the caller reuses its buffer."""
    return image.copy() if isinstance(image, np.ndarray) else image


def _states(steps: list[Step]) -> list[State]:
    return [step.tracked.state for step in steps]
