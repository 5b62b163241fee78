"""The tracker stage: a pose for each frame, keyframes, and the way out of a loss."""

from dataclasses import replace

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.noise import Densities, NoiseModel
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.inertial.start import first_state, start_covariance, state_after_loss
from lumivo_ros.messages import Frame, Keyframe, MotionPrior, State, Status, Tracked, WindowState
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.tracker.camera_images import is_dazzled
from lumivo_ros.tracker.frame_step import FrameStep
from lumivo_ros.tracker.integrity.freezes import FreezeWatch
from lumivo_ros.tracker.keyframe_features import KeyframeFeatures
from lumivo_ros.tracker.keyframes import KeyframePolicy, ReferenceKeyframe, describe_keyframe
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.status import BETWEEN_IMAGES_NS, Condition, StatusMachine, aged

_SETTLING_NS = 390_000_000  # with an IMU: until gravity and velocity are roughly known
_LONGEST_BLINDNESS_NS = 20_000_000_000  # after this the old landmarks are given up
_GRACE_S = 0.075  # of a scene without the landmarks, before the tracker lets go of them
_DAZZLED_S = 0.575  # or while the image is white, until the auto-exposure has caught up
_DISAGREEMENT_S = 0.475  # of cameras and IMU, before the tracker starts again
_IDS_PER_EPOCH = 1 << 36  # so that a respawned tracker repeats no id
_NEVER = -(2**62)


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        rig = settings.rig_in_use(rig)
        self._settings, self._rig = settings.tracker, RigTracker(rig, settings)
        self._noise = NoiseModel(rig.imu, settings.imu) if rig.imu else None
        self._policy = KeyframePolicy(settings.tracker, self._rig, rig.imu is not None)
        self._status, self._freezes = StatusMachine(), FreezeWatch()
        self._estimate: Estimate | None = None
        self._reference: ReferenceKeyframe | None = None  # None with nothing to track against
        self._resume: WindowState | None = None
        self._last, self._last_ns, self._clock_offset_ns = _no_state(0), _NEVER, 0
        self._epoch, self._ids, self._adopted = 0, 0, -1
        self._settled_ns = self._out_of_step_fix_ns = _NEVER
        self._unfound_s = self._disagreed_s = 0.0
        self._restart_due = self._restart_reason = ""
        self._map_changed = False

    def process(self, frame: Frame, prior: MotionPrior | None) -> Tracked:
        step = FrameStep(frame, prior, self._rig, max(frame.t_ns - self._last_ns, 0) * 1e-9)
        noise = self._predict(step)
        estimate, keyframe = self._estimate, None
        reference = None if self._restart_due else self._reference
        self._take_images(frame, stereo=not (reference and estimate) or estimate.metric)
        if estimate is not None and reference is not None:
            for index in list(self._rig.images):  # each is fused before the next is measured
                if result := step.measure(estimate, index, self._freezes):
                    for fix in step.test(estimate, result):
                        blind, posed = self._status.blind, self._status.posed
                        estimate.fuse(fix, posed and (blind or estimate.inertial), blind)
            keyframe = self._commit(step, estimate, reference)
        if self._restart_due:
            self._restart_reason, self._restart_due, self._reference = self._restart_due, "", None
            self._rig.clear()
        if self._reference is None:
            reference, keyframe = None, self._start(step, noise)
        return self._report(step, reference, keyframe)

    def adopt(self, window: WindowState) -> None:
        """Take the backend's result. A tracker that has not started yet will go on from it."""
        estimate, newest = self._estimate, int(window.keyframes["id"][-1])
        if estimate is None:
            self._resume = window
            return
        stale = window.epoch != self._epoch or newest <= self._adopted
        if self._reference is None or self._restart_due or stale:
            return
        self._adopted, place = newest, estimate.keyframe_place(newest)
        if not window.healthy:
            estimate.forget_biases()
            self._restart_due = "the window's sensors contradict each other"
        elif place is not None:
            T = self._reference.T_odom_body.copy()
            if window.scale != estimate.scale:
                self._rig.stretch(window.scale / estimate.scale, place)
                T[:3, 3] = place + window.scale / estimate.scale * (T[:3, 3] - place)
            correction = estimate.adopt(window, smooth=self._status.posed)
            self._reference.T_odom_body, self._map_changed = correction @ T, True
            self._rig.adopt(window, correction)

    def extrapolate(self, samples: np.ndarray) -> State | None:
        """The state at the last IMU sample; they begin at the last frame or before it.

        None before the first pose, and once the frames have stayed away for too long.
        """
        if self._estimate is None or not self._status.posed:
            return None
        age_ns = int(samples["t_ns"][-1]) - self._last_ns if len(samples) else 0
        state = aged(self._last, age_ns)
        return state and self._by_sensors_clock(self._estimate.extrapolate(state, samples))

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._restart_due = "a reset was asked for"

    def photometric_calibration(self) -> Calibration | None:
        return self._rig.photometry.calibration() if self._rig.photometry else None

    def _predict(self, step: FrameStep) -> Densities | None:
        frame, estimate = step.frame, self._estimate
        noise = self._noise.update(frame.imu) if self._noise else None
        if estimate is None:
            return noise
        if frame.t_ns <= self._last_ns:  # a new sync has begun a new time line
            self._restart_due, self._out_of_step_fix_ns = "time has stepped back", _NEVER
            return noise
        if not estimate.inertial:
            adrift = self._reference is None or bool(self._restart_due)
            if adrift or self._status.status is Status.PREDICTED or self._is_lost():
                estimate.slow_down(step.seconds)
        elif self._is_lost():
            estimate.slow_down(step.seconds / 4)  # bounds the drift of a pose that is lost anyway
        estimate.predict(frame, noise)
        if self._reference is not None:
            if noise is not None:
                self._reference.add_samples(estimate.samples, guessed=len(frame.imu) < 2)
            if frame.t_ns - self._reference.t_ns > _LONGEST_BLINDNESS_NS:
                self._restart_due = "no camera has seen for too long"
        return noise

    def _take_images(self, frame: Frame, stereo: bool) -> None:
        self._rig.take(frame, stereo)
        for image in self._rig.images.values():
            if image.camera.thermal:
                self._freezes.see(frame.t_ns - image.age_ns, image.pyramid)

    def _is_lost(self) -> bool:
        return bool(self._estimate and self._estimate.local_sigma_m > self._settings.lost_sigma_m)

    def _is_held(self, step: FrameStep) -> bool:
        return step.fixed or step.frame.t_ns - self._out_of_step_fix_ns < BETWEEN_IMAGES_NS

    def _commit(
        self, step: FrameStep, estimate: Estimate, last: ReferenceKeyframe
    ) -> Keyframe | None:
        """Keep what the frame showed, and make it a keyframe if one is due and it can be one."""
        frame, refused = step.frame, step.refused and not step.fixed
        self._rig.commit(frame, step.results, estimate.T_odom_body)
        self._policy.observe(step)
        for index in step.results:
            if not step.cameras[index].synchronised:
                self._out_of_step_fix_ns = frame.t_ns if index in step.information else _NEVER
        if refused or step.contradicted:
            self._disagreed_s += step.seconds
        elif step.fixed:
            self._disagreed_s = max(self._disagreed_s - step.seconds, 0.0)
        if self._disagreed_s > _DISAGREEMENT_S:
            self._restart_due = "the cameras and the IMU disagree"
        if self._rig.only_stereo_has_scale and not estimate.metric and self._rig.has_stereo(frame):
            self._restart_due = "stereo is back"
        if step.fixed:
            self._unfound_s = 0.0
            due = self._policy.is_due(step, estimate, last, frame.t_ns <= self._settled_ns)
        else:
            due = not refused and not self._is_held(step)
        if self._restart_due or not due:
            return None
        found = self._rig.keyframe_features(estimate.T_odom_body, step.matches, self._ids + 1)
        if not found or not (step.fixed or self._may_go_on_unfixed(step, estimate)):
            return None
        return self._add_keyframe(step, estimate, estimate.covariance(), found)

    def _may_go_on_unfixed(self, step: FrameStep, estimate: Estimate) -> bool:
        """The cameras show a scene, but none of the landmarks."""
        self._unfound_s += step.seconds
        grace_s = _DAZZLED_S if estimate.inertial and is_dazzled(step.frame) else _GRACE_S
        if self._unfound_s < grace_s or (step.prior and step.prior.searching):
            return False
        if not estimate.inertial or self._is_lost():
            self._restart_due = "the landmarks are not found again"
        return not self._restart_due

    def _start(self, step: FrameStep, noise: Densities | None) -> Keyframe | None:
        frame = step.frame
        if noise is not None and len(frame.imu) < 2 and self._estimate is None:
            return None
        motion, sigma_m, epoch = self._place_to_start(frame)
        self._ids = max(self._ids, epoch * _IDS_PER_EPOCH)
        found, metric = self._rig.first_features(motion.T_odom_body, step.matches, self._ids + 1)
        if not found:
            return None
        self._epoch, self._disagreed_s = epoch, 0.0
        if self._resume is not None:
            self._status.posed, self._restart_reason = True, "the tracker was started anew"
        covariance = start_covariance(noise is not None and metric, sigma_m)
        self._estimate, self._resume = Estimate(frame, motion, covariance, noise, metric), None
        self._settled_ns = frame.t_ns + (int(self._status.posed) if noise is None else _SETTLING_NS)
        return self._add_keyframe(step, self._estimate, covariance, found)

    def _place_to_start(self, frame: Frame) -> tuple[Motion, float, int]:
        """The state, the sigma that its position already has, and the epoch."""
        estimate, window, samples = self._estimate, self._resume, frame.imu if self._noise else None
        if estimate is not None and self._noise and len(frame.imu) < 2:
            samples = estimate.samples
        if estimate is not None and self._status.posed:
            motion = state_after_loss(estimate.published_pose, estimate.motion.bias, samples)
            return motion, self._last.sigma_m, self._epoch + 1
        if window is not None:
            T, bias = window.keyframes["T_odom_body"][-1], np.array(window.bias) * window.healthy
            sigma_m = float(window.covariance[:3, :3].trace()) ** 0.5
            return state_after_loss(T, bias, samples), sigma_m, window.epoch + 1
        return first_state(samples, self._rig.optics.first.T_body_cam[:3, :3]), 0.0, self._epoch

    def _add_keyframe(
        self,
        step: FrameStep,
        estimate: Estimate,
        covariance: np.ndarray,
        found: list[KeyframeFeatures],
    ) -> Keyframe:
        id_, self._ids = self._ids, self._ids + 1 + sum(features.ids_used for features in found)
        self._rig.keep(id_, step.frame, found)
        ids, last = (id_, self._epoch), self._reference
        keyframe = describe_keyframe(ids, step, estimate, covariance, last, found)
        estimate.mark_keyframe(id_)
        self._reference = ReferenceKeyframe(id_, step.frame.t_ns, estimate.T_odom_body)
        self._unfound_s = 0.0
        return keyframe

    def _report(
        self, step: FrameStep, reference: ReferenceKeyframe | None, keyframe: Keyframe | None
    ) -> Tracked:
        frame, estimate, status = step.frame, self._estimate, self._status
        metric = estimate is not None and estimate.metric
        settled = frame.t_ns >= self._settled_ns and (metric or not self._noise)
        measured = self._is_held(step) or (keyframe is not None and reference is None)
        now = Condition(bool(self._reference) and settled, measured, metric, self._is_lost())
        status.update(now, self._restart_reason)
        self._last_ns, self._clock_offset_ns = frame.t_ns, frame.clock_offset_ns
        self._last, T_reference_body = _no_state(frame.t_ns), np.eye(4)
        if estimate is not None:
            state = estimate.state(status.status, self._epoch, status.reason, step.seconds)
            self._last = replace(state, t_ns=frame.t_ns) if state.t_ns != frame.t_ns else state
            if reference is not None:
                T_reference_body = inverse(reference.T_odom_body) @ estimate.T_odom_body
        with_map = self._map_changed and status.posed
        self._map_changed &= not with_map
        return Tracked(
            self._by_sensors_clock(self._last),
            keyframe,
            -1 if reference is None else reference.id,
            T_reference_body,
            set_aside=tuple(step.set_aside),
            **self._rig.describe(frame, step.shares(), with_map),
        )

    def _by_sensors_clock(self, state: State) -> State:
        offset_ns = self._clock_offset_ns
        return replace(state, t_ns=state.t_ns + offset_ns) if offset_ns else state


def _no_state(t_ns: int) -> State:
    (velocity, rate, gyro, accel), unknown = np.zeros((4, 3)), 1e6 * np.eye(9)
    return State(
        t_ns,
        Status.STARTING,
        np.eye(4),
        velocity,
        rate,
        gyro,
        accel,
        unknown,
        unknown[:3, :3],
        0,
        "no pose yet",
    )
