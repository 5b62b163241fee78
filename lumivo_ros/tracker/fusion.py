"""One frame's measurements, fused in turn: the frontend's motion as a guess, then each spectrum."""

from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.geometry.poses import adjoint, inverse, pose_error, pose_step
from lumivo_ros.messages import THERMAL, MotionPrior
from lumivo_ros.tracker.camera_tracker import TrackingResult
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.filter import PoseFix

_PRIOR_GATE = 50.0  # squared standard deviations between the frontend's motion and the IMU's
_CALIBRATION_SLACK = 0.02  # metres or radians in one frame
_FEATURE_FLOOR = np.diag([1e-3**2] * 3 + [3e-4**2] * 3)  # the error of the pose it starts from
_IMPLAUSIBLE = (0.15, 0.1, 15.0)  # a fix so many metres or radians and sigmas off is refused


@dataclass(eq=False)
class FrameMeasurements:
    sightings: dict[int, TrackingResult] = field(default_factory=dict)  # by camera
    fixed: bool = False
    refused: bool = False  # a camera gave a fix that the IMU rules out
    contradicted: bool = False  # or the frontend a motion
    frozen: bool = False
    thermal_share: float = 0.0


def fuse_frame(
    estimate: Estimate, eyes: RigTracker, prior: MotionPrior | None, posed: bool, blind: bool
) -> FrameMeasurements:
    """Once `posed`, corrections are spread: the IMU's, and those after being `blind`."""
    evidence, weights = FrameMeasurements(), {}
    guess, covariance = estimate.T_odom_body, estimate.filter.pose_covariance()
    by_features = _follow_features(estimate, eyes.optics.first.T_body_cam, prior)
    if by_features is not None and _contradicts(estimate, by_features, covariance):
        by_features, evidence.contradicted = None, True
    if by_features is not None:
        covariance = np.linalg.inv(np.linalg.inv(covariance) + by_features.H)
        step = covariance @ by_features.H @ pose_error(guess, by_features.T_odom_body)
        guess = guess @ pose_step(step)
    for index, picture in list(eyes.pictures.items()):
        if evidence.fixed:
            guess, covariance = estimate.T_odom_body, estimate.filter.pose_covariance()
        if index == THERMAL:
            timed = eyes.time_thermal(estimate, informed=evidence.fixed or estimate.filter.inertial)
            if timed is None:
                evidence.frozen = True
                continue
            picture = timed
        seen = eyes.visions[index].locate(picture, guess, covariance)
        if by_features and seen.direct and not seen.landmarks:  # their depths err independently
            estimate.fuse(by_features, posed and (blind or estimate.filter.inertial), blind)
        seen.fix, by_features = seen.fix or by_features, None
        if seen.fix is not None and _is_implausible(estimate, seen.fix):
            eyes.visions[index].overlook()
            seen, evidence.refused = TrackingResult(patches=seen.patches), True
        evidence.sightings[index] = seen
        # Dai IV-C: until lengths are metric, the baseline between the spectra would mislead.
        if seen.fix is not None and (estimate.metric or not evidence.fixed):
            estimate.fuse(seen.fix, posed and (blind or estimate.filter.inertial), blind)
            evidence.fixed, weights[index] = True, float(seen.fix.H[:3, :3].trace())
    for index, seen in evidence.sightings.items():
        if seen.landmarks:
            eyes.visions[index].learn_depths(estimate.T_odom_body @ eyes.pictures[index].T_body_cam)
    evidence.thermal_share = weights.get(THERMAL, 0.0) / max(sum(weights.values()), 1e-9)
    evidence.refused &= not evidence.fixed
    return evidence


def _follow_features(
    estimate: Estimate, T_body_cam: np.ndarray, prior: MotionPrior | None
) -> PoseFix | None:
    """The frontend's motion, put on the pose that it starts from."""
    if prior is None or prior.T_previous_current is None or not estimate.metric:
        return None
    before, to_body = estimate.measured_pose_at(prior.previous_t_ns), adjoint(T_body_cam)
    if before is None:
        return None
    T = before @ T_body_cam @ prior.T_previous_current @ inverse(T_body_cam)
    spread = to_body @ prior.covariance @ to_body.T + _FEATURE_FLOOR
    return PoseFix(T, np.linalg.inv(spread), np.zeros(6))


def _contradicts(estimate: Estimate, fix: PoseFix, covariance: np.ndarray) -> bool:
    """True if the frontend's motion is far from the IMU's, even for a poor calibration."""
    error = pose_error(estimate.T_odom_body, fix.T_odom_body)
    if not estimate.filter.inertial or (np.abs(error) < _CALIBRATION_SLACK).all():
        return False
    return bool(error @ np.linalg.solve(np.linalg.inv(fix.H) + covariance, error) > _PRIOR_GATE)


def _is_implausible(estimate: Estimate, fix: PoseFix) -> bool:
    """True if a camera follows something other than the world, as far as the IMU can tell."""
    if not estimate.filter.inertial:
        return False
    error = pose_error(estimate.T_odom_body, fix.T_odom_body)
    variances, (metres, radians, sigmas) = estimate.filter.local.diagonal(), _IMPLAUSIBLE
    return bool(
        error[:3] @ error[:3] > max(metres**2, sigmas**2 * variances[:3].sum())
        or error[3:] @ error[3:] > max(radians**2, sigmas**2 * variances[3:6].sum())
    )
