"""The sync node: sensor topics in, frames out."""

import logging
import math
import time
from functools import partial
from typing import Any

import numpy as np
from std_msgs.msg import Bool

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import WindowState
from lumivo_ros.nodes.inputs.calibrating import Calibrator
from lumivo_ros.nodes.inputs.checkup import StartCheck
from lumivo_ros.nodes.inputs.gate import Gate
from lumivo_ros.nodes.inputs.images import Decoder
from lumivo_ros.nodes.inputs.mounting import MountingWatch
from lumivo_ros.nodes.inputs.range_finder import RangeLocator
from lumivo_ros.nodes.inputs.sensors import SensorInputs, sensor_frame, sensor_message
from lumivo_ros.nodes.inputs.subscription import POLL_S, SILENCE_S
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import Component
from lumivo_ros.nodes.runtime.health import ERROR, OK, WARN, Durations, Health, Rate
from lumivo_ros.nodes.runtime.messages import Done, FrameMessage, ImuMessage, StageNews
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.spinning import retime
from lumivo_ros.pipeline.stages import estimator_stages, needs_frontend
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.sync.images import RawImage
from lumivo_ros.sync.stage import Sync

log = logging.getLogger(__name__)

_ABSENT, _COMPILED, _BUILT = -1, 0, 1  # how far a stage has started
_SLOW = 0.8  # of the expected rate
_MISFITS = 10  # so many images of another size, and never one that fits, are a wrong calibration


class SyncComponent(Component):
    name, needs_kernels = "sync", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._rig = node.options.calibration(self.settings)
        self._topics = node.sensor_topics(self._rig)
        roles = list(self._topics)
        self._inputs = SensorInputs(node, self._topics, self._rig, self._take)
        self._gate = Gate(self.settings.ros.frames_in_flight, self.settings.sync.imu_wait_ms / 1e3)
        self._decode, self._depths = Decoder(), {r: EightBits() for r in roles if r != "thermal"}
        self._stage: Sync | None = None
        self._calibrator: Calibrator | None = None
        finder = self._rig.range if self._rig else None
        unplaced = "range" in roles and (finder is None or finder.T_body_sensor is None)
        self._locator = RangeLocator(node) if unplaced and not node.options.bag else None
        self._window: WindowState | None = None
        self._stages = dict.fromkeys(estimator_stages(self.settings, roles), _ABSENT)
        # A driver may send camera_info only with its images, and those only to a subscriber.
        self._needed = _COMPILED if self._rig is None or self._locator else _BUILT
        self._listening, self._all_built, self._waited_s = False, False, 0
        self._start_check: StartCheck | None = None
        self._clock_offset_ns = 0  # the tracker's last, which outlives this process
        self._misfits: dict[str, float] = dict.fromkeys(roles, 0)
        self._frames, self._latency, self._dropped = Rate(), Durations("latency"), 0
        self._mounting = MountingWatch(node, node.sender(topics.RIG))
        self._send_imu, self._send_to_match = map(node.sender, (topics.IMU, topics.FRAME_TO_MATCH))
        self._send_frame, self._ready = node.sender(topics.FRAME), node.advertise(topics.READY)
        self._ready.publish(Bool(data=False))
        node.listen(topics.STAGE, StageNews, self._hear_stage)
        node.listen(topics.DONE, Done, self._hear_done)
        node.listen(topics.WINDOW, WindowState, self._adopt)
        node.every(POLL_S, self._poll)
        self._imu, self._imu_hz = self._inputs.get("imu"), math.inf
        self._batches = node.every(POLL_S, self._collect_imu)
        self._batches.cancel()

    def begin(self) -> None:
        if self._rig is None:
            self._calibrator = Calibrator(self.node, self._topics)
        if self._rig is None or self._locator:
            self._hear_stage(StageNews(self.name, False))
        else:
            self._build(self._rig)

    def report(self) -> Health:
        rates = {f"{role}_hz": source.rate.read() for role, source in self._inputs.items()}
        dropped, self._dropped = self._gate.dropped - self._dropped, self._gate.dropped
        values = {
            **rates,
            **{f"{role}_count": source.rate.total for role, source in self._inputs.items()},
            "frames_hz": self._frames.read(),
            "frames": self._frames.total,
            "dropped_frames": self._dropped,
            "refused_stamps": self._stage.refused if self._stage else 0,
            "time_offset_ms": self._stage.time_offset_ns / 1e6 if self._stage else 0.0,
            **self._latency.read(),
        }
        silent = [s.topic for s in self._inputs.values() if s.silent_s > SILENCE_S]
        ros = self.node.settings.ros
        expected = {"left_hz": ros.camera_hz, "imu_hz": ros.imu_hz}
        slow = [key for key, hz in expected.items() if rates.get(key, hz) < _SLOW * hz]
        if not self._listening:
            waiting = ", ".join(self._behind(self._needed))
            self._waited_s += self._stages[self.name] >= _COMPILED
            if self._waited_s > SILENCE_S + 1:
                log.warning("these stages are not running or still compile: %s", waiting)
            return Health(WARN, f"waiting for: {waiting}", values)
        if silent:
            return Health(ERROR, f"silent: {', '.join(silent)}", values)
        if self._stage is None:
            return Health(WARN, "waiting for camera_info and transforms", values)
        if dropped or slow:
            return Health(WARN, "dropping frames" if dropped else f"{slow[0]} is low", values)
        return Health(OK, "receiving", values)

    def _behind(self, level: int) -> list[str]:
        return [name for name, reached in self._stages.items() if reached < level]

    def _build(self, rig: Rig) -> None:
        self._rig = rig = self.settings.rig_in_use(rig)
        self._stage = Sync(rig, self.settings.sync, self._pass_imu, prompt=True)
        self._stage.resume(self._clock_offset_ns)
        if self._window is not None:
            self._stage.adopt(self._window)
        # A window this early means a respawn in flight, which must not end in a refusal.
        self._first_start = self._window is None
        if self._first_start:
            self._start_check = StartCheck(self.node, rig)
        self._mounting.send(rig)
        self._hear_stage(StageNews(self.name, True))

    def _hear_stage(self, news: StageNews) -> None:
        if news.name in self._stages:
            self._stages[news.name] = max(
                self._stages[news.name], _BUILT if news.calibrated else _COMPILED
            )
        self._all_built = not self._behind(_BUILT)
        if news.name == "tracker":
            self._gate.forget_flying()
        if not self._listening and not self._behind(self._needed):
            self._listening = True
            for source in self._inputs.values():
                source.open()
            self._ready.publish(Bool(data=True))
            log.info("ready; listening to %s", ", ".join(self._topics.values()))

    def _poll(self) -> None:
        for source in self._inputs.values():
            source.poll()
        if self._calibrator and (rig := self._calibrator.poll()):
            self._calibrator, self._rig = None, rig
            log.info("took the calibration from camera_info and TF")
            if self._locator is None:
                self._build(rig)
        if self._locator and self._rig and (rig := self._locator.poll(self._rig)):
            self._locator = None
            self._build(rig)
        self._mounting.poll()
        self._release()

    def _adopt(self, window: WindowState) -> None:
        self._window = window
        if self._stage is not None:
            self._stage.adopt(window)

    def _take(self, role: str, ros_message: Any) -> None:
        if role != "imu":
            self._collect_imu()
        if self._start_check:
            self._start_check.take(role, ros_message)
        if self._mounting.wants(role):
            self._mounting.hear(role, sensor_frame(role, ros_message))
        if self._calibrator:
            self._calibrator.hear(role, ros_message)
        if self._locator:
            self._locator.hear(role, sensor_frame(role, ros_message))
        if self._stage is None or not self._all_built:
            return
        message = sensor_message(role, ros_message, self._topics[role], partial(self._pixels, role))
        if isinstance(message, RawImage):
            self._gate.hear_image(message.t_ns + self._to_imu_ns(role), time.monotonic())
        elif role == "imu":
            self._gate.hear_imu(time.monotonic())
        self._stage.push(message)
        self._release()

    def _collect_imu(self) -> None:
        if self._imu and self._imu_hz < math.inf:
            self._imu.collect()

    def _batch_imu(self, hz: float) -> None:
        """Unless the tracker wants each sample at once, none wakes this process."""
        if hz == self._imu_hz or self._imu is None:
            return
        self._imu_hz = hz
        if hz < math.inf:
            retime(self._batches, hz)
            self._batches.reset()
        else:
            self._batches.cancel()
            self._imu.rest(False)

    def _pass_imu(self, samples: np.ndarray, clock_offset_ns: int) -> None:
        self._send_imu(ImuMessage(samples, clock_offset_ns))

    def _hear_done(self, done: Done) -> None:
        self._clock_offset_ns = done.clock_offset_ns
        if self._stage is not None:
            self._stage.resume(done.clock_offset_ns)
        if (arrived_s := self._gate.done(done.t_ns)) is not None:
            self._latency.add_since(arrived_s)
        self._batch_imu(done.imu_hz)
        self._release()

    def _release(self) -> None:
        if (stage := self._stage) is None:
            return
        for frame in self._gate.release(stage, time.monotonic()) if stage.has_images else ():
            makers = (i.role for i in frame.images if i.present or i.lit or i.frozen)
            shift_ns = self._to_imu_ns(next(makers, "imu"))
            message = FrameMessage(frame, frame.t_ns + frame.clock_offset_ns - shift_ns)
            if needs_frontend(self.settings, frame):
                self._send_to_match(message)
            self._send_frame(message)
            self._frames.tick()
        if self._imu and self._imu_hz < math.inf:  # but a frame must not wait for the next batch
            self._imu.rest(not stage.has_images)

    def _to_imu_ns(self, role: str) -> int:
        assert self._rig is not None
        return self._rig.shifts_ns().get(role, 0)

    def _pixels(self, role: str, message: Any) -> np.ndarray:
        assert self._rig is not None
        topic, camera = self._topics[role], self._rig.cameras()[role]
        try:
            image = self._decode(message)
        except InputError as error:
            raise InputError(f"{topic}: {error}") from None
        if image.shape == (camera.height, camera.width):
            self._misfits[role] = -np.inf
            return self._depths[role](image) if role in self._depths else image
        sizes = (*image.shape[::-1], camera.width, camera.height)
        text = "{}: the images are {}x{}, but the calibration is for {}x{}".format(topic, *sizes)
        self._misfits[role] += 1
        if self._misfits[role] >= _MISFITS and self._first_start:
            raise CalibrationError(text)
        raise InputError(text)
