"""A PID law for position: what the sliding-mode law is measured against."""

import numpy as np

from lumivo_ros.control.sliding import within

_LARGEST_INTEGRAL_M_S2 = 4.5  # as much as the sliding-mode law may hold


class Pid:
    def __init__(self, gains: np.ndarray) -> None:
        """The rows of `gains` are P, I and D; its columns are horizontal and vertical."""
        self._p, self._i, self._d = np.repeat(gains, (2, 1), axis=1)
        self._integral = np.zeros(3)

    def restart(self, correction: np.ndarray) -> None:
        self._integral = correction.copy()

    def correction(self, error: np.ndarray, rate: np.ndarray, seconds: float) -> np.ndarray:
        self._integral = within(self._integral - self._i * error * seconds, _LARGEST_INTEGRAL_M_S2)
        return self._integral - self._p * error - self._d * rate
