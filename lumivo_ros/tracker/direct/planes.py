"""Refines each patch's plane by aligning all its pixels to the right image.

A few stereo matches give the plane only to a fraction of a pixel, and the direct alignment's
translation is no better than its depths.
"""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pose_solver import solve_in_place
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.columns import column_dot, remove_component
from lumivo_ros.imaging.lanes import WIDTH, load, root, store
from lumivo_ros.imaging.pyramid import Pyramid, level_of, sample, unclipped
from lumivo_ros.tracker.direct.patches import ALONG_X, INVERSE_DEPTH, VALUE, Patches, X, Y

# Columns: the disparity at the centre and its two slopes come first.
_IMAGE, _TEMPLATE, _WEIGHT, _ERROR = 3, 4, 5, 6
_ITERATIONS = 3
_TRUST = 3.0  # information on each of the three from the matches, in pixels of the level
_PER_RADIAN = 10.0  # makes a slope's unit the change over about a patch
_SHARED_NOISE = 4.0


def refine_planes(camera: RectifiedCamera, patches: Patches, right: Pyramid, index: int) -> None:
    columns = np.zeros((7, patches.samples.shape[3]), np.float32)
    _refine(camera, patches, right, index, columns, np.zeros((3, 4)))


@kernel
def _refine(
    camera: RectifiedCamera,
    patches: Patches,
    right: Pyramid,
    index: int,
    columns: np.ndarray,
    system: np.ndarray,
) -> None:
    count, unit = columns.shape[1], (1 << index) / (camera.focal * camera.baseline_m)
    for k in range(len(patches.planes)):
        plane, patch, variance = patches.planes[k], patches.samples[k, index], np.inf
        centre = ((plane[0] - camera.cx) / camera.focal, (plane[1] - camera.cy) / camera.focal)
        for _ in range(_ITERATIONS):
            _fill_columns(camera, patch, centre, right, index, variance, columns)
            weight = column_dot(columns, _WEIGHT, _WEIGHT, count)
            if weight < 0.3 * count:
                break
            for column in range(_WEIGHT):
                remove_component(columns, column, _WEIGHT, weight, count)
            contrast = column_dot(columns, _TEMPLATE, _TEMPLATE, count) + 1e-6
            gain = np.sqrt(contrast / (column_dot(columns, _IMAGE, _IMAGE, count) + 1e-6))
            for column in range(_TEMPLATE):
                remove_component(columns, column, _TEMPLATE, contrast, count)
            variance = gain**2 * column_dot(columns, _IMAGE, _IMAGE, count) / weight + 1e-3
            for i in range(3):
                for j in range(4):
                    system[i, j] = column_dot(columns, i, j, count) / (_SHARED_NOISE * variance)
                system[i, i] += _TRUST
            for at in range(0, count, WIDTH):
                store(columns, _ERROR * count + at, gain * load(columns, _IMAGE * count + at))
            if not solve_in_place(system):
                break
            step = gain * unit
            _tilt(
                patches, k, centre, (step * system[0, 3], step * system[1, 3], step * system[2, 3])
            )
            plane[2] += step * system[0, 3]
            plane[3] += step * system[1, 3] * _PER_RADIAN / camera.focal
            plane[4] += step * system[2, 3] * _PER_RADIAN / camera.focal


@inline
def _fill_columns(
    camera: RectifiedCamera,
    patch: np.ndarray,
    centre: tuple[float, float],
    right: Pyramid,
    index: int,
    variance: float,
    columns: np.ndarray,
) -> None:
    """Pixels are weighted by the errors that the last iteration left."""
    level, shrink, count = level_of(right, index), 1.0 / (1 << index), columns.shape[1]
    for at in range(0, count, WIDTH):
        x, y, template = (
            load(patch, X * count + at),
            load(patch, Y * count + at),
            load(patch, VALUE * count + at),
        )
        seen_x = x - camera.baseline_m * load(patch, INVERSE_DEPTH * count + at)
        u, v = (seen_x * camera.focal + camera.cx) * shrink, (y * camera.focal + camera.cy) * shrink
        image, error = sample(right.pixels, level, u, v)[0], load(columns, _ERROR * count + at)
        w = (u > 0.5) * unclipped(image) * unclipped(template)
        w = w / root(1.0 + error * error * (0.5 / variance))
        slope = w * load(patch, ALONG_X * count + at)
        store(columns, at, slope)
        store(columns, count + at, slope * (x - centre[0]) * _PER_RADIAN)
        store(columns, 2 * count + at, slope * (y - centre[1]) * _PER_RADIAN)
        store(columns, _IMAGE * count + at, w * image)
        store(columns, _TEMPLATE * count + at, w * template)
        store(columns, _WEIGHT * count + at, w)


@inline
def _tilt(
    patches: Patches, k: int, centre: tuple[float, float], step: tuple[float, float, float]
) -> None:
    count = patches.samples.shape[3]
    for index in range(patches.samples.shape[1]):
        patch = patches.samples[k, index]
        for at in range(0, count, WIDTH):
            lean = step[1] * (load(patch, X * count + at) - centre[0])
            lean += step[2] * (load(patch, Y * count + at) - centre[1])
            depth = load(patch, INVERSE_DEPTH * count + at)
            store(patch, INVERSE_DEPTH * count + at, depth + step[0] + _PER_RADIAN * lean)
