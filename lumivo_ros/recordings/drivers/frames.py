"""A rig from camera_info and TF, whichever of the two a driver has got right."""

import dataclasses
import logging
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.frames import R_LINK_OPTICAL
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig, is_extra
from lumivo_ros.recordings.calibration.camera_info import CameraInfo
from lumivo_ros.recordings.calibration.values import check_baseline

log = logging.getLogger(__name__)

Lookup = Callable[[str, str], np.ndarray | None]  # T_target_source, from the two frames' names

T_LINK_OPTICAL = np.block([[R_LINK_OPTICAL, np.zeros((3, 1))], [np.eye(4)[3]]])
_APART_M = 1e-3  # frames that are nearer stand for one camera
_ALONG = 0.8  # the cosine of 37 degrees, which a mounting's tilt stays within


def rig_from_camera_info(
    infos: Mapping[str, Any],
    lookup: Lookup,
    imu_frame: str | None = None,
    rectified: Collection[str] = (),
    up: np.ndarray | None = None,
) -> Rig:
    """A rig from the CameraInfo messages of the cameras in use, by their roles.

    `rectified` names those whose images are rectified already. The body is `imu_frame`, or without
    one the first camera. `up` is what the accelerometer reads. A pair's own calibration counts
    before its transforms.
    """
    parsed = {role: CameraInfo.from_message(info, role) for role, info in infos.items()}
    frames = {role: info.header.frame_id for role, info in infos.items()}
    first = "left" if "left" in frames else "thermal"
    body = frames.get(first, "") if imu_frame is None else imu_frame

    def by_tf(role: str) -> np.ndarray:
        T = np.eye(4) if frames[role] == body else lookup(body, frames[role])
        if T is None:
            raise CalibrationError(
                f"no transform leads from {body!r} to the {role} camera's frame {frames[role]!r};"
                " publish one on /tf_static, or give a calibration file"
            )
        return T

    way = _way_to_the_right(frames, lookup)
    up = np.zeros(3) if up is None else by_tf(first)[:3, :3].T @ up
    if way is None:
        are_links = is_link(frames[first], up)
    else:  # a right camera at -y is beside a link, or above an optical frame
        x, y, _ = np.abs(parsed["right"].baseline_from(parsed["left"]))
        is_level = x > y if x + y else "link" in frames[first].lower() or _is_z(up)
        are_links = way[1] < -_ALONG and is_level and not _is_optical(frames[first])
    if are_links:
        log.info("%s has x forward, so it is taken for a link, not an optical frame", frames[first])
        way = None if way is None else way @ R_LINK_OPTICAL

    def pose(role: str) -> np.ndarray:
        if (
            role == "right"
            and (T := _by_projections(parsed["left"], parsed[role], way)) is not None
        ):
            return pose("left") @ T
        T = by_tf(role)
        if are_links and not _is_optical(frames[role]):
            T = T @ T_LINK_OPTICAL
        return T_LINK_OPTICAL.T @ T if are_links and imu_frame is None else T

    cameras: dict[str, Camera] = {
        role: info.camera(pose(role), role in rectified) for role, info in parsed.items()
    }
    if "right" in cameras:
        check_baseline(cameras["left"], cameras["right"], "camera_info")
    rig = Rig(
        cameras.get("left"),
        cameras.get("right"),
        thermal=cameras.get("thermal"),
        extra=tuple(c for role, c in cameras.items() if is_extra(role)),
    )
    return rig if imu_frame is None else dataclasses.replace(rig, imu=ImuNoise())


def is_link(frame: str, up: np.ndarray) -> bool:
    """For a camera alone: it is called a link, and as an optical frame it would face the sky."""
    return _is_z(up) and "link" in frame.lower() and not _is_optical(frame)


def _is_z(direction: np.ndarray) -> bool:
    return bool(direction[2] > _ALONG * np.linalg.norm(direction))


def _is_optical(frame: str) -> bool:
    return re.search("optical|_opt$", frame.lower()) is not None


def _way_to_the_right(frames: Mapping[str, str], lookup: Lookup) -> np.ndarray | None:
    """A unit vector in the left camera's frame, if TF puts the two cameras in different places."""
    if "right" not in frames or frames["left"] == frames["right"]:
        return None
    T = lookup(frames["left"], frames["right"])
    if T is None or (length := np.linalg.norm(T[:3, 3])) < _APART_M:
        return None
    return T[:3, 3] / length


def _by_projections(
    left: CameraInfo, right: CameraInfo, way: np.ndarray | None
) -> np.ndarray | None:
    """T_left_right, or None where TF knows better. TF also says on which side the right one is."""
    baseline = right.baseline_from(left)
    if not baseline.any() or (way is not None and right.repeats_baseline_of(left)):
        return None
    is_opposed = way is not None and way @ baseline < -_ALONG * np.linalg.norm(baseline)
    return right.pose_from(left, -1.0 if is_opposed else 1.0)
