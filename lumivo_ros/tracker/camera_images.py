"""A frame's images as the trackers take them: pyramids, with their noise and their poses."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from lumivo_ros.geometry.optics import Optics, RigCamera
from lumivo_ros.imaging.pyramid import (
    COUNTS_PER_GREY,
    Pyramid,
    build_pyramid,
    noise_level,
    thermal_pyramid,
)
from lumivo_ros.imaging.shutter import GLOBAL
from lumivo_ros.messages import Frame
from lumivo_ros.photometric.stage import Photometry

_LEAST_NOISE = 1.0  # in a nearly black image, clipping and rounding hide the rest of it
_BLIND = 0.3  # of its partner's detail; two working cameras of a pair differ far less
_WHITE, _DAZZLED = 250, 0.25  # no auto-exposure settles with this share of the image so bright


@dataclass(frozen=True, eq=False)
class CameraImage:
    camera: RigCamera  # the second of a pair, if that stands in for the first
    pyramid: Pyramid
    noise: float
    T_body_cam: np.ndarray  # for a camera that is out of step, with the body's motion since
    age_ns: int = 0
    make_partner: Callable[[], Pyramid | None] | None = None  # only keyframes need that image
    timing: np.ndarray | None = None  # the 6x6 covariance of that motion
    sweep: np.ndarray = field(default_factory=GLOBAL.copy)  # of its shutter

    @property
    def paired(self) -> bool:
        return self.make_partner is not None

    def partner(self) -> Pyramid | None:
        return self.make_partner() if self.make_partner else None

    def alone(self) -> "CameraImage":
        return replace(self, make_partner=None)


def out_of_step_image(frame: Frame, camera: RigCamera) -> CameraImage | None:
    image = frame.images[camera.index]
    if image.pixels is None:
        return None
    if camera.thermal:
        pyramid, noise = thermal_pyramid(image.pixels), image.noise / COUNTS_PER_GREY
    else:
        pyramid, noise = build_pyramid(image.pixels), _noise(image.pixels)
    return CameraImage(camera, pyramid, noise, camera.T_body_cam, image.age_ns)


def visible_image(
    frame: Frame, optics: Optics, camera: RigCamera, photometry: Photometry, suspect: bool
) -> CameraImage | None:
    """The camera's own, unless it is `suspect` of being blind and only its partner sees."""
    own = frame.images[camera.index].pixels
    if own is None:
        return None
    if suspect and camera.partner is not None:
        second, other = optics.cameras[camera.partner], frame.images[camera.partner].pixels
        sees_more = other is not None and _detail(own) < _BLIND * _detail(other)
        if sees_more and other is not None and (pyramid := photometry.right(frame)):
            return CameraImage(second, pyramid, _noise(other), second.T_body_cam)
    paired = camera.partner is not None and frame.images[camera.partner].present
    partner = functools.partial(photometry.right, frame) if paired else None
    return CameraImage(camera, photometry.left(frame), _noise(own), camera.T_body_cam, 0, partner)


def is_dazzled(frame: Frame) -> bool:
    return frame.left is not None and bool((frame.left[::8, ::8] > _WHITE).mean() > _DAZZLED)


def _noise(pixels: np.ndarray) -> float:
    return max(noise_level(pixels), _LEAST_NOISE)


def _detail(image: np.ndarray) -> float:
    """The mean step between blocks of 8x8 pixels, in which little noise is left."""
    blocks = cv2.resize(image, None, fx=1 / 8, fy=1 / 8, interpolation=cv2.INTER_AREA)
    return float(np.abs(np.diff(blocks.astype(np.float32))).mean()) + 0.2
