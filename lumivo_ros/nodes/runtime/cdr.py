"""The frequent messages as raw CDR. As Python objects, each costs some thirty times as much.

After four bytes that give the byte order, each number is aligned to its own size.
"""

import functools
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lumivo_ros.messages import IMU_SAMPLE

LITTLE_ENDIAN = b"\0\1\0\0"
_SECOND_NS = 1_000_000_000
_STAMPED = struct.Struct("<4siI")
_SAMPLE = struct.Struct("=q6d")


class RawTransform(NamedTuple):
    t_ns: int
    parent: str
    child: str
    pose: tuple[float, ...]  # a position, and a quaternion with w last


def string(text: str) -> bytes:
    """Padded for a following number of four bytes."""
    data = text.encode() + b"\0"
    return struct.pack("<I", len(data)) + data + bytes(-len(data) % 4)


def stamped(t_ns: int, frames: tuple[str, ...], numbers: np.ndarray) -> bytes:
    """A header, perhaps a child frame, and then only float64: an Odometry, or a stamped pose."""
    stamp = _STAMPED.pack(LITTLE_ENDIAN, *divmod(t_ns, _SECOND_NS))
    return stamp + _frames(frames, 8) + numbers.tobytes()


def write_transforms(transforms: Sequence[RawTransform]) -> bytes:
    """A TFMessage."""
    data = struct.pack("<I", len(transforms))
    for t_ns, parent, child, pose in transforms:
        data += struct.pack("<iI", *divmod(t_ns, _SECOND_NS))
        data += _frames((parent, child), len(data)) + struct.pack("<7d", *pose)
    return LITTLE_ENDIAN + data


def read_transforms(message: bytes) -> Iterator[RawTransform]:
    order, data, at = _order(message), message[4:], 4
    for _ in range(struct.unpack_from(order + "I", data)[0]):
        seconds, rest = struct.unpack_from(order + "iI", data, at)
        parent, at = _read_string(order, data, at + 8)
        child, at = _read_string(order, data, at)
        at += -at % 8 + 56
        pose = struct.unpack_from(order + "7d", data, at - 56)
        yield RawTransform(seconds * _SECOND_NS + rest, parent, child, pose)


def imu_samples(messages: Sequence[bytes]) -> np.ndarray:
    """IMU_SAMPLE rows, from sensor_msgs/Imu."""
    rows = bytearray()
    for message in messages:
        seconds, rest, *values = _imu_layout(message[1], message[12:16]).unpack_from(message)
        rows += _SAMPLE.pack(seconds * _SECOND_NS + rest, *values)
    return np.frombuffer(rows, IMU_SAMPLE)


def frame_id(message: bytes) -> str:
    """Of any message that begins with a header."""
    return _read_string(_order(message), message[4:], 8)[0]


def _order(message: bytes) -> str:
    return "<" if message[1] & 1 else ">"


def _read_string(order: str, data: bytes, at: int) -> tuple[str, int]:
    """And where the next number of four bytes lies."""
    (size,) = struct.unpack_from(order + "I", data, at)
    return data[at + 4 : at + 3 + size].decode(errors="replace"), at + 4 + size + -size % 4


@functools.lru_cache(64)
def _frames(names: tuple[str, ...], at: int) -> bytes:
    """Padded for a following float64."""
    data = b"".join(map(string, names))
    return data + bytes(-(at + len(data)) % 8)


@functools.lru_cache(16)
def _imu_layout(encoding: int, frame_size: bytes) -> struct.Struct:
    """The stamp and the two vectors; the orientation and the covariances are passed over."""
    order = _order(bytes((0, encoding)))
    (size,) = struct.unpack(order + "I", frame_size)
    return struct.Struct(f"{order}4xiI{4 + size + -(12 + size) % 8}x104x3d72x3d")
