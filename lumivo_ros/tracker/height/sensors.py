"""Tests each reading of height, and says what it tells the filter and the window.

While a camera holds the pose, the readings only teach their datums, so that ground which changes
cannot move the vehicle. Without one, the range finder holds the height over the surface in view,
and the barometer checks that surface, or holds the height itself.
"""

import math

import numpy as np

from lumivo_ros.geometry.rig import HEIGHT_SENSORS, Rig
from lumivo_ros.inertial.atmosphere import DRIFT, SCALE_SIGMA, altitude_m
from lumivo_ros.messages import Gauged, SetAside
from lumivo_ros.tracker.height.datums import AIR, GROUND, Datums
from lumivo_ros.tracker.height.ground import Ground
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import HeightFix

_NAMES = {"baro": "barometer", "range": "range finder"}
_PRESSURES_PA = (3e4, 1.1e5)  # from 9 km up to the deepest mine
_OLDEST_S = 0.3  # of a reading that the velocity can still carry to the frame
_FRESH_S = 0.5  # and of one that still holds the height
_BARO_DENSITY = 0.025  # m per root of Hz; drivers smooth, so a faster rate tells no more
_BARO_LEARNING_S = 3.0
_BARO_GATE = 4.4**2  # a probability of 1e-5
_BARO_STEP_S = 1.0  # after disagreeing for so long it gets a new zero, as when a door has opened
_WASH_BELOW_M, _WASH_M = 0.7, 0.5  # the rotors raise the pressure near the ground, by about this
_STANDING_M_S = 0.1
_CLIMB_M = 10.0  # over which the error of scale counts as a walk
_ROUGHNESS = 0.01  # m per root of a metre flown: a floor's
_SLOPING_S, _SLOPING = 1.0, 3.0**2  # the barometer's mean disagreement that shows a slope
_SLOPED_S, _SLOPE_DRIFT = 3.0, 0.15  # for so long the ground may then drift so fast, as DRIFT
_STUCK_S, _STUCK_M = 0.5, 0.2  # a reading that stays for so long is unused, and named if we move


class HeightSensors:
    def __init__(self, rig: Rig) -> None:
        self._ground = Ground(rig.range) if rig.range else None
        self._datums, self._has_air = Datums(), False
        self._repeated: dict[str, tuple[float, int, float]] = {}  # a value, since when, and where
        self._faults: dict[str, str] = {}
        self._baro_ns = self._held_ns = self._ranged_ns = -(2**62)
        self._baro_noise = self._disagreed_s = self._sloping_m = self._sloped_s = 0.0
        self._zero_m = 0.0  # the altitude that the window counts from
        self._floor_m: float | None = None
        self._since_keyframe: list[tuple[float, float]] = []  # altitude less height, and a variance
        self._doubt = 0.0
        self.scale_information = 0.0  # what the last frame's readings told of a camera's scale

    @property
    def set_aside(self) -> list[SetAside]:
        return [SetAside(_NAMES[role], why) for role, why in self._faults.items()]

    def holds(self, t_ns: int) -> bool:
        """Whether readings have lately been fused."""
        return t_ns - self._held_ns < _FRESH_S * 1e9

    def fuse(
        self, estimate: Estimate, readings: np.ndarray, seen: bool, seconds: float, posed: bool
    ) -> None:
        """`seen` says that a camera holds the pose."""
        self.scale_information = 0.0
        self._let_drift(estimate, seconds)
        if posed and self._floor_m is None:
            stands = np.linalg.norm(estimate.motion.velocity) < _STANDING_M_S
            self._floor_m = estimate.T_odom_body[2, 3] if stands else -math.inf
        for t_ns, sensor, value in readings.tolist():
            role = HEIGHT_SENSORS[sensor]
            if estimate.t_ns - t_ns > _OLDEST_S * 1e9 or self._is_stuck(
                estimate, role, t_ns, value
            ):
                continue
            measure = self._range if role == "range" else self._pressure
            if (found := measure(estimate, t_ns, value, seen)) is not None:
                error, noise = found
                place = estimate.T_odom_body[:3, 3] + (0.0, 0.0, error)
                estimate.fuse(HeightFix(place, noise), posed, correcting=False)
                ranged = t_ns - self._ranged_ns < _FRESH_S * 1e9
                doubt = max(self._datums.variance(GROUND if ranged else AIR), self._doubt)
                estimate.doubt_height(doubt - self._doubt)
                self._held_ns, self._doubt = t_ns, doubt
        self._doubt *= not seen

    def move(self, by_m: float) -> None:
        """The map has been raised."""
        self._datums.heights += by_m

    def for_keyframe(self, estimate: Estimate, needs_scale: bool) -> dict[str, Gauged | None]:
        """Its fields. A pair that sees knows a rise better than any ground can tell it."""
        rise = self._ground.rise(estimate) if self._ground else None
        rise = rise if needs_scale or self.holds(estimate.t_ns) else None
        altitude, rows, self._since_keyframe = None, self._since_keyframe[-20:], []
        if rows:
            offset_m, variance = np.mean(rows, 0).tolist()
            altitude = Gauged(float(estimate.T_odom_body[2, 3]) + offset_m, variance / len(rows))
        return {"altitude": altitude, "rise": rise}

    def _let_drift(self, estimate: Estimate, seconds: float) -> None:
        x, y, z = estimate.motion.velocity * seconds
        self._datums.loosen(GROUND, _ROUGHNESS**2 * math.hypot(x, y))
        self._datums.loosen(AIR, DRIFT**2 * seconds + SCALE_SIGMA**2 * _CLIMB_M * abs(z))

    def _is_stuck(self, estimate: Estimate, role: str, t_ns: int, value: float) -> bool:
        z = estimate.T_odom_body[2, 3]
        if role not in self._repeated or self._repeated[role][0] != value or math.isinf(value):
            self._repeated[role] = value, t_ns, z
        _, since_ns, then_m = self._repeated[role]
        if t_ns - since_ns < _STUCK_S * 1e9:
            self._faults.pop(role, None)
            return False
        if abs(z - then_m) > _STUCK_M:
            self._faults[role] = "its reading stays the same"
        return True

    def _range(
        self, estimate: Estimate, t_ns: int, range_m: float, seen: bool
    ) -> tuple[float, float] | None:
        """Of a reading to fuse: how much higher it puts the body, and its variance."""
        ground, datums, metric = self._ground, self._datums, estimate.inertial
        if ground is None or not 0 < range_m < math.inf:
            return None
        if (new := ground.sound(estimate, t_ns, range_m)) is None:
            return None
        ours, proven, last = estimate.local_covariance()[2, 2], ground.proven, ground.last
        expected = Gauged(datums.heights[GROUND], datums.variance(GROUND) * seen + ours)
        if last and not proven:  # the IMU alone has moved us since; its speed may be off
            stray = estimate.local_covariance()[8, 8] * ((t_ns - last.t_ns) * 1e-9) ** 2
            expected = Gauged(ground.mean().metres, ground.mean().variance + stray)
        continues = ground.continues(new, *expected, metric)
        ground.add(new, continues)
        if not (metric and ground.proven):
            return None
        if last and continues and proven:
            error, self._ranged_ns = new.ground_m - datums.heights[GROUND], t_ns
            if not seen:
                return -error, new.variance
            datums.correct(np.eye(2)[GROUND], error, new.variance + ours)
            self._gauge_scale(estimate, (t_ns - last.t_ns) * 1e-9)
        else:
            like = None if seen else GROUND if t_ns - self._ranged_ns < 2e9 * _FRESH_S else AIR
            datums.place(GROUND, ground.mean().metres, ground.mean().variance + ours, like)
            self._ranged_ns = t_ns
        return None

    def _gauge_scale(self, estimate: Estimate, seconds: float) -> None:
        """A climb over one surface measures the speed, as far as no slope could pass for it."""
        x, y, z = estimate.motion.velocity
        self.scale_information += seconds * z * z / (0.03**2 + 0.1**2 * (x * x + y * y))

    def _pressure(
        self, estimate: Estimate, t_ns: int, pressure_pa: float, seen: bool
    ) -> tuple[float, float] | None:
        if (
            _PRESSURES_PA[0] < 100 * pressure_pa < _PRESSURES_PA[1]
        ):  # some drivers send hectopascals
            pressure_pa *= 100
        if not _PRESSURES_PA[0] < pressure_pa < _PRESSURES_PA[1]:
            self._faults["baro"] = "its readings are no pressures in pascals"
            return None
        if not estimate.inertial:
            return None
        z = estimate.T_odom_body[2, 3] - (estimate.t_ns - t_ns) * 1e-9 * estimate.motion.velocity[2]
        seconds, self._baro_ns = min((t_ns - self._baro_ns) * 1e-9, _FRESH_S), t_ns
        datums, zero_m = self._datums, z - altitude_m(pressure_pa)
        noise = max(_BARO_DENSITY**2 / max(seconds, 1e-3), self._baro_noise)
        if not self._has_air:
            self._has_air, self._zero_m = True, zero_m
            datums.place(AIR, zero_m, _WASH_M**2)
        if washed := self._is_in_the_wash(z, t_ns):
            noise += _WASH_M**2 / max(seconds, 1e-3)  # an error that lasts for about a second
        error, ours = zero_m - datums.heights[AIR], estimate.local_covariance()[2, 2]
        ranged = t_ns - self._ranged_ns < _FRESH_S * 1e9
        if error**2 > _BARO_GATE * (noise + ours + datums.variance(AIR) * (seen or ranged)):
            self._faults["baro"] = f"disagrees with the {'cameras' if seen else 'IMU'}"
            self._disagreed_s += seconds
            if self._disagreed_s > _BARO_STEP_S:
                self._zero_m += error
                datums.place(AIR, zero_m, noise + ours, None if seen else AIR)
            return None
        self._disagreed_s = 0.0
        if not washed:
            self._baro_noise += (error**2 - self._baro_noise) * seen * seconds / _BARO_LEARNING_S
            self._since_keyframe = [*self._since_keyframe[-99:], (self._zero_m - zero_m, noise)]
        if seen:
            datums.correct(np.eye(2)[AIR], error, noise + ours)
            return None
        if ranged:
            self._check_ground(error, noise, seconds)
        return -error, noise

    def _is_in_the_wash(self, z: float, t_ns: int) -> bool:
        """Without a range, the ground is where the rig started, if it stood still there."""
        last = self._ground.last if self._ground else None
        if last is not None and t_ns - last.t_ns < _FRESH_S * 1e9:
            return last.above_m < _WASH_BELOW_M
        return self._floor_m is not None and abs(z - self._floor_m) < _WASH_BELOW_M

    def _check_ground(self, error: float, noise: float, seconds: float) -> None:
        """The height rests on the ground's, so a pressure compares the two datums."""
        share = min(seconds / _SLOPING_S, 1.0)
        self._sloping_m += share * (error - self._sloping_m)
        if self._sloping_m**2 > _SLOPING * noise * share / 2:
            self._sloped_s = _SLOPED_S
        self._sloped_s -= seconds
        self._datums.loosen(GROUND, _SLOPE_DRIFT**2 * seconds * (self._sloped_s > 0))
        self._datums.correct(np.array([-1.0, 1.0]), error, noise)
