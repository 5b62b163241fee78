"""Small bright spots in the world, as one camera sees them."""

import math
from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.lenses import project
from lumivo_ros.geometry.rig import Camera

_NEAREST_M = 0.12  # anything nearer is so far out of focus that it leaves no spot
_DEPTH_SLACK = 0.1  # a spot on a slanted face is not at quite the depth of its pixel's centre


class Spots(NamedTuple):
    pixels: np.ndarray  # (n, 2)
    depths_m: np.ndarray


def visible_spots(
    points: np.ndarray, camera: Camera, T_world_cam: np.ndarray, inverse_depth: np.ndarray
) -> Spots:
    """Those of the (n, 3) points that are in the image, and that nothing hides."""
    rays = (points - T_world_cam[:3, 3]) @ T_world_cam[:3, :3]
    rays = rays[rays[:, 2] > _NEAREST_M]
    pixels = project(camera, rays)
    inside = ((pixels >= 0) & (pixels <= (camera.width - 1, camera.height - 1))).all(axis=1)
    pixels, depths_m = pixels[inside], rays[inside, 2]
    u, v = np.round(pixels).astype(int).T
    seen = depths_m * inverse_depth[v, u] < 1 + _DEPTH_SLACK
    return Spots(pixels[seen], depths_m[seen])


@kernel
def add_discs(image: np.ndarray, pixels: np.ndarray, radii: np.ndarray, light: np.ndarray) -> None:
    """Evenly bright, with a rim of one pixel: what a point out of focus looks like."""
    for spot in range(len(pixels)):
        x, y, reach = pixels[spot, 0], pixels[spot, 1], radii[spot] + 0.5
        for v in _within(y, reach, image.shape[0]):
            for u in _within(x, reach, image.shape[1]):
                cover = reach - math.sqrt((u - x) ** 2 + (v - y) ** 2)
                image[v, u] += light[spot] * min(max(cover, 0.0), 1.0)


@kernel
def add_gaussians(image: np.ndarray, pixels: np.ndarray, sigma: float, peak: float) -> None:
    for spot in range(len(pixels)):
        x, y = pixels[spot, 0], pixels[spot, 1]
        for v in _within(y, 3 * sigma, image.shape[0]):
            for u in _within(x, 3 * sigma, image.shape[1]):
                image[v, u] += peak * math.exp(-((u - x) ** 2 + (v - y) ** 2) / (2 * sigma**2))


@inline
def _within(centre: float, reach: float, size: int) -> range:
    return range(max(math.ceil(centre - reach), 0), min(math.floor(centre + reach) + 1, size))
