"""Takes the range finder's pose from TF."""

import logging
import time
from dataclasses import replace

import numpy as np

from lumivo_ros.geometry.rig import RangeFinder, Rig
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Listener
from lumivo_ros.recordings.ros_frames import body_pose

log = logging.getLogger(__name__)

_PATIENCE_S = 2.0  # after the IMU's first message; the autopilot's readings begin only after that


class RangeLocator:
    def __init__(self, node: ComponentNode) -> None:
        self._transforms, self._frames = Listener(node, static=True), dict[str, str]()
        self._since: float | None = None

    def hear(self, role: str, frame: str) -> None:
        self._frames[role] = frame

    def poll(self, rig: Rig) -> Rig | None:
        """The rig with that pose, or as it is if TF does not tell. None while it may yet."""
        if "imu" not in self._frames:
            return None
        self._since = self._since or time.monotonic()
        T = body_pose(rig, self._frames, self._frames.get("range", ""), self._transforms.lookup)
        if T is None and time.monotonic() - self._since < _PATIENCE_S:
            return None
        self._transforms.close()
        if T is None:
            log.info("TF does not place the range finder; it is taken to look straight down now")
            return rig
        log.info("took the range finder's pose from TF")
        return replace(rig, range=RangeFinder(np.linalg.inv(T)))
