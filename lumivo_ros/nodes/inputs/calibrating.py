"""Gathers a calibration from camera_info and TF."""

import dataclasses
import logging
import time
from functools import partial

from sensor_msgs.msg import CameraInfo

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import ImuNoise, Rig
from lumivo_ros.nodes.inputs.subscription import SILENCE_S, Input
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Listener
from lumivo_ros.recordings.drivers.frames import rig_from_camera_info
from lumivo_ros.recordings.ros_images import is_rectified

log = logging.getLogger(__name__)


class Calibrator:
    def __init__(self, node: ComponentNode, topics: dict[str, str]) -> None:
        """`topics` are those of the sensors in use, by role."""
        self._topics, self._noise = topics, ImuNoise(**dict(node.settings.ros.imu_noise))
        self._infos: dict[str, CameraInfo] = {}
        self._transforms = Listener(node)
        self._inputs = [
            Input(
                node,
                node.info_topic(role, None),
                [CameraInfo],
                1,
                partial(self._infos.__setitem__, role),
            )
            for role in topics
            if role != "imu"
        ]
        for source in self._inputs:
            source.open()
        self._complete_since: float | None = None
        self.imu_frame: str | None = None

    def poll(self) -> Rig | None:
        """The rig, once all of it has come. After that the calibrator is spent."""
        for source in self._inputs:
            if not source.rate.total:
                source.poll()
                if source.silent_s > SILENCE_S:
                    log.warning("waiting for camera_info; or give a calibration with calib")
        if len(self._infos) < len(self._inputs) or (
            "imu" in self._topics and self.imu_frame is None
        ):
            return None
        self._complete_since = self._complete_since or time.monotonic()
        rectified = [role for role, topic in self._topics.items() if is_rectified(topic)]
        try:
            rig = rig_from_camera_info(
                self._infos, self._transforms.lookup, self.imu_frame, rectified
            )
        except CalibrationError as error:
            if time.monotonic() - self._complete_since > SILENCE_S:  # transforms may be late
                log.warning("no calibration yet: %s", error)
            return None
        for source in self._inputs:
            source.close()
        self._transforms.close()
        return dataclasses.replace(rig, imu=rig.imu and self._noise)
