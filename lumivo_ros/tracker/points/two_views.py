"""The start of one camera: motion and depths from two views (Forster 2014, section 6)."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.geometry.poses import pose_matrix, rotation_vector
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import Pyramid
from lumivo_ros.imaging.template import new_template
from lumivo_ros.tracker.points.detection import CornerDetector
from lumivo_ros.tracker.points.search import follow

MIN_POINTS = 30
_INLIER_PX = 1.0
_PARALLAX_PX = 2.5  # that a quarter of the points must show, after the best rotation
_PLANAR = 0.9  # a homography that explains this share of the essential matrix's inliers is used
_AMBIGUOUS = 0.95  # a runner-up with this share of the best motion's points means waiting


class Triangulation(NamedTuple):
    """Of the second view, in units of the baseline."""

    T_second_first: np.ndarray
    good: np.ndarray  # a mask over the points
    inverse_depths: np.ndarray
    sigmas: np.ndarray  # of those, per unit of image error


class TwoViewStart:
    """Follows corners from one frame until they show depth."""

    def __init__(self, camera: RectifiedCamera, detector: CornerDetector, most: int) -> None:
        self._camera, self._detector, self._most = camera, detector, most
        self._template = new_template()
        self._host: Pyramid | None = None

    def clear(self) -> None:
        self._host = None

    @property
    def is_following(self) -> bool:
        return self._host is not None

    @property
    def flow_px(self) -> float:
        """How far most corners have moved since it began to follow them; infinite without any."""
        if self._host is None or len(self._flow) == 1:
            return np.inf
        moved = np.linalg.norm(self._tracks["pixel"] - self._tracks["anchor"], axis=1)
        return float(np.sort(moved)[3 * len(moved) // 4])

    def __call__(self, image: Pyramid, noise: float) -> np.ndarray | None:
        """Rows of u, v, inverse depth and its sigma, with a median inverse depth of one."""
        if self._host is None or not self._follow(self._host, image):
            self._begin(image, noise)
            return None
        camera, tracks = self._camera, self._tracks
        second = (tracks["pixel"] - (camera.cx, camera.cy)) / camera.focal
        first, pixel = np.ascontiguousarray(tracks["point"][:, :2]), 1.0 / camera.focal
        R, parallax = best_rotation(first, second)
        self._turn = pose_matrix(R, np.zeros(3))
        found = triangulate(first, second, pixel) if parallax > _PARALLAX_PX * pixel else None
        if found is None:
            return None
        rows = np.c_[tracks["pixel"], found.inverse_depths, found.sigmas * 0.5 * pixel][found.good]
        rows[:, 2:] /= np.median(rows[:, 2])
        return rows

    def _begin(self, image: Pyramid, noise: float) -> None:
        corners = self._detector.corners(image, noise, np.zeros((0, 2)))[: self._most]
        self._tracks = self._detector.guess_depths(image, corners, np.zeros((0, 3)), 1.0)
        self._host = image if len(corners) >= MIN_POINTS else None
        self._turn, self._flow, self._first_count = np.eye(4), np.zeros((1, 2)), len(corners)

    def _follow(self, host: Pyramid, image: Pyramid) -> bool:
        tracks, before = self._tracks, self._tracks["pixel"].copy()
        follow(self._camera, tracks, host, image, self._turn, before + self._flow, self._template)
        found = tracks["found"] > 0
        self._tracks, self._flow = tracks[found], (tracks["pixel"] - before)[found]
        return len(self._tracks) >= max(MIN_POINTS, 0.3 * self._first_count)


def best_rotation(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
    """The rotation that best explains the points' move, and the upper quartile of what is left."""
    a, b = _bearings(first), _bearings(second)
    weights = np.ones(len(a))
    for _ in range(3):
        U, _, V = np.linalg.svd((b * weights[:, None]).T @ a)
        R = U @ np.diag([1.0, 1.0, np.linalg.det(U @ V)]) @ V
        errors = np.linalg.norm(b - a @ R.T, axis=1)
        weights = 1.0 / (1.0 + (errors / (3 * np.median(errors) + 1e-9)) ** 2)
    return R, float(np.sort(errors)[3 * len(errors) // 4])


def triangulate(first: np.ndarray, second: np.ndarray, pixel: float) -> Triangulation | None:
    """From (x/z, y/z) in two views; None unless one motion stands out. `pixel` is 1 / focal."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a point may lie on the epipole
        motions = _candidate_motions(first, second, _INLIER_PX * pixel)
    motions = [(R, t) for R, t in motions if np.isfinite(R).all() and np.isfinite(t).all()]
    results = [_depths(R, t, first, second, _INLIER_PX * pixel) for R, t in motions]
    results.sort(key=lambda result: -result.good.sum())
    if not results or results[0].good.sum() < max(MIN_POINTS, 0.7 * len(first)):
        return None
    best = results[0]
    for other in results[1:]:
        apart = rotation_vector(best.T_second_first @ np.linalg.inv(other.T_second_first))
        if other.good.sum() > _AMBIGUOUS * best.good.sum() and np.linalg.norm(apart) > 2 * pixel:
            return None
    return best


def _candidate_motions(
    first: np.ndarray, second: np.ndarray, limit: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A plane leaves the essential matrix undetermined, so then the homography's are taken."""
    eye = np.eye(3)
    E, by_essential = _fitted(cv2.findEssentialMat, first, second, eye, cv2.LMEDS, 0.999, limit)
    H, by_plane = _fitted(cv2.findHomography, first, second, cv2.RANSAC, limit)
    if H is not None and by_plane.sum() > _PLANAR * by_essential.sum():
        _, rotations, shifts, _ = cv2.decomposeHomographyMat(H, eye)
        lengths = [np.linalg.norm(t) for t in shifts]
        return [(R, t[:, 0] / n) for R, t, n in zip(rotations, shifts, lengths) if n > 1e-6]
    if E is None:
        return []
    R, t = cv2.recoverPose(E[:3], first, second, eye, distanceThresh=1e6)[1:3]
    try:
        return [_polish(R, t[:, 0], first, second, limit)]
    except np.linalg.LinAlgError:  # the points leave a direction of the motion free
        return []


def _fitted(find: Callable, *arguments: object) -> tuple[np.ndarray | None, np.ndarray]:
    """A model and its inliers. OpenCV raises if it draws points that have not moved at all."""
    try:
        model, inliers = find(*arguments)
    except cv2.error:
        return None, np.zeros(0)
    return (
        (model, inliers) if model is not None and np.isfinite(model).all() else (None, np.zeros(0))
    )


def _polish(
    R: np.ndarray, t: np.ndarray, first: np.ndarray, second: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the Sampson distance: five points alone give a rough motion."""
    a, b = _rays(first), _rays(second)
    for _ in range(6):
        turned = a @ R.T
        line, back = np.cross(t, turned), np.cross(b, t)
        size = np.sqrt((line[:, :2] ** 2).sum(1) + ((back @ R)[:, :2] ** 2).sum(1))
        errors = (b * line).sum(1) / size
        J = np.c_[np.cross(turned, back), np.cross(turned, b)] / size[:, None]
        weighted = J.T / (1.0 + (2 * errors / limit) ** 2)
        H = weighted @ J + 1e-9 * np.eye(6)
        H[3:, 3:] += 1e3 * np.outer(t, t)  # the baseline keeps its length
        step = -np.linalg.solve(H, weighted @ errors)
        R, t = cv2.Rodrigues(step[:3])[0] @ R, (t + step[3:]) / np.linalg.norm(t + step[3:])
    return R, t


def _depths(
    R: np.ndarray, t: np.ndarray, first: np.ndarray, second: np.ndarray, limit: float
) -> Triangulation:
    """Each point of the second view, slid along its epipolar line in the first."""
    far, shift = _rays(second) @ R, -R.T @ t
    direction = shift[:2] - first * shift[2]
    gap = first * far[:, 2:] - far[:, :2]
    rate = np.maximum(np.linalg.norm(direction, axis=1), 1e-9)
    inverse_depths = (gap * direction).sum(1) / rate**2
    error = np.linalg.norm(gap - inverse_depths[:, None] * direction, axis=1)
    good = (error < limit) & (inverse_depths > 0) & (far[:, 2] + inverse_depths * shift[2] > 0)
    return Triangulation(pose_matrix(R, t), good, inverse_depths, 1.0 / rate)


def _rays(points: np.ndarray) -> np.ndarray:
    return np.c_[points, np.ones(len(points))]


def _bearings(points: np.ndarray) -> np.ndarray:
    rays = _rays(points)
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)
