"""Matches segments: through the points on them (Xu III-B), or else by where they were expected."""

import numpy as np

from lumivo_ros.imaging.segments import lengths

NO_MATCH = -1
_ON_SEGMENT_PX = 3.0  # Xu (1)
_MIN_SCORE, _MIN_SHARED = 0.7, 2  # Xu (2)
_ALIGNED = 0.96  # the cosine between two views of a line


def along_and_across(segments: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By segment and point: the share of the way along it, and the distance from its line."""
    sizes = lengths(segments)[:, None] + 1e-9
    x, y = ((segments[:, 2:] - segments[:, :2]) / sizes).T[:, :, None]
    dx, dy = points[:, 0] - segments[:, :1], points[:, 1] - segments[:, 1:2]
    return (dx * x + dy * y) / sizes, np.abs(dx * y - dy * x)


def points_on(segments: np.ndarray, points: np.ndarray) -> np.ndarray:
    along, across = along_and_across(segments, points)
    return (across < _ON_SEGMENT_PX) & (along > -0.05) & (along < 1.05)


def match_by_points(
    old: np.ndarray, old_points: np.ndarray, new: np.ndarray, new_points: np.ndarray
) -> np.ndarray:
    """Per new segment its old one. Both lists hold the same points, each in its image."""
    a, b = (
        points_on(new, new_points).astype(np.float32),
        points_on(old, old_points).astype(np.float32),
    )
    shared = a @ b.T
    scores = shared / np.maximum(np.minimum(a.sum(1)[:, None], b.sum(1)), 1)
    good = (scores > _MIN_SCORE) & (shared >= _MIN_SHARED) & (_cosines(new, old) > _ALIGNED)
    return _one_to_one(np.where(good, -shared, np.inf))


def match_by_position(expected: np.ndarray, new: np.ndarray, reach_px: float) -> np.ndarray:
    """Per new segment the expected one that it overlaps, with the same side bright."""
    (first, near), (last, far) = (along_and_across(expected, new[:, k : k + 2]) for k in (0, 2))
    distance = 0.5 * (near + far).T
    good = (
        (distance < reach_px) & ((first < 0.9) & (last > 0.1)).T & (_cosines(new, expected) > 0.995)
    )
    return _one_to_one(np.where(good, distance, np.inf))


def _cosines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    u, v = ((s[:, 2:] - s[:, :2]) / (lengths(s)[:, None] + 1e-9) for s in (a, b))
    return u @ v.T


def _one_to_one(costs: np.ndarray) -> np.ndarray:
    """Each row's cheapest column, if that column has no cheaper row."""
    if not costs.size:
        return np.full(len(costs), NO_MATCH)
    best, rows = costs.argmin(1), np.arange(len(costs))
    return np.where(
        np.isfinite(costs[rows, best]) & (costs.argmin(0)[best] == rows), best, NO_MATCH
    )
