"""Whether a camera's pose is one that the IMU allows."""

import numpy as np

from lumivo_ros.geometry.poses import pose_error
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import PoseFix

_PRIOR_GATE = 50.0  # squared standard deviations between the frontend's motion and the IMU's
_CALIBRATION_ERROR = 0.02  # metres or radians in one frame
_IMPLAUSIBLE = (0.15, 0.1, 15.0)  # a fix so many metres or radians and sigmas off is refused


def contradicts(estimate: Estimate, fix: PoseFix) -> bool:
    """True if the frontend's motion is far from the IMU's, even for a poor calibration."""
    error = pose_error(estimate.T_odom_body, fix.T_odom_body)
    if not estimate.inertial or (np.abs(error) < _CALIBRATION_ERROR).all():
        return False
    covariance = np.linalg.inv(fix.H) + estimate.pose_covariance()
    return bool(error @ np.linalg.solve(covariance, error) > _PRIOR_GATE)


def is_implausible(estimate: Estimate, fix: PoseFix) -> bool:
    """True if a camera follows something other than the world, as far as the IMU can tell."""
    if not estimate.inertial:
        return False
    error = pose_error(estimate.T_odom_body, fix.T_odom_body)
    variances, (metres, radians, sigmas) = estimate.pose_covariance().diagonal(), _IMPLAUSIBLE
    return bool(
        error[:3] @ error[:3] > max(metres**2, sigmas**2 * variances[:3].sum())
        or error[3:] @ error[3:] > max(radians**2, sigmas**2 * variances[3:6].sum())
    )
