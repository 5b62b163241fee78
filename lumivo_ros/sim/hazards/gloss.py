"""Bare walls, a polished floor and a mirror: most of what has texture is a reflection."""

import dataclasses

import numpy as np

from lumivo_ros.sim.scene import Box, Scene
from lumivo_ros.sim.seeds import random_stream

_FLOOR = 4
_WALLS_IN_VIEW = (1, 2, 3)  # every path starts with its back to wall 0
_FLOOR_GLOSS, _MIRROR_GLOSS = 0.45, 0.85  # wet concrete at a low angle; a glass mirror
_CONTRAST = 0.03  # plain paint: a few grey levels
_KEPT_ONE_IN = 3  # of the furniture, which is all that the cameras can trust


def polished(scene: Scene, seed: int) -> Scene:
    mirror = int(random_stream(seed, "mirror").choice(_WALLS_IN_VIEW))
    gloss = {_FLOOR: _FLOOR_GLOSS, mirror: _MIRROR_GLOSS}
    surfaces = tuple(
        dataclasses.replace(
            surface,
            contrast=float(np.clip(surface.contrast, -_CONTRAST, _CONTRAST)),
            gloss=gloss.get(face, 0.0),
        )
        for face, surface in enumerate(scene.room.surfaces)
    )
    fitted = [box for box in scene.furniture if _is_fitted(box, scene.room)]
    loose = [box for box in scene.furniture if box not in fitted]
    room = dataclasses.replace(scene.room, surfaces=surfaces)
    return dataclasses.replace(scene, room=room, furniture=(*fitted, *loose[::_KEPT_ONE_IN]))


def _is_fitted(box: Box, room: Box) -> bool:
    """Whether it touches a wall or the ceiling, as a door frame does."""
    return bool((box.low[:2] <= room.low[:2]).any() or (box.high >= room.high).any())
