"""Which tiles a face touches, and how much of each pixel it covers."""

import math

import numpy as np
from numpy import float32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.sim.rendering.faces import CameraView
from lumivo_ros.sim.rendering.tiles import TILE_PIXELS, Tiles

PIXEL_SIGMA = 0.6  # of the blur before sampling, in pixels: what keeps the image from aliasing
_RAMP_VARIANCE = 1 / 20  # of the blur that a smoothstep of unit width stands for
STREAK_VARIANCE = 1 / 12  # of a streak of unit length
_STREAK_REACH = math.sqrt(STREAK_VARIANCE / _RAMP_VARIANCE) / 2

OUTSIDE, PARTLY, INSIDE = 0, 1, 2


@kernel
def classify_tiles(view: CameraView, tiles: Tiles, overlap: np.ndarray) -> None:
    """Fill `overlap` (faces, tiles) with OUTSIDE, PARTLY or INSIDE."""
    for face in range(len(view.box)):
        row = overlap[face]
        for tile in range(len(row)):
            row[tile] = INSIDE
        for edge in range(4):
            a, b, c = row_of(view.edges, face, edge)
            da, db, dc = row_of(view.edge_motion, face, edge)
            for tile in range(len(row)):
                x, y = tiles.centre[0, tile], tiles.centre[1, tile]
                margin = abs(a) * tiles.reach[0, tile] + abs(b) * tiles.reach[1, tile]
                margin += float32(_STREAK_REACH) * abs(da * x + db * y + dc)
                depth = a * x + b * y + c
                row[tile] = min(row[tile], np.uint8((depth > -margin) + (depth > margin)))


@kernel
def cover_tile(view: CameraView, face: int, tiles: Tiles, tile: int, out: np.ndarray) -> None:
    """The share of each pixel that a face covers. Faces that meet at an edge add up to one."""
    xs, ys = tiles.x[tile], tiles.y[tile]
    for i in range(TILE_PIXELS):
        out[i] = 1
    for edge in range(2):
        one = _ramp(view, face, edge, tiles, tile)
        opposite = _ramp(view, face, edge + 2, tiles, tile)
        for i in range(TILE_PIXELS):
            between = _inside(one, xs[i], ys[i]) + _inside(opposite, xs[i], ys[i]) - float32(1)
            out[i] *= max(between, float32(0))


@inline
def row_of(matrices: np.ndarray, face: int, row: int) -> tuple[float32, float32, float32]:
    return matrices[face, row, 0], matrices[face, row, 1], matrices[face, row, 2]


@inline
def _ramp(
    view: CameraView, face: int, edge: int, tiles: Tiles, tile: int
) -> tuple[float32, float32, float32]:
    """An edge's equation, scaled to run from 0 to 1 across its blur."""
    a, b, c = row_of(view.edges, face, edge)
    da, db, dc = row_of(view.edge_motion, face, edge)
    J = tiles.jacobian[tile]
    per_pixel_squared = (a * J[0, 0] + b * J[1, 0]) ** 2 + (a * J[0, 1] + b * J[1, 1]) ** 2
    streak = da * tiles.centre[0, tile] + db * tiles.centre[1, tile] + dc
    variance = PIXEL_SIGMA**2 * per_pixel_squared + STREAK_VARIANCE * streak**2
    scale = float32(math.sqrt(_RAMP_VARIANCE / (variance + 1e-30)))
    return a * scale, b * scale, c * scale + float32(0.5)


@inline
def _inside(ramp: tuple[float32, float32, float32], x: float32, y: float32) -> float32:
    t = min(max(ramp[0] * x + ramp[1] * y + ramp[2], float32(0)), float32(1))
    return t * t * (float32(3) - float32(2) * t)
