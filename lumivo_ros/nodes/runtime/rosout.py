"""The package's log, and a refusal to run, on /rosout."""

import logging
import time
from collections.abc import Sequence

import rclpy
from rcl_interfaces.msg import Log
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions

from lumivo_ros.nodes.runtime.names import ROOT

_REPEAT_S = 10.0  # between two warnings of one kind
_DISCOVERY_S, _OTHERS_S = 3.0, 0.5  # for a first reader, and after it for the others


class RosLog(logging.Handler):
    """Passes the package's log on to a node's, without flooding it."""

    def __init__(self, node: Node) -> None:
        self._logger = node.get_logger()
        super().__init__(int(self._logger.get_effective_level()))  # both count in the same tens
        self._told: dict[object, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text = "".join(c if c.isprintable() else " " for c in record.getMessage())
        # rclpy wants a line of its own for each severity.
        if record.levelno < logging.INFO:
            self._logger.debug(text)
        elif record.levelno < logging.WARNING:
            self._logger.info(text)
        elif self._is_news(record):
            if record.levelno < logging.ERROR:
                self._logger.warning(text)
            else:
                self._logger.error(text)

    def _is_news(self, record: logging.LogRecord) -> bool:
        kind, now = (record.msg, getattr(record, "about", None)), time.monotonic()
        if now - self._told.get(kind, -_REPEAT_S) < _REPEAT_S:
            return getattr(record, "always", False)
        self._told[kind] = now
        return True


def tell_refusal(name: str, cause: str, ros_arguments: Sequence[str] = ()) -> None:
    """With a node of its own, since the one that refuses may not have come to exist."""
    context = rclpy.Context()
    no_signals = SignalHandlerOptions.NO
    rclpy.init(args=[name, *ros_arguments], context=context, signal_handler_options=no_signals)
    node = Node(
        name, namespace=ROOT, context=context, enable_rosout=False, start_parameter_services=False
    )
    try:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        publisher = node.create_publisher(Log, "/rosout", latched)
        deadline = time.monotonic() + _DISCOVERY_S
        while not publisher.get_subscription_count() and time.monotonic() < deadline:
            time.sleep(0.02)
        if publisher.get_subscription_count():
            time.sleep(_OTHERS_S)
            stamp, text = node.get_clock().now().to_msg(), " ".join(cause.split())
            publisher.publish(
                Log(stamp=stamp, level=logging.CRITICAL, name=node.get_logger().name, msg=text)
            )
            publisher.wait_for_all_acked(Duration(seconds=1))
    finally:
        node.destroy_node()
        context.try_shutdown()
