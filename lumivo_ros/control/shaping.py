"""Turns any target, however it jumps, into a reference that a multirotor can follow."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.control.fence import Fence
from lumivo_ros.settings.control import LimitSettings
from lumivo_ros.vehicle.airframe import heading, wrapped
from lumivo_ros.vehicle.commands import Reference

_BRAKING_SHARE = 0.5  # of the acceleration limit; the rest makes up for the lag of the loops
_YAW_GAIN, _YAW_RATE_GAIN = 2.5, 10.0  # 1/s
_YAW_ACCELERATION = 2.0  # rad/s^2
_LONGEST_STEP_S = 0.02


@dataclass(frozen=True, eq=False)
class Target:
    """What the reference is drawn to, in odom. The default is to come to rest anywhere."""

    position: np.ndarray | None = None
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    acceleration: np.ndarray = field(default_factory=lambda: np.zeros(3))
    jerk: np.ndarray = field(default_factory=lambda: np.zeros(3))
    yaw: float | None = None
    yaw_rate: float = 0.0


class Shaper:
    """Three nested loops on a point mass. A target within the limits passes as it is."""

    def __init__(self, limits: LimitSettings, fence: Fence) -> None:
        self._limits, self._fence = limits, fence
        # These ratios give real poles. A low limit on jerk slows all three, or they would swing.
        self._velocity_gain = min(4.0, limits.jerk_m_s3 / limits.acceleration_m_s2)
        self._position_gain = 0.29 * self._velocity_gain
        self._acceleration_gain = 4.0 * self._velocity_gain
        self.reference = Reference(np.zeros(3))

    def restart(self, position: np.ndarray, velocity: np.ndarray, yaw: float) -> None:
        self.reference = Reference(position, velocity, yaw=yaw)

    def resume(self, position: np.ndarray, velocity: np.ndarray) -> None:
        """Go on from where the vehicle turns out to be, with no step in acceleration."""
        self.reference = dataclasses.replace(self.reference, position=position, velocity=velocity)

    def move(self, R_new_old: np.ndarray, shift: np.ndarray) -> None:
        """Follow a jump of odom."""
        old = self.reference
        self.reference = dataclasses.replace(
            old,
            position=R_new_old @ old.position + shift,
            velocity=R_new_old @ old.velocity,
            acceleration=R_new_old @ old.acceleration,
            yaw=wrapped(old.yaw + heading(R_new_old)),
        )

    def advance(self, target: Target, seconds: float) -> Reference:
        steps = math.ceil(seconds / _LONGEST_STEP_S)
        for left in range(steps, 0, -1):
            self._step(target, seconds / steps, seconds * left / steps)
        return self.reference

    def _step(self, target: Target, dt: float, early_s: float) -> None:
        """`target` holds `early_s` after the reference that this step starts from."""
        now, limits = self.reference, self._limits
        free = target.velocity - early_s * target.acceleration
        if target.position is not None:
            gap = target.position - early_s * target.velocity - now.position
            distance = max(math.sqrt(gap @ gap), 1e-12)
            free = free + gap * (self._approach(distance) / distance)
        velocity = _capped(free, limits.speed_m_s)
        if target.position is not None:
            velocity = self._fenced(velocity)
        acceleration, jerk = self._velocity_gain * (velocity - now.velocity), np.zeros(3)
        if velocity is free:  # at a limit, the target's own acceleration would push past it
            acceleration, jerk = acceleration + target.acceleration, target.jerk
        if (capped := _capped(acceleration, limits.acceleration_m_s2)) is not acceleration:
            jerk = np.zeros(3)
        jerk = jerk + self._acceleration_gain * (capped - now.acceleration)
        jerk = _capped(jerk, limits.jerk_m_s3)
        acceleration = _capped(now.acceleration + dt * jerk, limits.acceleration_m_s2)
        velocity = now.velocity + dt / 2 * (now.acceleration + acceleration)
        position = now.position + dt / 2 * (now.velocity + velocity)
        yaw_rate = self._yaw_rate(target, dt)
        yaw = wrapped(now.yaw + dt * yaw_rate)
        self.reference = Reference(position, velocity, acceleration, jerk, yaw, yaw_rate)

    def _approach(self, distance: float) -> float:
        """The speed from which the reference can still stop within `distance`."""
        braking, gain = _BRAKING_SHARE * self._limits.acceleration_m_s2, self._position_gain
        knee = braking / gain**2
        return gain * distance if distance < knee else math.sqrt(braking * (2 * distance - knee))

    def _fenced(self, velocity: np.ndarray) -> np.ndarray:
        low, high, R_odom_fence = self._fence.corners_from(self.reference.position)
        wanted = (velocity @ R_odom_fence).tolist()
        allowed = [
            min(max(speed, -self._approach(max(-below, 0.0))), self._approach(max(above, 0.0)))
            for speed, below, above in zip(wanted, low.tolist(), high.tolist())
        ]
        return velocity if allowed == wanted else R_odom_fence @ allowed

    def _yaw_rate(self, target: Target, dt: float) -> float:
        now, most = self.reference, self._limits.yaw_rate_rad_s
        wanted = target.yaw_rate
        if target.yaw is not None:
            wanted += _YAW_GAIN * wrapped(target.yaw - now.yaw)
        turning = _YAW_RATE_GAIN * (min(max(wanted, -most), most) - now.yaw_rate)
        return now.yaw_rate + dt * min(max(turning, -_YAW_ACCELERATION), _YAW_ACCELERATION)


def _capped(vector: np.ndarray, length: float) -> np.ndarray:
    """The same object if it is short enough."""
    size = math.sqrt(vector @ vector)
    return vector if size <= length else vector * (length / size)
