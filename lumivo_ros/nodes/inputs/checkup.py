"""Feeds sensor messages to the doctor: a second of them at the start, or longer on request."""

from functools import partial
from typing import Any

from lumivo_ros.config import Settings
from lumivo_ros.doctor import START_S, Evidence, check_start
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.inputs.images import Decoder
from lumivo_ros.nodes.inputs.sensors import sensor_message
from lumivo_ros.nodes.runtime.component import BackgroundWorker
from lumivo_ros.nodes.runtime.node import ComponentNode

_MOST_MESSAGES = 20_000  # bounds memory while the leading camera is silent


class Recorder:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.evidence = Evidence(settings.rig_in_use(rig), settings.sync, settings.driver)
        self._decode = Decoder()

    def take(self, role: str, message: Any) -> None:
        self.evidence.add(sensor_message(role, message, role, self._decode))


class StartCheck:
    """Warns of faults, and ends the node with an InputError for what cannot work."""

    def __init__(self, node: ComponentNode, rig: Rig) -> None:
        self._recorder: Recorder | None = Recorder(rig, node.settings)
        self._worker, self._count = BackgroundWorker(node, 1), 0
        self._passed = node.options.note_under_way

    def take(self, role: str, message: Any) -> None:
        if (recorder := self._recorder) is None:
            return
        recorder.take(role, message)
        self._count += 1
        if recorder.evidence.seconds >= START_S:
            self._recorder = None
            self._worker.submit(partial(check_start, recorder.evidence), lambda _: self._passed())
        elif self._count > _MOST_MESSAGES:
            self._recorder = None
            self._passed()
