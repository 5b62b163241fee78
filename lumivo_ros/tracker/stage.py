"""The tracker stage: a pose for each frame, keyframes, and the way out of a loss."""

from typing import Any

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.noise import Densities, NoiseModel
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.inertial.start import first_state, start_covariance, state_after_loss
from lumivo_ros.messages import (
    FEATURE,
    LEFT,
    MAP_POINT,
    THERMAL,
    Frame,
    Keyframe,
    MotionPrior,
    State,
    Status,
    Tracked,
    WindowState,
)
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.tracker.camera_tracker import TrackingResult
from lumivo_ros.tracker.fusion import FrameMeasurements, fuse_frame
from lumivo_ros.tracker.keyframe_features import KeyframeFeatures
from lumivo_ros.tracker.keyframes import ReferenceKeyframe, describe_keyframe, urgency
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate

_SETTLING_NS = 390_000_000  # with an IMU: until gravity and velocity are roughly known
_SETTLING_INTERVAL_NS = 90_000_000  # between keyframes in that time
_SCALING_INTERVAL_NS = 190_000_000  # and while the IMU has yet to give the scale
_LONGEST_BLINDNESS_NS = 20_000_000_000  # after this the old landmarks are given up
_BETWEEN_THERMAL_NS = 150_000_000  # a slow thermal camera's fix counts this long
_PATIENCE = (0.6, 1.6)  # urgencies at which a frame that suits, or any, becomes a keyframe
_GRACE_FRAMES = 2  # that show a scene but no landmark, before the tracker lets go of them
_DAZZLED_FRAMES = 12  # or while most of the image is white, as when the light comes back
_DOUBTS = 10  # frames on which cameras and IMU disagree, before the tracker starts again
_IDS_PER_EPOCH = 1 << 36
_NO_POINTS = np.zeros(0, MAP_POINT)


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._settings, self._eyes = settings.tracker, RigTracker(rig, settings)
        self._noise = (
            NoiseModel(rig.imu, settings.imu) if rig.imu and settings.sync.use_imu else None
        )
        self._estimate: Estimate | None = None
        self._reference: ReferenceKeyframe | None = (
            None  # None while there is nothing to track against
        )
        self._resume: WindowState | None = None
        self._last = _no_state(0)
        self._epoch, self._ids, self._adopted = 0, 0, -1
        self._settled_ns = self._thermal_ns = self._thermal_fix_ns = -(2**62)
        self._unfound = self._doubts = 0
        self._posed = self._map_changed = False

    def process(self, frame: Frame, prior: MotionPrior | None) -> Tracked:
        noise = self._noise.update(frame.imu) if self._noise else None
        if self._estimate is not None:
            self._predict(self._estimate, frame, noise)
        estimate, reference = self._estimate, self._reference
        self._eyes.look(frame, stereo=not (reference and estimate) or estimate.metric)
        evidence, keyframe = FrameMeasurements(), None
        if estimate is not None and reference is not None:
            blind = self._last.status in (Status.PREDICTED, Status.LOST)
            evidence = fuse_frame(estimate, self._eyes, prior, self._posed, blind)
            self._note(frame, evidence)
            keyframe = self._extend(estimate, reference, frame, prior, evidence)
        if self._reference is None:
            reference, keyframe = None, self._start(frame, prior, noise)
        return self._report(frame, evidence, reference, keyframe)

    def adopt(self, window: WindowState) -> None:
        """Take the backend's result. A tracker that has not started yet will go on from it."""
        estimate, newest = self._estimate, int(window.keyframes["id"][-1])
        if estimate is None:
            self._resume = window
            return
        if self._reference is None or window.epoch != self._epoch or newest <= self._adopted:
            return
        self._adopted, place = newest, estimate.keyframe_place(newest)
        if not window.healthy:
            estimate.filter.motion = estimate.filter.motion._replace(bias=np.zeros(6))
            self.reset()
        elif place is not None:
            T = self._reference.T_odom_body.copy()
            if window.scale != estimate.scale:
                self._eyes.stretch(window.scale / estimate.scale, place)
                T[:3, 3] = place + window.scale / estimate.scale * (T[:3, 3] - place)
            correction = estimate.adopt(window, spread=self._posed)
            self._reference.T_odom_body, self._map_changed = correction @ T, True
            self._eyes.adopt(window, correction)

    def extrapolate(self, samples: np.ndarray) -> State | None:
        """The state at the last IMU sample; they begin at the last frame or before it."""
        if self._estimate is None or not self._posed:
            return None
        return self._estimate.extrapolate(self._last, samples)

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._reference = None
        self._eyes.clear()

    def photometric_calibration(self) -> Calibration | None:
        return self._eyes.photometry.calibration() if self._eyes.photometry else None

    def _predict(self, estimate: Estimate, frame: Frame, noise: Densities | None) -> None:
        seconds = (frame.t_ns - estimate.filter.t_ns) * 1e-9
        if not estimate.filter.inertial:
            if self._reference is None or self._last.status is Status.PREDICTED or self._is_lost():
                estimate.filter.slow_down(seconds)
        elif self._is_lost():
            estimate.filter.slow_down(seconds / 4)  # bounds the drift of a pose that is lost anyway
        estimate.predict(frame, noise)
        if self._reference is not None:
            if noise is not None:
                self._reference.add_samples(estimate.samples, guessed=len(frame.imu) < 2)
            if frame.t_ns - self._reference.t_ns > _LONGEST_BLINDNESS_NS:
                self.reset()

    def _is_lost(self) -> bool:
        return bool(self._estimate and self._estimate.local_sigma_m > self._settings.lost_sigma_m)

    def _note(self, frame: Frame, evidence: FrameMeasurements) -> None:
        doubt = evidence.refused or evidence.contradicted
        self._doubts = self._doubts + 1 if doubt else max(self._doubts - evidence.fixed, 0)
        self._unfound *= not evidence.fixed
        if THERMAL in evidence.sightings:
            self._thermal_ns = frame.t_ns
            self._thermal_fix_ns = frame.t_ns if evidence.thermal_share else -(2**62)
        self._eyes.exposure.follow(frame, evidence.sightings.get(LEFT, TrackingResult()).gain)

    def _extend(
        self,
        estimate: Estimate,
        last: ReferenceKeyframe,
        frame: Frame,
        prior: MotionPrior | None,
        evidence: FrameMeasurements,
    ) -> Keyframe | None:
        """Make this frame a keyframe if one is due and it can be one; or find that all is lost."""
        both_see = frame.right is not None and not self._eyes.left_blind
        stereo_is_back = both_see and self._eyes.never_metric and not estimate.metric
        if self._doubts >= _DOUBTS or stereo_is_back:
            self.reset()
            return None
        if evidence.fixed:
            if not self._is_due(estimate, last, frame, prior, evidence):
                return None
        elif evidence.refused or frame.t_ns - self._thermal_fix_ns < _BETWEEN_THERMAL_NS:
            return None
        crops = self._eyes.harvest(estimate.T_odom_body, _features(prior), self._ids + 1)
        if not crops:
            return None
        if not evidence.fixed:
            self._unfound += 1
            dazzled = estimate.filter.inertial and _dazzled(frame)
            grace = _DAZZLED_FRAMES if dazzled else _GRACE_FRAMES
            if self._unfound < grace or (prior and prior.searching):
                return None
            if not estimate.filter.inertial or self._is_lost():
                self.reset()
                return None
        return self._add_keyframe(estimate, frame, estimate.filter.covariance(), evidence, crops)

    def _is_due(
        self,
        estimate: Estimate,
        last: ReferenceKeyframe,
        frame: Frame,
        prior: MotionPrior | None,
        evidence: FrameMeasurements,
    ) -> bool:
        waited_ns = frame.t_ns - last.t_ns
        if self._noise and not estimate.metric and waited_ns > _SCALING_INTERVAL_NS:
            return True
        if self._noise and frame.t_ns <= self._settled_ns and waited_ns > _SETTLING_INTERVAL_NS:
            return True
        need = urgency(
            self._settings, last, frame.t_ns, estimate.T_odom_body, self._eyes, evidence.sightings
        )
        if 0 < frame.t_ns - self._thermal_ns < _BETWEEN_THERMAL_NS:  # one with an image is near
            return need > _PATIENCE[1]
        return need > (_PATIENCE[0] if prior and prior.preferred else 1.0)

    def _start(
        self, frame: Frame, prior: MotionPrior | None, noise: Densities | None
    ) -> Keyframe | None:
        if noise is not None and len(frame.imu) < 2 and self._estimate is None:
            return None
        motion, sigma_m, epoch = self._place_to_start(frame)
        self._ids = max(self._ids, epoch * _IDS_PER_EPOCH)
        crops, metric = self._eyes.first_harvest(
            motion.T_odom_body, _features(prior), self._ids + 1
        )
        if not crops:
            return None
        self._epoch, self._posed = epoch, self._posed or self._resume is not None
        covariance = start_covariance(noise is not None and metric, sigma_m)
        self._estimate, self._resume = Estimate(frame, motion, covariance, noise, metric), None
        self._settled_ns = frame.t_ns + (self._posed if noise is None else _SETTLING_NS)
        self._doubts = 0
        return self._add_keyframe(self._estimate, frame, covariance, FrameMeasurements(), crops)

    def _place_to_start(self, frame: Frame) -> tuple[Motion, float, int]:
        """The state, the sigma that its position already has, and the epoch."""
        estimate, window, samples = self._estimate, self._resume, frame.imu if self._noise else None
        if estimate is not None and self._noise and len(frame.imu) < 2:
            samples = estimate.samples
        if estimate is not None and self._posed:
            T, bias = estimate.smoother.apply(estimate.T_odom_body), estimate.filter.motion.bias
            return state_after_loss(T, bias, samples), self._last.sigma_m, self._epoch + 1
        if window is not None:
            T, bias = window.keyframes["T_odom_body"][-1], np.array(window.bias) * window.healthy
            sigma_m = float(window.covariance[:3, :3].trace()) ** 0.5
            return state_after_loss(T, bias, samples), sigma_m, window.epoch + 1
        return first_state(samples, self._eyes.optics.first.T_body_cam[:3, :3]), 0.0, self._epoch

    def _add_keyframe(
        self,
        estimate: Estimate,
        frame: Frame,
        covariance: np.ndarray,
        evidence: FrameMeasurements,
        crops: list[KeyframeFeatures],
    ) -> Keyframe:
        id_, self._ids = self._ids, self._ids + 1 + sum(crop.ids_used for crop in crops)
        self._eyes.keep(id_, frame, crops)
        ids, last, seen = (id_, self._epoch), self._reference, evidence.sightings
        keyframe = describe_keyframe(ids, frame, estimate, covariance, last, seen, crops)
        estimate.mark_keyframe(id_)
        self._reference, self._unfound = ReferenceKeyframe(id_, frame.t_ns, estimate.T_odom_body), 0
        return keyframe

    def _status(self, t_ns: int, fixed: bool) -> Status:
        estimate = self._estimate
        if (
            not (estimate and self._reference)
            or t_ns < self._settled_ns
            or (self._noise and not estimate.metric)
        ):
            return Status.LOST if self._posed else Status.STARTING
        if fixed or t_ns - self._thermal_fix_ns < _BETWEEN_THERMAL_NS:
            return Status.TRACKING if estimate.metric else Status.SCALE_UNKNOWN
        if not self._posed:
            return Status.STARTING
        return Status.LOST if self._is_lost() else Status.PREDICTED

    def _report(
        self,
        frame: Frame,
        evidence: FrameMeasurements,
        reference: ReferenceKeyframe | None,
        keyframe: Keyframe | None,
    ) -> Tracked:
        status = self._status(frame.t_ns, evidence.fixed or (bool(keyframe) and not reference))
        self._posed |= status is not Status.STARTING
        T_reference_body = np.eye(4)
        if self._estimate is None:
            self._last = _no_state(frame.t_ns)
        else:
            self._estimate.smoother.advance((frame.t_ns - self._last.t_ns) * 1e-9)
            self._last = self._estimate.state(status, self._epoch)
            if reference is not None:
                T_reference_body = self._estimate.filter.relative_to(reference.T_odom_body)
        fields: dict[str, Any] = {"map_points": _NO_POINTS} | self._eyes.found()
        if self._map_changed and self._posed:
            fields, self._map_changed = fields | self._eyes.mapped(), False
        return Tracked(
            self._last,
            keyframe,
            -1 if reference is None else reference.id,
            T_reference_body,
            self._eyes.measure_exposure(frame),
            patches=evidence.sightings.get(LEFT, TrackingResult()).patches,
            left_blind=self._eyes.left_blind,
            thermal_share=evidence.thermal_share,
            thermal_frozen=frame.thermal_frozen or evidence.frozen,
            **fields,
        )


def _dazzled(frame: Frame) -> bool:
    return frame.left is not None and bool((frame.left[::8, ::8] > 250).mean() > 0.25)


def _features(prior: MotionPrior | None) -> np.ndarray:
    return np.zeros(0, FEATURE) if prior is None else np.require(prior.features, None, "C")


def _no_state(t_ns: int) -> State:
    (velocity, rate, gyro, accel), unknown = np.zeros((4, 3)), 1e6 * np.eye(9)
    return State(
        t_ns, Status.STARTING, np.eye(4), velocity, rate, gyro, accel, unknown, unknown[:3, :3], 0
    )
