"""The faces of a scene's boxes, and how they lie before a camera."""

import copy
from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.sim.scene import Box, Lamp, Placement, Scene

_LAMP_RADIUS_M = 0.7  # softens the bright spot that a point would throw on a near surface


class CameraView(NamedTuple):
    """The faces that are turned to a camera, box by box, each box before those that it hides.

    With r = (x, y, 1) a ray, `edges @ r` is positive in all four rows inside a face, and
    `homography @ r` is the pattern's (column, row, 1) about the face's centre, times a factor.
    """

    box: np.ndarray  # (faces,): 0 is the room
    edges: np.ndarray  # (faces, 4, 3); rows 0 and 2 are opposite edges, as are 1 and 3
    edge_motion: np.ndarray  # their change while the shutter is open
    homography: np.ndarray  # (faces, 3, 3)
    homography_motion: np.ndarray
    paint: np.ndarray  # (faces, 4): reflectance at 0 and per grey level; the pattern's offset
    lamps: np.ndarray  # (faces, lamps, 4): column, row, squared height and strength, in texels
    scattered_light: float
    side: np.ndarray  # (faces,): which of its box's six
    eye_height: np.ndarray  # (faces,): the camera's, over the face, in texels


class Faces:
    """Works out once all that does not depend on the camera's pose."""

    def __init__(self, scene: Scene) -> None:
        boxes = (scene.room, *scene.furniture)
        surfaces = [surface for box in boxes for surface in box.surfaces]
        self._scattered_light = scene.scattered_light
        self._bounds = np.array([[box.low, box.high] for box in boxes], float)
        self._corners = corners = np.array(
            [_corners(box, face, box is scene.room) for box in boxes for face in range(6)]
        )
        self._texel_m = np.array([surface.texel_m for surface in surfaces])
        turns = np.array([surface.turn_rad for surface in surfaces])
        self._axes = _pattern_axes(corners, turns) / self._texel_m[:, None, None]
        self._paint = np.array(
            [[s.albedo - s.contrast * 128 / 255, s.contrast / 255, *s.offset] for s in surfaces],
            np.float32,
        )
        self._scene_lamps = scene.lamps
        self._place()

    def moved(self, placement: Placement) -> "Faces":
        """The room, and those of its other boxes that are placed, shifted."""
        boxes = np.append(0, placement.movers + 1)
        faces = (6 * boxes[:, None] + np.arange(6)).ravel()
        shifts = np.vstack([np.zeros(3), placement.shifts])[:, None]
        moved = copy.copy(self)
        moved._bounds = self._bounds[boxes] + shifts
        moved._corners = self._corners[faces] + np.repeat(shifts, 6, axis=0)
        moved._texel_m, moved._axes = self._texel_m[faces], self._axes[faces]
        moved._paint = self._paint[faces]
        moved._place()
        return moved

    def view(
        self, T_world_cam: np.ndarray, levels: np.ndarray, headlamp: Lamp | None
    ) -> CameraView:
        """`T_world_cam` holds three poses: as the shutter opens, halfway, and as it closes."""
        eye = np.ascontiguousarray(T_world_cam[1, :3, 3])
        order = np.arange(len(self._bounds))[::-1].copy()
        _sort_front_to_back(self._bounds, eye, order[:-1])
        faces = (6 * order[:, None] + np.arange(6)).ravel()
        heights = self._locate(eye)[:, 2]
        faces = faces[heights[faces] > 0]
        edges = [self._edges(faces, T) for T in T_world_cam]
        homographies = [self._homographies(faces, T) for T in T_world_cam]
        lamps = np.ascontiguousarray(self._lamps[faces][:, levels > 0])
        lamps[..., 3] *= levels[levels > 0]
        if headlamp:
            lamps = np.concatenate([lamps, self._over_faces(headlamp)[faces, None]], axis=1)
        return CameraView(
            faces // 6,
            edges[1].astype(np.float32),
            (edges[2] - edges[0]).astype(np.float32),
            homographies[1].astype(np.float32),
            (homographies[2] - homographies[0]).astype(np.float32),
            self._paint[faces],
            lamps,
            self._scattered_light * (float(levels.mean()) if len(levels) else 1.0),
            faces % 6,
            heights[faces].astype(np.float32),
        )

    def _place(self) -> None:
        """Work out what depends on where the corners are."""
        corners, following = self._corners, np.roll(self._corners, -1, axis=1)
        self._lines = np.dstack([np.cross(corners, following), following - corners])  # Pluecker
        self._centres = corners.mean(axis=1)
        self._lamps = np.zeros((len(corners), len(self._scene_lamps), 4), np.float32)
        for index, lamp in enumerate(self._scene_lamps):
            self._lamps[:, index] = self._over_faces(lamp)

    def _over_faces(self, lamp: Lamp) -> np.ndarray:
        column, row, height = self._locate(lamp.position).T
        squared_height = height**2 + (_LAMP_RADIUS_M / self._texel_m) ** 2
        strength = lamp.power * np.maximum(height, 0) / self._texel_m**2
        return np.column_stack([column, row, squared_height, strength]).astype(np.float32)

    def _locate(self, point: np.ndarray) -> np.ndarray:
        """A point's column, row and height over each face, in texels."""
        return np.einsum("fij,fj->fi", self._axes, point - self._centres)

    def _edges(self, faces: np.ndarray, T_world_cam: np.ndarray) -> np.ndarray:
        """The normals of the planes through the camera and each edge."""
        R, (x, y, z) = T_world_cam[:3, :3], T_world_cam[:3, 3]
        cross_with_eye = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        normals = self._lines[faces].reshape(-1, 6) @ np.vstack([R, cross_with_eye @ R])
        return -normals.reshape(-1, 4, 3)

    def _homographies(self, faces: np.ndarray, T_world_cam: np.ndarray) -> np.ndarray:
        eye = self._locate(T_world_cam[:3, 3])[faces, :, None]
        axes = (self._axes[faces].reshape(-1, 3) @ T_world_cam[:3, :3]).reshape(-1, 3, 3)
        descent = -axes[:, 2:]
        return np.concatenate([eye[:, 2:] * axes[:, :2] + eye[:, :2] * descent, descent], axis=1)


def _corners(box: Box, face: int, from_inside: bool) -> np.ndarray:
    """Counter-clockwise, for someone who sees the face."""
    axis, is_high = divmod(face, 2)
    high = np.roll([[is_high, 0, 0], [is_high, 1, 0], [is_high, 1, 1], [is_high, 0, 1]], axis, 1)
    corners = np.where(high, box.high, box.low).astype(float)
    return corners if bool(is_high) != from_inside else corners[::-1]


def _pattern_axes(corners: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Per face, unit vectors along the pattern's columns and rows, and toward the viewer."""
    first, second = corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]
    first, second = (side / np.linalg.norm(side, axis=1)[:, None] for side in (first, second))
    cos, sin = np.cos(turns)[:, None], np.sin(turns)[:, None]
    axes = [cos * first + sin * second, cos * second - sin * first, np.cross(first, second)]
    return np.stack(axes, axis=1)


@kernel
def _sort_front_to_back(bounds: np.ndarray, eye: np.ndarray, order: np.ndarray) -> None:
    """Distance would misplace a long box beside a short one, so ask which can hide which."""
    for done in range(len(order)):
        for candidate in range(done, len(order)):
            hidden = False
            for other in range(done, len(order)):
                if other != candidate and _can_hide(bounds, order[other], order[candidate], eye):
                    hidden = True
                    break
            if not hidden:
                order[done], order[candidate] = order[candidate], order[done]
                break


@inline
def _can_hide(bounds: np.ndarray, near: int, far: int, eye: np.ndarray) -> bool:
    """Whether `near` reaches into the smallest box that holds both the eye and `far`."""
    for axis in range(3):
        if bounds[near, 0, axis] >= max(bounds[far, 1, axis], eye[axis]):
            return False
        if bounds[near, 1, axis] <= min(bounds[far, 0, axis], eye[axis]):
            return False
    return True
