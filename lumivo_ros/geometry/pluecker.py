"""Pluecker coordinates of lines (Xu III-C): rows of a normal n = X x v and a direction v."""

import numpy as np

from lumivo_ros.geometry.scipy_rotation import scipy_rotation

_DEGENERATE = 0.012  # the sine between two planes below which their intersection is too vague


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Along the last axis; np.cross takes five times as long on a few rows."""
    return a[..., _NEXT] * b[..., _LAST] - a[..., _LAST] * b[..., _NEXT]


def normalised(rows: np.ndarray) -> np.ndarray:
    return rows / np.sqrt((rows * rows).sum(-1, keepdims=True) + 1e-300)


def from_points(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Xu (6), with the direction from the first to the second and both parts scaled alike."""
    return normalised(np.concatenate((cross(first, second), second - first), -1))


def from_planes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Planes are (unit normal, d) with normal . X + d = 0. NaN where they are nearly the same."""
    direction = cross(first[..., :3], second[..., :3])
    normal = first[..., 3:] * second[..., :3] - second[..., 3:] * first[..., :3]
    clear = (direction * direction).sum(-1, keepdims=True) > _DEGENERATE**2
    return np.where(clear, normalised(np.concatenate((normal, direction), -1)), np.nan)


def planes_through(T_frame_cam: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """The planes that hold a camera and each of its (n, 2, 3) pairs of rays."""
    normals = normalised(cross(rays[:, 0], rays[:, 1])) @ T_frame_cam[:3, :3].T
    return np.column_stack((normals, -normals @ T_frame_cam[:3, 3]))


def transformed(T: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Xu (7); T is one pose or one per line."""
    n, v = ((T[..., :3, :3] @ lines[..., k : k + 3, None])[..., 0] for k in (0, 3))
    return np.concatenate((n + cross(T[..., :3, 3], v), v), -1)


def nearest_points(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """On each of n lines, the places closest to its (n, m, 3) points."""
    n, v = lines[:, None, :3], lines[:, None, 3:]
    return (cross(v, n) + v * (points * v).sum(-1, keepdims=True)) / (v * v).sum(-1, keepdims=True)


def points_on_rays(lines: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """On each of n lines, the places closest to its (n, m, 3) rays from the origin."""
    feet, rays = nearest_points(lines, np.zeros((1, 1, 3))), normalised(rays)
    directions = normalised(lines[:, None, 3:])
    cosines, reach = ((rays * other).sum(-1, keepdims=True) for other in (directions, feet))
    return feet + directions * cosines * reach / np.maximum(1 - cosines**2, 1e-9)


def updated(lines: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The orthonormal update, Xu (4) and (5): three angles turn U, and one turns W."""
    n, v = normalised(lines[:, :3]), normalised(lines[:, 3:])
    U = np.stack((n, v, cross(n, v)), 2) @ scipy_rotation().from_rotvec(steps[:, :3]).as_matrix()
    sizes = np.linalg.norm(lines.reshape(-1, 2, 3), axis=2)
    angle = np.clip(np.arctan2(sizes[:, 1], sizes[:, 0]) + steps[:, 3], 1e-3, np.pi / 2 - 1e-3)
    n = normalised(U[:, :, 0])
    v = normalised(U[:, :, 1] - n * (n * U[:, :, 1]).sum(1, keepdims=True))
    return np.hstack((np.cos(angle)[:, None] * n, np.sin(angle)[:, None] * v))


_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
