"""The frontend node: frames in, motion priors out."""

import time

from lumivo_ros.frontend.stage import Frontend
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import CalibratedComponent
from lumivo_ros.nodes.runtime.health import OK, Durations, Health, Rate
from lumivo_ros.nodes.runtime.messages import FrameMessage
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.pipeline.stages import camera_roles, estimator_stages


class FrontendComponent(CalibratedComponent):
    name, needs_kernels = "frontend", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._send = node.sender(topics.PRIOR)
        self._rate, self._spent, self._matches = Rate(), Durations("frame"), 0

    def build(self, rig: Rig) -> None:
        runs = self.name in estimator_stages(self.settings, camera_roles(rig))
        self._stage = Frontend(rig, self.settings) if runs else None
        self._last_ns: int | None = None

    def connect(self) -> None:
        self.node.listen(topics.FRAME_TO_MATCH, FrameMessage, self._process)

    def health(self) -> Health:
        values = {"frames_hz": self._rate.read(), "matches": self._matches, **self._spent.read()}
        return Health(OK, "running", values)

    def _process(self, message: FrameMessage) -> None:
        frame, start = message.frame, time.monotonic()
        if self.rig and self._last_ns is not None and frame.t_ns <= self._last_ns:
            self.build(self.rig)
        if self._stage is None:
            return
        self._last_ns, prior = frame.t_ns, self._stage.process(frame)
        self._send(prior)
        self._matches = len(prior.features)
        self._rate.tick()
        self._spent.add_since(start)
