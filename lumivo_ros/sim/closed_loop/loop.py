"""The closed loop: sensors, estimator, controller, motors, and round again every 5 ms."""

from collections import deque
from collections.abc import Callable
from enum import Enum
from typing import Protocol

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.sliding import Law
from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State
from lumivo_ros.sim.closed_loop.autopilot import Autopilot
from lumivo_ros.sim.closed_loop.ground_station import GroundStation
from lumivo_ros.sim.closed_loop.log import FlightLog
from lumivo_ros.sim.closed_loop.pilot import SafetyPilot
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import SPARE_S, TICK_S, Readings, World
from lumivo_ros.vehicle.airframe import heading
from lumivo_ros.vehicle.commands import AutopilotStatus, Command, Mode, Request

_GIVE_UP_S = 25.0  # on an estimate that never becomes good
_WIRE_TICKS = 6  # a command takes 30 ms to reach the autopilot
_DOWN_S = 1.0  # on the floor in a blind descent, after which the pilot disarms


class Ending(str, Enum):
    FINISHED = "finished"
    FAILSAFE_LANDING = "failsafe_landing"
    FAILSAFE_DESCENT = "failsafe_descent"
    CRASHED = "crashed"
    NEVER_ENGAGED = "never_engaged"
    OUT_OF_TIME = "out_of_time"
    INTERRUPTED = "interrupted"


class Estimator(Protocol):
    def estimate(self, readings: Readings) -> State | None: ...


class ClosedLoop:
    """With no IMU in the rig, an autopilot holds the attitude whatever the plan says."""

    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        settings: Settings,
        world: World,
        estimator: Estimator,
        law: Law | None = None,
    ) -> None:
        self.plan, self.world, self._estimator = plan, world, estimator
        needed = plan.autopilot or not world.mount.inertial
        self.controller = Controller(rig, settings, needed, law)
        if needed:
            self.controller.push_autopilot(AutopilotStatus(True, armed=True, offboard=True))
        self.ground: GroundStation | None = GroundStation(plan, self.controller)
        self.log = FlightLog(world.mount)
        self.command: Command | None = None
        self._pilot = SafetyPilot(settings.control)
        self._on_the_wire: deque[tuple[Command, float]] = deque(maxlen=_WIRE_TICKS + 1)
        self._autopilot = Autopilot(settings.control) if needed else None
        self._motors: np.ndarray | None = None
        self._yaw_offset = self._down_s = 0.0
        self._engaged = self._descended = False

    def run(self, go_on: Callable[[float], bool] = lambda seconds: True) -> Ending:
        """Fly to the end, or until `go_on` says no to the seconds flown."""
        while (ending := self.ending) is None:
            if not go_on(self.world.t_ns / 1e9):
                return Ending.INTERRUPTED
            self.tick()
        return ending

    def tick(self) -> None:
        world, controller = self.world, self.controller
        readings = world.advance(self._motors)
        state = None if world.has_fault("dead_estimator") else self._estimator.estimate(readings)
        if state is not None:
            controller.push_state(state)
            self._compare_headings(state)
        if world.has_fault("dead_controller"):
            controller.request(Request.DISENGAGE, world.clock_ns)  # it says nothing from now on
        elif self.ground and not world.has_fault("lost_radio"):
            self.ground.act(world.clock_ns)
        self.command = controller.step(world.clock_ns)
        self._motors = self._drive(self.command)
        self.log.add(world, controller, self.command, self._motors)
        self._descended |= controller.mode is Mode.DESCENDING
        down = controller.mode is Mode.DESCENDING and world.vehicle.on_ground
        self._down_s = self._down_s + TICK_S if down else 0.0

    @property
    def ending(self) -> Ending | None:
        seconds = self.world.t_ns / 1e9
        if self.world.crashed:
            return Ending.CRASHED
        landed = self.controller.mode is Mode.LANDED and self.world.vehicle.on_ground
        if landed or self._down_s > _DOWN_S:
            if self._descended:
                return Ending.FAILSAFE_DESCENT
            finished = self.ground is not None and self.ground.finished
            return Ending.FINISHED if finished else Ending.FAILSAFE_LANDING
        if not self._engaged and seconds > _GIVE_UP_S:
            return Ending.NEVER_ENGAGED
        return Ending.OUT_OF_TIME if seconds > self.plan.seconds + SPARE_S else None

    def _drive(self, command: Command | None) -> np.ndarray | None:
        truth = self.world.vehicle.motion
        if command is None:
            return None if self._engaged else self._pilot.motors(self.world.t_ns, truth)
        self._engaged = True
        if self._autopilot:
            self._on_the_wire.append((command, self._yaw_offset))
            return self._autopilot.motors(*self._on_the_wire[0], truth)
        return command.motors_rad_s

    def _compare_headings(self, state: State) -> None:
        """As the link to a real autopilot does."""
        if self._autopilot:
            ours = self.world.mount.motion(state).R_odom_vehicle
            self._yaw_offset = heading(self.world.vehicle.motion.R_odom_vehicle @ ours.T)
