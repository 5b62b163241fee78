"""Measures the disturbance that the position law must cancel: equation (5) of docs/control.md."""

import math
from collections import deque

import numpy as np

from lumivo_ros.control.sliding import within
from lumivo_ros.settings.control import GRAVITY, ControlSettings
from lumivo_ros.vehicle.airframe import VehicleMotion

# From a command to an autopilot's thrust. Too long a guess costs less margin than too short a one,
# so this is near the end of the range that is to be flown, from 10 to 80 ms.
_AUTOPILOT_DELAY_S = 0.065
_DAMPING = math.sqrt(0.5)  # the least lag with no resonance; the poles' two parts are then equal
_PEAK = math.exp(-math.pi / 4)  # of the innovation after a step, times the speed over the step
_SMOOTHING = 2.0  # a third pole, at so many times the speed, keeps noise out of the commands


class DisturbanceObserver:
    """The acceleration that the vehicle has, less that which its thrust accounts for.

    The thrust's direction is measured, not commanded. So the attitude's lag is not taken for a
    disturbance, and cancelling the estimate leaves the horizontal loop its margin. The first two
    entries lie along odom's x and y, as wind does. The third scales the thrust, as an error of mass
    or a weak battery does: it is what a hover's thrust gives too much.
    """

    def __init__(
        self, settings: ControlSettings, autopilot: bool = False, imu: bool = True
    ) -> None:
        gains = settings.gains
        # A velocity from cameras alone comes too late to be set against the thrust.
        # An autopilot's delay is not known, and the lead on its tilt magnifies noise.
        share = (gains.autopilot_share**2 if autopilot else 1.0) if imu else 0.0
        self._speed = share * np.repeat(gains.observer_rad_s, (2, 1))
        self._largest = np.repeat(gains.switching_m_s2, (2, 1)) * (self._speed > 0)
        self._peak_s = _PEAK / np.maximum(self._speed, 1e-9)
        # The thrust may be raised by as large a factor as it may be lowered by.
        self._least = -self._largest / (1 + self._largest * (0.0, 0.0, 1 / GRAVITY))
        self._lag_s = max(settings.vehicle.motor_lag_s)
        self._delay_s, self._now_s = _AUTOPILOT_DELAY_S if autopilot else 0.0, 0.0
        self.restart(np.zeros(3))

    def restart(self, trim: np.ndarray) -> None:
        """Take the disturbance to be that which this steady correction cancels."""
        self._thrust = self._applied = max(GRAVITY + float(trim[2]), 1e-9)
        self._smoothed = self._raw = self._bounded(-trim * (GRAVITY / self._thrust))  # m/s^2
        self._velocity: np.ndarray | None = None
        self._on_the_way: deque[tuple[float, float]] = deque()  # when it is due, and a thrust

    def expect(self, thrust: np.ndarray) -> None:
        """This thrust per mass has been commanded."""
        self._on_the_way.append((self._now_s + self._delay_s, math.sqrt(thrust @ thrust)))

    def update(self, motion: VehicleMotion, seconds: float, axes: np.ndarray) -> None:
        """`axes` is 1 for each entry that may change, and else 0."""
        self._follow_the_rotors(seconds)
        if self._velocity is None or seconds <= 0:
            self._velocity = motion.velocity
            return
        x, y, excess = self._raw.tolist()
        thrust = self._thrust * (1 + excess / GRAVITY)
        acceleration = thrust * motion.R_odom_vehicle[:, 2] + (x, y, -GRAVITY)
        innovation = motion.velocity - self._velocity - seconds * acceleration
        # A step of the largest disturbance gives no more. The rest is the estimator's correction.
        innovation = axes * within(innovation, self._largest * (self._peak_s + seconds))
        # The gains place the poles exactly, so that it is stable at any rate of steps.
        angle = self._speed * (_DAMPING * seconds)
        decay = np.exp(-angle)
        gain = (1 + decay * (decay - 2 * np.cos(angle))) / seconds
        self._velocity = motion.velocity - decay**2 * innovation
        self._raw = self._bounded(self._raw + gain * innovation)
        kept = decay ** (_SMOOTHING / _DAMPING)
        self._smoothed = self._raw + kept * (self._smoothed - self._raw)

    def cancelled(self, acceleration: np.ndarray) -> np.ndarray:
        """What to ask for, so that the vehicle has this acceleration despite the disturbance."""
        x, y, excess = self._smoothed.tolist()
        return (acceleration - (x, y, excess)) / (1 + excess / GRAVITY)

    def _follow_the_rotors(self, seconds: float) -> None:
        self._now_s += seconds
        while self._on_the_way and self._on_the_way[0][0] < self._now_s:
            self._applied = self._on_the_way.popleft()[1]
        self._thrust -= (self._applied - self._thrust) * math.expm1(-seconds / self._lag_s)

    def _bounded(self, disturbance: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(disturbance, self._least), self._largest)
