"""The subscriptions to the sensors: messages in order of time, with the cameras paired."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from sensor_msgs.msg import CompressedImage, Image, Imu

from lumivo_ros.nodes.inputs.pairing import make_pairer
from lumivo_ros.nodes.inputs.subscription import Input
from lumivo_ros.nodes.inputs.timeline import Timeline
from lumivo_ros.nodes.runtime.conversions import stamp_ns
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.sync.pairing import LeftWatch, Pair

_IMAGES, _SAMPLES = 6, 2000  # that DDS keeps while the node is busy
_PATIENCE = 3  # left images that may wait for a right one
_RIGHT_DEAD_S = 0.5  # after this they do not wait at all


def sensor_input(node: ComponentNode, role: str, topic: str, take: Callable[[Any], None]) -> Input:
    if role == "imu":
        return Input(node, topic, [Imu], _SAMPLES, take, prompt=True)
    return Input(node, topic, [Image, CompressedImage], _IMAGES, take)


class Sensors:
    """Calls `take("imu", Imu)`, `take("visible", Pair)` and `take("thermal", Pair)`, and `jumped`
    before the first message that follows a jump back in time."""

    def __init__(
        self,
        node: ComponentNode,
        topics: dict[str, str],
        take: Callable[[str, Any], None],
        jumped: Callable[[], None],
    ) -> None:
        self._take, self._jumped = take, jumped
        self._pairer = make_pairer(node.settings.sync.stereo_skew_ms, _PATIENCE)
        self._watch = LeftWatch()
        self._timelines: dict[str, Timeline] = {role: Timeline() for role in topics}
        self.inputs = {
            role: sensor_input(node, role, topic, partial(self._receive, role))
            for role, topic in topics.items()
        }
        self.tap: Callable[[str, Any], None] | None = None  # sees every message as it comes
        self._left_since = self._left_heard = 0.0

    @property
    def refused(self) -> int:
        """Messages whose stamps repeat or go back."""
        return sum(timeline.refused for timeline in self._timelines.values())

    def _receive(self, role: str, message: Any) -> None:
        if self.tap:
            self.tap(role, message)
        messages, jumped = self._timelines[role].push(stamp_ns(message), message)
        if jumped and role != "right":
            self._jumped()
        for message in messages:
            if role == "imu":
                self._take(role, message)
            elif role == "thermal":
                self._take(role, Pair(stamp_ns(message), message, None))
            else:
                for pair in self._pair(role, message, jumped and message is messages[0]):
                    self._take("visible", pair)

    def _pair(self, role: str, message: Any, jumped: bool) -> list[Pair]:
        if role == "right":
            pairs = self._pairer.push_right(stamp_ns(message), message)
            return pairs + [Pair(stamp_ns(message), None, message)] * self._watch.hear_right()
        self._watch.hear_left()
        pairs = self._pairer.push_left(stamp_ns(message), message)
        if jumped:
            pairs = [pair for pair in pairs if pair.left is message]
        return pairs + self._pairer.flush() if self._right_is_dead() else pairs

    def _right_is_dead(self) -> bool:
        """Silent while the left camera went on; after a pause of both it is not."""
        now = time.monotonic()
        if now - self._left_heard > _RIGHT_DEAD_S:
            self._left_since = now
        self._left_heard, right = now, self.inputs.get("right")
        return right is None or min(right.silent_s, now - self._left_since) > _RIGHT_DEAD_S
