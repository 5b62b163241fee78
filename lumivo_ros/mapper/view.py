"""What the mapper keeps of a keyframe's image. A view that enters the map is a place."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.mapper.features import OrbFeatures
from lumivo_ros.networks.detector import Keypoints

FEWEST_POINTS = 30
_LOOSEST_DEPTH = 0.1  # a landmark's standard deviation as a share of its inverse depth
_SMALLEST_HALVED_PX = 300


@dataclass(eq=False)
class KeyframeView:
    t_ns: int
    image: np.ndarray  # uint8, at half size unless the camera is small
    pinhole: np.ndarray  # focal length, cx and cy of that image
    points: np.ndarray  # (n, 4) landmarks: x/z, y/z, 1/z and the standard deviation of 1/z
    metric: bool
    up: np.ndarray  # against gravity, in the camera; zero without an IMU
    features: OrbFeatures | None = None  # found when first needed
    keypoints: Keypoints | None = None  # the same, with learned points; they are not saved

    @cached_property
    def depth(self) -> float:
        return 1.0 / float(np.sort(self.points[:, 2])[len(self.points) // 2])

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        return (pixels - self.pinhole[1:]) / self.pinhole[0]

    def inverse_depths(self, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the landmark nearest to each ray, and how many pixels away it is."""
        out = np.empty((len(rays), 2))
        _nearest(self.points, np.array(rays, np.float64, order="C"), out)
        return out[:, 0], out[:, 1] * self.pinhole[0]


def well_known(points: np.ndarray) -> np.ndarray:
    """Which may enter a view. A far landmark's depth hardly matters, so the scene's judges it."""
    floor = points[:, 2].sum() / max(len(points), 1)
    return points[:, 3] < _LOOSEST_DEPTH * np.maximum(points[:, 2], floor)


def shrink(image: np.ndarray, camera: RectifiedCamera) -> tuple[np.ndarray, np.ndarray]:
    """A view's image and pinhole."""
    if min(image.shape) < _SMALLEST_HALVED_PX:
        return np.array(image, order="C"), np.array([camera.focal, camera.cx, camera.cy])
    height, width = (side // 2 for side in image.shape)
    half = cv2.resize(image[: 2 * height, : 2 * width], (width, height), None, 0, 0, cv2.INTER_AREA)
    return half, np.array([camera.focal, camera.cx - 0.5, camera.cy - 0.5]) / 2


@kernel
def _nearest(points: np.ndarray, rays: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rays)):
        inverse_depth, least = 0.0, np.inf
        for j in range(len(points)):
            distance = (points[j, 0] - rays[k, 0]) ** 2 + (points[j, 1] - rays[k, 1]) ** 2
            if distance < least:
                inverse_depth, least = points[j, 2], distance
        out[k, 0], out[k, 1] = inverse_depth, np.sqrt(least)
