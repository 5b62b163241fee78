"""The subscriptions to the sensors, and their messages as plain data."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import CompressedImage, Image, Imu

from lumivo_ros.nodes.inputs.subscription import Input
from lumivo_ros.nodes.runtime import cdr
from lumivo_ros.nodes.runtime.conversions import stamp_ns
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.recordings.recording import plausible_exposure_s
from lumivo_ros.sync.images import RawImage, SensorMessage

_IMAGES, _SAMPLES = 6, 2000  # that DDS keeps while the node is busy


def sensor_input(node: ComponentNode, role: str, topic: str, take: Callable[[Any], None]) -> Input:
    """`take` gets an image's message, or a list of the IMU's as raw CDR."""
    if role == "imu":
        return Input(node, topic, [Imu], _SAMPLES, take, prompt=True)
    return Input(node, topic, [Image, CompressedImage], _IMAGES, take)


def sensor_message(
    role: str, message: Any, source: str, decode: Callable[[Any], np.ndarray]
) -> SensorMessage:
    """A ROS message as the stages take it. An image is decoded only when it is needed."""
    if role == "imu":
        return cdr.imu_samples(message)
    return RawImage(role, stamp_ns(message), source, partial(decode, message), _exposure_s(message))


def sensor_frame(role: str, message: Any) -> str:
    return cdr.frame_id(message[0]) if role == "imu" else message.header.frame_id


def _exposure_s(message: Any) -> float:
    """UMA-VI writes it in ns in place of the frame's name."""
    text = message.header.frame_id
    return plausible_exposure_s(int(text)) if re.fullmatch(r"[0-9]{1,12}", text) else 0.0
