"""The doctor's own measurements of the images, which trust neither the IMU nor the estimator."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from lumivo_ros.doctor.evidence import Evidence, Series
from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.resection import resect

CORNERS, LEAST_POINTS = 150, 20

_STEP_NS = 190_000_000
_WINDOW, _LEVELS = (15, 15), 3
_PATCH, _ROWS_SEARCHED = 5, 6  # to either side, in pixels of the halved image
_ALIKE = 0.85  # the correlation of two views of one patch
_FLOW_WORKS = 0.3  # of the corners; with fewer, the scene is too near, and most are wrong
_PROBES = 12  # corners that are looked for a second time in their own image


@dataclass(frozen=True, eq=False)
class TrackStep:
    """Corners of one image, followed for a fifth of a second. Lost ones are NaN."""

    start_ns: int
    end_ns: int
    corners: np.ndarray
    followed: np.ndarray
    in_right: np.ndarray  # at the start
    speed: np.ndarray  # in pixels a second, at the start
    repeats: bool = False  # the scene is a repeating pattern, so any match may be a neighbour's


def follow_corners(evidence: Evidence) -> list[TrackStep]:
    series, rights = evidence.images[evidence.lead], evidence.images.get("right", [])
    right_stamps = np.array([t_ns for t_ns, _ in rights], np.int64)
    mask = None if evidence.mask is None else np.uint8(evidence.mask)
    steps = []
    for part in _parts(series):
        (start_ns, _), (end_ns, _) = part[0], part[-1]
        images = [_even_contrast(image) for _, image in part]
        found = cv2.goodFeaturesToTrack(images[0], CORNERS, 0.02, 10, mask=mask)
        if found is None or len(found) < LEAST_POINTS:
            continue
        path = [found[:, 0]]
        for before, after in itertools.pairwise(images):
            path.append(_flow(before, after, path[-1]))
        in_right, repeats = np.full_like(path[0], np.nan), _repeats(images[0], path[0])
        if rights and not repeats and (apart := np.abs(right_stamps - start_ns)).min() < 60e6:
            in_right = _match(images[0], _even_contrast(rights[apart.argmin()][1]), path[0])
        speed = (path[1] - path[0]) * 1e9 / (part[1][0] - start_ns)
        steps.append(TrackStep(start_ns, end_ns, path[0], path[-1], in_right, speed, repeats))
    return steps


def motion_from_depth(step: TrackStep, camera: RectifiedCamera) -> np.ndarray | None:
    """T_start_end of the rectified camera, by the calibrated baseline."""
    disparity = step.corners[:, 0] - step.in_right[:, 0]
    level = np.abs(step.corners[:, 1] - step.in_right[:, 1]) < 1.5
    good = level & (disparity > 0.3) & np.isfinite(step.followed[:, 0])
    if good.sum() < LEAST_POINTS:
        return None
    points = _rays(step.corners[good], camera) * (camera.focal / disparity[good])[:, None]
    seen = _rays(step.followed[good], camera)[:, :2].copy()
    found = resect(points, seen, np.eye(3), LEAST_POINTS, reprojectionError=1 / camera.focal)
    if found is None:
        return None
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = cv2.Rodrigues(found.turn)[0], found.shift[:, 0] * camera.baseline_m
    return np.linalg.inv(T)


def turn_from_one_camera(step: TrackStep, camera: RectifiedCamera) -> np.ndarray | None:
    """R_start_end from the epipolar constraint, which holds whatever the depths are."""
    from scipy.optimize import least_squares  # the check at a node's start does without

    good = np.isfinite(step.followed[:, 0])
    if good.sum() < LEAST_POINTS:
        return None
    a, b = bearings(step, camera)[:, good]

    def errors(x: np.ndarray) -> np.ndarray:
        normals = np.cross(x[3:], a)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
        off_plane = (normals * (b @ cv2.Rodrigues(x[:3])[0].T)).sum(axis=1)
        return np.append(off_plane * camera.focal, x[3:] @ x[3:] - 1)

    turn = cv2.Rodrigues(nearest_rotation(a.T @ b))[0][:, 0]  # as if it had not moved
    fits = [
        least_squares(errors, [*turn, *direction], loss="cauchy", f_scale=0.3, max_nfev=12)
        for direction in np.eye(3)
    ]
    return scipy_rotation().from_rotvec(min(fits, key=lambda fit: fit.cost).x[:3]).as_matrix()


def bearings(step: TrackStep, camera: RectifiedCamera) -> np.ndarray:
    """Unit rays at the start and at the end: 2 x corners x 3."""
    rays = np.array([_rays(pixels, camera) for pixels in (step.corners, step.followed)])
    return rays / np.linalg.norm(rays, axis=2, keepdims=True)


def nearest_rotation(M: np.ndarray, handedness: float = 1.0) -> np.ndarray:
    """The orthogonal matrix with that determinant (Kabsch 1976)."""
    U, _, Vt = np.linalg.svd(M)
    return U @ np.diag([1, 1, handedness * np.linalg.det(U @ Vt)]) @ Vt


def _parts(series: Series) -> Iterator[Series]:
    """Each begins with the last image of the one before."""
    first = 0
    for last, (t_ns, _) in enumerate(series):
        if t_ns - series[first][0] >= _STEP_NS:
            if t_ns - series[first][0] < 3 * _STEP_NS:
                yield series[first : last + 1]
            first = last


def _even_contrast(image: np.ndarray) -> np.ndarray:
    """So that two exposures, or a thermal image's counts, look alike to the optical flow."""
    detail = np.float32(image) - cv2.blur(np.float32(image), (21, 21))
    contrast = cv2.blur(np.abs(detail), (31, 31))
    even = 128 + 40 * detail / (contrast + 0.3 * contrast.mean() + 1e-3)
    return np.clip(even, 0, 255).astype(np.uint8)


def _match(left: np.ndarray, right: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Optical flow, and for near points a search to both sides: the cameras may be swapped."""
    matches, guesses = _flow(left, right, corners), np.full_like(corners, np.nan)
    small_left, small_right = cv2.pyrDown(left), cv2.pyrDown(right)
    reach = small_left.shape[1] // 4
    if np.isfinite(matches[:, 0]).mean() < _FLOW_WORKS:
        matches[:], reach = np.nan, 3 * reach
    for k in np.flatnonzero(np.isnan(matches[:, 0])):
        if found := _search(small_left, small_right, corners[k], reach):
            _, best, _, at = cv2.minMaxLoc(found[0])
            if best > _ALIKE:
                guesses[k] = corners[k] + 2 * np.add(at, found[1])
    return np.where(np.isnan(matches), _flow(left, right, corners, guesses), matches)


def _repeats(image: np.ndarray, corners: np.ndarray) -> bool:
    """Whether most corners have a twin in their own rows, as on tiles."""
    small, twins = cv2.pyrDown(image), []
    for corner in corners[:: max(len(corners) // _PROBES, 1)]:
        if found := _search(small, small, corner, small.shape[1] // 2):
            alike = np.uint8(found[0] > _ALIKE)
            twins.append(cv2.connectedComponents(alike)[0] > 2)  # the ground, itself, and more
    return bool(twins) and sum(twins) > len(twins) / 2


def _search(
    source: np.ndarray, target: np.ndarray, corner: np.ndarray, reach: int
) -> tuple[np.ndarray, tuple[int, int]] | None:
    """Correlations in halved images along a corner's rows, and the shift of the first."""
    (height, width), side = source.shape, 2 * _PATCH + 1
    x, y = (int(value) // 2 - _PATCH for value in corner)
    if not (0 <= x <= width - side and 0 <= y <= height - side):
        return None
    x0, y0 = max(x - reach, 0), max(y - _ROWS_SEARCHED, 0)
    band = target[y0 : y + side + _ROWS_SEARCHED, x0 : x + side + reach]
    patch = source[y : y + side, x : x + side]
    return cv2.matchTemplate(band, patch, cv2.TM_CCOEFF_NORMED), (x0 - x, y0 - y)


def _flow(
    before: np.ndarray, after: np.ndarray, pixels: np.ndarray, guesses: np.ndarray | None = None
) -> np.ndarray:
    """NaN unless the way back ends where it began."""
    levels, guesses = (_LEVELS, pixels) if guesses is None else (0, guesses)
    options = {"winSize": _WINDOW, "maxLevel": levels, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
    result, alive = np.full_like(pixels, np.nan), np.flatnonzero(np.isfinite(guesses[:, 0]))
    if len(alive):
        start, lead = pixels[alive], guesses[alive] - pixels[alive]
        there, ok, _ = cv2.calcOpticalFlowPyrLK(before, after, start, start + lead, **options)
        back, ok_back, _ = cv2.calcOpticalFlowPyrLK(after, before, there, there - lead, **options)
        good = (ok & ok_back)[:, 0].astype(bool) & (np.abs(back - start).max(axis=1) < 0.4)
        result[alive[good]] = there[good]
    return result


def _rays(pixels: np.ndarray, camera: RectifiedCamera) -> np.ndarray:
    return np.c_[(pixels - (camera.cx, camera.cy)) / camera.focal, np.ones(len(pixels))]
