"""Between arrays and ROS's standard messages."""

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from sensor_msgs.msg import Image, Imu, PointCloud2, PointField
from std_msgs.msg import Header

SECOND_NS = 1_000_000_000


def stamp_ns(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * SECOND_NS + stamp.nanosec


def time_message(t_ns: int) -> Time:
    seconds, rest = divmod(int(t_ns), SECOND_NS)
    return Time(sec=seconds, nanosec=rest)


def header(t_ns: int, frame: str) -> Header:
    return Header(stamp=time_message(t_ns), frame_id=frame)


def xyz(message: Any) -> np.ndarray:
    return np.array([message.x, message.y, message.z])


def vector(values: np.ndarray) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def point(values: np.ndarray) -> Point:
    x, y, z = values.tolist()
    return Point(x=x, y=y, z=z)


def quaternion(R: np.ndarray) -> Quaternion:
    x, y, z, w = _xyzw(R)
    return Quaternion(x=x, y=y, z=z, w=w)


def _xyzw(R: np.ndarray) -> tuple[float, ...]:
    """Shepperd (1978): each row is the quaternion times one of its parts; take the largest."""
    (a, b, c), (d, e, f), (g, h, i) = R.tolist()
    rows = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    x, y, z, w = rows[max(range(4), key=lambda k: rows[k][k])]
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return x / norm, y / norm, z / norm, w / norm


def numbers_of(T: np.ndarray) -> tuple[float, ...]:
    """A position, and a quaternion with w last."""
    return (*T[:3, 3].tolist(), *_xyzw(T[:3, :3]))


def matrix_of(numbers: Sequence[float]) -> np.ndarray:
    """The inverse of `numbers_of`. A quaternion of zeros is no turn."""
    px, py, pz, x, y, z, w = numbers
    s = 2 / (x * x + y * y + z * z + w * w or 1.0)
    return np.array(
        (
            (1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y), px),
            (s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x), py),
            (s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y), pz),
            (0.0, 0.0, 0.0, 1.0),
        )
    )


def pose(R: np.ndarray, position: np.ndarray) -> Pose:
    return Pose(position=point(position), orientation=quaternion(R))


def matrix(position: Any, turn: Quaternion) -> np.ndarray:
    return matrix_of((position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))


def transform(t_ns: int, parent: str, child: str, T: np.ndarray) -> TransformStamped:
    message = TransformStamped(header=header(t_ns, parent), child_frame_id=child)
    message.transform.translation = vector(T[:3, 3])
    message.transform.rotation = quaternion(T[:3, :3])
    return message


def imu_message(sample: np.void, frame: str) -> Imu:
    message = Imu(
        header=header(sample["t_ns"], frame),
        angular_velocity=vector(sample["gyro"]),
        linear_acceleration=vector(sample["accel"]),
    )
    message.orientation_covariance[0] = -1.0  # it gives no orientation
    return message


def cloud(rows: np.ndarray, names: Sequence[str]) -> PointCloud2:
    """A point for each row, and a float32 field for each column."""
    data = array("B", rows.astype("<f4").tobytes())
    fields = [
        PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1)
        for k, name in enumerate(names)
    ]
    return PointCloud2(
        height=1,
        width=len(rows),
        fields=fields,
        point_step=4 * len(names),
        row_step=len(data),
        data=data,
        is_dense=True,
    )


def image_message(image: np.ndarray, t_ns: int, frame: str) -> Image:
    height, width = image.shape
    return Image(
        header=header(t_ns, frame),
        height=height,
        width=width,
        encoding=f"mono{8 * image.itemsize}",
        step=width * image.itemsize,
        data=array("B", image.tobytes()),
    )
