"""Both views of a pair in one image, as cheap USB cameras send them."""

from dataclasses import replace

import numpy as np

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.sync.images import RawImage


def holds_both(size: tuple[int, int] | None, rig: Rig | None) -> bool:
    """Whether images of this width and height are the pair's two, side by side."""
    if rig is None or rig.left is None or rig.right is None:
        return False
    return all(size == (2 * camera.width, camera.height) for camera in (rig.left, rig.right))


def half(image: RawImage, role: str) -> RawImage:
    """The left or the right view. It is cut out when it is decoded."""
    return replace(image, camera=role, decode=lambda: cut(image.decode(), role))


def cut(pixels: np.ndarray, role: str) -> np.ndarray:
    middle = pixels.shape[1] // 2
    return np.ascontiguousarray(pixels[:, :middle] if role == "left" else pixels[:, middle:])
