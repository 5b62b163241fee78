"""Circular matching over two stereo pairs, with sub-pixel refinement (Kim 5.1.1)."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.frontend.features import ABSENT, BUCKET, KINDS, Features, descriptor_distance
from lumivo_ros.geometry.rigid import invert, move_point, pose_of
from lumivo_ros.geometry.stereo import RectifiedCamera, project, unproject
from lumivo_ros.imaging.pyramid import Pyramid, level_of
from lumivo_ros.imaging.template import MARGIN, Template, align, copy_template

_MAX_DISTANCE = 1.0
_MIN_CORRELATION = 0.7


class StereoView(NamedTuple):
    """A stereo pair with its features."""

    left: Pyramid
    right: Pyramid
    left_features: Features
    right_features: Features
    partners: np.ndarray  # per left feature, its match in the right image or ABSENT


@kernel
def _best_match(
    source: Features, i: int, target: Features, x: float, y: float, reach_x: float, reach_y: float
) -> int:
    """The most similar feature of the same kind in a box round (x, y)."""
    best, least = ABSENT, _MAX_DISTANCE
    top, bottom = int(y - reach_y - MARGIN) // BUCKET, int(y + reach_y - MARGIN) // BUCKET
    left, right = int(x - reach_x - MARGIN) // BUCKET, int(x + reach_x - MARGIN) // BUCKET
    for row in range(max(top, 0), min(bottom + 1, target.rows)):
        for column in range(max(left, 0), min(right + 1, target.columns)):
            j = (row * target.columns + column) * KINDS + i % KINDS
            if abs(target.y[j] - y) <= reach_y and abs(target.x[j] - x) <= reach_x:
                distance = descriptor_distance(source, i, target, j)
                if distance < least and target.x[j] != ABSENT:
                    best, least = j, distance
    return best


@kernel
def match_stereo(view: StereoView) -> int:
    """Fill in the partners, along epipolar lines, and count them."""
    left, reach, count = view.left_features, view.left_features.columns * BUCKET / 8, 0
    for i in range(len(view.partners)):
        view.partners[i] = ABSENT
        if left.x[i] != ABSENT:
            x, y = left.x[i] - reach + 1, float(left.y[i])
            view.partners[i] = _best_match(left, i, view.right_features, x, y, reach, 1.0)
            count += view.partners[i] != ABSENT
    return count


@kernel
def match_circles(
    camera: RectifiedCamera,
    level: int,
    before: StereoView,
    now: StereoView,
    T_before_now: np.ndarray,
    reach: float,
    circles: np.ndarray,
) -> int:
    """List the (before, now) left features whose matches over all four images close a circle."""
    motion, size, count = invert(pose_of(T_before_now)), float(1 << level), 0
    left, right = before.left_features, before.right_features
    for i, partner in enumerate(before.partners):
        if partner == ABSENT:
            continue
        disparity = float(left.x[i] - right.x[partner])
        P = move_point(
            motion, unproject(camera, size * left.x[i], size * left.y[i], size * disparity)
        )
        if not P[2] > 0.2:
            continue
        u, v = project(camera, P)
        x, y = u / size, v / size
        j = _best_match(left, i, now.left_features, x, y, reach, reach)
        if j == ABSENT or now.partners[j] == ABSENT:
            continue
        x -= disparity / P[2]
        if _best_match(right, partner, now.right_features, x, y, reach, reach) == now.partners[j]:
            circles[count, 0], circles[count, 1] = i, j
            count += 1
    return count


@kernel
def refine_circles(
    level: int,
    before: StereoView,
    now: StereoView,
    circles: np.ndarray,
    template: Template,
    out: np.ndarray,
) -> int:
    """Align each first feature's surroundings in the other three images.

    A row of `out` is u, v and disparity before, then the same now, in full-size pixels.
    """
    grid, size, count = level_of(before.left, level), 1 << level, 0
    for k in range(len(circles)):
        i, j = circles[k, 0], circles[k, 1]
        x, y = before.left_features.x[i], before.left_features.y[i]
        copy_template(template, before.left.pixels, grid, x, y)
        old_right = _refine(
            template, before.right, level, before.right_features, before.partners[i]
        )
        left = _refine(template, now.left, level, now.left_features, j)
        right = _refine(template, now.right, level, now.right_features, now.partners[j])
        if old_right[2] and left[2] and right[2]:
            row = (float(x), float(y), x - old_right[0], left[0], left[1], left[0] - right[0])
            for column in range(6):
                out[count, column] = size * row[column]
            count += 1
    return count


@inline
def _refine(
    template: Template, image: Pyramid, level: int, features: Features, k: int
) -> tuple[float, float, bool]:
    match = align(
        template, image.pixels, level_of(image, level), float(features.x[k]), float(features.y[k])
    )
    return match.x, match.y, match.correlation > _MIN_CORRELATION
