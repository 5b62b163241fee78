"""The rclpy node that houses one stage's component, or with `single_process` all of them."""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger

from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.runtime import codec, topics
from lumivo_ros.nodes.runtime.health import Health
from lumivo_ros.nodes.runtime.names import ROOT, Names
from lumivo_ros.nodes.runtime.parameters import declare
from lumivo_ros.nodes.runtime.spinning import spin
from lumivo_ros.nodes.runtime.topics import Topic

Data = TypeVar("Data")

_REPEAT_S = 10.0  # between two warnings of one kind


def qos(topic: Topic) -> QoSProfile:
    """Reliable, so that any subscriber hears it; keep-last, so that none can hold it up."""
    durability = DurabilityPolicy.TRANSIENT_LOCAL if topic.latched else DurabilityPolicy.VOLATILE
    return QoSProfile(depth=topic.depth, durability=durability)


class ComponentNode(Node):
    """With `alone`, the components hand each other their objects, and no internal topic exists."""

    def __init__(
        self, name: str, alone: bool = False, namespace: str = ROOT, **arguments: Any
    ) -> None:
        super().__init__(name, namespace=namespace, **arguments)
        self.options, self.settings = declare(self)
        self.names = Names.of(self.get_namespace())
        self.stopping = threading.Event()
        self.alone, self._steady = alone, Clock(clock_type=ClockType.STEADY_TIME)
        self._listeners: dict[Topic, list[Callable]] = defaultdict(list)
        self._latched: dict[Topic, deque] = {}
        self._soon: deque[Callable[[], object]] = deque()
        self._bell = self.create_guard_condition(lambda: None)
        self._diagnostics = self.advertise(topics.DIAGNOSTICS)

    def sensor_topics(self, calibration: Rig | None) -> dict[str, str]:
        """Of the sensors in use, by role."""
        named = self.names.sensor_topics(self.settings.ros, calibration)
        return {role: named[role] for role in self.options.roles(calibration, self.settings)}

    def now_ns(self) -> int:
        return self.get_clock().now().nanoseconds

    def every(self, seconds: float, callback: Callable[[], object]) -> Any:
        """On the wall clock, so it goes on while a bag is paused."""
        return self.create_timer(seconds, callback, clock=self._steady)

    def soon(self, callback: Callable[[], object]) -> None:
        """Run it on the executor's thread. Any thread may ask."""
        self._soon.append(callback)
        self._bell.trigger()

    def stop(self) -> None:
        self.stopping.set()
        self._bell.trigger()

    def spin(self) -> None:
        """Until `stop`."""
        spin(self, self._bell, self._run_soon)

    def advertise(self, topic: Topic) -> Publisher:
        return self.create_publisher(topic.ros_type, topic.name, qos(topic))

    def subscribe(self, topic: Topic, callback: Callable[[Any], object]) -> None:
        self.create_subscription(topic.ros_type, topic.name, callback, qos(topic))

    def sender(self, topic: Topic) -> Callable[[Any], None]:
        """For an internal topic."""
        if self.alone:
            return partial(self._hand_over, topic)
        publisher = self.advertise(topic)

        def send(value: Any) -> None:
            if topic.latched or publisher.get_subscription_count():
                publisher.publish(codec.encode(value) if topic.type == topics.CODEC else value)

        return send

    def listen(self, topic: Topic, kind: type[Data], callback: Callable[[Data], object]) -> None:
        """To an internal topic."""
        if self.alone:
            self._listeners[topic].append(callback)
            for value in self._latched.get(topic, ()):
                self.soon(partial(callback, value))
        elif topic.type == topics.CODEC:
            self.subscribe(topic, lambda message: callback(codec.decode(kind, message)))
        else:
            self.subscribe(topic, callback)

    def offer(self, name: str, action: Callable[[], str]) -> None:
        """A Trigger service. A LumivoError becomes its refusal."""

        def serve(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            try:
                response.message, response.success = action(), True
            except LumivoError as error:
                response.message = str(error)
            return response

        self.create_service(Trigger, name, serve)

    def diagnose(self, reports: dict[str, Health]) -> None:
        message = DiagnosticArray()
        message.header.stamp = self.get_clock().now().to_msg()
        message.status = [
            DiagnosticStatus(
                level=bytes([health.level]),
                name=f"{self.get_namespace().strip('/')}: {name}",
                message=health.message,
                hardware_id=self.get_namespace(),
                values=[KeyValue(key=k, value=str(v)) for k, v in health.values.items()],
            )
            for name, health in reports.items()
        ]
        self._diagnostics.publish(message)

    def _hand_over(self, topic: Topic, value: object) -> None:
        if topic.latched:
            self._latched.setdefault(topic, deque(maxlen=topic.depth)).append(value)
        for callback in self._listeners[topic]:
            self.soon(partial(callback, value))

    def _run_soon(self) -> bool:
        for _ in range(len(self._soon)):  # what these add waits its turn, behind the sensors
            self._soon.popleft()()
        if self._soon:
            self._bell.trigger()
        return not self.stopping.is_set()


class RosLog(logging.Handler):
    """Passes the package's log on to a node's, without flooding it."""

    def __init__(self, node: Node) -> None:
        super().__init__(logging.INFO)
        self._logger = node.get_logger()
        self._told: dict[object, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text = "".join(c if c.isprintable() else " " for c in record.getMessage())
        kind, now = (record.msg, getattr(record, "about", None)), time.monotonic()
        if record.levelno < logging.WARNING:
            self._logger.info(text)
        elif now - self._told.get(kind, -_REPEAT_S) >= _REPEAT_S:
            self._told[kind] = now
            self._logger.warning(text)
