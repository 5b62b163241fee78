"""Encoded images, in files or in memory."""

import struct
from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.imaging.bit_depth import EightBits as EightBits

MAX_IMAGE_SIDE = 8192
_MAX_FILE_BYTES = 1 << 29

# OpenCV fills a cut JPEG with grey and calls that success, so look for the end marker.
_END_MARKERS = {b"\x89P": b"IEND", b"\xff\xd8": b"\xff\xd9"}


def read_grey(path: Path) -> np.ndarray:
    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise InputError(f"larger than {_MAX_FILE_BYTES >> 20} MiB, the limit for an image")
        return decode_grey(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode_grey(data: bytes) -> np.ndarray:
    """uint8 or uint16, as it was stored."""
    if not data:
        raise InputError("the file is empty")
    if data.rfind(_END_MARKERS.get(data[:2], b"")) < 0:
        raise InputError("the image is cut short")
    if size := _stated_size(data):
        check_size(*size)
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise InputError("not a readable image")
    if image.dtype not in (np.uint8, np.uint16):
        raise InputError(f"its pixels are {image.dtype}, not whole numbers of 8 or 16 bits")
    check_size(image.shape[1], image.shape[0])
    return image


def check_size(width: int, height: int) -> None:
    if not (0 < width <= MAX_IMAGE_SIDE and 0 < height <= MAX_IMAGE_SIDE):
        raise InputError(f"{width}x{height} pixels: a side must be from 1 to {MAX_IMAGE_SIDE}")


def _stated_size(data: bytes) -> tuple[int, int] | None:
    """From a PNG's or JPEG's header, before any memory is spent on it."""
    if data[12:16] == b"IHDR" and len(data) >= 24:
        return struct.unpack_from(">II", data, 16)
    at = 2
    while data[:2] == b"\xff\xd8" and at + 9 <= len(data) and data[at] == 0xFF:
        marker, length, _, height, width = struct.unpack_from(">BHBHH", data, at + 1)
        if marker in (0xC0, 0xC1, 0xC2):  # start of frame
            return width, height
        at += 2 + length
    return None
