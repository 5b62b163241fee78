"""The ray through each pixel of a real lens, grouped into square tiles."""

import functools
from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.geometry.rig import Camera

TILE_SIDE = 16
TILE_PIXELS = TILE_SIDE**2


class Tiles(NamedTuple):
    """Rays are (x, y, 1) in the camera's frame. Tiles run row by row, as do their pixels."""

    x: np.ndarray  # (tiles, TILE_PIXELS)
    y: np.ndarray
    centre: np.ndarray  # (2, tiles): the middle of the bounds on x and y
    reach: np.ndarray  # (2, tiles): half their size, and two pixels more for blur
    jacobian: np.ndarray  # (tiles, 2, 2): of (x, y) by the pixel's (u, v)


def padded_shape(camera: Camera) -> tuple[int, int]:
    """The image's height and width, rounded up to whole tiles."""
    return camera.height + -camera.height % TILE_SIDE, camera.width + -camera.width % TILE_SIDE


def camera_tiles(camera: Camera) -> Tiles:
    intrinsics = (camera.fx, camera.fy, camera.cx, camera.cy)
    return _tiles(padded_shape(camera), intrinsics, camera.lens, tuple(camera.distortion))


@functools.lru_cache(maxsize=6)
def ray_lengths(camera: Camera) -> np.ndarray:
    """The length of (x, y, 1) in each pixel of the padded image."""
    tiles, (height, width) = camera_tiles(camera), padded_shape(camera)
    lengths = np.sqrt(1 + tiles.x**2 + tiles.y**2)
    lengths = lengths.reshape(height // TILE_SIDE, -1, TILE_SIDE, TILE_SIDE)
    return lengths.transpose(0, 2, 1, 3).reshape(height, width)


@functools.lru_cache(maxsize=6)
def _tiles(
    shape: tuple[int, int], intrinsics: tuple[float, ...], lens: str, distortion: tuple[float, ...]
) -> Tiles:
    fx, fy, cx, cy = intrinsics
    K = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    v, u = np.indices(shape, dtype=float)
    rays = _undistorted(np.dstack([u, v]).reshape(-1, 1, 2), K, lens, np.array(distortion, float))
    rays = rays.reshape(shape[0] // TILE_SIDE, TILE_SIDE, -1, TILE_SIDE, 2)
    rays = rays.transpose(4, 0, 2, 1, 3).reshape(2, -1, TILE_SIDE, TILE_SIDE)
    jacobian = np.stack([np.diff(rays, axis=axis).mean(axis=(2, 3)).T for axis in (3, 2)], axis=2)
    low, high = rays.min(axis=(2, 3)), rays.max(axis=(2, 3))
    reach = (high - low) / 2 + 2 * np.linalg.norm(jacobian, axis=2).T
    x, y = rays.reshape(2, -1, TILE_PIXELS)
    parts = (x, y, (low + high) / 2, reach, jacobian)
    return Tiles(*(np.ascontiguousarray(part, np.float32) for part in parts))


def _undistorted(pixels: np.ndarray, K: np.ndarray, lens: str, D: np.ndarray) -> np.ndarray:
    if lens == "equidistant":
        return cv2.fisheye.undistortPoints(pixels, K, D)
    # The default of five iterations is a pixel out in the corners. OpenCV 5 merged the two names.
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-4)
    return undistort(pixels, K, D, R=np.eye(3), P=np.eye(3), criteria=criteria)
