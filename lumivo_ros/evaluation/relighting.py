"""Kim's test of uneven light: each quadrant of the image has a gain and an offset that jump."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from lumivo_ros.geometry.rig import RangeFinder, Rig
from lumivo_ros.recordings import Recording, Trajectory
from lumivo_ros.recordings.streams import ImageStream, Role
from lumivo_ros.sync.images import RawImage, RawReading

_UNTOUCHED_S = 1.0
_HOLD_S = (0.25, 1.0)
_LOG_GAIN, _OFFSET = (-1.2, 0.7), 30.0  # the offset is in grey levels of an 8-bit image


class QuadrantLight:
    """A seeded script of (2, 2) gains and offsets over the time since the first image."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)
        self._ends_s = [_UNTOUCHED_S]
        self._lights = [(np.ones((2, 2)), np.zeros((2, 2)))]

    def at(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        while self._ends_s[-1] <= seconds:
            self._ends_s.append(self._ends_s[-1] + self._rng.uniform(*_HOLD_S))
            gains = np.exp(self._rng.uniform(*_LOG_GAIN, (2, 2)))
            self._lights.append((gains, self._rng.uniform(-_OFFSET, _OFFSET, (2, 2))))
        return self._lights[int(np.searchsorted(self._ends_s, seconds, "right"))]


def relight(image: np.ndarray, gains: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Kim (8) per quadrant, clipped as the camera would clip it."""
    # A 16-bit file seldom uses all its bits, so there the brightest pixel stands for white.
    white = 255 if image.dtype == np.uint8 else max(int(image.max()), 255)
    lit = image.astype(np.float32)
    for row, half in enumerate(np.array_split(lit, 2)):
        for column, quadrant in enumerate(np.array_split(half, 2, axis=1)):
            quadrant *= gains[row, column]
            quadrant += offsets[row, column] * white / 255 + 0.5
    return np.clip(lit, 0, white).astype(image.dtype)


class RelitRecording(Recording):
    """Another recording whose visible images are relit as they are decoded."""

    def __init__(self, original: Recording, seed: int = 0) -> None:
        super().__init__(original.path, original.choice)
        self.folder, self._original, self._light = original.folder, original, QuadrantLight(seed)
        self._first_ns: int | None = None

    @staticmethod
    def recognises(path: object) -> bool:
        return False

    def find_cameras(self) -> list[ImageStream]:
        return self._original.cameras

    def imus(self) -> list[str]:
        return self._original.imus()

    def count(self, camera: str) -> int:
        return self._original.count(camera)

    def rig(self) -> Rig:
        return self._original.rig()

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        return self._original.ground_truth(calibration)

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        return self._original.imu_samples(stream)

    def height_streams(self, role: Role) -> list[str]:
        return self._original.height_streams(role)

    def readings(self, role: Role, stream: str) -> Iterator[RawReading]:
        return self._original.readings(role, stream)

    def range_finder(self, rig: Rig, stream: str) -> RangeFinder:
        return self._original.range_finder(rig, stream)

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        for shot in self._original.shots(role, stream):
            if role == "thermal":
                yield shot
                continue
            if self._first_ns is None:  # one clock for both cameras, whichever begins later
                self._first_ns = shot.t_ns
            light = self._light.at((shot.t_ns - self._first_ns) / 1e9)
            yield dataclasses.replace(shot, decode=partial(_decode, shot, *light))


def _decode(shot: RawImage, gains: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return relight(shot.decode(), gains, offsets)
