"""Where a camera is, from learned matches with a stereo pair that it saw before."""

from dataclasses import dataclass

import cv2
import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.poses import inverse, pose_matrix
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.disparity import NO_MATCH, find_disparity, new_scores
from lumivo_ros.imaging.pyramid import Pyramid, level_of
from lumivo_ros.imaging.resection import resect
from lumivo_ros.messages import FEATURE, MotionPrior
from lumivo_ros.networks.detector import Keypoints

MIN_INLIERS = 15
_MIN_SHARE = 0.3  # of the matches that agree, and of an anchor's points that have a depth
_INLIER_SHARE = 0.008  # of the image's width; learned points are found to a few pixels only
_LEAST_DISPARITY = 0.25
_OVERCONFIDENCE = 9.0  # of the variance, as the earlier frame's depths count as exact


@dataclass(frozen=True, eq=False)
class StereoAnchor:
    """A frame's learned points."""

    t_ns: int
    points: Keypoints
    disparities: np.ndarray  # NaN where the right image gave none

    @property
    def can_anchor(self) -> bool:
        """False for an image that is mostly noise, where few points find a depth."""
        deep = int(np.count_nonzero(self.disparities > 0))
        return deep >= max(2 * MIN_INLIERS, _MIN_SHARE * len(self.disparities))


def disparities_of(pixels: np.ndarray, left: Pyramid, right: Pyramid | None) -> np.ndarray:
    found = np.full(len(pixels), NO_MATCH)
    if right is not None:
        _match_rows(left, right, np.rint(pixels).astype(np.int64), new_scores(left.width), found)
    return np.where(found == NO_MATCH, np.nan, np.maximum(found, _LEAST_DISPARITY))


@kernel
def _match_rows(
    left: Pyramid, right: Pyramid, pixels: np.ndarray, scores: np.ndarray, out: np.ndarray
) -> None:
    """Blur and slanted surfaces that defeat the full size often match at half of it."""
    for k in range(len(pixels)):
        for index in range(2):
            x, y = pixels[k, 0] >> index, pixels[k, 1] >> index
            disparity = find_disparity(left, right, level_of(left, index), x, y, scores)
            if disparity != NO_MATCH:
                out[k] = disparity * (1 << index)
                break


def locate(
    camera: RectifiedCamera, before: StereoAnchor, now: StereoAnchor, pairs: np.ndarray
) -> MotionPrior | None:
    """RANSAC over the perspective-three-point problem; None unless enough matches agree."""
    pairs = pairs[before.disparities[pairs[:, 0]] > 0]
    if len(pairs) < MIN_INLIERS:
        return None
    f, centre = camera.focal, np.array([camera.cx, camera.cy])
    rays = np.c_[(before.points.pixels[pairs[:, 0]] - centre) / f, np.ones(len(pairs))]
    points = rays * (f * camera.baseline_m / before.disparities[pairs[:, :1]])
    pixels = np.ascontiguousarray(now.points.pixels[pairs[:, 1]], float)
    inlier_px = max(_INLIER_SHARE * camera.width, 3.0)
    K = np.array([[f, 0, camera.cx], [0, f, camera.cy], [0, 0, 1.0]])
    search = {"iterationsCount": 200, "reprojectionError": inlier_px, "confidence": 0.999}
    found = resect(points, pixels, K, MIN_INLIERS, flags=cv2.SOLVEPNP_AP3P, **search)
    if found is None:
        return None
    turn, shift, inliers = found
    for _ in range(2):
        turn, shift = cv2.solvePnPRefineLM(points[inliers], pixels[inliers], K, None, turn, shift)
        T_now_before = pose_matrix(cv2.Rodrigues(turn)[0], shift.ravel())
        P = points @ T_now_before[:3, :3].T + T_now_before[:3, 3]
        errors2 = ((f * P[:, :2] / P[:, 2:] + centre - pixels) ** 2).sum(1)
        inliers = np.flatnonzero((errors2 < inlier_px**2) & (P[:, 2] > 0.1))
        if len(inliers) < max(MIN_INLIERS, _MIN_SHARE * len(pairs)):
            return None
    variance = _OVERCONFIDENCE * max(errors2[inliers].sum() / (2 * len(inliers) - 6), 0.25)
    covariance = variance * np.linalg.inv(_information(f, P[inliers]) + 1e-6 * np.eye(6))
    rows = np.c_[pixels[inliers], now.disparities[pairs[inliers, 1]]].astype(np.float32)
    features = rows[rows[:, 2] > 0].view(FEATURE)[:, 0]
    return MotionPrior(now.t_ns, before.t_ns, inverse(T_now_before), covariance, features)


def _information(focal: float, P: np.ndarray) -> np.ndarray:
    """Of the camera's position and rotation along its axes, from points seen to one pixel."""
    x, y, w, zero = P[:, 0] / P[:, 2], P[:, 1] / P[:, 2], 1 / P[:, 2], np.zeros(len(P))
    by_u = np.array([-w, zero, x * w, x * y, -1 - x * x, y])
    by_v = np.array([zero, -w, y * w, 1 + y * y, -x * y, -x])
    return focal**2 * (by_u @ by_u.T + by_v @ by_v.T)
