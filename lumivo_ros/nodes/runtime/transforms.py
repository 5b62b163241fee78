"""The adapter for tf2_ros: sending transforms, and looking them up."""

import logging
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from lumivo_ros.nodes.runtime.conversions import matrix
from lumivo_ros.nodes.runtime.topics import TF

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

log = logging.getLogger(__name__)

STATIC = "/tf_static"
NO_TF = "there is no tf2_msgs, so there are no transforms; install cmake and g++, then `make setup`"


def _qos(static: bool) -> QoSProfile:
    durability = DurabilityPolicy.TRANSIENT_LOCAL if static else DurabilityPolicy.VOLATILE
    return QoSProfile(depth=TF.depth, durability=durability)


class Broadcaster:
    def __init__(self, node: Node, static: bool = False, use_ros: bool = True) -> None:
        self._ros = self._publisher = None
        if use_ros and tf2_ros:
            kind = tf2_ros.StaticTransformBroadcaster if static else tf2_ros.TransformBroadcaster
            self._ros = kind(node)
        elif TFMessage:
            topic = STATIC if static else TF.name
            self._publisher = node.create_publisher(TFMessage, topic, _qos(static))
        else:
            log.warning(NO_TF)

    def send(self, transforms: list[TransformStamped]) -> None:
        if self._ros:
            self._ros.sendTransform(transforms)
        elif self._publisher:
            self._publisher.publish(TFMessage(transforms=transforms))


class Listener:
    def __init__(self, node: Node, use_ros: bool = True, static: bool = False) -> None:
        """With `static` no way leads through a moving transform, such as two estimators' odom."""
        from lumivo_ros.recordings.ros_images import TransformTree

        self._node, self._tree = node, TransformTree()
        self._ros: Any = None
        self._subscriptions = []
        if use_ros and tf2_ros and not static:
            self._ros = tf2_ros.TransformListener(tf2_ros.Buffer(), node)
        elif TFMessage:
            self._subscriptions = [
                node.create_subscription(TFMessage, name, self._take, _qos(name == STATIC))
                for name in ((STATIC,) if static else (TF.name, STATIC))
            ]
        else:
            log.warning(NO_TF)

    def lookup(self, target: str, source: str) -> np.ndarray | None:
        """The newest T_target_source, or None if the frames are not connected."""
        if self._ros is None:
            return self._tree.lookup(target, source)
        try:
            found = self._ros.buffer.lookup_transform(
                target.lstrip("/"), source.lstrip("/"), Time()
            )
        except tf2_ros.TransformException:
            return None
        return matrix(found.transform.translation, found.transform.rotation)

    def close(self) -> None:
        if self._ros:
            self._ros.unregister()
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _take(self, message: Any) -> None:
        for transform in message.transforms:
            self._tree.add(transform)
