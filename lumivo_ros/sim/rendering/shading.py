"""The light that one face sends through each pixel of a tile."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.sim.rendering.coverage import PIXEL_SIGMA, STREAK_VARIANCE, row_of
from lumivo_ros.sim.rendering.faces import CameraView
from lumivo_ros.sim.rendering.texture import TapBuffers, Texture, filter_tile, tap_buffers
from lumivo_ros.sim.rendering.tiles import TILE_PIXELS, Tiles

# Rays beside a face may never meet its plane. These keep their unused results finite.
_LEAST_DESCENT = 1e-3
_FARTHEST_TEXEL = 1e5
_FAINT = 0.02 / 255  # reflectance per grey level of the pattern


class ShadingBuffers(NamedTuple):
    """Work space for one tile."""

    column: np.ndarray
    row: np.ndarray
    grey: np.ndarray
    taps: TapBuffers


def shading_buffers() -> ShadingBuffers:
    column, row, grey = np.zeros((3, TILE_PIXELS), float32)
    return ShadingBuffers(column, row, grey, tap_buffers())


@kernel
def shade_tile(
    view: CameraView,
    face: int,
    tiles: Tiles,
    tile: int,
    middle: tuple[float32, float32],
    texture: Texture,
    buffers: ShadingBuffers,
    out: np.ndarray,
) -> None:
    """All pixels are filtered as the ray `middle` needs."""
    columns, rows = buffers.column, buffers.row
    _intersect(view, face, tiles.x[tile], tiles.y[tile], columns, rows)
    _illuminate(view, face, columns, rows, out)
    black, per_grey = view.paint[face, 0], view.paint[face, 1]
    column_offset, row_offset = view.paint[face, 2], view.paint[face, 3]
    for i in range(TILE_PIXELS):
        columns[i] += column_offset
        rows[i] += row_offset
    footprint = _footprint(view, face, tiles.jacobian[tile], middle[0], middle[1])
    if abs(per_grey) < _FAINT:  # one round tap: nobody sees the detail that more would keep
        width = footprint[0] + footprint[2]
        footprint = (width, 0.0, width)
    filter_tile(texture, columns, rows, footprint, buffers.taps, buffers.grey)
    for i in range(TILE_PIXELS):
        out[i] *= black + per_grey * buffers.grey[i]


@inline
def _intersect(
    view: CameraView,
    face: int,
    xs: np.ndarray,
    ys: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> None:
    column, row, descent = _rows_of(view.homography, face)
    far = float32(_FARTHEST_TEXEL)
    for i in range(TILE_PIXELS):
        x, y = xs[i], ys[i]
        scale = float32(1) / max(_dot(descent, x, y), float32(_LEAST_DESCENT))
        columns[i] = min(max(_dot(column, x, y) * scale, -far), far)
        rows[i] = min(max(_dot(row, x, y) * scale, -far), far)


@inline
def _illuminate(
    view: CameraView, face: int, columns: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Lambert's cosine over the squared distance, which is height over distance cubed."""
    for i in range(TILE_PIXELS):
        out[i] = view.scattered_light
    for index in range(view.lamps.shape[1]):
        lamp = view.lamps[face, index]
        column, row, squared_height, strength = lamp[0], lamp[1], lamp[2], lamp[3]
        if strength > 0:
            for i in range(TILE_PIXELS):
                across, down = columns[i] - column, rows[i] - row
                squared = across * across + down * down + squared_height
                out[i] += strength / (squared * np.sqrt(squared))


@inline
def _footprint(
    view: CameraView, face: int, J: np.ndarray, x: float32, y: float32
) -> tuple[float, float, float]:
    """The covariance of the spot that a pixel sees on the pattern while the shutter is open."""
    column, row, descent = _rows_of(view.homography, face)
    column_motion, row_motion, descent_motion = _rows_of(view.homography_motion, face)
    cu, cv, ct = _slopes(column, column_motion, descent, descent_motion, J, x, y)
    ru, rv, rt = _slopes(row, row_motion, descent, descent_motion, J, x, y)
    return (
        PIXEL_SIGMA**2 * (cu * cu + cv * cv) + STREAK_VARIANCE * ct * ct,
        PIXEL_SIGMA**2 * (cu * ru + cv * rv) + STREAK_VARIANCE * ct * rt,
        PIXEL_SIGMA**2 * (ru * ru + rv * rv) + STREAK_VARIANCE * rt * rt,
    )


@inline
def _slopes(
    top: tuple,
    top_motion: tuple,
    bottom: tuple,
    bottom_motion: tuple,
    J: np.ndarray,
    x: float32,
    y: float32,
) -> tuple[float, float, float]:
    """The change of (top . ray) / (bottom . ray) per pixel across, down, and over the exposure."""
    scale = 1 / max(_dot(bottom, x, y), _LEAST_DESCENT)
    value = _dot(top, x, y) * scale
    by_x, by_y = (top[0] - value * bottom[0]) * scale, (top[1] - value * bottom[1]) * scale
    by_time = (_dot(top_motion, x, y) - value * _dot(bottom_motion, x, y)) * scale
    return by_x * J[0, 0] + by_y * J[1, 0], by_x * J[0, 1] + by_y * J[1, 1], by_time


@inline
def _rows_of(matrices: np.ndarray, face: int) -> tuple[tuple, tuple, tuple]:
    return row_of(matrices, face, 0), row_of(matrices, face, 1), row_of(matrices, face, 2)


@inline
def _dot(row: tuple, x: float32, y: float32) -> float32:
    return row[0] * x + row[1] * y + row[2]
