"""The tracker stage: a pose for each frame, keyframes, and the way out of a loss."""

from dataclasses import replace
from typing import Any

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.inertial.start import first_state, start_covariance, state_after_loss
from lumivo_ros.messages import Frame, Keyframe, MotionPrior, State, Status, Tracked, WindowState
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.tracker.camera_images import is_dazzled
from lumivo_ros.tracker.frame_step import FrameStep
from lumivo_ros.tracker.height.sensors import HeightSensors
from lumivo_ros.tracker.integrity.consistency import ConsistencyTest
from lumivo_ros.tracker.integrity.imu_health import RESTING_RAD, ImuHealth
from lumivo_ros.tracker.integrity.rest import RestDetector
from lumivo_ros.tracker.keyframe_features import KeyframeFeatures
from lumivo_ros.tracker.keyframes import KeyframePolicy, ReferenceKeyframe, describe_keyframe
from lumivo_ros.tracker.rig_tracker import RigTracker
from lumivo_ros.tracker.state.coasting import UNKNOWN_M_S
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.status import BETWEEN_IMAGES_NS, Condition, StatusMachine, aged

_SETTLING_NS = 390_000_000  # with an IMU: until gravity and velocity are roughly known
_LONGEST_BLINDNESS_NS = 20_000_000_000  # after this the old landmarks are given up
_GRACE_S = 0.075  # of a scene without the landmarks, before the tracker lets go of them
_DAZZLED_S = 0.575  # or while the image is white, until the auto-exposure has caught up
_REFUSED_S = 0.175  # or while they all move: each try at new ones costs a keyframe
_IDS_PER_EPOCH = 1 << 36  # so that a respawned tracker repeats no id
_NEVER = -(2**62)


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        rig = settings.rig_in_use(rig)
        self._settings, self._rig = settings.tracker, RigTracker(rig, settings)
        self._imu = ImuHealth(rig.imu, settings.imu) if rig.imu else None
        self._test = ConsistencyTest(settings.tracker, list(self._rig.trackers))
        self._policy = KeyframePolicy(settings.tracker, self._rig, rig.imu is not None)
        self._status, self._rest = StatusMachine(), RestDetector()
        self._heights = HeightSensors(rig) if rig.baro or rig.range else None
        self._estimate: Estimate | None = None
        self._reference: ReferenceKeyframe | None = None  # None with nothing to track against
        self._resume: WindowState | None = None
        self._last, self._last_ns, self._clock_offset_ns = _no_state(0), _NEVER, 0
        self._epoch, self._ids, self._adopted = 0, 0, -1
        self._settled_ns = self._out_of_step_fix_ns = self._fix_ns = _NEVER
        self._unfound_s, self._suspect = 0.0, False
        self._restart_due = self._restart_reason = ""
        self._map_changed = False

    def process(self, frame: Frame, prior: MotionPrior | None) -> Tracked:
        step = FrameStep(frame, prior, self._rig, max(frame.t_ns - self._last_ns, 0) * 1e-9)
        self._predict(step)
        estimate, keyframe = self._estimate, None
        reference = None if self._restart_due else self._reference
        if estimate is None or reference is None:
            self._rig.take(frame, True, np.zeros((2, 3)))
            self._fuse_heights(step)
        else:
            self._rig.take(frame, estimate.metric, estimate.sure_twist())
            self._rig.follow_shutters(estimate)
            step.measure(estimate, self._test)
            step.selection = self._test.judge(estimate, step.results, step.by_frontend)
            self._fuse(step, estimate)
            keyframe = self._commit(step, estimate, reference)
        if self._restart_due:
            self._restart_reason, self._restart_due, self._reference = self._restart_due, "", None
            self._rig.clear()
        if self._reference is None:
            reference, keyframe = None, self._start(step)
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
            self._suspect = True
            self._restart_due = "the window's sensors contradict each other"
        elif place is not None:
            T = self._reference.T_odom_body.copy()
            if window.scale != estimate.scale:
                self._rig.stretch(window.scale / estimate.scale, place)
                T[:3, 3] = place + window.scale / estimate.scale * (T[:3, 3] - place)
            if window.metric and not estimate.metric:
                self._test.scale.initialised()
            correction = estimate.adopt(window, smooth=self._status.posed)
            self._reference.T_odom_body, self._map_changed = correction @ T, True
            self._rig.adopt(window, correction)
            if self._heights is not None:
                self._heights.move(float(correction[2, :3] @ place + correction[2, 3] - place[2]))

    def extrapolate(self, samples: np.ndarray) -> State | None:
        """The state at the last IMU sample; they begin at the last frame or before it.

        None before the first pose.
        """
        if self._estimate is None or not self._status.posed:
            return None
        age_ns = int(samples["t_ns"][-1]) - self._last_ns if len(samples) else 0
        state = aged(self._last, age_ns)
        return self._by_sensors_clock(self._estimate.extrapolate(state, samples))

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._restart_due = "a reset was asked for"

    def photometric_calibration(self) -> Calibration | None:
        return self._rig.photometry.calibration() if self._rig.photometry else None

    def _predict(self, step: FrameStep) -> None:
        frame, estimate, samples, noise = step.frame, self._estimate, step.frame.imu, None
        if self._imu is not None:
            report = self._imu.check(frame.imu)
            samples, noise = report.samples, self._test.imu_trust.noise(report.noise, step.seconds)
            step.imu = report._replace(noise=noise)
        if estimate is None:
            return
        if frame.t_ns <= self._last_ns:  # a new sync has begun a new time line
            self._restart_due, self._out_of_step_fix_ns = "time has stepped back", _NEVER
            estimate.set_clock(frame)
            return
        if frame.clock_offset_ns != self._clock_offset_ns:
            self._test.imu_trust.interrupt()
        if not estimate.inertial:
            adrift = self._reference is None or bool(self._restart_due)
            if adrift or self._status.status is Status.PREDICTED or self._is_lost():
                estimate.slow_down(step.seconds)
        elif self._is_lost() and estimate.speed_sigma > UNKNOWN_M_S:
            gauged = self._heights is not None and self._heights.holds(frame.t_ns)
            estimate.slow_down(step.seconds / 4, gauged)  # bounds the drift of a pose that is lost
        estimate.predict(frame, samples, noise)
        self._test.begin(estimate, step.imu, step.seconds)
        if self._reference is not None:
            if noise is not None:
                self._reference.add_samples(estimate.samples, noise, step.seconds, len(samples) < 2)
            if frame.t_ns - self._reference.t_ns > _LONGEST_BLINDNESS_NS:
                self._restart_due = "no camera has seen for too long"

    def _fuse(self, step: FrameStep, estimate: Estimate) -> None:
        blind, posed = self._status.blind, self._status.posed
        # Silent cameras leave no frames that were blind, but the IMU's poses were published.
        correcting = blind or step.seconds * 1e9 > BETWEEN_IMAGES_NS
        for measurement in step.selection.fused:
            estimate.fuse(measurement, posed and (blind or estimate.inertial), correcting)
        self._hold_at_rest(step, estimate)
        self._fuse_heights(step)

    def _fuse_heights(self, step: FrameStep) -> None:
        if self._heights is not None and self._estimate is not None:
            settling = step.frame.t_ns <= self._settled_ns or not self._status.posed
            seen = self._is_held(step) or step.selection.undecided or settling
            readings = step.frame.readings
            self._heights.fuse(self._estimate, readings, seen, step.seconds, self._status.posed)
            self._test.scale.gauge(self._heights.scale_information)
            step.heights_set_aside = self._heights.set_aside

    def _hold_at_rest(self, step: FrameStep, estimate: Estimate) -> None:
        rest = step.imu and self._rest.measure(estimate, step.imu, step.seconds)
        if rest and not step.fixed:
            estimate.fuse(rest, self._status.posed, correcting=True)

    def _is_lost(self) -> bool:
        return bool(self._estimate and self._estimate.local_sigma_m > self._settings.lost_sigma_m)

    def _is_held(self, step: FrameStep) -> bool:
        fix_ns = self._fix_ns if step.frame.image("left").lit else self._out_of_step_fix_ns
        return step.fixed or 0 <= step.frame.t_ns - fix_ns < BETWEEN_IMAGES_NS

    def _commit(
        self, step: FrameStep, estimate: Estimate, last: ReferenceKeyframe
    ) -> Keyframe | None:
        """Keep what the frame showed, and make it a keyframe if one is due and it can be one."""
        frame = step.frame
        self._rig.commit(frame, step.results, estimate.T_odom_body, step.selection.credited_s)
        self._policy.observe(step)
        self._test.corroboration.reject(max(t.newly_rejected for t in self._rig.trackers.values()))
        for index in step.results:
            if not step.cameras[index].synchronised:
                self._out_of_step_fix_ns = (
                    frame.t_ns if index in step.selection.information else _NEVER
                )
        if self._rig.only_stereo_has_scale and not estimate.metric and self._rig.has_stereo(frame):
            self._restart_due = "stereo is back"
        if (
            frame.t_ns > self._settled_ns + _SETTLING_NS
            and estimate.inertial
            and not self._test.corroboration.begun
        ):
            self._restart_due = "too few landmarks have stood still"
        if step.fixed:
            self._unfound_s, self._fix_ns = 0.0, frame.t_ns
            due = self._policy.is_due(step, estimate, last, frame.t_ns <= self._settled_ns)
        else:
            due = not self._is_held(step) and not step.selection.undecided
        if self._restart_due or not due:
            return None
        found = self._rig.keyframe_features(
            estimate.T_odom_body,
            step.matches,
            self._ids + 1,
            estimate.inertial,
            self._test.imu_trust.proven,
        )
        if not found or not (step.fixed or self._may_go_on_unfixed(step, estimate)):
            return None
        return self._add_keyframe(step, estimate, estimate.covariance(), found)

    def _may_go_on_unfixed(self, step: FrameStep, estimate: Estimate) -> bool:
        """The cameras show a scene, but none of the landmarks."""
        self._unfound_s += step.seconds
        grace_s = _DAZZLED_S if estimate.inertial and is_dazzled(step.frame) else _GRACE_S
        if step.selection.refused or self._test.refuses:
            grace_s = _REFUSED_S
        if self._unfound_s < grace_s or (step.prior and step.prior.searching):
            return False
        if not estimate.inertial or self._is_lost():
            self._restart_due = "the landmarks are not found again"
        return not self._restart_due

    def _start(self, step: FrameStep) -> Keyframe | None:
        frame, last, noise = step.frame, self._estimate, step.imu.noise if step.imu else None
        if step.imu and not len(step.imu.samples) and last is None:
            return None
        motion, sigma_m, epoch = self._place_to_start(step)
        self._ids = max(self._ids, epoch * _IDS_PER_EPOCH)
        if last is not None and last.inertial and self._status.posed:
            self._hold_at_rest(step, last)
            if (keyframe := self._go_on(step, last, epoch)) is not None:
                return keyframe
        resting = step.imu is not None and step.imu.sway() < RESTING_RAD
        found, metric = self._rig.first_features(
            motion.T_odom_body, step.matches, self._ids + 1, step.seconds * resting
        )
        if not found:
            return None
        self._epoch, self._suspect = epoch, False
        self._test.scale.guessed()
        if self._resume is not None:
            self._status.posed, self._restart_reason = True, "the tracker was started anew"
        covariance = start_covariance(noise is not None and metric, sigma_m)
        self._estimate, self._resume = Estimate(frame, motion, covariance, noise, metric), None
        if last is not None:
            self._estimate.succeed(last)
        self._settled_ns = frame.t_ns + (int(self._status.posed) if noise is None else _SETTLING_NS)
        return self._add_keyframe(step, self._estimate, covariance, found)

    def _go_on(self, step: FrameStep, estimate: Estimate, epoch: int) -> Keyframe | None:
        """New landmarks for an inertial estimate, which keeps all else that it knows."""
        stereo = any(image.paired for image in self._rig.images.values())
        if not stereo and (self._suspect or self._is_lost()):
            return None  # one camera needs a velocity that it can rely on, for its scale
        self._rig.follow_shutters(estimate)
        if not self._rig.keyframe_features(estimate.T_odom_body, step.matches, self._ids + 1):
            return None
        if not estimate.restart(estimate.samples, self._suspect):
            self._settled_ns = step.frame.t_ns + _SETTLING_NS
        found = self._rig.keyframe_features(estimate.T_odom_body, step.matches, self._ids + 1)
        self._epoch, self._suspect = epoch, False
        return self._add_keyframe(step, estimate, estimate.covariance(), found) if found else None

    def _place_to_start(self, step: FrameStep) -> tuple[Motion, float, int]:
        """The state, the sigma that its position already has, and the epoch."""
        estimate, window = self._estimate, self._resume
        samples = step.imu.samples if step.imu else None
        if estimate is not None and self._status.posed:
            motion = estimate.motion._replace(T_odom_body=estimate.published_pose.copy())
            return motion, self._last.sigma_m, self._epoch + 1
        if estimate is not None and samples is not None and not len(samples):
            samples = estimate.samples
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
        keyframe = describe_keyframe(
            ids, step, estimate, covariance, last, found, self._rig.take_rejected()
        )
        heights: dict[str, Any] = {}
        if self._heights is not None:
            by_pair = any(features.image.paired for features in found)
            heights = self._heights.for_keyframe(estimate, not by_pair)
        keyframe = replace(keyframe, shutters=self._rig.shutters, twist=estimate.twist(), **heights)
        estimate.mark_keyframe(id_)
        self._reference = ReferenceKeyframe(id_, step.frame.t_ns, estimate.T_odom_body)
        self._unfound_s = 0.0
        return keyframe

    def _report(
        self, step: FrameStep, reference: ReferenceKeyframe | None, keyframe: Keyframe | None
    ) -> Tracked:
        frame, estimate, status = step.frame, self._estimate, self._status
        metric = estimate is not None and estimate.metric
        settled = frame.t_ns >= self._settled_ns and (metric or not self._imu)
        settled &= self._test.corroboration.begun or not self._imu
        measured = self._is_held(step) or (keyframe is not None and reference is None)
        now = Condition(bool(self._reference) and settled, measured, metric, self._is_lost())
        status.update(now, self._restart_reason, step.set_aside)
        self._last_ns, self._clock_offset_ns = frame.t_ns, frame.clock_offset_ns
        self._last, T_reference_body = _no_state(frame.t_ns), np.eye(4)
        if estimate is not None:
            doubt = self._test.unchecked_m_s(estimate), self._test.corroboration.distance_sigma
            self._last = estimate.state(status, self._epoch, step.seconds, doubt)
            if reference is not None:
                T_reference_body = inverse(reference.T_odom_body) @ estimate.T_odom_body
        with_map = self._map_changed and status.posed
        self._map_changed &= not with_map
        return Tracked(
            self._by_sensors_clock(self._last),
            keyframe,
            -1 if reference is None else reference.id,
            T_reference_body,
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
