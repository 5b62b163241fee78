"""What the two sensors measure from: the ground's height in odom, and the barometer's zero."""

import numpy as np

GROUND, AIR = 0, 1


class Datums:
    """A Kalman filter of both. The cameras teach them, and in the dark they check each other."""

    def __init__(self) -> None:
        self.heights, self.covariance = np.zeros(2), np.zeros((2, 2))

    def variance(self, which: int) -> float:
        return float(self.covariance[which, which])

    def place(self, which: int, height: float, variance: float, like: int | None = None) -> None:
        """Set one anew. It shares the error of the datum that it was measured `like`."""
        shared = np.zeros(2) if like is None else self.covariance[like].copy()
        self.covariance[which], self.covariance[:, which] = shared, shared
        self.covariance[which, which] = variance + (0.0 if like is None else shared[like])
        self.heights[which] = height

    def loosen(self, which: int, variance: float) -> None:
        self.covariance[which, which] += variance

    def correct(self, row: np.ndarray, error: float, noise: float) -> None:
        """By a measurement of `row @ heights` that exceeds it by `error`."""
        spread = self.covariance @ row
        gain = spread / (row @ spread + noise)
        self.heights += gain * error
        self.covariance -= np.outer(gain, spread)
