"""The one test of a camera: its pose's innovation, in this frame and over each longer span."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.poses import pose_error, rotation_vector, turned_axes
from lumivo_ros.tracker.state.coasting import RIVAL, Solutions
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import PoseFix

# Over a second, an IMU in flight errs by up to twice what its noise from sample to sample implies.
_SLOW_ERRORS = 2.0**2
_SCALE_ERRORS = (0.03, 0.01)  # of a distance and of a turn, between a camera and an IMU
_TIMING_S = 0.001  # what a calibrated camera's stamps are still off by
_OPEN = 0.1  # information on a direction that a fix leaves open: 3 m or rad
NOISIEST = 100.0  # the largest factor that is learned for a sensor's variances
_TAKEN_BACK = 0.02  # a sensor that was set aside must be at least this likely


class Innovation(NamedTuple):
    """Arrays over the coasting solutions, and then over the filter's own prediction."""

    errors: np.ndarray  # (n, 6) of position and rotation, in odom
    chi2: np.ndarray  # (n, 3): of the pose, and of its position and its rotation alone

    @property
    def in_frame(self) -> float:
        return float(self.chi2[-1, 0])

    @property
    def worst_span(self) -> int:
        return int(self.chi2[:RIVAL, 0].argmax())

    @property
    def over_spans(self) -> float:
        return float(self.chi2[self.worst_span, 0])


def gates(false_alarm: float) -> tuple[float, float]:
    """The chi2 of a pose that sets a sensor aside, and the one below which it is taken back."""
    return float(chdtri(6, false_alarm)), float(chdtri(6, max(_TAKEN_BACK, false_alarm)))


def excess(chi2: np.ndarray | float, usual: float, most: float) -> np.ndarray:
    """Bounded both ways, so that a factor which follows it finds the median and ignores a burst."""
    return np.clip(np.log(np.maximum(chi2, 1e-9) / usual), -1.0, most)


def model_error(estimate: Estimate, seconds: float) -> np.ndarray:
    """Variances of position and rotation that one frame's motion adds, beyond the IMU's noise."""
    speeds = np.sqrt((estimate.twist().reshape(2, 3) ** 2).sum(1))
    return np.repeat((speeds * (_TIMING_S + 0.5 * seconds * np.array(_SCALE_ERRORS))) ** 2, 3)


def innovation(estimate: Estimate, fix: PoseFix, floor: np.ndarray) -> Innovation:
    own = estimate.T_odom_body, estimate.local_covariance()
    return Innovation(*_innovations(fix, estimate.coasting.solutions, *own, floor))


def between(a: PoseFix, b: PoseFix, floor: np.ndarray) -> tuple[np.ndarray, float]:
    """The error from one camera's pose to another's, in odom, and its chi2."""
    R_a, R_b = (np.linalg.inv(fix.H + _OPEN * np.eye(6)) for fix in (a, b))
    error = pose_error(a.T_odom_body, b.T_odom_body) + R_a @ a.g - R_b @ b.g
    chi2 = float(error @ np.linalg.solve(R_a + R_b + np.diag(floor), error))
    return turned_axes(a.T_odom_body[:3, :3], 2) @ error, chi2


@allocating_kernel
def _innovations(
    fix: PoseFix, solutions: Solutions, T: np.ndarray, covariance: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count, axes, H = len(solutions.age_s), np.zeros((6, 6)), np.empty((6, 6))
    for i in range(6):
        for j in range(6):
            H[i, j] = fix.H[i, j] + _OPEN * (i == j)
            axes[i, j] = fix.T_odom_body[i % 3, j % 3] * (i // 3 == j // 3)
    spread = axes @ np.linalg.inv(H)
    noise, unconverged = spread @ axes.T, spread @ fix.g
    errors, chi2, S = np.zeros((count + 1, 6)), np.zeros((count + 1, 3)), np.empty((6, 6))
    for k in range(count + 1):
        if k < count and solutions.age_s[k] < 0:
            continue
        pose, P = (solutions.poses[k], solutions.covariances[k]) if k < count else (T, covariance)
        turn = rotation_vector(fix.T_odom_body @ np.linalg.inv(pose))
        for i in range(6):
            moved = fix.T_odom_body[i, 3] - pose[i, 3] if i < 3 else turn[i - 3]
            errors[k, i] = moved - unconverged[i]
            for j in range(6):
                S[i, j] = noise[i, j] + P[i, j] * (_SLOW_ERRORS if k < count else 1.0)
            S[i, i] += floor[i]
            if k < count:
                S[i, i] += (_SCALE_ERRORS[i // 3] * solutions.travelled[k, i // 3]) ** 2
            chi2[k, 1 + i // 3] += errors[k, i] ** 2 / S[i, i]
        chi2[k, 0] = errors[k] @ np.linalg.inv(S) @ errors[k]
    return errors, chi2
