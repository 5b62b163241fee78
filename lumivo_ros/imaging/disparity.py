"""Stereo matching of single pixels along their row."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.imaging.lanes import WIDTH, load, maximum, root, splat, store
from lumivo_ros.imaging.pyramid import Level, Pyramid, inside

_RADIUS_X, _RADIUS_Y = 4, 3
_AREA = (2 * _RADIUS_X + 1) * (2 * _RADIUS_Y + 1)
_MIN_CORRELATION = 0.75
_UNIQUENESS = 1.6  # the runner-up's mismatch must be this many times the winner's
_ALIKE = 0.9  # a correlation that unrelated textures hardly reach
NO_MATCH = -100.0


def new_scores(width: int) -> np.ndarray:
    """Scratch for `find_disparity`; its length is the range searched, a quarter of the level."""
    return np.zeros(WIDTH * -(-width // (4 * WIDTH)), np.float32)


@kernel
def find_disparity(
    left: Pyramid, right: Pyramid, level: Level, x: int, y: int, scores: np.ndarray
) -> float:
    """The disparity in the level's pixels, by zero-mean normalised correlation, or NO_MATCH."""
    if not inside(level, x, y, _RADIUS_X + 2):
        return NO_MATCH
    last = x + 2  # a little beyond infinity, so that far points still give a peak
    first = max(last - len(scores) + 1, _RADIUS_X)
    count = last - first + 1
    _correlate(left.pixels, right.pixels, level, x, y, first, count, scores)
    best = 0
    for k in range(count):
        if scores[k] > scores[best]:
            best = k
    if scores[best] < _MIN_CORRELATION or best == 0 or best == count - 1:
        return NO_MATCH
    before, peak, after = scores[best - 1], scores[best], scores[best + 1]
    for k in range(count):
        if abs(k - best) > 2 and 1.0 - scores[k] < _UNIQUENESS * (1.0 - peak) + 0.01:
            return NO_MATCH
    return x - first - best - 0.5 * (before - after) / min(before - 2 * peak + after, -1e-6)


@inline
def repeats(scores: np.ndarray) -> bool:
    """Whether the last search met the same pattern in two places, and not just one long edge."""
    peaks = 0
    for k in range(1, len(scores)):
        peaks += scores[k] > _ALIKE >= scores[k - 1]
    return peaks > 1


@inline
def _correlate(
    left: np.ndarray,
    right: np.ndarray,
    level: Level,
    x: int,
    y: int,
    first: int,
    count: int,
    scores: np.ndarray,
) -> None:
    """One lane per candidate column of the right image, from `first` on."""
    top = level.start + (y - _RADIUS_Y) * level.width - _RADIUS_X
    centre = level.start + y * level.width
    for block in range(0, count, WIDTH):
        # Taking the centre values off keeps the sums small enough for float32.
        left_base, right_base = left[centre + x], load(right, centre + first + block)
        left_sum, left_squares = np.float32(0), np.float32(0)
        right_sum, right_squares, products = splat(0.0), splat(0.0), splat(0.0)
        for row in range(2 * _RADIUS_Y + 1):
            for column in range(2 * _RADIUS_X + 1):
                at = top + row * level.width + column
                a, b = (
                    left[np.uint64(at + x)] - left_base,
                    load(right, at + first + block) - right_base,
                )
                left_sum, left_squares = left_sum + a, left_squares + a * a
                right_sum, right_squares, products = (
                    right_sum + b,
                    right_squares + b * b,
                    products + a * b,
                )
        spread = (left_squares - left_sum**2 / _AREA) * (
            right_squares - right_sum * right_sum / _AREA
        )
        store(
            scores, block, (products - right_sum * (left_sum / _AREA)) / root(maximum(spread, 1e-3))
        )
