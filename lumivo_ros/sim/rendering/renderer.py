"""Traces a scene into the radiance that reaches each pixel."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy import float32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rig import Camera
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.rendering.coverage import INSIDE, OUTSIDE, classify_tiles, cover_tile
from lumivo_ros.sim.rendering.faces import CameraView, Faces
from lumivo_ros.sim.rendering.layers import (
    NEGLIGIBLE,
    blend_tiles,
    box_layer,
    centroid,
    draw_boxes,
    trace_depth,
    trace_visible_share,
)
from lumivo_ros.sim.rendering.shading import ShadingBuffers, shade_tile, shading_buffers
from lumivo_ros.sim.rendering.texture import Texture, prefiltered
from lumivo_ros.sim.rendering.tiles import (
    TILE_PIXELS,
    TILE_SIDE,
    Tiles,
    camera_tiles,
    padded_shape,
    ray_lengths,
)
from lumivo_ros.sim.scene import Box, Lamp, Placement, Scene


class _TileLayers(NamedTuple):
    """One tile while it is put together, front to back."""

    face_light: np.ndarray
    face_cover: np.ndarray
    box_light: np.ndarray  # summed over a box's faces, so that nothing shows through its seams
    box_cover: np.ndarray
    light: np.ndarray
    uncovered: np.ndarray


class _Lit(NamedTuple):
    lamp_levels: np.ndarray
    headlamp: Lamp | None


class Rendering:
    """One noiseless image. Its depth is traced only if somebody asks for it."""

    def __init__(
        self, camera: Camera, tiles: Tiles, T_world_cam: np.ndarray, view: CameraView
    ) -> None:
        self.T_world_cam, self.view = T_world_cam, view
        self.overlap = _classified(view, tiles)
        self.padded = np.empty(padded_shape(camera), float32)  # the radiance, in whole tiles
        self.radiance = self.padded[: camera.height, : camera.width]
        self._camera, self._tiles = camera, tiles
        self._inverse_depth: np.ndarray | None = None

    @property
    def inverse_depth(self) -> np.ndarray:
        """1/z in each pixel of `padded`. For a mirror it is the mirror's own."""
        if self._inverse_depth is None:
            self._inverse_depth = np.zeros_like(self.padded)
            trace_depth(self.view, self._tiles, self.overlap, box_layer(), self._inverse_depth)
        return self._inverse_depth

    def distance_m(self) -> np.ndarray:
        """Along the ray of each pixel of `radiance`."""
        height, width = self.radiance.shape
        return (ray_lengths(self._camera) / np.maximum(self.inverse_depth, float32(1e-6)))[
            :height, :width
        ]


class Renderer:
    """One camera's noiseless view of a scene, with lens distortion and motion blur."""

    def __init__(self, scene: Scene, camera: Camera) -> None:
        self._camera, self._room = camera, scene.room
        self._faces = Faces(scene)
        self._movers = Faces(dataclasses.replace(scene, furniture=scene.movers))
        self._glossy = [side for side, surface in enumerate(scene.room.surfaces) if surface.gloss]
        self._texture = prefiltered(scene.pattern)
        self._tiles = camera_tiles(camera)
        self._buffers = shading_buffers()
        self._layers = _TileLayers(*np.zeros((6, TILE_PIXELS), float32))
        self._box_layer = box_layer()

    def radiance(
        self,
        motion: TrueMotion,
        shutter_s: float,
        lamp_levels: np.ndarray,
        headlamp_power: float = 0.0,
        placement: Placement | None = None,
    ) -> np.ndarray:
        """A float32 image, exposed for `shutter_s` with `motion` holding halfway through."""
        return self.render(motion, shutter_s, lamp_levels, headlamp_power, placement).radiance

    def render(
        self,
        motion: TrueMotion,
        shutter_s: float,
        lamp_levels: np.ndarray,
        headlamp_power: float = 0.0,
        placement: Placement | None = None,
    ) -> Rendering:
        """That image with its depth."""
        poses = [motion.after(share * shutter_s).T_world_body for share in (-0.5, 0.0, 0.5)]
        T_world_cam = np.array(poses) @ self._camera.T_body_cam
        headlamp = Lamp(motion.T_world_body[:3, 3], headlamp_power) if headlamp_power else None
        lit = _Lit(lamp_levels, headlamp)
        movers = self._movers.moved(placement) if placement else None
        rendering = self._still(T_world_cam, lit)
        for side in self._glossy:
            self._reflect(rendering, side, T_world_cam, lit, movers)
        if movers:
            self._draw(rendering, movers.view(T_world_cam, *lit))
        return rendering

    def _still(
        self, T_world_cam: np.ndarray, lit: _Lit, unseen: np.ndarray | None = None
    ) -> Rendering:
        """The room and its furniture. Tiles that are `unseen` stay black."""
        view = self._faces.view(T_world_cam, *lit)
        rendering = Rendering(self._camera, self._tiles, T_world_cam[1], view)
        overlap, image = rendering.overlap, rendering.padded
        if unseen is not None:
            overlap[:, unseen] = OUTSIDE
        _trace(view, self._tiles, overlap, self._texture, self._buffers, self._layers, image)
        return rendering

    def _reflect(
        self,
        rendering: Rendering,
        side: int,
        T_world_cam: np.ndarray,
        lit: _Lit,
        movers: Faces | None,
    ) -> None:
        """A mirror shows what the camera's own mirror image sees through it. It reflects once."""
        view = rendering.view
        for wall in np.flatnonzero((view.box == 0) & (view.side == side)):
            share = np.empty_like(self._tiles.x)
            trace_visible_share(view, wall, self._tiles, rendering.overlap, self._box_layer, share)
            unseen = share.max(axis=1) == 0
            if unseen.all():
                return
            T_world_mirrored = _mirroring(self._room, side) @ T_world_cam
            reflection = self._still(T_world_mirrored, lit, unseen)
            if movers:
                self._draw(reflection, movers.view(T_world_mirrored, *lit), unseen)
            share *= self._room.surfaces[side].gloss
            blend_tiles(rendering.padded, reflection.padded, share)

    def _draw(
        self, rendering: Rendering, movers: CameraView, unseen: np.ndarray | None = None
    ) -> None:
        overlap = _classified(movers, self._tiles)
        overlap[movers.box == 0] = OUTSIDE
        if unseen is not None:
            overlap[:, unseen] = OUTSIDE
        tools = self._texture, self._buffers, self._box_layer
        draw_boxes(movers, self._tiles, overlap, *tools, rendering.padded, rendering.inverse_depth)


def _classified(view: CameraView, tiles: Tiles) -> np.ndarray:
    overlap = np.empty((len(view.box), len(tiles.x)), np.uint8)
    classify_tiles(view, tiles, overlap)
    return overlap


def _mirroring(room: Box, side: int) -> np.ndarray:
    """The 4x4 matrix that reflects the world in one face of the room."""
    axis, is_high = divmod(side, 2)
    T = np.eye(4)
    T[axis, axis], T[axis, 3] = -1, 2 * (room.high if is_high else room.low)[axis]
    return T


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
            if box >= 0 and view.box[face] != box and _lay_box(layers) < NEGLIGIBLE:
                break
            box = view.box[face]
            if overlap[face, tile] == INSIDE:
                _fill(layers.face_cover, 1)
                area, middle = float32(TILE_PIXELS), (tiles.centre[0, tile], tiles.centre[1, tile])
            else:
                cover_tile(view, face, tiles, tile, layers.face_cover)
                area, middle = centroid(layers.face_cover, tiles.x[tile], tiles.y[tile])
            if area > NEGLIGIBLE:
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
        room = layers.box_light[i] / max(layers.box_cover[i], float32(NEGLIGIBLE))
        layers.light[i] += layers.uncovered[i] * room
    down, across = divmod(tile, image.shape[1] // TILE_SIDE)
    for v in range(TILE_SIDE):
        line = image[down * TILE_SIDE + v, across * TILE_SIDE :]
        for u in range(TILE_SIDE):
            line[u] = layers.light[v * TILE_SIDE + u]
