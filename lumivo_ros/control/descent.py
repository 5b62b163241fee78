"""The way down when position is not known, and how to tell that the vehicle has arrived."""

from lumivo_ros.settings.control import GRAVITY

_GAIN, _INTEGRAL_GAIN = 3.0, 4.0  # 1/s, 1/s^2
_BLIND_SINK = 0.1  # m/s^2 less than a hover takes, so that an error of that cannot end in a climb
_SLOWEST_M_S = 0.1
_RESTING_SHARE, _RESTING_M_S, _RESTING_S = 0.5, 0.45, 0.4


class Descent:
    """Holds a rate of descent: as measured while the IMU carries it, and then by reckoning."""

    def __init__(self, speed_m_s: float, climb_m_s: float) -> None:
        self._wanted, self._climb, self._integral = -speed_m_s, climb_m_s, 0.0
        self._by_thrust = climb_m_s  # the rate of climb that the commands alone would give

    def acceleration(
        self, measured_climb: float | None, seconds: float, gauged: bool = False
    ) -> float:
        """Upward, on top of what a hover takes. A `gauged` rate does not rest on the IMU alone."""
        if gauged and measured_climb is not None:
            self._by_thrust = measured_climb
            return self._regulate(measured_climb, seconds)
        # A measured rate drifts in the dark. It may not talk the vehicle into a climb.
        ceiling = _GAIN * (-_SLOWEST_M_S - self._by_thrust) - _BLIND_SINK
        acceleration = min(self._regulate(measured_climb, seconds), ceiling)
        self._by_thrust += (acceleration + _BLIND_SINK) * seconds
        return acceleration

    def _regulate(self, measured_climb: float | None, seconds: float) -> float:
        if measured_climb is not None:
            self._climb = measured_climb
        lag = self._wanted - self._climb
        push = min(max(_GAIN * lag, -3.0), 2.0)
        if measured_climb is None:
            self._climb += push * seconds
            return push + min(self._integral, 0.0) - _BLIND_SINK
        self._integral = min(max(self._integral + _INTEGRAL_GAIN * lag * seconds, -GRAVITY), 0.5)
        return push + self._integral


class Touchdown:
    """A vehicle that does not sink on half the thrust of a hover stands on something."""

    def __init__(self) -> None:
        self._resting_s = 0.0
        self.hover_m_s2 = GRAVITY  # as learned in flight: the settings may be far off

    def update(self, lift_m_s2: float, climb_m_s: float | None, seconds: float) -> bool:
        still = climb_m_s is not None and abs(climb_m_s) < _RESTING_M_S
        resting = still and lift_m_s2 < _RESTING_SHARE * self.hover_m_s2
        self._resting_s = self._resting_s + seconds if resting else 0.0
        return self._resting_s > _RESTING_S

    def is_disproved(self, climb_m_s: float | None) -> bool:
        """Whether a vehicle that seemed to stand is falling."""
        return climb_m_s is not None and climb_m_s < -_RESTING_M_S
