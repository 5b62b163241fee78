"""The subscription to an IMU, which may send its rates and its accelerations on two topics."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import Imu

from lumivo_ros.nodes.inputs.subscription import Input, type_name
from lumivo_ros.nodes.runtime import cdr
from lumivo_ros.recordings.drivers.imu_halves import ImuJoiner, other_half

log = logging.getLogger(__name__)

_SAMPLES = 2000  # that DDS keeps while the node is busy


class JoinedSamples(NamedTuple):
    samples: np.ndarray  # IMU_SAMPLE
    frame: str  # the gyro's


class ImuInput(Input):
    """Hands on lists of raw messages, or JoinedSamples while there are only halves.

    Halves are taken if the topic is one of them, or if it has no publisher and they lie beside it.
    """

    def __init__(self, node: Node, topic: str, hand_on: Callable[[Any], None], advice: str) -> None:
        super().__init__(node, topic, [Imu], _SAMPLES, self._take_whole, prompt=True, advice=advice)
        self._pass_on, self._joiner, self._frame = hand_on, ImuJoiner(), ""
        self._halves: list[Input] = []
        self._is_half = False

    def collect(self) -> None:
        super().collect()
        for half in self._halves:
            half.collect()

    def follow(self) -> None:
        super().follow()
        if self._way is None:  # not open yet
            if self._offered_halves():
                self.count_as_heard(0)
        elif self._halves and self._published and not self._is_half:
            self._close_halves()
        elif not self._halves and (topics := self._offered_halves()):
            self._is_half = self.topic in topics.values()
            log.log(
                logging.WARNING if self._is_half else logging.INFO,
                "%s is half an IMU; it is joined with %s",
                *topics.values(),
            )
            for half, topic in topics.items():
                take = partial(self._take_half, half)
                self._halves.append(Input(self._node, topic, [Imu], _SAMPLES, take, prompt=True))
                self._halves[-1].open()

    def _offered_halves(self) -> dict[str, str]:
        beside = f"{self.topic.rpartition('/')[0]}/"
        if self._published:
            names = [self.topic, other] if (other := other_half(self.topic)) else []
        else:
            found = self._node.get_topic_names_and_types()
            names = [n for n, kinds in found if n.startswith(beside) and type_name(Imu) in kinds]
        names = [name for name in names if self._node.count_publishers(name)]
        pairs = [(name, other_half(name)) for name in names if "gyro" in name]
        halves = [{"gyro": a, "accel": b} for a, b in pairs if b is not None and b in names]
        return halves[0] if len(halves) == 1 else {}

    def _close_halves(self) -> None:
        while self._halves:
            self._halves.pop().close()

    def _take_whole(self, messages: list[bytes]) -> None:
        if not self._is_half:
            self._close_halves()
            self._pass_on(messages)

    def _take_half(self, half: str, messages: list[bytes]) -> None:
        if half == "gyro":
            self._frame = self._frame or cdr.frame_id(messages[0])
        if len(samples := self._joiner.push(half, cdr.imu_samples(messages))):
            if not self._is_half:
                self.count_as_heard(len(samples))
            self._pass_on(JoinedSamples(samples, self._frame))
