"""When a frame becomes a keyframe (Xu III-D), and what the backend is told of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from lumivo_ros.geometry.poses import inverse, pose_error
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.samples import join
from lumivo_ros.messages import LANDMARK, LINE, LINE_OBSERVATION, OBSERVATION, Keyframe
from lumivo_ros.settings.estimator import TrackerSettings
from lumivo_ros.tracker.camera_tracker import FEW_LANDMARKS
from lumivo_ros.tracker.frame_step import FrameStep
from lumivo_ros.tracker.keyframe_features import KeyframeFeatures
from lumivo_ros.tracker.results import TrackingResult
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.status import BETWEEN_IMAGES_NS

_KEPT_SHARE = 0.7  # of the last keyframe's landmarks or patches; with fewer a new one is due
_JITTER_S = 0.01  # so that an interval which is a whole number of frames takes no frame more
_SETTLING_INTERVAL_NS = 90_000_000  # between keyframes until gravity and velocity are known
_SCALING_INTERVAL_NS = 190_000_000  # and while the IMU has yet to give the scale
_EARLY, _LATE = 0.6, 1.6  # urgencies at which a frame that suits, or any, becomes a keyframe


@dataclass(eq=False)
class ReferenceKeyframe:
    """The last keyframe."""

    id: int
    t_ns: int
    T_odom_body: np.ndarray
    samples: list[np.ndarray] = field(default_factory=list)  # of the frames since
    guessing: bool = False
    variances: np.ndarray = field(default_factory=lambda: np.zeros(4))  # Densities^2 times seconds

    def add_samples(
        self, samples: np.ndarray, noise: Densities, seconds: float, guessed: bool
    ) -> None:
        """Guesses in a row become one step, which the backend then knows for a gap."""
        if guessed and self.guessing:
            samples = join([self.samples.pop()[:1], samples[-1:]])
        self.samples.append(samples)
        self.guessing = guessed
        self.variances += np.square(noise) * seconds


class KeyframePolicy:
    def __init__(self, settings: TrackerSettings, rig: RigTracker, has_imu: bool) -> None:
        self._settings, self._rig, self._has_imu = settings, rig, has_imu
        self._out_of_step_ns = -(2**62)  # the last frame with an image of such a camera

    def observe(self, step: FrameStep) -> None:
        if any(not result.image.camera.synchronised for result in step.results.values()):
            self._out_of_step_ns = step.frame.t_ns

    def is_due(
        self, step: FrameStep, estimate: Estimate, last: ReferenceKeyframe, settling: bool
    ) -> bool:
        waited_ns = step.frame.t_ns - last.t_ns
        if self._has_imu and not estimate.metric and waited_ns > _SCALING_INTERVAL_NS:
            return True
        if self._has_imu and settling and waited_ns > _SETTLING_INTERVAL_NS:
            return True
        urgency = self._urgency(step, estimate, last)
        if 0 < step.frame.t_ns - self._out_of_step_ns < BETWEEN_IMAGES_NS:
            return urgency > _LATE  # a frame with all cameras is near
        return urgency > (_EARLY if step.prior and step.prior.preferred else 1.0)

    def _urgency(self, step: FrameStep, estimate: Estimate, last: ReferenceKeyframe) -> float:
        """A keyframe is due at one: by time, distance, angle, or the landmarks lost."""
        settings, moved = self._settings, pose_error(last.T_odom_body, estimate.T_odom_body)
        reasons = [
            ((step.frame.t_ns - last.t_ns) * 1e-9 + _JITTER_S) / settings.keyframe_interval_s,
            float(moved[:3] @ moved[:3]) ** 0.5 / (settings.keyframe_distance * self._rig.depth_m),
            float(moved[3:] @ moved[3:]) ** 0.5 / np.radians(settings.keyframe_angle_deg),
        ]
        for index, result in step.results.items():
            tracker, kept = self._rig.trackers[index], 1.0
            if tracker.count >= FEW_LANDMARKS or (tracker.count and len(step.results) == 1):
                kept = result.landmarks / tracker.count
            elif not tracker.wanted:
                kept = 0.0 if result.direct is None else result.valid_patches
            reasons.append((1.0 - kept) / (1.0 - _KEPT_SHARE))
        return max(reasons)


def describe_keyframe(
    ids: tuple[int, int],
    step: FrameStep,
    estimate: Estimate,
    covariance: np.ndarray,
    last: ReferenceKeyframe | None,
    found: list[KeyframeFeatures],
    rejected: list[int],
) -> Keyframe:
    """`ids` are the keyframe's and the epoch's. The features have been kept."""
    (T, velocity, bias), frame = estimate.motion, step.frame
    T_previous_body, information = np.eye(4), np.zeros((6, 6))
    if last is not None:
        measured, information = _relative_motion(estimate, list(step.results.values()))
        T_previous_body = inverse(last.T_odom_body) @ measured
    noise = np.array(step.imu.noise if step.imu else ())
    if last is not None and step.imu:
        noise = np.sqrt(last.variances / ((frame.t_ns - last.t_ns) * 1e-9))
    born, depths, lines = b"", b"", found[0].lines
    # An image that is out of step is of use only with the pose that its tracker gave it.
    images = [
        i if c.synchronised else replace(i, pixels=None) for i, c in zip(frame.images, step.cameras)
    ]
    for features in found:
        landmarks, camera = features.tracker.landmarks, features.image.camera
        born += landmarks.describe(features.born, camera.index).tobytes()
        if (unsent := landmarks.tracks["unsent"] > 0).any():
            depths += landmarks.describe(landmarks.tracks[unsent], camera.index).tobytes()
            landmarks.tracks["unsent"] = 0
        if not camera.synchronised:
            images[camera.index] = replace(
                frame.images[camera.index], T_body_cam=features.image.T_body_cam
            )
    return Keyframe(
        id=ids[0],
        epoch=ids[1],
        previous_id=-1 if last is None else last.id,
        t_ns=frame.t_ns,
        T_odom_body=T,
        velocity=velocity,
        bias=bias,
        covariance=covariance,
        imu=join([frame.imu] if last is None else last.samples),
        landmarks=np.frombuffer(bytearray(born), LANDMARK),
        observations=np.frombuffer(bytearray().join(f.observations for f in found), OBSERVATION),
        T_previous_body=T_previous_body,
        motion_information=information,
        images=tuple(images),
        imu_noise=noise,
        rejected=np.array(rejected, np.int64),
        depths=np.frombuffer(bytearray(depths), LANDMARK),
        lines=lines.born if lines else np.zeros(0, LINE),
        line_observations=lines.observations if lines else np.zeros(0, LINE_OBSERVATION),
        time_offset_ns=frame.time_offset_ns,
        metric=estimate.metric,
        scale=estimate.scale,
    )


def _relative_motion(
    estimate: Estimate, results: list[TrackingResult]
) -> tuple[np.ndarray, np.ndarray]:
    """The pose to tell the window, and its information, which is zero if landmarks hold it."""
    if sum(result.landmarks for result in results) < FEW_LANDMARKS:
        for result in results:
            if result.direct is not None:
                return result.direct.T_odom_body, result.direct.H
        if not estimate.inertial:
            return estimate.T_odom_body, np.linalg.inv(estimate.pose_covariance())
    return estimate.T_odom_body, np.zeros((6, 6))
