"""The sliding-mode law for position. docs/control.md derives it; the numbers are its equations."""

from typing import Protocol

import numpy as np

from lumivo_ros.settings.control import GainSettings


class Law(Protocol):
    def restart(self, correction: np.ndarray) -> None:
        """Forget the past, so that no error gives this correction."""

    def correction(self, error: np.ndarray, rate: np.ndarray, seconds: float) -> np.ndarray:
        """The acceleration to add to the reference's, from the error of position and its rate."""


class SlidingMode:
    def __init__(self, gains: GainSettings, autopilot: bool = False, imu: bool = True) -> None:
        self._slope, self._switching, self._layer = (
            np.repeat(pair, (2, 1))
            for pair in (gains.surface_rad_s, gains.switching_m_s2, gains.layer_m_s)
        )
        share = (gains.autopilot_share if autopilot else 1) * (1 if imu else gains.no_imu_share)
        self._slope, self._layer = self._slope * share, self._layer / share
        self._memory = np.zeros(3)  # slope^2 times the integral of the error

    def restart(self, correction: np.ndarray) -> None:
        self._memory = -self._layer * within(correction / self._switching, 1.0)

    def correction(self, error: np.ndarray, rate: np.ndarray, seconds: float) -> np.ndarray:
        slope = self._slope
        # At rest, a memory as large as the layer already asks for the whole switching gain.
        # Any more would be wind-up.
        self._memory = within(self._memory + slope**2 * error * seconds, self._layer)
        surface = rate + 2 * slope * error + self._memory  # (2)
        equivalent = -2 * slope * rate - slope**2 * error
        return equivalent - self._switching * within(surface / self._layer, 1.0)  # (3)


def within(values: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.maximum(values, -bound), bound)
