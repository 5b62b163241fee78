"""Where TF puts a rig."""

from collections.abc import Mapping

import numpy as np

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings.drivers.frames import T_LINK_OPTICAL, Lookup, is_link


def anchor_role(rig: Rig) -> str:
    """The sensor whose frame stands for the rig. A camera's may be a link, with other axes."""
    return "imu" if rig.imu else "left" if rig.left else "thermal"


def body_pose(
    rig: Rig, frames: Mapping[str, str], target: str, lookup: Lookup
) -> np.ndarray | None:
    """T_target_body, from the frames of the sensors' messages by role; None if TF has no way."""
    role = anchor_role(rig)
    frame, target = frames.get(role, "").lstrip("/"), target.lstrip("/")
    if not frame or not target:
        return None
    T = np.eye(4) if frame == target else lookup(target, frame)
    if T is None or role == "imu":
        return T
    if is_link(frame, T[2, :3]):
        T = T @ T_LINK_OPTICAL
    return T @ np.linalg.inv(getattr(rig, role).T_body_cam)
