"""Publishes the estimate as ROS expects it: of base_link, by REP-103 and REP-105."""

import logging

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.publisher import Publisher

from lumivo_ros.geometry.poses import pose_matrix, skew, turned_axes
from lumivo_ros.messages import State
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.conversions import header, pose, transform, vector
from lumivo_ros.nodes.runtime.health import Throttle
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Broadcaster
from lumivo_ros.vehicle.airframe import Mount, tilt

log = logging.getLogger(__name__)

_STEEP_RAD = np.radians(60)
_RATE_FLOOR, _RATE_SHARE = 1e-6, 0.02


def odometry_message(
    state: State, mount: Mount, frames: tuple[str, str], t_ns: int, rate_variance: np.ndarray
) -> Odometry:
    """The twist is in the child frame. The pose's rotation error is about odom's fixed axes."""
    motion = mount.motion(state)
    R = motion.R_odom_vehicle
    J = np.zeros((9, 9))
    J[:6, :6] = np.eye(6)
    J[:3, 3:6] = skew(R @ mount.T_vehicle_body[:3, 3])
    J[6:, 3:6], J[6:, 6:] = R.T @ skew(motion.velocity), R.T
    if not mount.inertial:
        J = J @ turned_axes(mount.R_level_odom, 3)
    covariance, twist = J @ state.covariance @ J.T, np.zeros((6, 6))
    twist[:3, :3], twist[3:, 3:] = covariance[6:, 6:], np.diag(rate_variance)
    message = Odometry(header=header(t_ns, frames[0]), child_frame_id=frames[1])
    message.pose.pose = pose(R, motion.position)
    message.pose.covariance = covariance[:6, :6].flatten()
    message.twist.twist.linear = vector(R.T @ motion.velocity)
    message.twist.twist.angular = vector(motion.rate)
    message.twist.covariance = twist.flatten()
    return message


class OdometryOutput:
    def __init__(self, node: ComponentNode) -> None:
        ros, names = node.settings.ros, node.names
        self._map, self._odom, self._base = (
            names.frame(name) for name in (ros.map_frame, ros.odom_frame, ros.base_frame)
        )
        self._fast, self._camera = map(node.advertise, (topics.ODOMETRY, topics.ODOMETRY_CAMERA))
        self._broadcaster = Broadcaster(node) if ros.tf_hz else None
        self._throttle = Throttle(ros.tf_hz)
        self._T_map_odom = np.eye(4)
        self._rate: np.ndarray | None = None
        self._rate_variance = np.full(3, 0.01)
        node.listen(topics.CORRECTION, MapCorrection, self._correct)

    def publish(self, state: State, mount: Mount) -> None:
        """At the IMU's rate, or without one for each frame."""
        self._follow_rate(state, mount)
        self._publish(self._fast, state, mount, state.t_ns)
        if self._broadcaster and self._throttle.due(state.t_ns):
            motion = mount.motion(state)
            level = pose_matrix(mount.R_level_odom, np.zeros(3))
            T_odom_base = pose_matrix(motion.R_odom_vehicle, motion.position)
            # Both carry one stamp, so that a lookup through them never has to wait for the mapper.
            self._broadcaster.send(
                [
                    transform(
                        state.t_ns, self._map, self._odom, level @ self._T_map_odom @ level.T
                    ),
                    transform(state.t_ns, self._odom, self._base, T_odom_base),
                ]
            )

    def publish_frame(self, state: State, mount: Mount, image_t_ns: int) -> None:
        self._publish(self._camera, state, mount, image_t_ns)

    def _publish(self, publisher: Publisher, state: State, mount: Mount, t_ns: int) -> None:
        if publisher.get_subscription_count():
            frames, variance = (self._odom, self._base), self._rate_variance + _RATE_FLOOR
            publisher.publish(odometry_message(state, mount, frames, t_ns, variance))

    def _follow_rate(self, state: State, mount: Mount) -> None:
        """The state has no covariance of its rate, so take the scatter from one to the next."""
        rate = mount.T_vehicle_body[:3, :3] @ state.angular_velocity
        if self._rate is not None:
            self._rate_variance += _RATE_SHARE * ((rate - self._rate) ** 2 - self._rate_variance)
        elif (lean := tilt(mount.motion(state).R_odom_vehicle)) > _STEEP_RAD:
            log.warning(
                "base_link starts %.0f degrees from level; is control.vehicle.body_rpy_deg right?",
                np.degrees(lean),
            )
        self._rate = rate

    def _correct(self, correction: MapCorrection) -> None:
        self._T_map_odom = correction.T_map_odom
