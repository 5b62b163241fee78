"""The tracker node: frames, priors and the window in; the estimate and keyframes out."""

import dataclasses
import logging
import math
import time
from collections import deque

from lumivo_ros.doctor.stage import Checkup
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.samples import ImuBuffer
from lumivo_ros.messages import MotionPrior, State, Status, Tracked, WindowState
from lumivo_ros.nodes.inputs.subscription import SILENCE_S
from lumivo_ros.nodes.outputs.odometry import OdometryOutput
from lumivo_ros.nodes.outputs.status import StatusOutput
from lumivo_ros.nodes.outputs.views import Views
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.checkpoint import Checkpoint, as_window
from lumivo_ros.nodes.runtime.component import BackgroundWorker, CalibratedComponent
from lumivo_ros.nodes.runtime.health import ERROR, WARN, Durations, Health, Rate, Throttle
from lumivo_ros.nodes.runtime.messages import Done, FrameMessage, ImuMessage, MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.pipeline.stages import camera_roles, estimator_stages, needs_frontend
from lumivo_ros.sync.timeline import LEAP_NS
from lumivo_ros.tracker.stage import Tracker
from lumivo_ros.tracker.status import aged
from lumivo_ros.vehicle.airframe import Mount

log = logging.getLogger(__name__)

_FRONTEND_DEAD_S = 0.25  # with no prior for so long, frames stop waiting for one
_EARLY_NS = 100_000_000  # of samples before the frame, for a camera whose clock is ahead
_CHECKPOINT_HZ = 10  # a killed tracker loses no more motion than its respawning will
_NEVER = -(1 << 62)
_STATUS_HZ = 10.0  # the least rate of states, so that silent cameras are noticed


class TrackerComponent(CalibratedComponent):
    name, needs_kernels = "tracker", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._odometry, self._views = OdometryOutput(node), Views(node)
        self._status = StatusOutput(node)
        self._send_keyframe, self._send_state, self._send_done = map(
            node.sender, (topics.KEYFRAME, topics.STATE, topics.DONE)
        )
        self._checkpoint = Checkpoint(node.options.checkpoint, WindowState)
        self._resume, self._saves = self._checkpoint.read(), Throttle(_CHECKPOINT_HZ)
        self._window: WindowState | None = None
        self._waiting: deque[FrameMessage] = deque()
        self._priors: deque[MotionPrior] = deque(maxlen=topics.PRIOR.depth)
        self._priorless_since: float | None = None
        self._last: Tracked | None = None
        self._heard = self._stated = time.monotonic()  # the last frame, and the last state
        self._frames, self._spent = Rate(), Durations("frame")
        self._states_heard, self._wanted_hz = False, math.inf

    def build(self, rig: Rig) -> None:
        self._stage = Tracker(rig, self.settings)
        self._checkup = Checkup(rig, self.settings, BackgroundWorker(self.node, 1).submit)
        self._mount = Mount(rig, self.settings.control.vehicle)
        self._odometry.mount(self._mount)
        self._imu = ImuBuffer()
        self._has_frontend = "frontend" in estimator_stages(self.settings, camera_roles(rig))
        self._last, self._published_ns = None, _NEVER  # these times are on sync's time line
        self._frame_ns, self._clock_offset_ns = _NEVER, 0
        if self._resume is not None:
            self._stage.adopt(self._resume)

    def connect(self) -> None:
        self.node.listen(topics.WINDOW, WindowState, self._adopt)
        self.node.listen(topics.IMU, ImuMessage, self._take_imu)
        self.node.listen(topics.PRIOR, MotionPrior, self._take_prior)
        self.node.listen(topics.FRAME, FrameMessage, self._take_frame)
        self.node.listen(topics.LOOP_CORRECTION, MapCorrection, self._odometry.correct)
        self.node.offer("reset", self._reset)
        self.node.every(_FRONTEND_DEAD_S / 2, self._watch)

    def health(self) -> Health:
        if self._last is None:
            return Health(WARN, "no frame yet")
        state = self._last.state
        values = {
            "frames_hz": self._frames.read(),
            "odometry_hz": self._odometry.rate.read(),
            "landmarks": len(self._last.pixels),
            "sigma_m": round(state.sigma_m, 4),
            "motion_sigma_m": round(state.motion_sigma_m, 4),
            "reason": self._status.reason,
            "resets": state.resets,
            **self._spent.read(),
        }
        if time.monotonic() - self._heard > SILENCE_S:
            return Health(ERROR, "no frames", values)
        if self._last.left_blind and self._status.status is Status.TRACKING:
            return Health(WARN, "tracking; the left camera is blind", values)
        return dataclasses.replace(self._status.health(), values=values)

    def close(self) -> None:
        self._odometry.close()
        if self.node.stopping.is_set():
            self._checkpoint.remove()

    def _reset(self) -> str:
        self._stage.reset()
        return "starting again from the last pose"

    def _adopt(self, window: WindowState) -> None:
        if self._resume is None or window.epoch > self._resume.epoch or self._has_pose():
            self._window = window
            self._stage.adopt(window)

    def _has_pose(self) -> bool:
        return self._last is not None and self._last.state.status is not Status.STARTING

    def _take_prior(self, prior: MotionPrior) -> None:
        self._priors.append(prior)
        self._priorless_since = None
        self._work()

    def _take_frame(self, message: FrameMessage) -> None:
        self._heard = time.monotonic()
        self._waiting.append(message)
        self._work()

    def _watch(self) -> None:
        """With no data there is no time in the data either, so the wall clock has to say it."""
        self._work()
        if self._has_pose() and time.monotonic() - self._stated > SILENCE_S:
            self._status.update(Status.LOST, "no sensor's data arrives")

    def _work(self) -> None:
        """Track the frames whose priors have come, or will not come."""
        while self._waiting:
            stamps = [message.frame.t_ns for message in self._waiting]
            prior = next((prior for prior in self._priors if prior.t_ns == stamps[0]), None)
            passed = any(prior.t_ns in stamps for prior in self._priors)
            expected = self._has_frontend and needs_frontend(self.settings, self._waiting[0].frame)
            if expected and not passed:
                self._priorless_since = self._priorless_since or time.monotonic()
                if time.monotonic() - self._priorless_since < _FRONTEND_DEAD_S:
                    return
                log.warning("the frontend is silent; tracking without its prior")
            self._track(self._waiting.popleft(), prior)

    def _track(self, message: FrameMessage, prior: MotionPrior | None) -> None:
        frame, start = message.frame, time.monotonic()
        if frame.t_ns <= self._frame_ns:  # a respawned sync has begun a new time line
            self._published_ns = _NEVER
        self._frame_ns, self._clock_offset_ns = frame.t_ns, frame.clock_offset_ns
        self._last = tracked = self._checkup.process(frame, self._stage.process(frame, prior))
        self._odometry.publish_frame(tracked.state, message.image_t_ns)
        self._count_listeners()
        status = tracked.state.status
        self._send_done(Done(frame.t_ns, frame.clock_offset_ns, status, self._wanted_hz))
        if tracked.keyframe is not None:
            self._send_keyframe(tracked.keyframe)
        self._imu.forget_before(frame.t_ns - _EARLY_NS)
        if self._has_pose():
            self._follow_status(aged(tracked.state, self._published_ns - frame.t_ns))
            self._publish(tracked.state, frame.clock_offset_ns)
            if self._saves.due(frame.t_ns):
                self._resume = as_window(tracked.state, self._window)
                self._checkpoint.write(self._resume)
        else:
            self._follow_status(tracked.state)
        self._frames.tick()
        self._spent.add_since(start)
        self._views.add(frame, tracked, self._mount, message.image_t_ns)

    def _count_listeners(self) -> None:
        self._states_heard = self._send_state.listeners() > 0
        outputs_hz = max(self._odometry.wanted_hz, _STATUS_HZ)
        self._wanted_hz = math.inf if self._states_heard else outputs_hz

    def _take_imu(self, message: ImuMessage) -> None:
        t_ns = message.samples["t_ns"].item(-1)
        if t_ns < self._imu.newest_ns - LEAP_NS:  # a respawned sync has begun a new time line
            self._imu = ImuBuffer()
        self._imu.extend(message.samples)
        if self._last is None or not self._frame_ns < t_ns == self._imu.newest_ns:
            return
        if (state := self._stage.extrapolate(self._imu.held())) is None:
            return
        state = self._checkup.explain(state)
        # The IMU shows a step of the clock before any frame does.
        if step_ns := message.clock_offset_ns - self._clock_offset_ns:
            state = dataclasses.replace(state, t_ns=state.t_ns + step_ns)
        self._follow_status(state)
        self._publish(state, message.clock_offset_ns)

    def _follow_status(self, state: State) -> None:
        self._stated = time.monotonic()
        self._status.update(state.status, state.reason)

    def _publish(self, state: State, clock_offset_ns: int) -> None:
        """The controller and the links read the status, and so get a lost state too."""
        if state.t_ns - clock_offset_ns > self._published_ns:
            self._published_ns = state.t_ns - clock_offset_ns
            if self._states_heard:
                self._send_state(state)
            self._odometry.publish(state)
