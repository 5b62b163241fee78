"""Takes the rig's mounting from TF, and so from the robot's description."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Listener
from lumivo_ros.recordings.ros_frames import anchor_role, body_pose
from lumivo_ros.vehicle.airframe import Mount

log = logging.getLogger(__name__)

_PATIENCE_S = 2.0  # after the first message; later, a vehicle may be flying on the old mounting


class MountingWatch:
    """Sends the rig to the stages, and once more if TF mounts it otherwise than they assume.

    Only a sensor's first message names its frame, and by then the stages have been built.
    """

    def __init__(self, node: ComponentNode, send: Callable[[Rig], None]) -> None:
        self._send, self._vehicle = send, node.settings.control.vehicle
        self._base = node.names.frame(node.settings.ros.base_frame)
        is_set = self._vehicle.body_rpy_deg is not None
        self._transforms = None if is_set else Listener(node, static=True)
        self._frames: dict[str, str] = {}
        self._rig: Rig | None = None
        self._since: float | None = None

    def send(self, rig: Rig) -> None:
        self._rig = rig
        if not self.poll():
            self._send(rig)

    def wants(self, role: str) -> bool:
        return role not in self._frames

    def hear(self, role: str, frame: str) -> None:
        self._frames[role] = frame
        self.poll()

    def poll(self) -> bool:
        """Whether it has just sent the rig."""
        rig, transforms = self._rig, self._transforms
        if transforms is None or rig is None or anchor_role(rig) not in self._frames:
            return False
        self._since = self._since or time.monotonic()
        T = body_pose(rig, self._frames, self._base, transforms.lookup)
        if T is None and time.monotonic() - self._since < _PATIENCE_S:
            return False
        transforms.close()
        self._transforms, way = None, f"from {self._base} to {self._frames[anchor_role(rig)]!r}"
        if T is None:
            log.info("TF has no way %s; the camera is taken to look forward", way)
            return False
        log.info("took the mounting from TF, %s", way)
        mounted = replace(rig, T_vehicle_body=T)
        assumed, found = (Mount(each, self._vehicle).T_vehicle_body for each in (rig, mounted))
        if np.allclose(assumed, found):
            return False
        self._send(mounted)
        return True
