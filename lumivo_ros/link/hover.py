"""Learns the throttle of a hover from what the autopilot applies, whoever flies."""

import statistics
from collections import deque

from lumivo_ros.settings.control import GRAVITY

_SPELL_MS = 1000  # over which an error of 0.1 m/s in the rate of climb is 1 % of a hover
_SPELLS, _FEWEST_SPELLS = 9, 3  # their median leaves out the spells that touched the ground
_PLAUSIBLE = 2.0  # times the setting, either way; an idle on the ground is further off


class HoverThrottle:
    def __init__(self, guess: float) -> None:
        self.value = self._guess = guess
        self._spells: deque[float] = deque(maxlen=_SPELLS)
        self._start: tuple[int, float] | None = None  # the time, and the rate of climb
        self._throttles: list[float] = []

    def hear(self, boot_ms: int, upward_throttle: float, climb_m_s: float | None) -> None:
        """The rate of climb is None unless the vehicle is in the air."""
        if climb_m_s is None:
            self._start = None
            return
        if self._start is not None and 0 < boot_ms - self._start[0] < 2 * _SPELL_MS:
            self._throttles.append(upward_throttle)
            if boot_ms - self._start[0] < _SPELL_MS:
                return
            lift = GRAVITY + (climb_m_s - self._start[1]) / (boot_ms - self._start[0]) * 1e3
            self._add(sum(self._throttles) / len(self._throttles) * GRAVITY / max(lift, 1e-9))
        self._start, self._throttles = (boot_ms, climb_m_s), []

    def _add(self, hover: float) -> None:
        if self._guess / _PLAUSIBLE < hover < min(self._guess * _PLAUSIBLE, 1.0):
            self._spells.append(hover)
        if len(self._spells) >= _FEWEST_SPELLS:
            self.value = statistics.median(self._spells)
