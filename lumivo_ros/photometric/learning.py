"""Response and vignette from trails, by recursive robust least squares (Liu 2.2 and 3.2).

A lesson compares the first and last observations of trails that began in one frame. The ratio of
the two exposures is eliminated from it, so an error of exposure never becomes one of calibration.
The residual is in log grey and not in energy, where a flatter response would always fit better.
"""

import numpy as np

from lumivo_ros.photometric.model import (
    COEFFICIENTS,
    LOG_GREYS,
    RESPONSE_BASIS,
    VIGNETTE,
    log_response,
    vignette_basis,
)

_PRIOR_SIGMAS = np.array([0.2, 0.15, 0.1, 0.05, 0.4, 0.15, 0.1])
_REPEATS = 60.0  # spots whose errors are as one: a landmark's own, in lesson after lesson
_ROBUST_SIGMAS = 2.0
_FEWEST_TRAILS = 6
_LARGEST_STEP = 0.1  # of any coefficient in one lesson
_MEMORY = 3000  # lessons
_SHUTTER_SIGMA = 0.02  # of a log exposure ratio against the stated times


class Learner:
    def __init__(self) -> None:
        self.coefficients = np.zeros(COEFFICIENTS)
        self._H, self._b = np.zeros((COEFFICIENTS, COEFFICIENTS)), np.zeros(COEFFICIENTS)
        self._shutter_sums = np.array([0.5, 0.5])  # of stated x stated and stated x measured

    @property
    def exponent(self) -> float:
        """Measured over true log exposure: 1 until exposure times tell it."""
        return float(np.clip(self._shutter_sums[1] / self._shutter_sums[0], 0.2, 2.0))

    def learn(self, trails: np.ndarray) -> None:
        """Take one lesson from TRAIL rows that share their first frame and their last."""
        if len(trails) < _FEWEST_TRAILS:
            return
        first, last = trails["first"], trails["last"]
        weights = 1.0 / (first["variances"] + last["variances"]).astype(float)
        rises = np.log(last["greys"] / first["greys"])
        middles = np.sqrt(last["greys"] * first["greys"]).round().astype(int)
        contrasts = self._contrasts(first["greys"], last["greys"])
        powers = vignette_basis(last["radius2"]) - vignette_basis(first["radius2"])
        falloffs = (powers @ self.coefficients[VIGNETTE])[:, None]
        implied = rises / contrasts - falloffs
        ratio, weights = _robust_ratio(implied, weights * contrasts**2)
        if weights is None:
            return
        J = np.empty((*rises.shape, COEFFICIENTS))
        J[..., :4] = RESPONSE_BASIS[middles] * (ratio + falloffs)[..., None]
        J[..., 4:] = powers[:, None]
        J, weights = J.reshape(-1, COEFFICIENTS), weights.ravel() / _REPEATS
        J -= weights @ J / weights.sum()  # the Schur complement of the ratio
        self._solve((J.T * weights) @ J, (J.T * weights) @ (implied.ravel() - ratio))
        self._compare_with_shutter(ratio, last["shutter"][0] - first["shutter"][0])

    def _contrasts(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The mean of d log grey / d log energy between two greys."""
        low = np.minimum(before, after).astype(int)
        high = np.maximum(before, after).astype(int) + 1
        g = log_response(self.coefficients)
        return (LOG_GREYS[high] - LOG_GREYS[low]) / (g[high] - g[low])

    def _solve(self, H: np.ndarray, gradient: np.ndarray) -> None:
        """Liu (13), over all lessons so far."""
        keep = 1.0 - 1.0 / _MEMORY
        self._H = keep * self._H + H
        self._b = keep * self._b + H @ self.coefficients + gradient
        best = np.linalg.solve(self._H + np.diag(_PRIOR_SIGMAS**-2), self._b)
        step = best - self.coefficients
        self.coefficients = self.coefficients + step / max(np.abs(step).max() / _LARGEST_STEP, 1)

    def _compare_with_shutter(self, measured: float, stated: float) -> None:
        if np.isfinite(stated):
            # Gain and lamps change brightness too, so a ratio far from the line counts little.
            error = measured - self.exponent * stated
            weight = 1.0 / np.hypot(error, _SHUTTER_SIGMA)
            self._shutter_sums += weight * stated * np.array([stated, measured])


def _robust_ratio(implied: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The log exposure ratio of (trails, spots), and weights under Cauchy's loss on both."""
    sums = weights.sum(1)
    usable = sums > 1.0
    if usable.sum() < _FEWEST_TRAILS:
        return 0.0, None
    means = (weights * implied).sum(1) / sums
    ratio = np.median(means[usable])
    trail_errors2 = (means - ratio) ** 2 * sums
    scatter = max(2.2 * np.median(trail_errors2[usable]), 1.0)  # 2.2: from median to variance
    spot_errors2 = (implied - means[:, None]) ** 2 * weights
    weights = weights / (1.0 + spot_errors2 / _ROBUST_SIGMAS**2)
    weights /= (scatter + trail_errors2 / _ROBUST_SIGMAS**2)[:, None]
    return float((weights * implied).sum() / weights.sum()), weights
