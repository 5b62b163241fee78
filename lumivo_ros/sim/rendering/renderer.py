"""Traces a scene into the radiance that reaches each pixel."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rig import Camera
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.rendering.coverage import INSIDE, OUTSIDE, classify_tiles, cover_tile
from lumivo_ros.sim.rendering.faces import CameraView, Faces
from lumivo_ros.sim.rendering.shading import ShadingBuffers, shade_tile, shading_buffers
from lumivo_ros.sim.rendering.texture import Texture, prefiltered
from lumivo_ros.sim.rendering.tiles import TILE_PIXELS, TILE_SIDE, Tiles, camera_tiles, padded_shape
from lumivo_ros.sim.scene import Lamp, Scene

_NEGLIGIBLE = 1e-3  # of a pixel's area


class _TileLayers(NamedTuple):
    """One tile while it is put together, front to back."""

    face_light: np.ndarray
    face_cover: np.ndarray
    box_light: np.ndarray  # summed over a box's faces, so that nothing shows through its seams
    box_cover: np.ndarray
    light: np.ndarray
    uncovered: np.ndarray


class Renderer:
    """One camera's noiseless view of a scene, with lens distortion and motion blur."""

    def __init__(self, scene: Scene, camera: Camera) -> None:
        self._camera = camera
        self._faces = Faces(scene)
        self._texture = prefiltered(scene.pattern)
        self._tiles = camera_tiles(camera)
        self._buffers = shading_buffers()
        self._layers = _TileLayers(*np.zeros((6, TILE_PIXELS), float32))

    def radiance(
        self,
        motion: TrueMotion,
        shutter_s: float,
        lamp_levels: np.ndarray,
        headlamp_power: float = 0.0,
    ) -> np.ndarray:
        """A float32 image, exposed for `shutter_s` with `motion` holding halfway through."""
        poses = [motion.after(share * shutter_s).T_world_body for share in (-0.5, 0.0, 0.5)]
        headlamp = Lamp(motion.T_world_body[:3, 3], headlamp_power) if headlamp_power else None
        view = self._faces.view(np.array(poses) @ self._camera.T_body_cam, lamp_levels, headlamp)
        overlap = np.empty((len(view.box), len(self._tiles.x)), np.uint8)
        classify_tiles(view, self._tiles, overlap)
        image = np.empty(padded_shape(self._camera), float32)
        _trace(view, self._tiles, overlap, self._texture, self._buffers, self._layers, image)
        return image[: self._camera.height, : self._camera.width]


@kernel
def _trace(
    view: CameraView,
    tiles: Tiles,
    overlap: np.ndarray,
    texture: Texture,
    buffers: ShadingBuffers,
    layers: _TileLayers,
    image: np.ndarray,
) -> None:
    for tile in range(len(tiles.x)):
        _start_tile(layers)
        box = -1
        for face in range(len(view.box)):
            if overlap[face, tile] == OUTSIDE:
                continue
            if box >= 0 and view.box[face] != box and _lay_box(layers) < _NEGLIGIBLE:
                break
            box = view.box[face]
            if overlap[face, tile] == INSIDE:
                _fill(layers.face_cover, 1)
                area, middle = float32(TILE_PIXELS), (tiles.centre[0, tile], tiles.centre[1, tile])
            else:
                cover_tile(view, face, tiles, tile, layers.face_cover)
                area, middle = _centroid(layers.face_cover, tiles.x[tile], tiles.y[tile])
            if area > _NEGLIGIBLE:
                shade_tile(view, face, tiles, tile, middle, texture, buffers, layers.face_light)
                _add_face(layers)
        _finish_tile(layers, tile, image)


@inline
def _fill(values: np.ndarray, value: int) -> None:
    for i in range(TILE_PIXELS):
        values[i] = value


@inline
def _start_tile(layers: _TileLayers) -> None:
    _fill(layers.box_light, 0)
    _fill(layers.box_cover, 0)
    _fill(layers.light, 0)
    _fill(layers.uncovered, 1)


@inline
def _centroid(
    cover: np.ndarray, xs: np.ndarray, ys: np.ndarray
) -> tuple[float32, tuple[float32, float32]]:
    area = x = y = float32(0)
    for i in range(TILE_PIXELS):
        area += cover[i]
        x += cover[i] * xs[i]
        y += cover[i] * ys[i]
    return area, (x / area, y / area)


@inline
def _add_face(layers: _TileLayers) -> None:
    for i in range(TILE_PIXELS):
        layers.box_light[i] += layers.face_cover[i] * layers.face_light[i]
        layers.box_cover[i] += layers.face_cover[i]


@inline
def _lay_box(layers: _TileLayers) -> float32:
    """Put the finished box behind what the tile holds, and return the area still uncovered."""
    area = float32(0)
    for i in range(TILE_PIXELS):
        cover = layers.box_cover[i]
        layers.light[i] += layers.uncovered[i] * layers.box_light[i] / max(cover, float32(1))
        layers.uncovered[i] *= max(float32(1) - cover, float32(0))
        area += layers.uncovered[i]
    _fill(layers.box_light, 0)
    _fill(layers.box_cover, 0)
    return area


@inline
def _finish_tile(layers: _TileLayers, tile: int, image: np.ndarray) -> None:
    """The last box is the room, which fills whatever is left."""
    for i in range(TILE_PIXELS):
        room = layers.box_light[i] / max(layers.box_cover[i], float32(_NEGLIGIBLE))
        layers.light[i] += layers.uncovered[i] * room
    down, across = divmod(tile, image.shape[1] // TILE_SIDE)
    for v in range(TILE_SIDE):
        line = image[down * TILE_SIDE + v, across * TILE_SIDE :]
        for u in range(TILE_SIDE):
            line[u] = layers.light[v * TILE_SIDE + u]
