"""The loops from a reference down to the motors."""

import math

import numpy as np

from lumivo_ros.control.attitude import AttitudeLoop, attitude_for, limited_thrust
from lumivo_ros.control.mixer import Mixer
from lumivo_ros.control.observer import DisturbanceObserver
from lumivo_ros.control.sliding import Law, SlidingMode
from lumivo_ros.settings.control import GRAVITY, ControlSettings
from lumivo_ros.vehicle.airframe import VehicleMotion
from lumivo_ros.vehicle.commands import Command, Reference

_TRIM_S = 1.0
_LEAD_FILTER_S = 0.04
_CLIMB_GAIN = 4.0  # 1/s; with the trim as the integral action, the loop is critically damped


class Steering:
    def __init__(
        self,
        settings: ControlSettings,
        law: Law | None = None,
        autopilot: bool = False,
        imu: bool = True,
    ) -> None:
        lag_s = settings.gains.autopilot_lag_s if autopilot else 0.0  # it is fed no rates forward
        self._lead = max(lag_s / _LEAD_FILTER_S - 1, 0.0) * np.array([1.0, 1.0, 0.0])
        self._settings, self._law = settings, law or SlidingMode(settings.gains, autopilot, imu)
        self._observer = DisturbanceObserver(settings, autopilot, imu)
        self._attitude, self._mixer = AttitudeLoop(settings), Mixer(settings.vehicle)
        self.learning = True  # whether the integrators run
        self.obeyed = True  # whether the thrust reaches the rotors
        self._observing = True
        self.restart()

    def restart(self) -> None:
        self.trim = np.zeros(3)  # the mean correction: what wind and an error of mass take
        self._smoothed = np.zeros(3)
        self.resume()
        self._attitude.restart()

    def turn(self, R_new_old: np.ndarray) -> None:
        """Follow a jump of odom."""
        self.trim, self._smoothed = R_new_old @ self.trim, R_new_old @ self._smoothed
        self.resume()

    def resume(self) -> None:
        """Close the loop again after flying on `trim` alone."""
        self._observer.restart(self.trim)
        self._law.restart(self.trim - self._observer.cancelled(np.zeros(3)))

    def observe(self, wanted: bool) -> None:
        """While it rests, the observer holds the mean of late: its last moments may be spoilt."""
        if self._observing and not wanted:
            self.resume()
        self._observing = wanted

    def thrust(
        self,
        reference: Reference,
        motion: VehicleMotion | None,
        age_s: float,
        seconds: float,
        climb_m_s: float | None = None,
    ) -> np.ndarray:
        """Per mass, in odom.

        With no `motion`, the reference is flown by reckoning, and by a rate of climb if given.
        """
        correction, learned_s = self.trim, seconds if self.learning else 0.0
        if motion is not None:
            error = motion.position + age_s * motion.velocity - reference.position
            lag = motion.velocity + age_s * reference.acceleration - reference.velocity
            # On the floor it finds the thrust that lifts, but must not lean against friction.
            axes = np.array([self.learning, self.learning, self.obeyed], float) * self._observing
            self._observer.update(motion, seconds, axes)
            wanted = reference.acceleration + self._law.correction(error, lag, learned_s)
            correction = self._observer.cancelled(wanted) - reference.acceleration
        elif climb_m_s is not None:
            correction = self.trim + (0.0, 0.0, _CLIMB_GAIN * (reference.velocity[2] - climb_m_s))
        wanted = reference.acceleration + correction
        self._smoothed += (wanted - self._smoothed) * (seconds / (_LEAD_FILTER_S + seconds))
        thrust = limited_thrust(wanted + self._lead * (wanted - self._smoothed), self._settings)
        if motion is not None:
            self._observer.expect(thrust)
        given = thrust - reference.acceleration - (0.0, 0.0, GRAVITY)
        self.trim = self.trim + (given - self.trim) * min(learned_s / _TRIM_S, 1.0)
        return thrust

    def level_thrust(self, acceleration: float) -> np.ndarray:
        return limited_thrust(np.array([0.0, 0.0, acceleration + self.trim[2]]), self._settings)

    def command(
        self,
        t_ns: int,
        thrust: np.ndarray,
        reference: Reference,
        motion: VehicleMotion | None,
        seconds: float,
        throttle: float = 1.0,
    ) -> Command:
        """With no `motion` to close the attitude loop on, the motors give no torque."""
        R_odom_wanted = attitude_for(thrust, reference.yaw)
        size = math.sqrt(thrust @ thrust)
        thrust_n, torque = throttle * self._settings.vehicle.mass_kg * size, np.zeros(3)
        if motion is not None:
            jerk = reference.jerk  # which turns the thrust, by differential flatness
            rate = np.array([-jerk[1] / size, jerk[0] / size, reference.yaw_rate])
            R = motion.R_odom_vehicle
            torque = throttle * self._attitude.torque(R, motion.rate, R_odom_wanted, rate, seconds)
        return Command(t_ns, R_odom_wanted, thrust_n, self._mixer.speeds(thrust_n, torque))
