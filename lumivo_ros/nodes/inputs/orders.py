"""Goals, trajectories and requests as ROS gives them, for the controller or the ground's radio."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from trajectory_msgs.msg import MultiDOFJointTrajectory

from lumivo_ros.nodes.inputs.subscription import POLL_S, Input
from lumivo_ros.nodes.runtime.conversions import matrix, xyz
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.topics import Topic
from lumivo_ros.vehicle.airframe import heading
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Refused, Request, Route

log = logging.getLogger(__name__)

Order = Goal | Route | Request


@dataclass(frozen=True, eq=False)
class Uplink:
    """From the radio to the controller, whenever the ground was heard."""

    orders: list[Goal | Request]
    t_ns: int = 0  # of arrival
    serial: int = 0  # of the last request


@dataclass(frozen=True)
class Answer:
    """From the controller to the radio: for each request or refusal, and several times a second."""

    mode: Mode
    fault: Fault
    refusal: str = ""
    serial: int | None = None  # of the request that it answers


def mode_text(mode: Mode, fault: Fault) -> str:
    return mode.value if fault is Fault.NONE else f"{mode.value}: {fault.value}"


def obey(follower: Any, order: Order, t_ns: int) -> None:
    """The follower is a Controller or a GroundRadio. Raises Refused."""
    if isinstance(order, Goal):
        follower.push_goal(order, t_ns)
    elif isinstance(order, Route):
        follower.push_route(order, t_ns)
    else:
        follower.request(order, t_ns)


class OrderDesk:
    """The two topics and five services. `take` raises Refused for what it does not follow."""

    def __init__(
        self, node: ComponentNode, goal: Topic, route: Topic, take: Callable[[Order], None]
    ) -> None:
        ros, self._take = node.settings.ros, take
        self._frames = {
            node.names.frame(ros.odom_frame): "odom",
            node.names.frame(ros.map_frame): "map",
        }
        for topic, read in ((goal, self._goal), (route, self._route)):
            source = Input(node, topic.name, [topic.ros_type], 10, partial(self._receive, read))
            source.open()
            node.every(POLL_S, source.follow)
        prefix = goal.name.removesuffix("goal")
        for request in Request:
            node.offer(prefix + request.value, partial(self._request, request))

    def _request(self, request: Request) -> str:
        self._take(request)
        return "accepted"

    def _receive(self, read: Callable[[Any], Order], message: Any) -> None:
        try:
            self._take(read(message))
        except Refused as error:
            log.warning("refused: %s", error, extra={"about": str(error)[:20]})

    def _frame(self, message: Any) -> str:
        name = message.header.frame_id.lstrip("/")
        if name not in self._frames:
            raise Refused(f"the frame {name[:60]!r} is neither {' nor '.join(self._frames)}")
        return self._frames[name]

    def _goal(self, message: PoseStamped) -> Goal:
        place = message.pose
        return Goal(xyz(place.position), _yaw(place.orientation), self._frame(message))

    def _route(self, message: MultiDOFJointTrajectory) -> Route:
        points = message.points
        if not all(point.transforms for point in points):
            raise Refused("a point of the trajectory has no transform")
        yaws = [_yaw(point.transforms[0].rotation) for point in points]
        moving = all(point.velocities for point in points)
        return Route(
            np.array([p.time_from_start.sec + p.time_from_start.nanosec * 1e-9 for p in points]),
            np.array([xyz(point.transforms[0].translation) for point in points]),
            None if None in yaws else np.array(yaws),
            self._frame(message),
            np.array([xyz(point.velocities[0].linear) for point in points]) if moving else None,
        )


def _yaw(turn: Any) -> float | None:
    """A quaternion of zeros keeps the heading."""
    if not any((turn.x, turn.y, turn.z, turn.w)):
        return None
    with np.errstate(all="ignore"):  # what is not finite is refused later
        return heading(matrix(turn, turn))
