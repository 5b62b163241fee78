"""ROS's image and transform messages as plain data, without ROS.

A message is any object with its fields, such as rclpy and rosbags give.
"""

import re
from typing import Any

import cv2
import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.recordings.images import check_size, decode_grey

_COLOURS = {
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    # OpenCV names a mosaic by its second row, ROS by its first.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "mono": (1, None),
}
_LUMA_BYTE = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
_SYNONYMS = {
    **dict.fromkeys(("8uc1", "nv12", "nv21", "nv24"), "mono8"),  # those start with a luma plane
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "16uc1": "mono16",
    "16uc3": "bgr16",
    "16uc4": "bgra16",
}


def decode_image(message: Any) -> np.ndarray:
    """A sensor_msgs Image or CompressedImage as grey uint8 or uint16; InputError if it is none.

    The result may share the message's memory.
    """
    if hasattr(message, "format"):
        return _decode_compressed(message.format.lower(), bytes(message.data))
    encoding = _SYNONYMS.get(message.encoding.lower(), message.encoding.lower())
    if encoding in _LUMA_BYTE:
        return np.ascontiguousarray(_pixels(message, 2, 1)[..., _LUMA_BYTE[encoding]])
    match = re.fullmatch(r"(\D+)(8|16)", encoding)
    if not match or match[1] not in _COLOURS:
        raise InputError(
            f"the encoding {message.encoding[:40]!r} is not mono, RGB, BGR, YUV 4:2:2 or Bayer"
        )
    channels, conversion = _COLOURS[match[1]]
    pixels = _pixels(message, channels, int(match[2]) // 8)
    return pixels[..., 0] if conversion is None else _convert(pixels, conversion)


def is_rectified(topic: str) -> bool:
    """Whether a topic's name says so, as image_rect and image_rect_color do."""
    return re.search(r"(?<![a-z])rect(ified)?(?![a-z])", topic.lower()) is not None


class TransformTree:
    """Collects TransformStamped messages; the newest of each child frame counts."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, np.ndarray]] = {}

    def add(self, stamped: Any) -> None:
        p, q = stamped.transform.translation, stamped.transform.rotation
        numbers = np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w])
        if not (np.abs(numbers).max() < 1e9 and np.linalg.norm(numbers[3:]) > 0.5):
            return  # as tf2 ignores it
        T = np.eye(4)
        T[:3, :3], T[:3, 3] = scipy_rotation().from_quat(numbers[3:]).as_matrix(), numbers[:3]
        self._parents[stamped.child_frame_id.lstrip("/")] = stamped.header.frame_id.lstrip("/"), T

    def lookup(self, target: str, source: str) -> np.ndarray | None:
        above_target, above_source = self._ancestors(target), self._ancestors(source)
        for frame, T_frame_source in above_source.items():
            if frame in above_target:
                return np.linalg.inv(above_target[frame]) @ T_frame_source
        return None

    def _ancestors(self, frame: str) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        frame, T = frame.lstrip("/"), np.eye(4)
        while frame not in found:
            found[frame] = T
            frame, T_parent_frame = self._parents.get(frame, (frame, np.eye(4)))
            T = T_parent_frame @ T
        return found


def _pixels(message: Any, channels: int, depth_bytes: int) -> np.ndarray:
    """Height x width x channels, without the rows' padding and in this machine's byte order."""
    width, height = message.width, message.height
    check_size(width, height)
    data, row = np.frombuffer(message.data, np.uint8), width * channels * depth_bytes
    step = message.step or row
    if step < row or len(data) < step * (height - 1) + row:
        raise InputError(
            f"{len(data)} bytes in rows of {step} do not hold {width}x{height} {message.encoding}"
        )
    kind = np.dtype(f"{'>' if message.is_bigendian else '<'}u{depth_bytes}")
    strides = (step, channels * depth_bytes, depth_bytes)
    pixels: np.ndarray = np.ndarray((height, width, channels), kind, data, strides=strides)
    return np.require(pixels, f"u{depth_bytes}", ["C", "A"])


def _decode_compressed(form: str, data: bytes) -> np.ndarray:
    if re.search("compresseddepth|h26[45]|theora", form):
        raise InputError(f"the format {form[:40]!r} is not JPEG or PNG")
    image = decode_grey(data)
    # image_transport compresses a mosaic as it is, unless the format names a colour target.
    mosaic = re.match(r"(bayer_[rgb]{4})\d+;(?!.*(bgr|rgb)(8|16))", form)
    conversion = _COLOURS.get(mosaic[1], (1, None))[1] if mosaic else None
    return image if conversion is None else _convert(image, conversion)


def _convert(pixels: np.ndarray, conversion: int) -> np.ndarray:
    try:
        return cv2.cvtColor(pixels, conversion)
    except cv2.error:
        raise InputError(f"{pixels.shape[1]}x{pixels.shape[0]} is too small to convert") from None
