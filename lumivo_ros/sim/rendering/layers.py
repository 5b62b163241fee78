"""What is laid over a traced image: its depth, the share of it that mirrors, and moving boxes."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.sim.rendering.coverage import INSIDE, OUTSIDE, cover_tile, row_of
from lumivo_ros.sim.rendering.faces import CameraView
from lumivo_ros.sim.rendering.shading import ShadingBuffers, shade_tile
from lumivo_ros.sim.rendering.texture import Texture
from lumivo_ros.sim.rendering.tiles import TILE_PIXELS, TILE_SIDE, Tiles

NEGLIGIBLE = 1e-3  # of a pixel's area


class BoxLayer(NamedTuple):
    """Work space for one box in one tile. Its sums are weighted by each face's cover."""

    face_light: np.ndarray
    face_cover: np.ndarray
    light: np.ndarray
    cover: np.ndarray
    inverse_depth: np.ndarray


def box_layer() -> BoxLayer:
    return BoxLayer(*np.zeros((len(BoxLayer._fields), TILE_PIXELS), float32))


@kernel
def trace_depth(
    view: CameraView, tiles: Tiles, overlap: np.ndarray, layer: BoxLayer, inverse_depth: np.ndarray
) -> None:
    """Raise `inverse_depth`, which starts at zero, to 1/z of the nearest face in each pixel."""
    for tile in range(len(tiles.x)):
        for face in range(len(view.box)):
            if overlap[face, tile] == OUTSIDE:
                continue
            _cover(view, face, tiles, tile, overlap, layer.face_cover)
            top, left = _corner(inverse_depth, tile)
            for v in range(TILE_SIDE):
                line = inverse_depth[top + v, left:]
                for u in range(TILE_SIDE):
                    i = v * TILE_SIDE + u
                    # Three faces meet in a corner, and one of them has at least a third of it.
                    if layer.face_cover[i] > float32(0.25):
                        line[u] = max(line[u], _inverse_depth(view, face, tiles, tile, i))


@kernel
def trace_visible_share(
    view: CameraView,
    wall: int,
    tiles: Tiles,
    overlap: np.ndarray,
    layer: BoxLayer,
    share: np.ndarray,
) -> None:
    """Fill `share` (tiles, pixels) with how much of each pixel shows `wall`, a face of the room."""
    for tile in range(len(tiles.x)):
        share[tile] = 0
        if overlap[wall, tile] == OUTSIDE:
            continue
        _cover(view, wall, tiles, tile, overlap, share[tile])
        for face in range(len(view.box)):
            if view.box[face] == 0:
                break
            if overlap[face, tile] != OUTSIDE:
                _cover(view, face, tiles, tile, overlap, layer.face_cover)
                for i in range(TILE_PIXELS):
                    share[tile, i] = max(share[tile, i] - layer.face_cover[i], float32(0))


@kernel
def blend_tiles(image: np.ndarray, other: np.ndarray, share: np.ndarray) -> None:
    """Replace `share` (tiles, pixels) of `image` by `other`."""
    for tile in range(len(share)):
        top, left = _corner(image, tile)
        for v in range(TILE_SIDE):
            line, theirs = image[top + v, left:], other[top + v, left:]
            for u in range(TILE_SIDE):
                line[u] += share[tile, v * TILE_SIDE + u] * (theirs[u] - line[u])


@kernel
def draw_boxes(
    view: CameraView,
    tiles: Tiles,
    overlap: np.ndarray,
    texture: Texture,
    buffers: ShadingBuffers,
    layer: BoxLayer,
    image: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:
    """Draw the boxes wherever they are the nearest thing, so they may cut into anything."""
    for tile in range(len(tiles.x)):
        touched = False
        for face in range(len(view.box) - 1, -1, -1):  # far to near, for the sake of soft edges
            if overlap[face, tile] != OUTSIDE:
                _cover(view, face, tiles, tile, overlap, layer.face_cover)
                area, middle = centroid(layer.face_cover, tiles.x[tile], tiles.y[tile])
                if area > NEGLIGIBLE:
                    shade_tile(view, face, tiles, tile, middle, texture, buffers, layer.face_light)
                    _add_face(view, face, tiles, tile, layer)
                    touched = True
            if touched and (face == 0 or view.box[face - 1] != view.box[face]):
                _lay_box(layer, tile, image, inverse_depth)
                touched = False


@inline
def centroid(
    cover: np.ndarray, xs: np.ndarray, ys: np.ndarray
) -> tuple[float32, tuple[float32, float32]]:
    """The covered area of a tile, and the ray through its middle."""
    area = x = y = float32(0)
    for i in range(TILE_PIXELS):
        area += cover[i]
        x += cover[i] * xs[i]
        y += cover[i] * ys[i]
    return area, (x / area, y / area)


@inline
def _add_face(view: CameraView, face: int, tiles: Tiles, tile: int, layer: BoxLayer) -> None:
    for i in range(TILE_PIXELS):
        cover = layer.face_cover[i]
        layer.light[i] += cover * layer.face_light[i]
        layer.inverse_depth[i] += cover * _inverse_depth(view, face, tiles, tile, i)
        layer.cover[i] += cover


@inline
def _lay_box(layer: BoxLayer, tile: int, image: np.ndarray, inverse_depth: np.ndarray) -> None:
    """Put the finished box into the image, and clear the layer."""
    top, left = _corner(image, tile)
    for v in range(TILE_SIDE):
        line, nearest = image[top + v, left:], inverse_depth[top + v, left:]
        for u in range(TILE_SIDE):
            i = v * TILE_SIDE + u
            cover = layer.cover[i]
            if cover > NEGLIGIBLE and layer.inverse_depth[i] > cover * nearest[u]:
                line[u] += min(cover, float32(1)) * (layer.light[i] / cover - line[u])
                if cover > float32(0.5):
                    nearest[u] = layer.inverse_depth[i] / cover
            layer.light[i] = layer.inverse_depth[i] = layer.cover[i] = 0


@inline
def _cover(
    view: CameraView, face: int, tiles: Tiles, tile: int, overlap: np.ndarray, out: np.ndarray
) -> None:
    if overlap[face, tile] == INSIDE:
        out[:] = 1
    else:
        cover_tile(view, face, tiles, tile, out)


@inline
def _inverse_depth(view: CameraView, face: int, tiles: Tiles, tile: int, i: int) -> float32:
    a, b, c = row_of(view.homography, face, 2)
    return (a * tiles.x[tile, i] + b * tiles.y[tile, i] + c) / view.eye_height[face]


@inline
def _corner(image: np.ndarray, tile: int) -> tuple[int, int]:
    """The row and the column at which a tile begins."""
    down, across = divmod(tile, image.shape[1] // TILE_SIDE)
    return down * TILE_SIDE, across * TILE_SIDE
