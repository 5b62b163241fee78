"""The rectified stereo camera that every stage after sync sees."""

from typing import NamedTuple

from lumivo_ros.compiled import inline
from lumivo_ros.geometry.small import Vec


class RectifiedCamera(NamedTuple):
    """Two equal pinholes; the right one sits `baseline_m` along the left one's x axis."""

    width: int
    height: int
    focal: float
    cx: float
    cy: float
    baseline_m: float


@inline
def project(camera: RectifiedCamera, P: Vec) -> tuple[float, float]:
    """Kim (1)."""
    return camera.focal * P[0] / P[2] + camera.cx, camera.focal * P[1] / P[2] + camera.cy


@inline
def unproject(camera: RectifiedCamera, u: float, v: float, disparity: float) -> Vec:
    """Kim (2), as (x/z, y/z, 1/z), which stays finite for far points."""
    f = camera.focal
    return (u - camera.cx) / f, (v - camera.cy) / f, disparity / (f * camera.baseline_m)


@inline
def projection_jacobian(camera: RectifiedCamera, P: Vec) -> tuple[Vec, Vec]:
    """The derivatives of u and of v by P."""
    s = camera.focal / P[2]
    return (s, 0.0, -s * P[0] / P[2]), (0.0, s, -s * P[1] / P[2])


@inline
def seen_from(camera: RectifiedCamera, side: int, P: Vec, inverse_depth: float) -> Vec:
    """A point of `move_point` in the left (0) or right (1) camera."""
    return P[0] - side * camera.baseline_m * inverse_depth, P[1], P[2]
