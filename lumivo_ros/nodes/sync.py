"""The sync node: sensor topics in, frames out."""

import logging
import re
import time
from collections import deque
from typing import Any

import numpy as np
from std_msgs.msg import Bool

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import Frame, WindowState
from lumivo_ros.nodes.inputs.calibrating import Calibrator
from lumivo_ros.nodes.inputs.checkup import StartCheck
from lumivo_ros.nodes.inputs.gate import Arrival, Gate
from lumivo_ros.nodes.inputs.images import Decoder
from lumivo_ros.nodes.inputs.sensors import Sensors
from lumivo_ros.nodes.inputs.subscription import POLL_S, SILENCE_S
from lumivo_ros.nodes.launch.graph import estimator_stages
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import Component
from lumivo_ros.nodes.runtime.conversions import imu_row, imu_samples
from lumivo_ros.nodes.runtime.health import ERROR, OK, WARN, Durations, Health, Rate
from lumivo_ros.nodes.runtime.messages import Done, FrameMessage, StageNews
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.recordings.recording import plausible_exposure_s
from lumivo_ros.sync.stage import Sync

log = logging.getLogger(__name__)

_ABSENT, _COMPILED, _BUILT = -1, 0, 1  # how far a stage has started
_SLOW = 0.8  # of the expected rate
_REMEMBERED = 16  # arrivals, for the latency of the frames that they become
_MISFITS = 10  # so many images of another size, and never one that fits, are a wrong calibration


class SyncComponent(Component):
    name, needs_kernels = "sync", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._rig = node.options.calibration()
        self._topics = node.sensor_topics(self._rig)
        roles = list(self._topics)
        self._sensors = Sensors(node, self._topics, self._take, self._start_again)
        self._gate = Gate(self.settings.ros.frames_in_flight, self.settings.sync.imu_wait_ms / 1e3)
        self._decode, self._depths = Decoder(), {"left": EightBits(), "right": EightBits()}
        self._stage: Sync | None = None
        self._calibrator: Calibrator | None = None
        self._window: WindowState | None = None
        self._stages = dict.fromkeys(estimator_stages(self.settings, roles), _ABSENT)
        # A driver may send camera_info only with its images, and those only to a subscriber.
        self._needed = _COMPILED if self._rig is None else _BUILT
        self._listening, self._waited_s = False, 0
        self._pushed: deque[Arrival] = deque(maxlen=_REMEMBERED)
        self._misfits: dict[str, float] = dict.fromkeys(roles, 0)
        self._frames, self._latency, self._dropped = Rate(), Durations("latency"), 0
        self._send_rig, self._send_imu = node.sender(topics.RIG), node.sender(topics.IMU)
        self._send_frame, self._ready = node.sender(topics.FRAME), node.advertise(topics.READY)
        self._ready.publish(Bool(data=False))
        node.listen(topics.STAGE, StageNews, self._hear_stage)
        node.listen(topics.DONE, Done, self._hear_done)
        node.listen(topics.WINDOW, WindowState, self._adopt)
        node.every(POLL_S, self._poll)

    def begin(self) -> None:
        if self._rig is None:
            self._calibrator = Calibrator(self.node, self._topics)
            self._hear_stage(StageNews(self.name, False))
        else:
            self._build(self._rig)

    def report(self) -> Health:
        rates = {f"{role}_hz": source.rate.read() for role, source in self._sensors.inputs.items()}
        dropped, self._dropped = self._gate.dropped - self._dropped, self._gate.dropped
        values = {
            **rates,
            **{f"{role}_count": source.rate.total for role, source in self._sensors.inputs.items()},
            "frames_hz": self._frames.read(),
            "frames": self._frames.total,
            "dropped_frames": self._dropped,
            "refused_stamps": self._sensors.refused,
            **self._latency.read(),
        }
        silent = [s.topic for s in self._sensors.inputs.values() if s.silent_s > SILENCE_S]
        expected = {"left_hz": self.settings.ros.camera_hz, "imu_hz": self.settings.ros.imu_hz}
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
        self._rig = rig
        self._renew(rig)
        # A window this early means a respawn in flight, which must not end in a refusal.
        self._first_start = self._window is None
        if self._first_start:
            self._sensors.tap = StartCheck(self.node, rig).take
        self._send_rig(rig)
        self._hear_stage(StageNews(self.name, True))

    def _hear_stage(self, news: StageNews) -> None:
        if news.name in self._stages:
            self._stages[news.name] = max(
                self._stages[news.name], _BUILT if news.calibrated else _COMPILED
            )
        if news.name == "tracker":
            self._gate.forget_flying()
        if not self._listening and not self._behind(self._needed):
            self._listening = True
            for source in self._sensors.inputs.values():
                source.open()
            self._ready.publish(Bool(data=True))
            log.info("ready; listening to %s", ", ".join(self._topics.values()))

    def _poll(self) -> None:
        for source in self._sensors.inputs.values():
            source.poll()
        if self._calibrator and (rig := self._calibrator.poll()):
            self._calibrator = None
            log.info("took the calibration from camera_info and TF")
            self._build(rig)
        self._release()

    def _start_again(self) -> None:
        log.warning("time has jumped back; tracking starts again from the last pose")
        if self._rig is not None:
            self._renew(self._rig)

    def _renew(self, rig: Rig) -> None:
        self._stage = Sync(rig, self.settings.sync)
        self._gate.clear()
        if self._window is not None:
            self._stage.adopt(self._window)

    def _adopt(self, window: WindowState) -> None:
        self._window = window
        if self._stage is not None:
            self._stage.adopt(window)

    def _take(self, kind: str, content: Any) -> None:
        if kind == "imu" and self._calibrator:
            self._calibrator.imu_frame = content.header.frame_id
        if self._stage is None or self._rig is None or self._behind(_BUILT):
            return
        if kind == "imu":
            self._send_imu(content)
            row = imu_row(content)
            self._gate.hear_imu(row[0], time.monotonic())
            self._ship(self._stage.push_imu(imu_samples([row])))
        else:
            rig = self._rig
            offset_ns = rig.thermal_to_imu_ns if kind == "thermal" else rig.camera_to_imu_ns
            self._gate.add(Arrival(kind, content.t_ns + offset_ns, time.monotonic(), content))
        self._release()

    def _hear_done(self, done: Done) -> None:
        if (arrived_s := self._gate.done(done.t_ns)) is not None:
            self._latency.add_since(arrived_s)
        self._release()

    def _release(self) -> None:
        while self._stage and (arrival := self._gate.take(time.monotonic())):
            try:
                self._ship(self._push(self._stage, arrival))
            except InputError as error:
                log.warning("an image is left out: %s", error)

    def _push(self, stage: Sync, arrival: Arrival) -> list[Frame]:
        pair = arrival.content
        self._pushed.append(arrival)
        if arrival.kind == "thermal":
            image = self._image("thermal", pair.left)
            return [] if image is None else stage.push_thermal(pair.t_ns, image)
        left, right = self._image("left", pair.left), self._image("right", pair.right)
        if left is None:  # black keeps the frame, for the right camera or the IMU to carry
            assert self._rig and self._rig.left
            camera = self._rig.left
            left = np.zeros((camera.height, camera.width), np.uint8)
        return stage.push_images(pair.t_ns, left, right, _exposure_s(pair.lead))

    def _image(self, role: str, message: Any) -> np.ndarray | None:
        if message is None:
            return None
        topic, camera = self._topics[role], getattr(self._rig, role)
        try:
            image = self._decode(message)
        except InputError as error:
            log.warning("%s: %s", topic, error, extra={"about": topic})
            return None
        if image.shape == (camera.height, camera.width):
            self._misfits[role] = -np.inf
            return self._depths[role](image) if role in self._depths else image
        sizes = (*image.shape[::-1], camera.width, camera.height)
        text = "{}: the images are {}x{}, but the calibration is for {}x{}".format(topic, *sizes)
        self._misfits[role] += 1
        if self._misfits[role] >= _MISFITS and self._first_start:
            raise CalibrationError(text)
        log.warning("%s", text, extra={"about": topic})
        return None

    def _ship(self, frames: list[Frame]) -> None:
        for frame in frames:
            now = time.monotonic()
            arrival = next((a for a in reversed(self._pushed) if a.t_ns == frame.t_ns), None)
            self._send_frame(FrameMessage(frame, arrival.content.t_ns if arrival else frame.t_ns))
            self._gate.sent(frame.t_ns, arrival.arrived_s if arrival else now, now)
            self._frames.tick()


def _exposure_s(message: Any) -> float:
    """UMA-VI writes it in ns in place of the frame's name."""
    text = message.header.frame_id
    return plausible_exposure_s(int(text)) if re.fullmatch(r"[0-9]{1,12}", text) else 0.0
