"""Subscribes to a driver's topic in the way that the driver publishes it."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from lumivo_ros.nodes.runtime.health import Rate
from lumivo_ros.nodes.runtime.spinning import set_resting, take
from lumivo_ros.settings.driver import advised

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

log = logging.getLogger(__name__)

SILENCE_S = 2.0
POLL_S = 0.2
_SLOW_POLL_S = 2.0  # while messages come


def type_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def silence(node: Node, topic: str, types: Sequence[str], seconds: float) -> str:
    seen = [
        name
        for name, found in node.get_topic_names_and_types()
        if name != topic and not name.startswith(f"{node.get_namespace()}/")
        if set(found) & set(types) and node.count_publishers(name)
    ]
    kinds = " or ".join(name.rpartition("/")[2] for name in types)
    cause = "its publisher sends nothing" if node.count_publishers(topic) else "it has no publisher"
    return (
        f"{topic} has been silent for {seconds:.0f} s: {cause};"
        f" other {kinds} topics: {', '.join(sorted(seen)) or 'none'}"
    )


class Input:
    """Call `poll` every POLL_S. Messages come after `open`.

    A reliable subscriber hears no best-effort publisher, and a best-effort one loses large
    images, so the subscription follows the publishers. With two `kinds` the second is the
    compressed form, on the topic itself or under /compressed.

    `prompt` is always best effort. A reliable stream stands still until a lost message is sent
    again, which can take a second: for an IMU that is far worse than the loss. It hands on lists
    of serialised messages, and can be left to `rest` until they are collected.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        kinds: Sequence[type],
        depth: int,
        hand_on: Callable[[Any], None],
        prompt: bool = False,
        advice: str = "",
    ) -> None:
        """`advice` is the driver's setting that turns the topic on."""
        self._node, self._kinds, self._depth, self._hand_on = node, kinds, depth, hand_on
        self.topic = node.resolve_topic_name(topic)
        self.rate, self._prompt, self._advice = Rate(), prompt, advice
        self._way: tuple[str, type, bool] | None = None  # topic, type, reliable
        self._subscription: Any = None
        self._published = self._resting = False
        self._heard = self._polled = time.monotonic()

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._heard

    def open(self) -> None:
        self._heard = time.monotonic()
        self._subscribe(self._offered() or (self.topic, self._kinds[0], not self._prompt))

    def close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        self._way = self._subscription = None

    def rest(self, resting: bool) -> None:
        self._resting = resting
        if self._subscription is not None:
            set_resting(self._subscription, resting)

    def collect(self) -> None:
        """Hand on all that has come to a prompt input, as one list."""
        if self._subscription and (messages := list(iter(partial(take, self._subscription), None))):
            self._heard = time.monotonic()
            self.rate.total += len(messages)
            self._hand_on(messages)

    def count_as_heard(self, messages: int) -> None:
        """Its data has come on another topic."""
        self._heard = time.monotonic()
        self.rate.total += messages

    def follow(self) -> None:
        """As `poll`, for a topic that may well be silent."""
        now = time.monotonic()
        if self.silent_s > POLL_S or now - self._polled > _SLOW_POLL_S:
            self._polled, offered = now, self._offered()
            self._published = offered is not None
            if self._way is not None and offered not in (None, self._way):
                self._subscribe(offered)

    def poll(self) -> None:
        self.follow()
        if self.silent_s > SILENCE_S and (self._way is not None or not self._published):
            log.warning("%s", self.silence(), extra={"about": self.topic})

    def silence(self) -> str:
        topic = self._way[0] if self._way else self.topic
        text = silence(self._node, topic, list(map(type_name, self._kinds)), self.silent_s)
        return advised(text, self._advice)

    def _offered(self) -> Any:
        places = [(self.topic, kind) for kind in self._kinds]
        places += [(f"{self.topic}/compressed", kind) for kind in self._kinds[1:]]
        for topic, kind in places:
            reliable = [
                publisher.qos_profile.reliability == ReliabilityPolicy.RELIABLE
                for publisher in self._node.get_publishers_info_by_topic(topic)
                if publisher.topic_type == type_name(kind)
            ]
            if reliable:
                return topic, kind, all(reliable) and not self._prompt
        return None

    def _subscribe(self, way: tuple[str, type, bool]) -> None:
        self.close()
        topic, kind, reliable = self._way = way
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        self._subscription = self._node.create_subscription(
            kind,
            topic,
            self._receive,
            QoSProfile(depth=self._depth, reliability=policy),
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            raw=self._prompt,
        )
        set_resting(self._subscription, self._resting)

    def _receive(self, message: Any) -> None:
        self._heard = time.monotonic()
        self.rate.tick()
        self._hand_on([message] if self._prompt else message)
