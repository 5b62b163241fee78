"""The simulator's ground station: asks for take-off, sends the path, and asks to land."""

from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Transform
from nav_msgs.msg import Odometry
from std_msgs.msg import String
from std_srvs.srv import Trigger
from trajectory_msgs.msg import MultiDOFJointTrajectory, MultiDOFJointTrajectoryPoint

from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.conversions import SECOND_NS, matrix, quaternion, vector
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.sim.closed_loop.pilot import PILOT_AFTER_S
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.vehicle.airframe import about_z, heading
from lumivo_ros.vehicle.commands import Mode, Request, Route

_STEP_NS = 100_000_000
_SETTLING_S = 1.0


class GroundStationClient:
    def __init__(self, node: ComponentNode, plan: Plan | None) -> None:
        """Without a plan it only takes off."""
        self._node, self._plan = node, plan
        self._clients = {
            request: node.create_client(Trigger, request.value)
            for request in (Request.TAKE_OFF, Request.ENGAGE, Request.LAND)
        }
        self._trajectory = node.advertise(topics.TRAJECTORY)
        self._route: Route | None = None
        self._call: Any = None
        self._steady_s = self._flown_s = 0.0
        self._engaged = self._sent = False
        self.mode: Mode | None = None
        self.finished = plan is None
        node.subscribe(topics.MODE, self._hear_mode)

    def wait_for_controller(self) -> None:
        while self.mode is None and not self._node.stopping.wait(0.05):
            pass

    def act(self, t_ns: int, odometry: Odometry | None) -> None:
        if t_ns % _STEP_NS or odometry is None:
            return
        if not self._engaged:
            self._ask(Request.TAKE_OFF if t_ns < PILOT_AFTER_S * 1e9 else Request.ENGAGE)
        elif self.mode is not Mode.FLYING or self._plan is None:
            self._steady_s, self._sent = 0.0, False
        elif self._flown_s > self._plan.seconds + _SETTLING_S:
            self.finished = True
            self._ask(Request.LAND)
        elif self._sent:
            self._flown_s += _STEP_NS / 1e9
        else:
            self._steady_s += _STEP_NS / 1e9
            if self._steady_s > _SETTLING_S:
                self._send_rest(self._plan, odometry)

    def _hear_mode(self, message: String) -> None:
        self.mode = Mode(message.data.partition(":")[0])
        self._engaged |= self.mode is not Mode.IDLE

    def _ask(self, request: Request) -> None:
        client = self._clients[request]
        if client.service_is_ready() and (self._call is None or self._call.done()):
            self._call = client.call_async(Trigger.Request())

    def _send_rest(self, plan: Plan, odometry: Odometry) -> None:
        T = matrix(odometry.pose.pose.position, odometry.pose.pose.orientation)
        self._route = route = self._route or plan.route(T[:3, 3], heading(T))
        assert route.yaws is not None
        first = min(int(np.searchsorted(route.times_s, self._flown_s)), len(route.times_s) - 1)
        message = MultiDOFJointTrajectory(header=odometry.header)
        for t_s, position, yaw in list(zip(route.times_s, route.positions, route.yaws))[first:]:
            seconds, rest = divmod(round((t_s - route.times_s[first]) * 1e9), SECOND_NS)
            place = Transform(translation=vector(position), rotation=quaternion(about_z(yaw)))
            message.points.append(
                MultiDOFJointTrajectoryPoint(
                    transforms=[place], time_from_start=Duration(sec=seconds, nanosec=rest)
                )
            )
        self._trajectory.publish(message)
        self._sent = True
