"""Publishes map -> odom -> base_link, but never a second parent for a frame."""

import logging
import time
from collections import deque
from functools import partial

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from lumivo_ros.geometry.poses import inverse
from lumivo_ros.mapper.anchor import MapAnchor
from lumivo_ros.nodes.inputs.subscription import POLL_S
from lumivo_ros.nodes.outputs.frame_tree import FrameTree
from lumivo_ros.nodes.runtime import cdr, topics
from lumivo_ros.nodes.runtime.conversions import matrix_of, numbers_of
from lumivo_ros.nodes.runtime.health import Cadence
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.spinning import drain, set_resting
from lumivo_ros.nodes.runtime.transforms import NO_TF, STATIC, TFMessage

log = logging.getLogger(__name__)

_REMEMBERED = 2 * topics.TF.depth  # of our own transforms, which come back on /tf


class TfOutput:
    def __init__(self, node: ComponentNode) -> None:
        ros, self._node = node.settings.ros, node
        self._map, self._odom, self._base = (
            node.names.frame(name).lstrip("/")
            for name in (ros.map_frame, ros.odom_frame, ros.base_frame)
        )
        self._tree, self._cadence = FrameTree(), Cadence()
        self._sent: deque[tuple] = deque(maxlen=_REMEMBERED)
        self._root, self._T_base_root = self._base, np.eye(4)
        self._odom_is_free = self._map_is_free = True
        self._map_to_odom: tuple[float, ...] | None = None
        self._told: set[str] = set()
        self._publisher, self._subscriptions = None, []
        if TFMessage is None:
            log.warning(NO_TF)
            return
        self._publisher = node.advertise(topics.TF)
        depth = topics.TF.depth
        for name, qos in (
            (topics.TF.name, QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)),
            (STATIC, QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)),
        ):
            hear = partial(self._hear, name == STATIC)
            self._subscriptions.append(
                node.create_subscription(TFMessage, name, hear, qos, raw=True)
            )
            set_resting(self._subscriptions[-1], True)
        node.every(POLL_S, self._look)

    @property
    def hz(self) -> float:
        """Zero if both are turned off, or if nobody listens but ourselves."""
        ros = self._node.settings.ros
        heard = self._publisher is not None and self._publisher.get_subscription_count() > 1
        return ros.tf_hz if heard and (ros.odom_tf or ros.map_tf) else 0.0

    def follow(self, anchor: MapAnchor) -> None:
        """For each frame. Where another node owns odom, map -> odom makes up for its drift."""
        T_map_odom = anchor.T_map_odom
        if T_map_odom is None:
            return
        if not (theirs := self._tree.motion(self._odom, self._root)):
            self._map_to_odom = numbers_of(T_map_odom)
            return
        for transform in reversed(theirs):
            if ours := anchor.in_odom_at(transform.t_ns):
                T_map_root = T_map_odom @ ours.T @ self._T_base_root
                self._map_to_odom = numbers_of(T_map_root @ inverse(matrix_of(transform.pose)))
                return

    def due(self, t_ns: int, hz: float) -> bool:
        return hz > 0 and self._cadence.due(t_ns, hz)

    def publish(self, t_ns: int, pose: tuple[float, ...]) -> None:
        """Both carry one stamp, so that a lookup through them never has to wait for the mapper."""
        ros, transforms = self._node.settings.ros, []
        if ros.map_tf and self._map_is_free and self._map_to_odom:
            transforms.append(cdr.RawTransform(t_ns, self._map, self._odom, self._map_to_odom))
        if ros.odom_tf and self._odom_is_free:
            if self._root != self._base:
                pose = numbers_of(matrix_of(pose) @ self._T_base_root)
            transforms.append(cdr.RawTransform(t_ns, self._odom, self._root, pose))
        if transforms and self._publisher is not None:
            self._sent += transforms
            self._publisher.publish(cdr.write_transforms(transforms))

    def _hear(self, static: bool, message: bytes) -> None:
        for transform in cdr.read_transforms(message):
            usable = abs(sum(transform.pose)) < np.inf  # tf2 ignores the others
            if usable and transform not in self._sent:
                self._tree.hear(transform, static, time.monotonic())

    def _look(self) -> None:
        for subscription in self._subscriptions:
            drain(subscription)
        tree, ros = self._tree, self._node.settings.ros
        tree.forget_silent(time.monotonic())
        root, self._T_base_root = tree.rigid_root(self._base, below=(self._odom, self._map))
        if root != self._root:
            log.info("%s is fixed to %s, so %s leads to that", self._base, root, self._odom)
        self._root, on = root, ros.tf_hz > 0
        self._odom_is_free = self._is_free(self._odom, root, on and ros.odom_tf)
        wanted = on and ros.map_tf and self._map_to_odom is not None
        self._map_is_free = self._is_free(self._map, self._odom, wanted)

    def _is_free(self, parent: str, child: str, wanted: bool) -> bool:
        obstacle = self._tree.obstacle(parent, child)
        if obstacle and wanted and child not in self._told:
            self._told.add(child)
            text = "%s -> %s is held back: %s"
            log.warning(text, parent, child, obstacle, extra={"about": child})
        elif not obstacle:
            self._told.discard(child)
        return not obstacle
