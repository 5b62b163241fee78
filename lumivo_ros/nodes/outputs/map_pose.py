"""The pose in map, and the two ways in which a user can set it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.srv import SetMap
from rclpy.qos import QoSProfile, ReliabilityPolicy

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.mapper.anchor import GivenPoses, MapAnchor, UncertainPose
from lumivo_ros.messages import State
from lumivo_ros.nodes.inputs.subscription import POLL_S
from lumivo_ros.nodes.runtime import cdr, topics
from lumivo_ros.nodes.runtime.checkpoint import Checkpoint
from lumivo_ros.nodes.runtime.conversions import matrix, matrix_of, numbers_of, stamp_ns
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.spinning import drain, set_resting
from lumivo_ros.vehicle.airframe import Mount
from lumivo_ros.vehicle.odometry import POSE, POSE_COVARIANCE

log = logging.getLogger(__name__)


class MapPoseOutput:
    def __init__(self, node: ComponentNode, mount: Mount) -> None:
        self._map = node.names.frame(node.settings.ros.map_frame)
        path = node.options.checkpoint and f"{Path(node.options.checkpoint)}.placed"
        self.checkpoint = Checkpoint(path, GivenPoses)
        self.anchor = MapAnchor(mount.inertial, self.checkpoint.read())
        self._saved, self._scale = self.anchor.given_poses, 1.0
        self.mount(mount)
        self._publisher, self._send = node.advertise(topics.POSE), node.sender(topics.CORRECTION)
        node.create_service(SetMap, topics.SET_POSE, self._serve)
        # Best effort hears any publisher. Our rviz runs beside the nodes, and a robot's above them.
        qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._subscriptions = [
            node.create_subscription(PoseWithCovarianceStamped, name, self._hear, qos)
            for name in (topics.INITIAL_POSE.name, node.names.topic(topics.INITIAL_POSE.name))
        ]
        for subscription in self._subscriptions:
            set_resting(subscription, True)
        node.every(POLL_S, self._poll)
        self._tell()

    def mount(self, mount: Mount) -> None:
        """Without an IMU, the mounting says which way is up."""
        self._level = pose_matrix(mount.R_level_odom, np.zeros(3))

    def correct(self, correction: MapCorrection) -> None:
        """The mapper's, whose axes are the estimator's and may not be level."""
        self._scale = correction.scale
        self.anchor.correct(self._level @ correction.T_map_odom @ self._level.T, correction.located)
        self._tell()

    def publish(self, state: State, odometry: np.ndarray) -> None:
        """For each frame, also one that is lost: a pose may be given just then."""
        covariance = odometry[POSE_COVARIANCE].reshape(6, 6)
        in_odom = UncertainPose(state.t_ns, matrix_of(odometry[POSE].tolist()), covariance)
        self.anchor.follow(in_odom)
        if self.anchor.given_poses is not self._saved:
            self._tell()
        if not (state.status.has_pose and self._publisher.get_subscription_count()):
            return
        R = self._level[:3, :3]
        if in_map := self.anchor.in_map(in_odom, R @ state.motion_covariance @ R.T):
            numbers = np.concatenate((numbers_of(in_map.T), in_map.covariance.ravel()))
            self._publisher.publish(cdr.stamped(state.t_ns, (self._map,), numbers))

    def _tell(self) -> None:
        anchor = self.anchor
        if anchor.given_poses is not self._saved:
            self._saved = anchor.given_poses
            self.checkpoint.write(self._saved)
        if (T_map_odom := anchor.T_map_odom) is not None:
            T = self._level.T @ T_map_odom @ self._level
            self._send(MapCorrection(T, self._scale, anchor.located, anchor.T_map_places))

    def _poll(self) -> None:
        for subscription in self._subscriptions:
            drain(subscription)

    def _hear(self, message: PoseWithCovarianceStamped) -> None:
        """rviz can give neither a height nor a tilt."""
        self._place(message, planar=message.pose.pose.position.z == 0)

    def _serve(self, request: Any, response: Any) -> Any:
        if len(request.map.data):
            log.warning("set_pose takes no map; give only initial_pose", extra={"always": True})
        else:
            response.success = self._place(request.initial_pose, planar=False)
        return response

    def _place(self, message: PoseWithCovarianceStamped, planar: bool) -> bool:
        frame, pose = message.header.frame_id.lstrip("/"), message.pose.pose
        try:
            if frame not in ("", self._map.lstrip("/")):
                raise InputError(f"its frame is {frame[:60]!r}, and must be {self._map}")
            with np.errstate(all="ignore"):  # what is not finite is refused next
                T = matrix(pose.position, pose.orientation)
            covariance = np.reshape(message.pose.covariance, (6, 6))
            self.anchor.place(UncertainPose(stamp_ns(message), T, covariance), planar)
        except InputError as error:
            log.warning("a given pose is refused: %s", error, extra={"always": True})
            return False
        log.info("the pose in %s is set to x = %.2f, y = %.2f", self._map, T[0, 3], T[1, 3])
        self._tell()
        return True
