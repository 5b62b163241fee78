"""Places a new segment in space (Xu III-C): from two planes, or from two points on it."""

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry import pluecker
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.disparity import NO_MATCH, find_disparity
from lumivo_ros.imaging.edges import fit_edge
from lumivo_ros.imaging.pyramid import Pyramid, level_of

_PROBES = 7
_STEEP = 0.2  # the sine to the baseline below which stereo cannot place a segment
_DEPTHS_M = (0.2, 30.0)
_LEAST_SPAN = 0.3  # of a segment, between two points that place it
_MOST_SLANT = 8.0  # between the depths of a segment's ends


def rays_of(camera: RectifiedCamera, pixels: np.ndarray) -> np.ndarray:
    """(n, m, 3) rays of (n, 2 m) pixels."""
    rays = np.ones((len(pixels), pixels.shape[1] // 2, 3))
    rays[..., :2] = (pixels.reshape(*rays.shape[:2], 2) - (camera.cx, camera.cy)) / camera.focal
    return rays


def ends_from_planes(rays: np.ndarray, T_cam_other: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The ends of segments in their camera, given their rays there and in another view, or NaN."""
    planes = pluecker.planes_through(np.eye(4), rays), pluecker.planes_through(T_cam_other, other)
    return ends_on(pluecker.from_planes(*planes), rays)


def ends_from_points(rays: np.ndarray, points: np.ndarray, owned: np.ndarray) -> np.ndarray:
    """From the two of each segment's points that lie furthest apart, if they span enough of it."""
    if len(points) < 2:
        return np.full(rays.shape, np.nan)
    spans = rays[:, 1] - rays[:, 0]
    along = spans @ (points / points[:, 2:]).T / (spans * spans).sum(1, keepdims=True)
    low, high = np.where(owned, along, np.inf), np.where(owned, along, -np.inf)
    normals = pluecker.planes_through(np.eye(4), rays)[:, :3]
    pair = (points[low.argmin(1)], points[high.argmax(1)])
    lines = pluecker.from_points(*(p - normals * (p * normals).sum(1, keepdims=True) for p in pair))
    lines[high.max(1) - low.min(1) < _LEAST_SPAN] = np.nan
    return ends_on(lines, rays)


def ends_on(lines: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """NaN where a line's ends are at no plausible depth."""
    ends = pluecker.points_on_rays(lines, rays)
    near, far = ends[..., 2].min(1), ends[..., 2].max(1)
    ends[~((near > _DEPTHS_M[0]) & (far < np.minimum(_DEPTHS_M[1], _MOST_SLANT * near)))] = np.nan
    return ends


@kernel
def match_right(
    left: Pyramid,
    right: Pyramid,
    index: int,
    noise: float,
    scratch: tuple[np.ndarray, np.ndarray],
    segments: np.ndarray,
    sigmas: np.ndarray,
) -> None:
    """Move segments into the right image through stereo matches of points on them.

    A sigma ends up infinite where that fails.
    """
    level, size, (scores, found) = level_of(left, index), 1 << index, scratch
    for k in range(len(segments)):
        s, sigmas[k] = segments[k], np.inf
        dx, dy = s[2] - s[0], s[3] - s[1]
        if abs(dy) < _STEEP * np.hypot(dx, dy):
            continue
        for probe in range(_PROBES):
            t = (probe + 0.5) / _PROBES
            x, y = int((s[0] + t * dx) / size + 0.5), int((s[1] + t * dy) / size + 0.5)
            disparity = find_disparity(left, right, level, x, y, scores)
            found[probe] = np.nan if disparity == NO_MATCH else disparity * size
        votes, first, last = _best_ramp(found)
        if votes >= 3:
            guess = (s[0] - first, s[1], s[2] - last, s[3])
            (s[0], s[1], s[2], s[3]), sigmas[k] = fit_edge(right, guess, 2, noise)


@kernel
def _best_ramp(found: np.ndarray) -> tuple[int, float, float]:
    """Along a line in space disparity is linear. Its votes, and its values at the two ends."""
    most, first, last = 0, 0.0, 0.0
    for gap in range(_PROBES - 1, 1, -1):
        for a in range(_PROBES - gap):
            slope, votes = (found[a + gap] - found[a]) / gap, 0
            for probe in range(_PROBES):
                votes += abs(found[probe] - found[a] - slope * (probe - a)) < 1.0
            if votes > most:
                most, first = votes, found[a] - slope * (a + 0.5)
                last = first + slope * _PROBES
    return most, first, last


def new_probes() -> np.ndarray:
    return np.zeros(_PROBES)
