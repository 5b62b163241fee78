"""Ground truth among a bag's topics."""

import logging
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.recordings.trajectory import SECOND_NS, Trajectory

log = logging.getLogger(__name__)

# Only a name tells truth from an estimate, such as the autopilot's or our own.
_TRUTH = re.compile(r"truth|mocap|vicon|optitrack|qualisys|vrpn|leica|(?<![a-z])gt(?![a-z])")
_KINDS = (  # the best first
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/TransformStamped",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PointStamped",
)


def truth_topic(kinds: Mapping[str, str], camera: str) -> str | None:
    """Of several, the one in the camera's namespace, and then the one that says most."""

    def rank(topic: str) -> tuple[int, int]:
        shared = os.path.commonpath([f"/{name.lstrip('/')}" for name in (topic, camera)])
        return -len(shared), _KINDS.index(kinds[topic])

    found = [t for t, kind in kinds.items() if kind in _KINDS and _TRUTH.search(t.lower())]
    found.sort(key=rank)
    if len(found) > 1 and rank(found[0]) == rank(found[1]):
        log.warning("the ground truth could be %s; taking the first", " or ".join(found))
    return next(iter(found), None)


def read_poses(messages: Iterable[Any], source: str) -> Trajectory:
    """Without the poses that a tracking system sends when it has lost its markers."""
    rows, oriented = {}, True
    for message in messages:
        position, turn = _parts(message)
        oriented = turn is not None
        xyzw = (turn.x, turn.y, turn.z, turn.w) if oriented else (0.0, 0.0, 0.0, 1.0)
        row = np.array([position.x, position.y, position.z, *xyzw])
        if np.abs(row).max() < 1e9 and abs(np.linalg.norm(row[3:]) - 1) < 0.01:
            rows[message.header.stamp.sec * SECOND_NS + message.header.stamp.nanosec] = row
    if len(rows) < 2:
        raise InputError(f"{source}: has no series of usable poses")
    t_ns = sorted(rows)
    table = np.array([rows[t] for t in t_ns])
    track = Trajectory.from_parts(np.array(t_ns), table[:, :3], table[:, 3:])
    return Trajectory(track.t_ns, track.poses, oriented)


def _parts(message: Any) -> tuple[Any, Any]:
    if hasattr(message, "point"):
        return message.point, None
    if hasattr(message, "transform"):
        return message.transform.translation, message.transform.rotation
    pose = getattr(message.pose, "pose", message.pose)
    return pose.position, pose.orientation
