"""The backend node: keyframes in, the window's latched state out."""

import time
from functools import partial

from lumivo_ros.backend.stage import Backend
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import Keyframe, WindowState
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import BackgroundWorker, CalibratedComponent
from lumivo_ros.nodes.runtime.health import OK, WARN, Durations, Health, Rate
from lumivo_ros.nodes.runtime.node import ComponentNode

_BACKLOG = 6  # keyframes; past that they are skipped, and a new window starts


class BackendComponent(CalibratedComponent):
    name, needs_kernels = "backend", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._send, self._worker = node.sender(topics.WINDOW), BackgroundWorker(node, _BACKLOG)
        self._rate, self._spent, self._healthy = Rate(), Durations("keyframe"), True

    def build(self, rig: Rig) -> None:
        self._stage = Backend(rig, self.settings)

    def connect(self) -> None:
        self.node.listen(topics.KEYFRAME, Keyframe, self._take)

    def health(self) -> Health:
        values = {"keyframes_hz": self._rate.read(), "skipped_keyframes": self._worker.skipped}
        level, text = (OK, "running") if self._healthy else (WARN, "the sensors contradict")
        return Health(level, text, {**values, **self._spent.read()})

    def _take(self, keyframe: Keyframe) -> None:
        job = partial(self._stage.process, keyframe)
        self._worker.submit(job, partial(self._answer, time.monotonic()))

    def _answer(self, start: float, window: WindowState) -> None:
        self._send(window)
        self._healthy = window.healthy
        self._rate.tick()
        self._spent.add_since(start)
