"""The rclpy node that houses one stage's component, or with `single_process` all of them."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidHandle
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger

from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.runtime import codec, topics
from lumivo_ros.nodes.runtime.health import Health
from lumivo_ros.nodes.runtime.names import ROOT, Names, info_topic
from lumivo_ros.nodes.runtime.parameters import ParameterNode
from lumivo_ros.nodes.runtime.spinning import spin
from lumivo_ros.nodes.runtime.topics import Topic

Data = TypeVar("Data")


def qos(topic: Topic) -> QoSProfile:
    """Reliable, so that any subscriber hears it; keep-last, so that none can hold it up."""
    durability = DurabilityPolicy.TRANSIENT_LOCAL if topic.latched else DurabilityPolicy.VOLATILE
    reliability = ReliabilityPolicy.RELIABLE if topic.reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(depth=topic.depth, durability=durability, reliability=reliability)


@dataclass(frozen=True)
class Sender:
    """Of an internal topic. Call it with the value."""

    send: Callable[[Any], None]
    listeners: Callable[[], int]

    def __call__(self, value: Any) -> None:
        self.send(value)


class ComponentNode(ParameterNode):
    """With `alone`, the components hand each other their objects, and no internal topic exists."""

    def __init__(
        self, name: str, alone: bool = False, namespace: str = ROOT, **arguments: Any
    ) -> None:
        super().__init__(name, namespace=namespace, **arguments)
        self.names = Names.of(self.get_namespace(), self.settings.ros.frame_prefix)
        self.stopping = threading.Event()
        self.alone, self._steady = alone, Clock(clock_type=ClockType.STEADY_TIME)
        self._listeners: dict[Topic, list[Callable]] = defaultdict(list)
        self._latched: dict[Topic, deque] = {}
        self._soon: deque[Callable[[], object]] = deque()
        self._spinner: int | None = None  # the thread
        self._bell = self.create_guard_condition(lambda: None)
        self._diagnostics = self.advertise(topics.DIAGNOSTICS)

    def sensor_topics(self, calibration: Rig | None) -> dict[str, str]:
        """Of the sensors in use, by role."""
        roles = self.options.roles(calibration, self.settings)
        return {role: self.sensor_topic(role, calibration) for role in roles}

    def sensor_topic(self, role: str, calibration: Rig | None) -> str:
        return self._remapped(self.names.sensor_topics(self.settings.ros, calibration)[role])

    def info_topic(self, role: str, calibration: Rig | None) -> str:
        """camera_info follows its image, unless it is remapped itself."""
        image = self.names.sensor_topics(self.settings.ros, calibration)[role]
        if (remapped := self._remapped(info_topic(image))) != info_topic(image):
            return remapped
        return self._remapped(info_topic(self._remapped(image)))

    def _remapped(self, topic: str) -> str:
        """Sensors lie beside this node's namespace, and so do a rule's relative names."""
        inside, beside = f"{self.get_namespace()}/", self.names.topic("")
        for name in (topic, topic.removeprefix(beside)):
            resolved = self.resolve_topic_name(name)
            if resolved != self.resolve_topic_name(name, only_expand=True):
                return self.names.topic(resolved.removeprefix(inside))
        return topic

    def now_ns(self) -> int:
        return self.get_clock().now().nanoseconds

    def every(self, seconds: float, callback: Callable[[], object]) -> Any:
        """On the wall clock, so it goes on while a bag is paused."""
        return self.create_timer(seconds, callback, clock=self._steady)

    def soon(self, callback: Callable[[], object]) -> None:
        """Run it on the executor's thread. Any thread may ask."""
        self._soon.append(callback)
        if threading.get_ident() != self._spinner:  # which looks before it waits again
            self._ring()

    def stop(self) -> None:
        self.stopping.set()
        self._ring()

    def spin(self) -> None:
        """Until `stop`."""
        self._spinner = threading.get_ident()
        spin(self, self._bell, self._run_soon)

    def advertise(self, topic: Topic) -> Publisher:
        return self.create_publisher(topic.ros_type, topic.name, qos(topic))

    def subscribe(self, topic: Topic, callback: Callable[[Any], object]) -> None:
        self.create_subscription(topic.ros_type, topic.name, callback, qos(topic))

    def sender(self, topic: Topic) -> Sender:
        """For an internal topic."""
        if self.alone:
            return Sender(partial(self._hand_over, topic), self._listeners[topic].__len__)
        publisher = self.advertise(topic)

        def send(value: Any) -> None:
            if topic.latched or publisher.get_subscription_count():
                publisher.publish(codec.encode(value) if topic.type == topics.CODEC else value)

        return Sender(send, publisher.get_subscription_count)

    def listen(self, topic: Topic, kind: type[Data], callback: Callable[[Data], object]) -> None:
        """To an internal topic."""
        if self.alone:
            self._listeners[topic].append(callback)
            for value in self._latched.get(topic, ()):
                self.soon(partial(callback, value))
        elif topic.type == topics.CODEC:

            def receive(message: bytes) -> None:
                callback(codec.decode(kind, message))

            self.create_subscription(topic.ros_type, topic.name, receive, qos(topic), raw=True)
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
        if not self._diagnostics.get_subscription_count():
            return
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

    def _ring(self) -> None:
        with suppress(InvalidHandle):  # a thread may outlive the node
            self._bell.trigger()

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
