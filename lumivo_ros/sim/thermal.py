"""An uncooled long-wave camera: it needs no light, runs by its own clock, and freezes."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.sim.hazards.site import Site
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.pattern import warm_spots
from lumivo_ros.sim.rendering.renderer import Renderer
from lumivo_ros.sim.scene import Box, Scene, Surface
from lumivo_ros.sim.seeds import random_stream

FREEZE_KINDS = ("repeat", "withhold")

_FIRST_FRAME_NS = 13_000_000  # out of step with the visible cameras and the IMU
_BOLOMETER_S = 0.015  # its time constant blurs motion as a shutter would
_OPTICAL_SIGMA = 1.0  # pixels
_CONTRASTS = (0.12, 0.35, 0.65)
_DEAD_SHARE = 3e-4
# The rest are in counts of a 14-bit converter.
_FULL_SCALE, _BASE, _SPAN = 16383, 7600.0, 600.0
_NOISE, _COLUMN_FLICKER = 3.2, 0.5
_PATTERN, _PATTERN_PER_S = 1.0, 0.35  # per pixel and per column; grows until the next correction
_DRIFT_PER_S = (1.5, 3.0)
_OFFSET_STEP = (20.0, 60.0)


@dataclass(frozen=True)
class ThermalTiming:
    """When the camera delivers. While it corrects its flat field, it is frozen."""

    rate_hz: float = 25.0
    freeze_kind: str = "repeat"  # sends the last image again, or withholds its frames
    freezes: Sequence[tuple[float, float]] | None = None  # (start_s, end_s); None: every 7 to 10 s

    def __post_init__(self) -> None:
        if not 0 < self.rate_hz <= 200:
            raise SettingsError(f"thermal rate: must be above 0 and up to 200, not {self.rate_hz}")
        if self.freeze_kind not in FREEZE_KINDS:
            kinds = ", ".join(FREEZE_KINDS)
            raise SettingsError(f"freeze: '{self.freeze_kind}' is not one of {kinds}")

    def schedule(self, seed: int) -> Iterator[tuple[float, float]]:
        """The (start_s, end_s) of each freeze, in order; endless unless `freezes` is given."""
        if self.freezes is not None:
            yield from sorted(self.freezes)
            return
        rng = random_stream(seed, "freezes")
        start = rng.uniform(4.0, 6.0)
        while True:
            yield start, start + rng.uniform(0.5, 0.7)
            start += rng.uniform(7.0, 10.0)


class ThermalCamera:
    """The rig's thermal camera. Call `frames_until` as time goes on."""

    def __init__(
        self,
        scene: Scene,
        rig: Rig,
        seed: int = 0,
        timing: ThermalTiming | None = None,
        site: Site | None = None,
    ) -> None:
        if rig.thermal is None:
            raise SettingsError("sensors: the rig has no thermal camera")
        self._timing, self._site = timing or ThermalTiming(), site
        self._to_imu_ns = rig.thermal_to_imu_ns
        self._renderer = Renderer(heat_of(scene, seed), rig.thermal)
        shape = rig.thermal.height, rig.thermal.width
        self._chip = _Bolometers(shape, random_stream(seed, "thermal camera"))
        self._freezes = self._timing.schedule(seed)
        self._freeze_s = self._next_freeze()
        self._frame = 0
        self._last: np.ndarray | None = None

    def frames_until(
        self, t_ns: int, motion_at: Callable[[int], TrueMotion]
    ) -> list[tuple[int, np.ndarray]]:
        """The (stamp, uint16 image) of each frame since the last call.

        `t_ns` and the argument of `motion_at` are by the IMU's clock; stamps are by the camera's.
        """
        frames = []
        while (due_ns := _FIRST_FRAME_NS + round(self._frame * 1e9 / self._timing.rate_hz)) <= t_ns:
            self._frame += 1
            if (image := self._capture(due_ns, motion_at)) is not None:
                frames.append((due_ns - self._to_imu_ns, image))
        return frames

    def _capture(self, t_ns: int, motion_at: Callable[[int], TrueMotion]) -> np.ndarray | None:
        t = t_ns / 1e9
        while t >= self._freeze_s[1]:
            self._chip.correct_flat_field(self._freeze_s[1])
            self._freeze_s = self._next_freeze()
        if t < self._freeze_s[0]:
            placement = self._site.placement(t_ns) if self._site else None
            radiance = self._renderer.radiance(
                motion_at(t_ns), _BOLOMETER_S, np.empty(0), placement=placement
            )
            self._last = self._chip.read(t, radiance)
        elif self._timing.freeze_kind == "withhold":
            return None
        return None if self._last is None else self._last.copy()

    def _next_freeze(self) -> tuple[float, float]:
        return next(self._freezes, (math.inf, math.inf))


class _Bolometers:
    """The chip, with a fixed pattern and an offset that both creep between corrections."""

    def __init__(self, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._shape, self._rng = shape, rng
        pixels = shape[0] * shape[1]
        self._dead = rng.choice(pixels, math.ceil(_DEAD_SHARE * pixels), replace=False)
        self._stuck_at = rng.choice([0, _FULL_SCALE], len(self._dead))
        self._offset = self._drift_per_s = self._corrected_s = 0.0
        self.correct_flat_field(0.0)

    def correct_flat_field(self, t: float) -> None:
        rng = self._rng
        self._offset += self._drift_per_s * (t - self._corrected_s)
        self._offset -= math.copysign(rng.uniform(*_OFFSET_STEP), self._offset)
        self._drift_per_s = rng.uniform(*_DRIFT_PER_S) * rng.choice([-1, 1])
        self._corrected_s = t
        self._pattern = self._normal(self._shape) + self._normal(self._shape[1])

    def read(self, t: float, radiance: np.ndarray) -> np.ndarray:
        age_s = t - self._corrected_s
        counts = _SPAN * cv2.GaussianBlur(radiance, (7, 7), _OPTICAL_SIGMA)
        counts += _BASE + self._offset + self._drift_per_s * age_s
        counts += (_PATTERN + _PATTERN_PER_S * min(age_s, 15.0)) * self._pattern
        counts += _NOISE * self._normal(self._shape)
        counts += _COLUMN_FLICKER * self._normal(self._shape[1])
        image = np.clip(counts, 0, _FULL_SCALE).astype(np.uint16)
        image.flat[self._dead] = self._stuck_at
        return image

    def _normal(self, shape: int | tuple[int, int]) -> np.ndarray:
        return self._rng.standard_normal(shape, np.float32)


def heat_of(scene: Scene, seed: int) -> Scene:
    """The same boxes, glowing by themselves with a pattern that owes nothing to their paint."""
    rng = random_stream(seed, "heat")

    def surface() -> Surface:
        column, row = rng.uniform(0, len(warm_spots().image), 2)
        contrast = rng.choice(_CONTRASTS) * rng.choice([-1, 1])
        return Surface(rng.uniform(0.4, 0.6), contrast, rng.uniform(0.01, 0.018), (column, row))

    def warmed(box: Box) -> Box:
        return dataclasses.replace(box, surfaces=tuple(surface() for _ in box.surfaces))

    room, furniture = warmed(scene.room), tuple(map(warmed, scene.furniture))
    return Scene(room, furniture, (), warm_spots(), 1.0, tuple(map(warmed, scene.movers)))
