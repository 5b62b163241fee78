"""When a frame becomes a keyframe (Xu III-D), and what the backend is told of it."""

from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.geometry.poses import inverse, pose_error
from lumivo_ros.inertial.samples import join
from lumivo_ros.messages import (
    LANDMARK,
    LINE,
    LINE_OBSERVATION,
    OBSERVATION,
    THERMAL,
    Frame,
    Keyframe,
)
from lumivo_ros.settings.estimator import TrackerSettings
from lumivo_ros.tracker.camera_tracker import TrackingResult
from lumivo_ros.tracker.keyframe_features import FEW_LANDMARKS, KeyframeFeatures
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate

_KEPT_SHARE = 0.7  # of the last keyframe's landmarks or patches; with fewer a new one is due


@dataclass(eq=False)
class ReferenceKeyframe:
    """The last keyframe."""

    id: int
    t_ns: int
    T_odom_body: np.ndarray
    samples: list[np.ndarray] = field(default_factory=list)  # of the frames since
    guessing: bool = False

    def add_samples(self, samples: np.ndarray, guessed: bool) -> None:
        """Guesses in a row become one step, which the backend then knows for a gap."""
        if guessed and self.guessing:
            samples = join([self.samples.pop()[:1], samples[-1:]])
        self.samples.append(samples)
        self.guessing = guessed


def urgency(
    settings: TrackerSettings,
    last: ReferenceKeyframe,
    t_ns: int,
    T_odom_body: np.ndarray,
    eyes: RigTracker,
    seen: dict[int, TrackingResult],
) -> float:
    """A keyframe is due at one: by time, distance, angle, or the landmarks lost."""
    step = pose_error(last.T_odom_body, T_odom_body)
    reasons = [
        ((t_ns - last.t_ns) * 1e-9 + 0.01) / settings.keyframe_interval_s,
        float(step[:3] @ step[:3]) ** 0.5 / (settings.keyframe_distance * eyes.depth_m),
        float(step[3:] @ step[3:]) ** 0.5 / np.radians(settings.keyframe_angle_deg),
    ]
    for index, sighting in seen.items():
        vision, kept = eyes.visions[index], 1.0
        if vision.count >= FEW_LANDMARKS or (vision.count and len(seen) == 1):
            kept = sighting.landmarks / vision.count
        elif not vision.wanted:
            kept = 0.0 if sighting.direct is None else sighting.valid_patches
        reasons.append((1.0 - kept) / (1.0 - _KEPT_SHARE))
    return max(reasons)


def describe_keyframe(
    ids: tuple[int, int],
    frame: Frame,
    estimate: Estimate,
    covariance: np.ndarray,
    last: ReferenceKeyframe | None,
    seen: dict[int, TrackingResult],
    crops: list[KeyframeFeatures],
) -> Keyframe:
    """`ids` are the keyframe's and the epoch's. The crops have been kept."""
    T, velocity, bias = estimate.filter.motion
    T_previous_body, information = np.eye(4), np.zeros((6, 6))
    if last is not None:
        measured, information = _relative_motion(estimate, list(seen.values()))
        T_previous_body = inverse(last.T_odom_body) @ measured
    born, depths, thermal, lines = b"", b"", None, crops[0].lines
    for crop in crops:
        landmarks, index = crop.vision.landmarks, crop.picture.camera
        born += landmarks.describe(crop.born, index).tobytes()
        if (unsent := landmarks.tracks["unsent"] > 0).any():
            depths += landmarks.describe(landmarks.tracks[unsent], index).tobytes()
            landmarks.tracks["unsent"] = 0
        thermal = crop.picture if index == THERMAL else thermal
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
        observations=np.frombuffer(bytearray().join(c.observations for c in crops), OBSERVATION),
        T_previous_body=T_previous_body,
        motion_information=information,
        left=frame.left,
        right=frame.right,
        depths=np.frombuffer(bytearray(depths), LANDMARK),
        thermal=frame.thermal if thermal else None,
        T_body_thermal=thermal.T_body_cam if thermal else None,
        lines=lines.born if lines else np.zeros(0, LINE),
        line_observations=lines.observations if lines else np.zeros(0, LINE_OBSERVATION),
        time_offset_ns=frame.time_offset_ns,
        metric=estimate.metric,
        scale=estimate.scale,
    )


def _relative_motion(
    estimate: Estimate, seen: list[TrackingResult]
) -> tuple[np.ndarray, np.ndarray]:
    """The pose to tell the window, and its information, which is zero if landmarks hold it."""
    if sum(sighting.landmarks for sighting in seen) < FEW_LANDMARKS:
        for sighting in seen:
            if sighting.direct is not None:
                return sighting.direct.T_odom_body, sighting.direct.H
        if not estimate.filter.inertial:
            return estimate.T_odom_body, np.linalg.inv(estimate.filter.pose_covariance())
    return estimate.T_odom_body, np.zeros((6, 6))
