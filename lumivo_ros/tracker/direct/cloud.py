"""A keyframe's share of the semi-dense map: its patches' steepest pixels, in both spectra."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rigid import move_point, pose_of
from lumivo_ros.geometry.small import Vec, put_vec, scale
from lumivo_ros.geometry.stereo import RectifiedCamera, project
from lumivo_ros.messages import MAP_POINT, Frame
from lumivo_ros.tracker.direct.patches import ALONG_X, ALONG_Y, INVERSE_DEPTH, X, Y
from lumivo_ros.tracker.keyframe_features import KeyframeFeatures

_STEEP = 1.3  # times the mean gradient of its patch
_ABOVE_NOISE = 1.5
_FARTHEST = 4.0  # times the scene's usual depth
_NO_GREY, _NO_HEAT = np.zeros((0, 0), np.uint8), np.zeros((0, 0), np.uint16)

Source = tuple[
    RectifiedCamera, np.ndarray, np.ndarray
]  # with its pose from the patches', and image


def semi_dense_cloud(features: list[KeyframeFeatures], frame: Frame) -> np.ndarray:
    """MAP_POINT rows in the body frame. A spectrum that does not see a point leaves it zero."""
    first, patches = features[0], features[0].tracker.patches
    if patches is None:
        return np.zeros(0, MAP_POINT)
    T_body_cam = first.image.T_body_cam
    sources = [(first.tracker.pinhole, T_body_cam, blank) for blank in (_NO_GREY, _NO_HEAT)]
    for image in (each.image for each in features):
        pixels = np.require(np.asarray(frame.images[image.camera.index].pixels), None, ("C", "W"))
        T = inverse(image.T_body_cam) @ T_body_cam
        sources[image.camera.thermal] = image.camera.pinhole, T, pixels
    samples, limits = patches.samples, (_ABOVE_NOISE * first.image.noise, first.depth_m)
    points = np.zeros(len(samples) * samples.shape[3], MAP_POINT)
    count = _collect(samples, first.tracker.selector.finest, limits, T_body_cam, *sources, points)
    return points[:count].copy()


@inline
def _value_at(source: Source, point: Vec) -> int:
    camera, T, image = source
    u, v = project(camera, move_point(pose_of(T), point))
    shown = 0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1
    return image[int(v + 0.5), int(u + 0.5)] if shown else 0


@kernel
def _collect(
    samples: np.ndarray,
    level: int,
    limits: tuple[float, float],
    T_body_cam: np.ndarray,
    grey: Source,
    heat: Source,
    points: np.ndarray,
) -> int:
    count, pixels = 0, samples.shape[3]
    for k in range(len(samples)):
        patch, mean = samples[k, level], 0.0
        for at in range(pixels):
            mean += (abs(patch[ALONG_X, at]) + abs(patch[ALONG_Y, at])) / pixels
        for at in range(pixels):
            steep = abs(patch[ALONG_X, at]) + abs(patch[ALONG_Y, at]) > max(
                _STEEP * mean, limits[0]
            )
            point = (
                np.float64(patch[X, at]),
                np.float64(patch[Y, at]),
                np.float64(patch[INVERSE_DEPTH, at]),
            )
            if steep and point[2] * _FARTHEST * limits[1] > 1.0:
                out = points[count]
                put_vec(
                    out.position, 0, scale(1.0 / point[2], move_point(pose_of(T_body_cam), point))
                )
                out.grey, out.heat = _value_at(grey, point), _value_at(heat, point)
                count += 1
    return count
