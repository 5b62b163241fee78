"""The range finder's readings, sorted into surfaces. A step in them is the ground's, not ours."""

from collections import deque
from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.poses import rotation_matrix
from lumivo_ros.geometry.rig import RangeFinder
from lumivo_ros.messages import Gauged
from lumivo_ros.tracker.state.estimate import Estimate

_NOISE_M, _NOISE_SHARE = 0.015, 0.003  # of a small lidar
_TILT_SIGMA = 0.01  # rad, with the error of the sensor's mounting
_STEEPEST = 0.7  # the cosine of the beam from the vertical; beyond it, walls come into view
_STEP = 3.3**2  # squared sigmas, at a probability of 0.001
_PROVEN_S = 0.14  # of agreement make a surface; a beam that slides down a wall has none
_AVERAGED_S, _GAP_S = 0.2, 0.5  # of the readings that a keyframe takes, and that ends a surface
_AGILITY = 3.0  # m/s^2, for the next reading while the vehicle's own motion is not in metres
_SLOPE = 0.03  # the sigma of a floor's or a field's, from one keyframe to the next


class Sounding(NamedTuple):
    t_ns: int
    above_m: float  # the body's height over the spot that the beam met
    ground_m: float  # that spot's height in odom
    variance: float


class Ground:
    def __init__(self, sensor: RangeFinder) -> None:
        T = sensor.T_body_sensor
        self._origin = np.zeros(3) if T is None else T[:3, 3]
        self._beam = None if T is None else T[:3, 0]
        self._surface: deque[Sounding] = deque(maxlen=64)  # the newest of the one in view
        self._since_ns = 0
        self._at_keyframe: tuple[Gauged, np.ndarray] | None = None  # over this surface, and where

    @property
    def proven(self) -> bool:
        return bool(self._surface) and self._surface[-1].t_ns - self._since_ns > _PROVEN_S * 1e9

    @property
    def last(self) -> Sounding | None:
        return self._surface[-1] if self._surface else None

    def sound(self, estimate: Estimate, t_ns: int, range_m: float) -> Sounding | None:
        """None if the beam does not point at the ground."""
        (T, velocity, _), age_s = estimate.motion, (estimate.t_ns - t_ns) * 1e-9
        if self._beam is None:
            self._beam = -T[2, :3]
        R = T[:3, :3] @ rotation_matrix(-age_s * estimate.twist()[3:])
        if -R[2] @ self._beam < _STEEPEST:
            return None
        x, y, z = R @ (self._origin + range_m * self._beam)
        variance = _NOISE_M**2 + (_NOISE_SHARE * range_m) ** 2 + _TILT_SIGMA**2 * (x * x + y * y)
        return Sounding(t_ns, -z, T[2, 3] - age_s * velocity[2] + z, variance)

    def continues(self, new: Sounding, ground_m: float, variance: float, metric: bool) -> bool:
        """Whether it lies on the surface in view, whose height is known that well."""
        if not self._surface or not 0 < new.t_ns - self._surface[-1].t_ns < _GAP_S * 1e9:
            return False
        error, variance = new.ground_m - ground_m, variance + new.variance
        if not metric:
            ahead = self._extrapolated(new.t_ns)
            error, variance = new.above_m - ahead.metres, new.variance + ahead.variance
        return bool(error**2 < _STEP * variance)

    def add(self, new: Sounding, continues: bool) -> None:
        if not continues:
            self._surface.clear()
            self._since_ns, self._at_keyframe = new.t_ns, None
        self._surface.append(new)

    def mean(self) -> Gauged:
        """The height of the surface in odom, by its last readings."""
        recent = [s for s in self._surface if self._surface[-1].t_ns - s.t_ns < _AVERAGED_S * 1e9]
        return Gauged(
            float(np.mean([s.ground_m for s in recent])), recent[-1].variance / len(recent)
        )

    def rise(self, estimate: Estimate) -> Gauged | None:
        """Call it at each keyframe."""
        before, self._at_keyframe = self._at_keyframe, None
        if not self.proven or estimate.t_ns - self._surface[-1].t_ns > _AVERAGED_S * 1e9:
            return None
        place, above = estimate.T_odom_body[:3, 3].copy(), self._extrapolated(estimate.t_ns)
        if estimate.inertial:
            above = Gauged(place[2] - self.mean().metres, self.mean().variance)
        self._at_keyframe = above, place
        if before is None:
            return None
        slope = _SLOPE**2 * ((place - before[1])[:2] ** 2).sum()
        return Gauged(above.metres - before[0].metres, above.variance + before[0].variance + slope)

    def _extrapolated(self, t_ns: int) -> Gauged:
        """The height above it, along a line through the last readings."""
        last = self._surface[-1]
        first = next(s for s in self._surface if last.t_ns - s.t_ns < _AVERAGED_S * 1e9)
        ahead_s, span_s = (t_ns - last.t_ns) * 1e-9, (last.t_ns - first.t_ns) * 1e-9
        if not span_s:
            return Gauged(last.above_m, last.variance + ahead_s**2)  # at about a metre a second
        share, bend = ahead_s / span_s, 0.5 * _AGILITY * ahead_s * (ahead_s + span_s)
        variance = last.variance * ((1 + share) ** 2 + share**2) + bend**2
        return Gauged(last.above_m + share * (last.above_m - first.above_m), variance)
