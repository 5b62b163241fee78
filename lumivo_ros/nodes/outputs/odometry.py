"""Publishes the estimate as ROS expects it: of base_link, by REP-103 and REP-105.

A state that is lost gives no pose on any topic, and nothing is made that nobody hears.
"""

import logging
import math

import numpy as np

from lumivo_ros.messages import State, Status
from lumivo_ros.nodes.outputs.map_pose import MapPoseOutput
from lumivo_ros.nodes.outputs.tf import TfOutput
from lumivo_ros.nodes.runtime import cdr, topics
from lumivo_ros.nodes.runtime.health import Cadence, Rate
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.vehicle.airframe import Mount, tilt
from lumivo_ros.vehicle.odometry import POSE, VehicleOdometry

log = logging.getLogger(__name__)

_STEEP_RAD = np.radians(60)


class OdometryOutput:
    def __init__(self, node: ComponentNode) -> None:
        ros, self._node = node.settings.ros, node
        self._frames = node.names.frame(ros.odom_frame), node.names.frame(ros.base_frame)
        self._fast, self._camera = map(node.advertise, (topics.ODOMETRY, topics.ODOMETRY_CAMERA))
        self._tf, self._cadence = TfOutput(node), Cadence()
        self._odometry_hz = self._tf_hz = 0.0
        self._map_pose: MapPoseOutput | None = None
        self._started = False
        self.rate = Rate()

    @property
    def wanted_hz(self) -> float:
        """How often `publish` has a use for a state; infinite for each one."""
        return max(self._odometry_hz, self._tf_hz)

    def mount(self, mount: Mount) -> None:
        """Before anything else, and again if the calibration changes."""
        self._describe, self._describe_frame = VehicleOdometry(mount), VehicleOdometry(mount)
        self._map_pose = self._map_pose or MapPoseOutput(self._node, mount)
        self._map_pose.mount(mount)

    def correct(self, correction: MapCorrection) -> None:
        assert self._map_pose is not None
        self._map_pose.correct(correction)

    def count_listeners(self) -> None:
        heard = self._fast.get_subscription_count()
        self._odometry_hz = (self._node.settings.ros.odometry_hz or math.inf) if heard else 0.0
        self._tf_hz = self._tf.hz

    def publish(self, state: State) -> None:
        """At the IMU's rate, or without one for each frame."""
        if not state.status.has_pose:
            return
        t_ns, hz = state.t_ns, self._odometry_hz
        fast = hz == math.inf or (hz > 0 and self._cadence.due(t_ns, hz))
        tf = self._tf.due(t_ns, self._tf_hz)
        if not (fast or tf):
            return
        numbers = self._describe(state)
        if fast:
            self._fast.publish(cdr.stamped(t_ns, self._frames, numbers))
            self.rate.tick()
        if tf:
            self._tf.publish(t_ns, tuple(numbers[POSE].tolist()))

    def publish_frame(self, state: State, image_t_ns: int) -> None:
        if state.status is not Status.STARTING:
            assert self._map_pose is not None
            numbers = self._describe_frame(state)
            if state.status.has_pose and self._camera.get_subscription_count():
                self._camera.publish(cdr.stamped(image_t_ns, self._frames, numbers))
            self._map_pose.publish(state, numbers)
            self._tf.follow(self._map_pose.anchor)
            self._check_level(state)
        self.count_listeners()

    def close(self) -> None:
        if self._map_pose and self._node.stopping.is_set():
            self._map_pose.checkpoint.remove()

    def _check_level(self, state: State) -> None:
        if self._started:
            return
        self._started = True
        if (lean := tilt(self._describe.mount.motion(state).R_odom_vehicle)) > _STEEP_RAD:
            log.warning(
                "base_link starts %.0f degrees from level; is control.vehicle.body_rpy_deg right?",
                np.degrees(lean),
            )
