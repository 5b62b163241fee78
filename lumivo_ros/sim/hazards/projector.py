"""A depth camera's dot projector: its pattern goes wherever the vehicle goes."""

import math

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.lenses import unproject
from lumivo_ros.geometry.rig import Camera
from lumivo_ros.sim.hazards.spots import add_gaussians, visible_spots
from lumivo_ros.sim.rendering.imager import OPTICAL_SIGMA
from lumivo_ros.sim.rendering.renderer import Rendering
from lumivo_ros.sim.scene import Placement, Scene
from lumivo_ros.sim.seeds import random_stream

_DOTS = 3000
_BESIDE_M = 0.044  # to the right of the left camera: between the two of EuRoC's pair
_DOT_RAD = 0.002  # with the lens's blur, a sigma of 1.1 pixels at full size
_SCENE_SHARE = 0.37  # exposure is cut to spare the dots, which halves the scene's grey levels
_DOT_ENERGY = 0.5  # puts a dot about 110 grey levels above that scene


class Projector:
    def __init__(self, scene: Scene, camera: Camera, seed: int) -> None:
        """Its dots fill the view of `camera`."""
        pixels = random_stream(seed, "dots").uniform(0, (camera.width, camera.height), (_DOTS, 2))
        rays = unproject(camera, pixels)
        self._rays = rays[np.isfinite(rays).all(axis=1)] @ camera.T_body_cam[:3, :3].T
        self._origin = camera.T_body_cam @ (_BESIDE_M, 0.0, 0.0, 1.0)
        self._still, self._movers = (
            np.reshape([(box.low, box.high) for box in boxes], (-1, 2, 3)).astype(float)
            for boxes in ((scene.room, *scene.furniture), scene.movers)
        )

    def dots(self, T_world_body: np.ndarray, placement: Placement | None) -> np.ndarray:
        """Where each beam meets the world."""
        bounds = self._still
        if placement:
            moved = self._movers[placement.movers] + placement.shifts[:, None]
            bounds = np.concatenate([bounds, moved])
        origin, rays = T_world_body[:3] @ self._origin, self._rays @ T_world_body[:3, :3].T
        ranges = np.empty(len(rays))
        _cast(origin, rays, bounds, ranges)
        return origin + ranges[:, None] * rays


def add_dots(rendering: Rendering, camera: Camera, dots: np.ndarray, exposure: float) -> None:
    """They are equally bright at any depth and in any light, so no threshold can miss them."""
    pixels, _ = visible_spots(dots, camera, rendering.T_world_cam, rendering.inverse_depth)
    sigma = camera.fx * _DOT_RAD
    kept_by_blur = (sigma / math.hypot(sigma, OPTICAL_SIGMA)) ** 2
    radiance = rendering.radiance
    radiance *= np.float32(_SCENE_SHARE)
    add_gaussians(radiance, pixels, sigma, _DOT_ENERGY / kept_by_blur / exposure)


@kernel
def _cast(origin: np.ndarray, rays: np.ndarray, bounds: np.ndarray, ranges: np.ndarray) -> None:
    """The way along each ray to the first box. Box 0 is the room, which it meets from inside."""
    for ray in range(len(rays)):
        slowness = 1 / rays[ray, 0], 1 / rays[ray, 1], 1 / rays[ray, 2]
        nearest = _crossing(origin, slowness, bounds, 0)[1]
        for box in range(1, len(bounds)):
            enters, leaves = _crossing(origin, slowness, bounds, box)
            if 0 < enters < min(leaves, nearest):
                nearest = enters
        ranges[ray] = nearest


@inline
def _crossing(
    origin: np.ndarray, slowness: tuple[float, float, float], bounds: np.ndarray, box: int
) -> tuple[float, float]:
    enters, leaves = -math.inf, math.inf
    for axis in range(3):
        low = (bounds[box, 0, axis] - origin[axis]) * slowness[axis]
        high = (bounds[box, 1, axis] - origin[axis]) * slowness[axis]
        enters, leaves = max(enters, min(low, high)), min(leaves, max(low, high))
    return enters, leaves
