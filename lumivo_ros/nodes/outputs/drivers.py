"""Publishes sensor data as drivers do, for the player and the simulator."""

import contextlib
import time

import numpy as np
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu
from std_msgs.msg import Bool

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.nodes.outputs.heights import KINDS, height_message
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.conversions import (
    header,
    image_message,
    imu_message,
    time_message,
    transform,
)
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Broadcaster, Listener
from lumivo_ros.sync.images import RawReading, SensorMessage
from lumivo_ros.vehicle.airframe import Mount

_FRAMES = {"left": "cam0", "right": "cam1", "thermal": "thermal", "imu": "imu0"}
_MATCHING_S = 1.0  # after the first subscriber, for the other topics to get theirs


class Drivers:
    """With a rig, camera_info and static transforms carry its calibration where they can."""

    def __init__(self, node: ComponentNode, roles: list[str], rig: Rig | None) -> None:
        self._node, self._rig = node, rig
        named = {role: node.sensor_topic(role, rig) for role in roles}
        self._frames = {role: node.names.frame(_FRAMES.get(role, role)) for role in roles}
        self._publishers = {
            role: node.create_publisher(Imu, named[role], QoSProfile(depth=1000))
            if role == "imu"
            else node.create_publisher(KINDS.get(role, Image), named[role], QoSProfile(depth=10))
            for role in roles
        }
        cameras = {r: camera for r, camera in (rig.cameras() if rig else {}).items() if r in roles}
        self._infos = {
            role: (node.create_publisher(CameraInfo, node.info_topic(role, rig), 10), info)
            for role, camera in cameras.items()
            if (info := camera_info(camera)) is not None
        }
        self._mounts = Broadcaster(node, static=True)
        self._described = Listener(node, static=True)
        simulated = node.get_parameter("use_sim_time").value
        self._clock = node.advertise(topics.CLOCK) if simulated or node.options.clock else None
        # A checkpoint means that the stages start with us; a recorder may well listen before them.
        self._sync_is_ready: bool | None = False if node.options.checkpoint else None
        node.subscribe(topics.READY, self._hear_ready)

    def wait_for_subscribers(self) -> None:
        """Blocks, so call it from a thread of its own."""
        first = None
        while not self._node.stopping.wait(0.05):
            heard = [bool(p.get_subscription_count()) for p in self._publishers.values()]
            if any(heard) and self._sync_is_ready is not False:
                if first is None:
                    first = time.monotonic()
                    self._node.soon(self.describe_rig)
                if time.monotonic() - first > (0.2 if all(heard) else _MATCHING_S):
                    return

    def describe_rig(self) -> None:
        """Hangs the sensors under base_link, but for those that a robot's description has there."""
        if (rig := self._rig) is not None:
            settings, frame = self._node.settings, self._node.names.frame
            base, body = frame(settings.ros.base_frame), frame(_FRAMES["imu"])
            poses = {role: camera.T_body_cam for role, camera in rig.cameras().items()}
            if rig.range and rig.range.T_body_sensor is not None:
                poses["range"] = rig.range.T_body_sensor
            links = [(base, body, Mount(rig, settings.control.vehicle).T_vehicle_body)]
            links += [(body, name, poses[r]) for r, name in self._frames.items() if r in poses]
            links = [link for link in links if self._described.lookup(base, link[1]) is None]
            self._mounts.send([transform(0, *link) for link in links])
        self._described.close()

    def tell_time(self, t_ns: int) -> None:
        if self._clock:
            self._clock.publish(Clock(clock=time_message(t_ns)))

    def send_imu(self, sample: np.void) -> None:
        self._publishers["imu"].publish(imu_message(sample, self._frames["imu"]))

    def send_image(self, role: str, t_ns: int, image: np.ndarray, exposure_s: float = 0.0) -> None:
        publisher, info = self._infos.get(role, (None, None))
        if publisher and info and publisher.get_subscription_count():
            info.header = header(t_ns, self._frames[role])
            publisher.publish(info)
        frame = str(round(exposure_s * 1e9)) if exposure_s else self._frames[role]  # as UMA-VI does
        self._publishers[role].publish(image_message(image, t_ns, frame))

    def send_reading(self, reading: RawReading) -> None:
        self._publishers[reading.sensor].publish(
            height_message(reading, self._frames[reading.sensor])
        )

    def pass_on(self, message: SensorMessage) -> None:
        """For a recording that is tracked here: others get it only if they listen."""
        if isinstance(message, np.ndarray):
            for sample in message if self._publishers["imu"].get_subscription_count() else ():
                self.send_imu(sample)
        elif isinstance(message, RawReading):
            self.send_reading(message)
        elif self._publishers[message.camera].get_subscription_count():
            with contextlib.suppress(InputError):  # sync warns of it
                self.send_image(message.camera, message.t_ns, message.decode(), message.exposure_s)

    def _hear_ready(self, message: Bool) -> None:
        self._sync_is_ready = message.data


def camera_info(camera: Camera) -> CameraInfo | None:
    """None for a lens that ROS has no name for."""
    d = list(map(float, camera.distortion))
    if camera.lens == "radtan":
        model, length = ("plumb_bob", 5) if len(d) <= 5 else ("rational_polynomial", 8)
    elif camera.lens == "equidistant":
        model, length = "equidistant", 4
    else:
        return None
    return CameraInfo(
        width=camera.width,
        height=camera.height,
        distortion_model=model,
        d=d + [0.0] * (length - len(d)),
        k=camera.K.flatten(),
        r=np.eye(3).flatten(),
        p=np.c_[camera.K, np.zeros(3)].flatten(),
    )
