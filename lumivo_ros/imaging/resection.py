"""A camera's pose from known points and their pixels, by OpenCV's RANSAC."""

from typing import Any, NamedTuple

import cv2
import numpy as np


class Resection(NamedTuple):
    """T_camera_points as OpenCV has it, in columns of three."""

    turn: np.ndarray
    shift: np.ndarray
    inliers: np.ndarray  # indices


def resect(
    points: np.ndarray, pixels: np.ndarray, K: np.ndarray, fewest: int, **options: Any
) -> Resection | None:
    """None unless `fewest` points agree on a pose. `options` are those of cv2.solvePnPRansac.

    On points that coincide or lie on a line, OpenCV may raise, or succeed with NaN.
    """
    try:
        found, turn, shift, inliers = cv2.solvePnPRansac(points, pixels, K, None, **options)
    except cv2.error:
        return None
    if not found or inliers is None or len(inliers) < fewest:
        return None
    return Resection(turn, shift, inliers.ravel()) if np.isfinite([turn, shift]).all() else None
