"""Smooths the output: a correction is published bit by bit, so that a controller sees no step."""

from collections import deque

import numpy as np

from lumivo_ros.geometry.poses import rotation_vector
from lumivo_ros.tracker.state.filter import turned

_SPEED_M_S, _RATE_RAD_S = 0.06, 0.2  # a small correction is worked off this fast
_TIME_S = 0.3  # and a large one decays in this time


class OutputSmoother:
    """Holds the published pose's offset from the estimate."""

    def __init__(self) -> None:
        self.shift, self.turn, self._idle = np.zeros(3), np.zeros(3), True

    def absorb(self, before: np.ndarray, after: np.ndarray) -> None:
        """The estimate has stepped; the published pose stays."""
        held = self.apply(before)
        self.shift = held[:3, 3] - after[:3, 3]
        self.turn, self._idle = rotation_vector(held[:3, :3] @ after[:3, :3].T), False

    def advance(self, seconds: float) -> None:
        if not self._idle:
            self.shift = _shrunk(self.shift, _SPEED_M_S * seconds, seconds)
            self.turn = _shrunk(self.turn, _RATE_RAD_S * seconds, seconds)
            self._idle = not (self.shift.any() or self.turn.any())

    def apply(self, T_odom_body: np.ndarray) -> np.ndarray:
        if self._idle:
            return T_odom_body
        T = turned(T_odom_body, self.turn)
        T[:3, 3] += self.shift
        return T


class LastSecond:
    """What the tracker adds to the covariance of the published motion over the last second."""

    def __init__(self) -> None:
        self._corrected = np.zeros(3)
        self._past: deque[tuple[int, np.ndarray, np.ndarray, float]] = deque()

    def correct(self, step: np.ndarray) -> None:
        self._corrected = self._corrected + step

    def begin_with(self, t_ns: int, local: np.ndarray) -> None:
        self._past.append((t_ns, local, self._corrected, 0.0))

    def __call__(
        self, t_ns: int, local: np.ndarray, smoother: OutputSmoother, velocity: np.ndarray
    ) -> np.ndarray:
        """The filter's error at both ends, and the corrections that were published as motion.

        While a turn is being worked off, the motion is published along axes that are off by it.
        """
        shift, turn = smoother.shift, smoother.turn
        self._past.append((t_ns, local, self._corrected + shift, float(turn @ turn)))
        while len(self._past) > 1 and self._past[1][0] <= t_ns - 1_000_000_000:
            self._past.popleft()
        _, earlier, published, _ = self._past[0]
        moved = self._corrected + shift - published
        askew = max(entry[3] for entry in self._past) * (velocity @ velocity) / 3 * np.eye(3)
        return local + earlier + moved[:, None] * moved + shift[:, None] * shift + askew


def _shrunk(offset: np.ndarray, least: float, seconds: float) -> np.ndarray:
    size = float(offset @ offset) ** 0.5
    left = min(size - least, size * float(np.exp(-seconds / _TIME_S)))
    return offset * (left / size) if left > 0 else np.zeros(3)
