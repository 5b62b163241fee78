"""The subscriptions to the sensors, and their messages as plain data."""

import contextlib
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import CompressedImage, Image

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.inputs.images import OneView
from lumivo_ros.nodes.inputs.split_imu import ImuInput, JoinedSamples
from lumivo_ros.nodes.inputs.subscription import Input
from lumivo_ros.nodes.outputs.heights import KINDS
from lumivo_ros.nodes.runtime import cdr
from lumivo_ros.nodes.runtime.conversions import stamp_ns
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.recordings.drivers.side_by_side import holds_both
from lumivo_ros.recordings.recording import plausible_exposure_s
from lumivo_ros.recordings.ros_heights import reading
from lumivo_ros.recordings.ros_images import decode_image
from lumivo_ros.sync.images import RawImage, SensorMessage

_IMAGES, _READINGS = 6, 50  # that DDS keeps while the node is busy


class SensorInputs(dict[str, Input]):
    """By role. `take` gets the role, and an image's message or what an ImuInput hands on."""

    def __init__(
        self,
        node: ComponentNode,
        topics: Mapping[str, str],
        rig: Rig | None,
        take: Callable[[str, Any], None],
    ) -> None:
        self._rig, self._take, driver = rig, take, node.settings.driver
        self._side_by_side: bool | None = None  # the pair's first image tells
        for role, topic in topics.items():
            if role == "imu":
                self[role] = ImuInput(node, topic, partial(take, role), driver.imu)
            elif role in KINDS:
                self[role] = Input(node, topic, [KINDS[role]], _READINGS, partial(take, role))
            else:
                hand_on = partial(self._take_view if role in ("left", "right") else take, role)
                kinds = [Image, CompressedImage]
                self[role] = Input(node, topic, kinds, _IMAGES, hand_on, advice=driver.images)

    def _take_view(self, role: str, message: Any) -> None:
        if self._side_by_side is None:
            with contextlib.suppress(InputError):  # whoever takes it will name the cause
                height, width = decode_image(message).shape
                self._side_by_side = holds_both((width, height), self._rig)
        if not self._side_by_side:
            self._take(role, message)
        elif role == "left":
            if self["right"].topic != self["left"].topic:
                self["right"].count_as_heard(1)
            for side in ("left", "right"):
                self._take(side, OneView(message.header, message, side))


def sensor_message(
    role: str, message: Any, source: str, decode: Callable[[Any], np.ndarray]
) -> SensorMessage:
    """A ROS message as the stages take it. An image is decoded only when it is needed."""
    if role == "imu":
        return imu_samples(message)
    if role in KINDS:
        return reading(role, message)
    return RawImage(role, stamp_ns(message), source, partial(decode, message), _exposure_s(message))


def imu_samples(message: list[bytes] | JoinedSamples) -> np.ndarray:
    return message.samples if isinstance(message, JoinedSamples) else cdr.imu_samples(message)


def sensor_frame(role: str, message: Any) -> str:
    if isinstance(message, JoinedSamples):
        return message.frame
    return cdr.frame_id(message[0]) if role == "imu" else message.header.frame_id


def _exposure_s(message: Any) -> float:
    """UMA-VI writes it in ns in place of the frame's name."""
    text = message.header.frame_id
    return plausible_exposure_s(int(text)) if re.fullmatch(r"[0-9]{1,12}", text) else 0.0
