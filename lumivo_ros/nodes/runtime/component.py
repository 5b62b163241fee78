"""What the wrappers round the stages have in common."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ClassVar

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.inputs.subscription import SILENCE_S, silence
from lumivo_ros.nodes.runtime import codec, topics
from lumivo_ros.nodes.runtime.health import OK, WARN, Health
from lumivo_ros.nodes.runtime.messages import StageNews
from lumivo_ros.nodes.runtime.node import ComponentNode

log = logging.getLogger(__name__)


class Component:
    """Made at once, begun when the kernels are compiled, and asked for a report each second."""

    name: ClassVar[str]
    needs_kernels: ClassVar[bool] = False

    def __init__(self, node: ComponentNode) -> None:
        self.node, self.settings = node, node.settings

    def begin(self) -> None:
        """Start to work."""

    def report(self) -> Health:
        return Health(OK, "running")

    def close(self) -> None:
        """The process is about to end."""


class CalibratedComponent(Component):
    """Builds its stage when sync sends the calibration, and again if that changes."""

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self.rig: Rig | None = None
        self._tell = node.sender(topics.STAGE)
        self._born = time.monotonic()

    def begin(self) -> None:
        self._tell(StageNews(self.name, False))
        self.node.listen(topics.RIG, Rig, self._take_rig)

    def build(self, rig: Rig) -> None:
        raise NotImplementedError

    def connect(self) -> None:
        """Subscribe; the stage exists by now."""

    def health(self) -> Health:
        raise NotImplementedError

    def report(self) -> Health:
        if self.rig is not None:
            return self.health()
        name, waited = self.node.resolve_topic_name(topics.RIG.name), time.monotonic() - self._born
        if waited > SILENCE_S and not self.node.alone and not self.node.count_publishers(name):
            log.warning("is sync running? %s", silence(self.node, name, [topics.CODEC], waited))
        return Health(WARN, "waiting for the calibration")

    def _take_rig(self, rig: Rig) -> None:
        if self.rig is not None and rig.T_vehicle_body is None:  # a respawned sync has yet to look
            rig = replace(rig, T_vehicle_body=self.rig.T_vehicle_body)
        known, self.rig = self.rig, rig
        if known is None or codec.encode(known) != codec.encode(rig):
            self.build(rig)
        if known is None:
            self.connect()
            self._tell(StageNews(self.name, True))


class BackgroundWorker:
    """A thread for a slow stage, so that in one process the tracker never waits for it."""

    def __init__(self, node: ComponentNode, backlog: int) -> None:
        self._node, self._backlog = node, backlog
        self._pool = ThreadPoolExecutor(1)
        self._jobs: list[Future] = []
        self.skipped = 0

    def submit(self, job: Callable[[], Any], then: Callable[[Any], object]) -> None:
        """`then` gets the result on the executor's thread, where an exception is raised too."""
        self._jobs = [future for future in self._jobs if not future.done()]
        if len(self._jobs) >= self._backlog:
            self.skipped += sum(future.cancel() for future in self._jobs)

        def deliver(future: Future) -> None:
            if not future.cancelled():
                self._node.soon(lambda: then(future.result()))

        self._jobs.append(self._pool.submit(job))
        self._jobs[-1].add_done_callback(deliver)

    def call(self, job: Callable[[], Any]) -> Any:
        """Wait for the result."""
        return self._pool.submit(job).result()
