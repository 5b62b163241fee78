"""Gusts, one after another, from all sides."""

import math

import numpy as np

from lumivo_ros.sim.seeds import random_stream

_GUST_S = (1.5, 4.0)
_STEEPEST_RAD = 0.3
_EDDY_SHARE, _EDDY_S = 0.1, 0.3  # of the peak, on each axis; their time constant


class Wind:
    """Each gust rises to `peak_m_s` and falls again as 1 - cos, with eddies on top."""

    def __init__(self, peak_m_s: float, seed: int) -> None:
        self._peak, self._rng = peak_m_s, random_stream(seed, "wind")
        self._phase, self._length_s = 1.0, 1.0
        self._direction, self._eddy = np.zeros(3), np.zeros(3)

    def advance(self, seconds: float) -> np.ndarray:
        rng = self._rng
        self._phase += seconds / self._length_s
        if self._phase >= 1:
            self._phase, self._length_s = 0.0, rng.uniform(*_GUST_S)
            around, up = rng.uniform(0, math.tau), rng.uniform(-_STEEPEST_RAD, _STEEPEST_RAD)
            flat = math.cos(up)
            self._direction = np.array(
                [flat * math.cos(around), flat * math.sin(around), math.sin(up)]
            )
        kept = math.exp(-seconds / _EDDY_S)
        self._eddy = kept * self._eddy + math.sqrt(1 - kept**2) * rng.standard_normal(3)
        gust = math.sin(math.pi * self._phase) ** 2 * self._direction
        return self._peak * (gust + _EDDY_SHARE * self._eddy)
