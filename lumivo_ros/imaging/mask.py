"""The mask that keeps parts of the vehicle out of the tracking."""

from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rectification import RectifiedRig, Rectifier
from lumivo_ros.geometry.rig import Camera


def load_mask(path: str, raw: Camera, rectified: RectifiedRig) -> np.ndarray | None:
    """Over the rectified left image: 1 where it is hidden. None without a mask.

    The file at `path` is dark there. Without one, the calibration's own is white there.
    """
    if path:
        where, image = f"setting sync.mask: {path}", _read(path, "setting sync.mask", raw)
        hidden, usable = image <= image.max() // 2, "white"
    elif raw.mask_file:
        where = f"the calibration's mask: {raw.mask_file}"
        hidden, usable = _read(raw.mask_file, "the calibration's mask", raw) > 127, "black"
    else:
        return None
    if hidden.all():
        raise SettingsError(f"{where} hides all; {usable} marks what may be used")
    return (Rectifier(rectified, raw)(hidden.astype(np.uint8) * 255) > 0).astype(np.uint8)


def _read(path: str, source: str, raw: Camera) -> np.ndarray:
    try:
        data = np.frombuffer(Path(path).expanduser().read_bytes(), np.uint8)
    except OSError as error:
        raise SettingsError(f"{source}: {path}: {error.strerror}") from None
    image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE) if len(data) else None
    if image is None:
        raise SettingsError(f"{source}: {path}: not an image")
    if image.shape != (raw.height, raw.width):
        raise SettingsError(
            f"{source}: {path} is {image.shape[1]}x{image.shape[0]},"
            f" but the left camera's images are {raw.width}x{raw.height}"
        )
    return image
