"""Finds the landmarks again by their looks alone, where nothing predicts the pose."""

import cv2
import numpy as np

from lumivo_ros.geometry.poses import inverse, pose_matrix, rotation_matrix
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import MID_GREY, Pyramid, level_view
from lumivo_ros.imaging.resection import resect
from lumivo_ros.tracker.points.landmarks import Landmarks

_FEWEST = 7  # matches that fit one pose; up to five do by chance, and the caller checks the rest
_FEWEST_CORNERS = 30  # an image with fewer shows little but noise
_GREYS_PER_DETAIL = 30.0  # a usual detail gets so many grey levels, and the largest are clipped
_PATCH_PX, _BORDER_PX = 31, 8  # ORB's own patch; it mirrors the image beyond the border
_MOST_BITS = 64  # of 256; unrelated descriptors differ in about half
_INLIER_PX = 3.0  # of the level; a corner is found again to about a pixel, from another view
_FARTHEST_M = 100.0  # beyond it a landmark's depth changes no pixel


def relocalise(
    camera: RectifiedCamera, landmarks: Landmarks, image: Pyramid, corners: np.ndarray, level: int
) -> np.ndarray | None:
    """A rough T_odom_cam, from ORB's descriptors of the `corners` and of the landmarks' hosts."""
    if len(corners) < _FEWEST_CORNERS:
        return None
    kept, looks = _describe(image, level, corners)
    pixels, points = [], []
    for slot in np.unique(landmarks.tracks["slot"]):
        tracks = landmarks.tracks[landmarks.tracks["slot"] == slot]
        host = Pyramid(landmarks.hosts.pyramids[slot], camera.width, camera.height)
        rows, known = _describe(host, level, tracks["anchor"])
        if not (len(rows) and len(kept)):
            continue
        for match in cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(known, looks):
            if match.distance < _MOST_BITS:
                x, y, near = tracks["point"][rows[match.queryIdx]]
                near = max(near, 1 / _FARTHEST_M)
                points.append(landmarks.hosts.T_odom_cam[slot, :3] @ (x, y, 1.0, near) / near)
                pixels.append(corners[kept[match.trainIdx]])
    if len(points) < _FEWEST:
        return None
    K = np.array([[camera.focal, 0, camera.cx], [0, camera.focal, camera.cy], [0, 0, 1]])
    options = {"reprojectionError": _INLIER_PX * (1 << level), "iterationsCount": 1000}
    found = resect(
        np.array(points), np.array(pixels), K, _FEWEST, flags=cv2.SOLVEPNP_AP3P, **options
    )
    if found is None:
        return None
    return inverse(pose_matrix(rotation_matrix(found.turn.ravel()), found.shift.ravel()))


def _describe(image: Pyramid, level: int, pixels: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The rows of `pixels` that have a descriptor, and those. Upright: a drone rolls little."""
    view = level_view(image, level)
    detail = view - cv2.blur(view, (_PATCH_PX, _PATCH_PX))  # a lamp or a hot spot would take all
    gain = _GREYS_PER_DETAIL / (float(np.abs(detail[::4, ::4]).mean()) + 1e-6)
    grey = np.clip(MID_GREY + gain * detail, 0, 255).astype(np.uint8)
    places = (pixels / (1 << level)).tolist()
    points = [cv2.KeyPoint(x, y, _PATCH_PX, 0, class_id=k) for k, (x, y) in enumerate(places)]
    points, looks = cv2.ORB_create(nlevels=1, edgeThreshold=_BORDER_PX).compute(grey, points)
    return [point.class_id for point in points], looks
