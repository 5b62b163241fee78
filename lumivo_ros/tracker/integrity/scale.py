"""How well the landmarks' scale is known, where no pair measures it.

One camera agrees with any speed that its depths were found at. Only the IMU can tell, and only from
an acceleration that changes: a steady one passes for a bias or a tilt.
"""

import numpy as np

from lumivo_ros.inertial.preintegration import GRAVITY
from lumivo_ros.inertial.start import MAX_SCALE_SIGMA
from lumivo_ros.tracker.integrity.corroboration import RICH
from lumivo_ros.tracker.results import TrackingResult
from lumivo_ros.tracker.state.estimate import Estimate

_GUESSED = 0.3  # the sigma of the logarithm of depths that nothing has measured
_FAST_S, _SLOW_S = 0.3, 2.0  # between vibration, and what a bias absorbs
_NOISE_M_S = 0.05  # what an IMU in flight adds to the velocity in a second


class ScaleVariance:
    def __init__(self) -> None:
        self._information = _GUESSED**-2
        self._fast, self._slow = np.zeros((2, 3))  # means of the acceleration

    @property
    def sigma(self) -> float:
        return float(self._information**-0.5)

    def guessed(self) -> None:
        self._information = _GUESSED**-2

    def initialised(self) -> None:
        """The window has just found the scale from the IMU."""
        self._information = MAX_SCALE_SIGMA**-2

    def observe(self, results: dict[int, TrackingResult], fused: list[int], alone: bool) -> None:
        """What the pairs show. One that is `alone` has no other camera's guesses to outweigh."""
        for index, result in results.items():
            if not result.image.paired:
                continue
            if index in fused:
                if alone or (result.chosen and result.chosen.trusted >= 2 * RICH):
                    self._information = np.inf
            elif fused and result.heaviest and result.heaviest.count >= RICH:
                self.guessed()  # the depths of the refused pair may be the right ones

    def gauge(self, information: float) -> None:
        self._information += information

    def accelerate(self, estimate: Estimate, seconds: float) -> None:
        """Call it for each frame in which both the IMU and a camera were believed."""
        if self._information == np.inf:
            return
        T, _, bias = estimate.motion
        acceleration = estimate.mean_reading("accel") - bias[3:] + np.array(GRAVITY) @ T[:3, :3]
        self._fast += (acceleration - self._fast) * (1.0 - np.exp(-seconds / _FAST_S))
        self._slow += (self._fast - self._slow) * (1.0 - np.exp(-seconds / _SLOW_S))
        self._information += seconds * ((self._fast - self._slow) ** 2).sum() / _NOISE_M_S**2
