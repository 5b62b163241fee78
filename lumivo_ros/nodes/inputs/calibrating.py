"""Gathers a calibration from camera_info and TF."""

import dataclasses
import logging
import time
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import CameraInfo

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import HEIGHT_SENSORS, Barometer, ImuNoise, RangeFinder, Rig
from lumivo_ros.nodes.inputs.sensors import imu_samples, sensor_frame
from lumivo_ros.nodes.inputs.subscription import SILENCE_S, Input
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Listener
from lumivo_ros.recordings.drivers.frames import rig_from_camera_info
from lumivo_ros.recordings.ros_images import is_rectified
from lumivo_ros.settings.driver import advised

log = logging.getLogger(__name__)


class Calibrator:
    def __init__(self, node: ComponentNode, topics: dict[str, str]) -> None:
        """`topics` are those of the sensors in use, by role."""
        self._topics, self._noise = topics, ImuNoise(**dict(node.settings.ros.imu_noise))
        self._infos: dict[str, CameraInfo] = {}
        self._transforms = Listener(node)
        self._driver, self._frames = node.settings.driver, dict[str, str]()
        self._up: np.ndarray | None = None
        names = {
            role: node.info_topic(role, None)
            for role in topics
            if role not in ("imu", *HEIGHT_SENSORS)
        }
        self._sharing = {role for role in names if [*names.values()].count(names[role]) > 1}
        self._inputs = [
            Input(node, name, [CameraInfo], len(names), partial(self._take_info, role))
            for role, name in names.items()
        ]
        for source in self._inputs:
            source.open()
        self._complete_since: float | None = None

    def hear(self, role: str, message: Any) -> None:
        """A sensor's own message, which names its frame."""
        self._frames[role] = sensor_frame(role, message)
        if role == "imu":
            self._up = imu_samples(message)["accel"][-1]

    def poll(self) -> Rig | None:
        """The rig, once all of it has come. After that the calibrator is spent."""
        for source in self._inputs:
            if not source.rate.total:
                source.poll()
                if source.silent_s > SILENCE_S:
                    log.warning("waiting for camera_info; or give a calibration with calib")
        imu_frame = self._frames.get("imu")
        if len(self._infos) < len(self._inputs) or ("imu" in self._topics and imu_frame is None):
            return None
        self._complete_since = self._complete_since or time.monotonic()
        rectified = [role for role, topic in self._topics.items() if is_rectified(topic)]
        try:
            rig = rig_from_camera_info(
                self._infos, self._transforms.lookup, imu_frame, rectified, self._up
            )
        except CalibrationError as error:
            if time.monotonic() - self._complete_since > SILENCE_S:  # transforms may be late
                log.warning("no calibration yet: %s", advised(str(error), self._driver.transforms))
            return None
        for source in self._inputs:
            source.close()
        self._transforms.close()
        return dataclasses.replace(
            rig,
            imu=rig.imu and self._noise,
            baro=Barometer() if "baro" in self._topics else None,
            range=RangeFinder() if "range" in self._topics else None,
        )

    def _take_info(self, role: str, info: CameraInfo) -> None:
        """Gazebo may send two cameras' on one topic, and then their frames tell them apart."""
        if role not in self._sharing or info.header.frame_id == self._frames.get(role):
            self._infos[role] = info
