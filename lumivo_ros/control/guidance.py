"""From goals and routes to the target of each instant."""

import dataclasses
import math

import numpy as np

from lumivo_ros.control.fence import Fence
from lumivo_ros.control.playback import Playback
from lumivo_ros.control.shaping import Target
from lumivo_ros.settings.control import LimitSettings
from lumivo_ros.vehicle.airframe import heading
from lumivo_ros.vehicle.commands import Goal, Reference, Refused, Route

_STREAM_GAP_S = 0.3  # goals that come closer together are a stream, and are extrapolated so long
_STREAM_FILTER_S = 0.15
_NEAR_START_M = 0.3  # a route that starts further away is first flown to,
_AT_START_M = 0.03  # and its clock starts here


class Guidance:
    """Keeps a goal in the frame that it came in, so that one in `map` follows each correction."""

    def __init__(self, limits: LimitSettings, fence: Fence) -> None:
        self._limits, self._fence = limits, fence
        self.T_odom_map: np.ndarray | None = None
        self.clear()

    def clear(self) -> None:
        self._goal: Goal | None = None
        self._route: Route | None = None
        self._playback: Playback | None = None
        self._since_s, self._near_m = 0.0, _NEAR_START_M
        self._height: float | None = None
        self._drift = np.zeros(3)  # the velocity of a stream of goals

    @property
    def busy(self) -> bool:
        """Whether a route is still being followed."""
        return self._route is not None

    def set_goal(self, goal: Goal, t_s: float, reference: Reference) -> None:
        goal.check()
        goal = dataclasses.replace(goal, position=np.array(goal.position, float))
        place = self._placed(goal.position, goal.frame)
        if goal.position[2] == 0:
            place[2] = reference.position[2]
        if self._fence.outside_m(place) > 0:
            raise Refused("the goal is outside the geofence")
        drift, height = self._stream_velocity(goal, t_s), self._height
        self.clear()
        self._goal, self._since_s, self._drift = goal, t_s, drift
        self._height = height if goal.position[2] == 0 else None

    def set_route(self, route: Route, t_s: float, reference: Reference) -> None:
        route.check()
        if len(route.times_s) == 1 and route.times_s[0] == 0:  # a setpoint
            yaw = None if route.yaws is None else float(route.yaws[0])
            velocity = None if route.velocities is None else route.velocities[0]
            self.set_goal(Goal(route.positions[0], yaw, route.frame, velocity), t_s, reference)
            return
        if self._fence.outside_m(self._placed(np.asarray(route.positions), route.frame)) > 0:
            raise Refused("the trajectory leaves the geofence")
        self.clear()
        self._route = route

    def rest_at(self, position: np.ndarray) -> None:
        """Stay there, unless a goal or a route is waiting."""
        if self._goal is None and self._route is None:
            self._settle(position, None, "odom")

    def target(self, t_s: float, reference: Reference) -> Target:
        if (route := self._route) is not None:
            return self._in_odom(self._along(route, t_s, reference), route.frame)
        if self._goal is None:
            return Target()
        target = self._in_odom(self._toward(self._goal, t_s - self._since_s), self._goal.frame)
        if self._goal.position[2] != 0 or target.position is None:
            return target
        if self._height is None:
            self._height = float(reference.position[2])
        flat = np.array([1.0, 1.0, 0.0])
        position = np.append(target.position[:2], self._height)
        return Target(position, flat * target.velocity, flat * target.acceleration, yaw=target.yaw)

    def _settle(self, position: np.ndarray, yaw: float | None, frame: str) -> None:
        self.clear()
        self._goal, self._since_s = Goal(position, yaw, frame), -math.inf

    def _stream_velocity(self, goal: Goal, t_s: float) -> np.ndarray:
        last, gap_s = self._goal, t_s - self._since_s
        if last is None or last.frame != goal.frame or gap_s > _STREAM_GAP_S:
            return np.zeros(3)
        step = goal.position - last.position
        if np.linalg.norm(step) > self._limits.speed_m_s * (gap_s + 0.05):
            return np.zeros(3)  # a new place, not a motion
        # A low-pass filter on step / gap, in a form that bears goals which arrive together.
        return (_STREAM_FILTER_S * self._drift + step) / (_STREAM_FILTER_S + gap_s)

    def _toward(self, goal: Goal, age_s: float) -> Target:
        if age_s > _STREAM_GAP_S:
            return Target(goal.position, yaw=goal.yaw)
        velocity = self._drift if goal.velocity is None else np.asarray(goal.velocity)
        push = np.zeros(3) if goal.acceleration is None else np.asarray(goal.acceleration)
        position = goal.position + age_s * velocity
        return Target(position, velocity + age_s * push, push, yaw=goal.yaw)

    def _along(self, route: Route, t_s: float, reference: Reference) -> Target:
        if self._playback is None:
            first = self._placed(np.asarray(route.positions[0]), route.frame)
            if route.times_s[0] == 0 and math.dist(first, reference.position) > self._near_m:
                self._near_m = _AT_START_M
                yaw = None if route.yaws is None else float(route.yaws[0])
                return Target(np.asarray(route.positions[0]), yaw=yaw)
            R_frame_odom = self._T_odom(route.frame)[:3, :3].T
            curve = self._from_here(route, reference).curve()
            self._playback = Playback(curve, self._limits, t_s, R_frame_odom @ reference.velocity)
        value, rate, push, jerk = self._playback.at(t_s)
        yaw = None if route.yaws is None else float(value[3])
        if self._playback.over:
            self._settle(value[:3], yaw, route.frame)
        return Target(value[:3], rate[:3], push[:3], jerk[:3], yaw, float(rate[3]))

    def _from_here(self, route: Route, reference: Reference) -> Route:
        """A route with no point at time 0 gets the reference as one."""
        if route.times_s[0] == 0:
            return route
        T = np.linalg.inv(self._T_odom(route.frame))
        yaws, velocities = route.yaws, route.velocities
        if yaws is not None:
            yaws = np.append(reference.yaw + heading(T), yaws)
        if velocities is not None:
            velocities = np.vstack([T[:3, :3] @ reference.velocity, velocities])
        positions = np.vstack([T[:3, :3] @ reference.position + T[:3, 3], route.positions])
        return Route(np.append(0.0, route.times_s), positions, yaws, route.frame, velocities)

    def _T_odom(self, frame: str) -> np.ndarray:
        if frame == "odom":
            return np.eye(4)
        if self.T_odom_map is None:
            raise Refused("the frame map is not known yet")
        return self.T_odom_map

    def _placed(self, positions: np.ndarray, frame: str) -> np.ndarray:
        T = self._T_odom(frame)
        return positions @ T[:3, :3].T + T[:3, 3]

    def _in_odom(self, target: Target, frame: str) -> Target:
        if frame == "odom" or target.position is None:
            return target
        R = self._T_odom(frame)[:3, :3]
        yaw = None if target.yaw is None else target.yaw + heading(R)
        velocity, push, jerk = R @ target.velocity, R @ target.acceleration, R @ target.jerk
        position = self._placed(target.position, frame)
        return Target(position, velocity, push, jerk, yaw, target.yaw_rate)
