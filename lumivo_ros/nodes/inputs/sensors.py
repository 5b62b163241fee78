"""The subscriptions to the sensors, and their messages as plain data."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import CompressedImage, Image, Imu

from lumivo_ros.nodes.inputs.subscription import Input
from lumivo_ros.nodes.runtime.conversions import imu_row, imu_samples, stamp_ns
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.recordings.recording import plausible_exposure_s
from lumivo_ros.sync.images import RawImage, SensorMessage

_IMAGES, _SAMPLES = 6, 2000  # that DDS keeps while the node is busy


def sensor_input(node: ComponentNode, role: str, topic: str, take: Callable[[Any], None]) -> Input:
    if role == "imu":
        return Input(node, topic, [Imu], _SAMPLES, take, prompt=True)
    return Input(node, topic, [Image, CompressedImage], _IMAGES, take)


def sensor_message(
    role: str, message: Any, source: str, decode: Callable[[Any], np.ndarray]
) -> SensorMessage:
    """A ROS message as the stages take it. An image is decoded only when it is needed."""
    if role == "imu":
        return imu_samples([imu_row(message)])
    return RawImage(role, stamp_ns(message), source, partial(decode, message), _exposure_s(message))


def _exposure_s(message: Any) -> float:
    """UMA-VI writes it in ns in place of the frame's name."""
    text = message.header.frame_id
    return plausible_exposure_s(int(text)) if re.fullmatch(r"[0-9]{1,12}", text) else 0.0
