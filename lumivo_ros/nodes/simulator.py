"""The simulator node: a vehicle in a room, flown through the public topics on simulated time."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.outputs.drivers import Drivers
from lumivo_ros.nodes.outputs.ground_station import GroundStationClient
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import BackgroundWorker, Component
from lumivo_ros.nodes.runtime.conversions import header, matrix, pose, stamp_ns, xyz
from lumivo_ros.nodes.runtime.health import OK, Health
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.options import SIMULATOR
from lumivo_ros.nodes.runtime.topics import Topic
from lumivo_ros.sim.closed_loop.autopilot import Autopilot
from lumivo_ros.sim.closed_loop.pilot import SafetyPilot
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import SPARE_S, TICK_S, Readings, World
from lumivo_ros.vehicle.airframe import about_z, heading
from lumivo_ros.vehicle.commands import Command, Mode

log = logging.getLogger(__name__)

_TICK_NS = round(TICK_S * 1e9)
_PATIENCE_S = 1.0  # of wall time, after which a silent node is no longer waited for
_FRAME_LAG_NS = 95_000_000  # poses may be so far behind: the images' delay and one frame
_COMMAND_LIFE_NS = 200_000_000  # after which the motors stop
_FREE_S = 3600.0


class SimulatorComponent(Component):
    name = "simulator"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        options, control = node.options, self.settings.control
        rig = options.model_copy(update={"calib": (SIMULATOR,)}).calibration()
        assert rig is not None
        rig = self.settings.rig_in_use(rig)
        free = options.path == "free"
        path, seconds = ("hover", _FREE_S) if free else (options.path, options.seconds)
        self._rig, self._plan = rig, Plan(path, seconds, options.light, options.seed)
        self._drivers, self._truth = (
            Drivers(node, options.roles(rig, self.settings), rig),
            node.advertise(topics.TRUTH),
        )
        self._ground_station = GroundStationClient(node, None if free else self._plan)
        self._pilot, self._autopilot = SafetyPilot(control), Autopilot(control)
        self._latest: dict[Topic, Any] = {}
        self._awaited: set[Topic] = set()
        self._news = threading.Condition()
        self._T_odom_world: np.ndarray | None = None
        self._errors_m2: list[float] = []
        self._t_ns = 0
        commands = [topics.MOTORS] if rig.imu else [topics.ATTITUDE, topics.THRUST]
        for topic in (topics.ODOMETRY, topics.ODOMETRY_CAMERA, *commands):
            node.subscribe(topic, partial(self._hear, topic))

    def begin(self) -> None:
        BackgroundWorker(self.node, 1).submit(self._fly, lambda _: self.node.stop())

    def report(self) -> Health:
        return Health(OK, "flying" if self._t_ns else "waiting", {"seconds": self._t_ns / 1e9})

    def _hear(self, topic: Topic, message: Any) -> None:
        with self._news:
            self._latest[topic] = message
            self._awaited.add(topic)
            self._news.notify()

    def _fly(self) -> None:
        world = World(self._plan, self._rig, self.settings)
        self._drivers.wait_for_subscribers()
        self._ground_station.wait_for_controller()
        due_s, motors = 0.0, None
        while not (ending := self._ending(world)):
            due_s = max(due_s + TICK_S / self.node.options.rate, time.monotonic() - 0.05)
            if self.node.stopping.wait(max(due_s - time.monotonic(), 0.0)):
                return
            self._publish(world, world.advance(motors))
            self._keep_in_step(world)
            self._compare(world)
            self._ground_station.act(world.t_ns, self._latest.get(topics.ODOMETRY))
            motors = self._motors(world)
        error_m = np.sqrt(np.mean(self._errors_m2 or [np.nan]))
        text = f"{ending} after {world.t_ns / 1e9:.1f} s; RMSE of the estimate {error_m:.4f} m"
        if not self._ground_station.finished or world.crashed:
            raise LumivoError(f"the flight {text}")
        log.info("the flight %s", text)

    def _ending(self, world: World) -> str:
        if world.crashed:
            return "crashed"
        down = (
            self._ground_station.mode in (Mode.LANDED, Mode.DESCENDING) and world.vehicle.on_ground
        )
        if down:
            return "finished" if self._ground_station.finished else "ended in a failsafe"
        return "ran out of time" if world.t_ns / 1e9 > self._plan.seconds + SPARE_S else ""

    def _publish(self, world: World, readings: Readings) -> None:
        self._t_ns = world.t_ns
        self._drivers.tell_time(world.t_ns)
        for sample in readings.imu:
            self._drivers.send_imu(sample)
        for message in readings.further:
            self._drivers.pass_on(message)
        for t_ns, image in readings.thermal:
            self._drivers.send_image("thermal", t_ns, image)
        if readings.pair:
            for role, picture in zip(("left", "right"), readings.pair[1:]):
                if picture is not None:
                    self._drivers.send_image(role, readings.pair[0], picture)

    def _keep_in_step(self, world: World) -> None:
        """Time waits for the nodes, so that a slow machine flies as a fast one does."""
        lags_ns = {topics.ODOMETRY_CAMERA: _FRAME_LAG_NS}
        if self._rig.imu:
            lags_ns |= {topics.ODOMETRY: _TICK_NS, topics.MOTORS: _TICK_NS}
        if self._rig.left is None:
            lags_ns[topics.ODOMETRY_CAMERA] *= 2
        with self._news:
            for topic, lag_ns in lags_ns.items():
                arrived = partial(self._has_reached, topic, world.t_ns - lag_ns)
                if topic in self._awaited and not self._news.wait_for(arrived, _PATIENCE_S):
                    self._awaited.discard(topic)

    def _has_reached(self, topic: Topic, t_ns: int) -> bool:
        return stamp_ns(self._latest[topic]) >= t_ns

    def _compare(self, world: World) -> None:
        """The truth is moved into odom by position and yaw at the first pose."""
        truth, odometry = world.vehicle.motion, self._latest.get(topics.ODOMETRY)
        if odometry is None or world.t_ns % (10 * _TICK_NS):
            return
        T = matrix(odometry.pose.pose.position, odometry.pose.pose.orientation)
        age_s = (world.t_ns - stamp_ns(odometry)) * 1e-9
        T[:3, 3] += T[:3, :3] @ xyz(odometry.twist.twist.linear) * age_s
        if self._T_odom_world is None:
            self._T_odom_world = np.eye(4)
            self._T_odom_world[:3, :3] = turn = about_z(heading(T[:3, :3] @ truth.R_odom_vehicle.T))
            self._T_odom_world[:3, 3] = T[:3, 3] - turn @ truth.position
        R, shift = self._T_odom_world[:3, :3], self._T_odom_world[:3, 3]
        position = R @ truth.position + shift
        self._errors_m2.append(float(np.sum((position - T[:3, 3]) ** 2)))
        stamp = header(world.t_ns, odometry.header.frame_id)
        self._truth.publish(
            PoseStamped(header=stamp, pose=pose(R @ truth.R_odom_vehicle, position))
        )

    def _motors(self, world: World) -> np.ndarray | None:
        fresh: Callable[[Topic], Any] = partial(self._fresh, world.t_ns)
        if speeds := fresh(topics.MOTORS):
            return np.array(speeds.velocity)
        attitude, thrust = fresh(topics.ATTITUDE), fresh(topics.THRUST)
        if attitude and thrust and self._T_odom_world is not None:  # no IMU: an autopilot's loop
            R = matrix(thrust.vector, attitude.quaternion)[:3, :3]
            command, yaw = Command(world.t_ns, R, thrust.vector.z), -heading(self._T_odom_world)
            return self._autopilot.motors(command, yaw, world.vehicle.motion)
        commanded = topics.MOTORS in self._latest or topics.THRUST in self._latest
        return None if commanded else self._pilot.motors(world.t_ns, world.vehicle.motion)

    def _fresh(self, t_ns: int, topic: Topic) -> Any:
        message = self._latest.get(topic)
        return message if message and t_ns - stamp_ns(message) < _COMMAND_LIFE_NS else None
