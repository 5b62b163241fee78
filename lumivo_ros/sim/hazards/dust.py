"""Haze and drifting motes, in the light of a lamp on the vehicle."""

import numpy as np
from numpy import float32

from lumivo_ros.geometry.rig import Camera
from lumivo_ros.sim.hazards.spots import add_discs, visible_spots
from lumivo_ros.sim.rendering.imager import Sensitivity
from lumivo_ros.sim.rendering.renderer import Rendering
from lumivo_ros.sim.seeds import random_stream

# One lamp gives little light: the shutter is at its longest, and the chip amplifies sevenfold.
DUST_SENSITIVITY = Sensitivity(shutter_s=0.008, gain=7.0)

_MOTES, _CUBE_M = 2500, 3.0  # the cube repeats through all space; motes beyond it are too faint
_WIND_M_S, _EDDIES_M_S = (0.2, 0.1, -0.1), 0.25  # a draught, in which dust settles
_EXTINCTION_PER_M = 0.12  # half of the light is lost on the way to a wall 3 m off and back
_GLOW, _GLOW_DEPTH_M = 0.24, 1.0  # the haze is lit mostly in the first metre before the lamp
_MOTE_RAD, _APERTURE_M = 0.0013, 0.002  # a mote's radius is the first, plus the second over depth
_MOTE_POWER, _LAMP_SIZE_M2 = 0.9, 0.4  # at 1 m a mote is twice as bright as the haze


class Dust:
    """The motes are points of the world, so both cameras see the same ones."""

    def __init__(self, seed: int) -> None:
        rng = random_stream(seed, "dust")
        self._starts = rng.uniform(0, _CUBE_M, (_MOTES, 3))
        self._velocities = rng.normal(_WIND_M_S, _EDDIES_M_S, (_MOTES, 3))

    def motes(self, t_ns: int, vehicle: np.ndarray) -> np.ndarray:
        """The positions of those in the cube round the vehicle."""
        corner = vehicle - _CUBE_M / 2
        return corner + (self._starts + t_ns / 1e9 * self._velocities - corner) % _CUBE_M


def add_dust(rendering: Rendering, camera: Camera, motes: np.ndarray) -> None:
    radiance, distance = rendering.radiance, rendering.distance_m()
    radiance *= np.exp(float32(-2 * _EXTINCTION_PER_M) * distance)
    radiance += float32(_GLOW) * (1 - np.exp(distance * float32(-1 / _GLOW_DEPTH_M)))
    pixels, depths_m = visible_spots(motes, camera, rendering.T_world_cam, rendering.inverse_depth)
    radii = camera.fx * (_MOTE_RAD + _APERTURE_M / depths_m)
    add_discs(radiance, pixels, radii, _MOTE_POWER / (_LAMP_SIZE_M2 + depths_m**2))
