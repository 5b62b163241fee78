"""What rviz shows, kept small enough for a poor link. Nothing is made while nobody subscribes."""

import math
import time
from array import array
from dataclasses import replace

import cv2
import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import CompressedImage
from visualization_msgs.msg import Marker

from lumivo_ros.messages import MAP_LINE, MAP_POINT, CameraReport, Frame, Tracked
from lumivo_ros.nodes.outputs.markers import marker
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.conversions import cloud, header, pose
from lumivo_ros.nodes.runtime.health import Cadence
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.spinning import retime
from lumivo_ros.report.overlay import as_tracked, draw_frame
from lumivo_ros.settings.ros import ViewSettings
from lumivo_ros.vehicle.airframe import Mount

_CLOUD = ("x", "y", "z", "intensity")
_UNMERGED = 30  # batches of landmarks
_FINEST_M = 0.03
_LINES = 100
_QUALITIES = (10, 85)


class Trail:
    """The whole flight in a bounded number of poses: when it is full, every other one goes."""

    def __init__(self, most: int) -> None:
        self._most, self._spacing_m = most, _FINEST_M
        self.poses: list[tuple[int, np.ndarray, np.ndarray]] = []  # stamp, rotation, position

    def add(self, t_ns: int, R: np.ndarray, position: np.ndarray) -> None:
        """The last pose is always the newest."""
        poses = self.poses
        if len(poses) > 1 and math.dist(poses[-1][2], poses[-2][2]) < self._spacing_m:
            poses.pop()
        elif len(poses) >= self._most:
            self.poses, self._spacing_m = poses[::2], 2 * self._spacing_m
        self.poses.append((t_ns, R, position))


def thinned(known: np.ndarray, changed: np.ndarray, most: int) -> np.ndarray:
    """Rows with an id, drawn evenly from all that were ever seen, and the same each time."""
    points = np.concatenate([changed, known])
    ranks = points["id"].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
    return points[np.unique(ranks, return_index=True)[1][:most]]


class Views:
    def __init__(self, node: ComponentNode) -> None:
        self._node, view = node, node.settings.ros.view
        self._odom = node.names.frame(node.settings.ros.odom_frame)
        self._path, self._landmarks, self._overlay = map(
            node.advertise, (topics.PATH, topics.LANDMARKS, topics.OVERLAY)
        )
        self._overlays, self._quality = Cadence(), 50
        self._trail, self._points = Trail(view.path_poses), np.zeros(0, MAP_POINT)
        self._lines, self._segments = node.advertise(topics.LINES), np.zeros(0, MAP_LINE)
        self._R_level_odom, self._t_ns = np.eye(3), 0
        self._changed: list[np.ndarray] = []  # MAP_POINT, newest first
        self._timer = node.every(1 / view.map_hz, self._show_map)

    @property
    def _settings(self) -> ViewSettings:
        return self._node.settings.ros.view

    def add(self, frame: Frame, tracked: Tracked, mount: Mount, image_t_ns: int) -> None:
        retime(self._timer, self._settings.map_hz)
        if tracked.state.status.has_pose:
            self._t_ns, self._R_level_odom = tracked.state.t_ns, mount.R_level_odom
            motion = mount.motion(tracked.state)
            self._trail.add(self._t_ns, motion.R_odom_vehicle, motion.position)
        if len(tracked.map_points):
            self._changed.insert(0, tracked.map_points)
            if len(self._changed) >= _UNMERGED:
                self._merge_points()
        if len(tracked.map_lines):
            self._segments = thinned(self._segments, tracked.map_lines, _LINES)
        heard = self._overlay.get_subscription_count()
        if heard and self._overlays.due(time.monotonic_ns(), self._settings.overlay_hz):
            self._show_overlay(frame, tracked, image_t_ns)

    def _merge_points(self) -> np.ndarray:
        if self._changed:
            changed, self._changed = np.concatenate(self._changed), []
            self._points = thinned(self._points, changed, self._settings.landmarks)
        return self._points

    def _show_map(self) -> None:
        if self._trail.poses and self._path.get_subscription_count():
            poses = [
                PoseStamped(header=header(t_ns, self._odom), pose=pose(R, position))
                for t_ns, R, position in self._trail.poses
            ]
            self._path.publish(Path(header=header(self._t_ns, self._odom), poses=poses))
        if self._landmarks.get_subscription_count() and len(self._merge_points()):
            rows = np.c_[self._points["position"] @ self._R_level_odom.T, self._points["grey"]]
            message = cloud(rows, _CLOUD)
            message.header = header(self._t_ns, self._odom)
            self._landmarks.publish(message)
        if len(self._segments) and self._lines.get_subscription_count():
            ends = self._segments["ends"].reshape(-1, 3) @ self._R_level_odom.T
            cyan = (0.15, 0.8, 1.0)
            self._lines.publish(marker("lines", Marker.LINE_LIST, self._odom, ends, 0.015, cyan))

    def _show_overlay(self, frame: Frame, tracked: Tracked, image_t_ns: int) -> None:
        frame = as_tracked(frame, tracked)
        if frame.left is not None:  # shrunk before drawing, so that the gains stay legible
            scale = min(self._settings.overlay_px / frame.left.shape[1], 1.0)
            small = cv2.resize(frame.left, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
            frame, patches = frame.with_pixels("left", small), tracked.patches.copy()
            for name in ("u", "v", "size"):
                patches[name] *= scale
            cameras = CameraReport("left", scale * tracked.pixels), tracked.camera("thermal")
            segments = scale * tracked.segments
            tracked = replace(tracked, cameras=cameras, patches=patches, segments=segments)
        image = draw_frame(frame, tracked)
        data = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, self._quality])[1]
        wanted = self._quality * min(self._settings.overlay_kb * 1e3 / data.size, 1.2)
        self._quality = int(np.clip(round(wanted), *_QUALITIES))
        self._overlay.publish(
            CompressedImage(
                header=header(image_t_ns, self._odom),
                format="bgr8; jpeg compressed bgr8",
                data=array("B", data.tobytes()),
            )
        )
