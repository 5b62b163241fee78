"""Between arrays and ROS's standard messages."""

import math
from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from sensor_msgs.msg import Image, Imu
from std_msgs.msg import Header

from lumivo_ros.messages import IMU_SAMPLE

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
    return Quaternion(x=x / norm, y=y / norm, z=z / norm, w=w / norm)


def pose(R: np.ndarray, position: np.ndarray) -> Pose:
    return Pose(position=point(position), orientation=quaternion(R))


def matrix(position: Any, turn: Quaternion) -> np.ndarray:
    """A 4x4 transform. A quaternion of zeros is no turn."""
    v, w = xyz(turn), turn.w
    cross = np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])
    T = np.eye(4)
    T[:3, :3] += 2 * (w * cross + cross @ cross) / (v @ v + w * w or 1.0)
    T[:3, 3] = xyz(position)
    return T


def transform(t_ns: int, parent: str, child: str, T: np.ndarray) -> TransformStamped:
    message = TransformStamped(header=header(t_ns, parent), child_frame_id=child)
    message.transform.translation = vector(T[:3, 3])
    message.transform.rotation = quaternion(T[:3, :3])
    return message


def imu_row(message: Imu) -> tuple:
    """One row of IMU_SAMPLE."""
    w, a = message.angular_velocity, message.linear_acceleration
    return stamp_ns(message), (w.x, w.y, w.z), (a.x, a.y, a.z)


def imu_samples(rows: list[tuple]) -> np.ndarray:
    return np.array(rows, IMU_SAMPLE)


def imu_message(sample: np.void, frame: str) -> Imu:
    message = Imu(
        header=header(sample["t_ns"], frame),
        angular_velocity=vector(sample["gyro"]),
        linear_acceleration=vector(sample["accel"]),
    )
    message.orientation_covariance[0] = -1.0  # it gives no orientation
    return message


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
