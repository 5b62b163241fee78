"""The sensors beside the pair, the IMU and the thermal camera. Each has its own rate."""

from collections.abc import Callable

import numpy as np

from lumivo_ros.geometry.rig import RangeFinder, Rig, extra_role
from lumivo_ros.inertial.atmosphere import pressure_pa
from lumivo_ros.sim.camera import AutoExposure, camera_on_site
from lumivo_ros.sim.hazards.site import Site
from lumivo_ros.sim.lighting import Lighting
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.scene import Scene
from lumivo_ros.sim.seeds import random_stream
from lumivo_ros.sync.images import RawImage, RawReading, raw_image

Further = RawImage | RawReading

EXTRA_HZ, BARO_HZ, RANGE_HZ = 15.0, 25.0, 30.0  # none is in step with the pair
_FIRST_NS, _APART_NS = 11_000_000, 7_000_000  # of the sensors' first messages
_ALTITUDE_M, _WARMTH = 400.0, 0.03  # of the floor; the air is 9 K warmer than the standard's
_BARO_NOISE_M, _BARO_DRIFT = 0.12, 0.018  # and m per root of a second
_WASH_M, _WASH_HEIGHT_M = 0.6, 0.25  # it reads so much too low on the floor, fading with height
_RANGE_NOISE_M, _RANGE_LIMITS_M = 0.015, (0.03, 12.0)
_NO_RETURN = 0.02  # the share of beams that a dark or shiny spot swallows


class FurtherSensors:
    def __init__(
        self, scene: Scene, lighting: Lighting, rig: Rig, seed: int, site: Site, render: bool = True
    ) -> None:
        self._scene, self._lighting, self._site, self._rig = scene, lighting, site, rig
        self._cameras = {
            extra_role(k): camera_on_site(
                scene, camera, AutoExposure(0.35, 0.4), random_stream(seed, f"extra {k}"), site
            )
            for k, camera in enumerate(rig.extra if render else ())
        }
        self._rates_hz = dict.fromkeys(self._cameras, EXTRA_HZ)
        self._rates_hz |= {
            r: hz for r, hz in (("baro", BARO_HZ), ("range", RANGE_HZ)) if getattr(rig, r)
        }
        self._counts = dict.fromkeys(self._rates_hz, 0)
        self._rng, self._drift_m = random_stream(seed, "heights"), 0.0

    def until(
        self, t_ns: int, motion_at: Callable[[int], TrueMotion], rotor_speed: float
    ) -> list[Further]:
        """The messages since the last call, in order. `rotor_speed` is 1 in a hover."""
        due = []
        for k, (role, hz) in enumerate(self._rates_hz.items()):
            while (
                due_ns := _FIRST_NS + k * _APART_NS + round(self._counts[role] * 1e9 / hz)
            ) <= t_ns:
                self._counts[role] += 1
                due.append((due_ns, role))
        return [self._sense(role, at, motion_at(at), rotor_speed) for at, role in sorted(due)]

    def _sense(self, role: str, t_ns: int, motion: TrueMotion, rotor_speed: float) -> Further:
        T = motion.T_world_body
        if role == "baro":
            return RawReading(role, t_ns, self._pressure_pa(T[2, 3], rotor_speed))
        if role == "range" and self._rig.range:
            return RawReading(role, t_ns, self._range_m(self._rig.range, T))
        image = self._cameras[role].capture(
            t_ns, motion, self._lighting, self._site.moment(t_ns, T)
        )
        return raw_image(role, t_ns - self._rig.shifts_ns()[role], image)

    def _pressure_pa(self, z: float, rotor_speed: float) -> float:
        height_m, (noise, walk) = z - self._scene.room.low[2], self._rng.normal(size=2)
        self._drift_m += walk * _BARO_DRIFT / BARO_HZ**0.5
        wash_m = _WASH_M * rotor_speed**2 * np.exp(-height_m / _WASH_HEIGHT_M)
        error_m = self._drift_m - wash_m + noise * (_BARO_NOISE_M + 0.3 * wash_m)
        return float(pressure_pa(_ALTITUDE_M + height_m / (1 + _WARMTH) + error_m))

    def _range_m(self, sensor: RangeFinder, T_world_body: np.ndarray) -> float:
        """To the room or its furniture."""
        assert sensor.T_body_sensor is not None
        T, scene = T_world_body @ sensor.T_body_sensor, self._scene
        bounds = np.array([(box.low, box.high) for box in (scene.room, *scene.furniture)], float)
        crossings = (bounds - T[:3, 3]) / np.where(T[:3, 0] == 0, 1e-12, T[:3, 0])
        enters, leaves = crossings.min(1).max(1), crossings.max(1).min(1)
        range_m = enters[1:][(enters[1:] > 0) & (enters[1:] < leaves[1:])].min(initial=leaves[0])
        range_m += self._rng.normal(0, _RANGE_NOISE_M)
        returns = (
            _RANGE_LIMITS_M[0] < range_m < _RANGE_LIMITS_M[1] and self._rng.random() > _NO_RETURN
        )
        return float(range_m) if returns else np.inf
