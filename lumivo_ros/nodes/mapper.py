"""The mapper node: keyframes in; the correction for map -> odom, and the loops for rviz, out."""

import contextlib
import logging
import time
from collections import deque
from functools import partial
from pathlib import Path

from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper.results import MapUpdate
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.mapper.storage import MapError
from lumivo_ros.messages import Keyframe, WindowState
from lumivo_ros.nodes.outputs.loops import LoopsOutput
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import BackgroundWorker, CalibratedComponent
from lumivo_ros.nodes.runtime.health import OK, WARN, Durations, Health
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.vehicle.airframe import Mount

log = logging.getLogger(__name__)

_BACKLOG = 16


class MapperComponent(CalibratedComponent):
    name, needs_kernels = "mapper", True

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._send, self._worker = (
            node.sender(topics.LOOP_CORRECTION),
            BackgroundWorker(node, _BACKLOG),
        )
        self._loops, self._spent = LoopsOutput(node), Durations("keyframe")
        self._keyframes: deque[Keyframe] = deque(maxlen=_BACKLOG)
        self._windows: deque[WindowState] = deque(maxlen=_BACKLOG)
        self._update: MapUpdate | None = None
        checkpoint = node.options.checkpoint
        self._saved = Path(f"{checkpoint}.saved") if checkpoint else None

    def build(self, rig: Rig) -> None:
        settings = self.settings
        if self._saved and self._saved.exists():  # respawned: go on from what this flight saved
            own = settings.mapper.model_copy(update={"load": settings.mapper.save})
            settings = settings.model_copy(update={"mapper": own})
        self._stage = Mapper(rig, settings)
        self._mount = Mount(rig, self.settings.control.vehicle)

    def connect(self) -> None:
        self.node.listen(topics.KEYFRAME, Keyframe, partial(self._join, self._keyframes))
        self.node.listen(topics.WINDOW, WindowState, partial(self._join, self._windows))
        self.node.offer("save_map", self._save)

    def health(self) -> Health:
        if (update := self._update) is None:
            return Health(OK, "no keyframe yet")
        values = {"places": len(update.places), "loops": update.loop_count, **self._spent.read()}
        if update.located:
            return Health(OK, "located", values)
        return Health(WARN, "looking for a known place", values)

    def close(self) -> None:
        if self.settings.mapper.save and self._update is not None:
            try:
                log.info("%s", self._save())
            except LumivoError as error:
                log.warning("%s", error)
        if self._saved and self.node.stopping.is_set():
            self._saved.unlink(missing_ok=True)

    def _save(self) -> str:
        if self._update is None:  # an empty map must not replace an earlier one
            raise MapError("there is nothing to save yet")
        path = self._worker.call(self._stage.save)
        if self._saved:
            with contextlib.suppress(OSError):
                self._saved.touch()
        return f"saved the map to {path}"

    def _join(self, waiting: deque, message: Keyframe | WindowState) -> None:
        """A keyframe and the backend's answer to it come on two topics, in either order."""
        waiting.append(message)
        for window in self._windows:
            for keyframe in self._keyframes:
                if keyframe.id == window.keyframes["id"][-1]:
                    while self._keyframes.popleft() is not keyframe:
                        pass
                    while self._windows.popleft() is not window:
                        pass
                    job = partial(self._stage.process, keyframe, window)
                    self._worker.submit(job, partial(self._answer, time.monotonic()))
                    return

    def _answer(self, start: float, update: MapUpdate) -> None:
        self._update = update
        self._send(MapCorrection(update.T_map_odom, update.scale, update.located))
        self._loops.add(update, self._mount)
        self._spent.add_since(start)
