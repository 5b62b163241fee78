"""The closed loop: sensors, estimator, controller, motors, and round again every 5 ms."""

import time
from collections.abc import Callable
from enum import Enum
from typing import Protocol

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.sliding import Law
from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State
from lumivo_ros.sim.closed_loop.ground_station import GroundStation
from lumivo_ros.sim.closed_loop.linked import LinkedAutopilot
from lumivo_ros.sim.closed_loop.log import FlightLog
from lumivo_ros.sim.closed_loop.pilot import SafetyPilot
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import SPARE_S, TICK_S, Readings, World
from lumivo_ros.vehicle.commands import Command, Mode, Request

_GIVE_UP_S = 25.0  # on an estimate that never becomes good
_WIRE_TICKS = 6  # a command takes 30 ms to reach the autopilot
_DOWN_S = 1.0  # on the floor in a blind descent, after which the pilot disarms
_HELD_S = 3.0  # for which an autopilot holds the height before the flight counts as over


class Ending(str, Enum):
    FINISHED = "finished"
    FAILSAFE_LANDING = "failsafe_landing"
    FAILSAFE_DESCENT = "failsafe_descent"
    HANDED_BACK = "handed_back"
    PILOT_LANDING = "pilot_landing"
    STAYED_DOWN = "stayed_down"  # the pilot used the kill switch before take-off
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
        self.autopilot = (
            LinkedAutopilot(plan, rig, settings, world, _WIRE_TICKS) if needed else None
        )
        self.ground: GroundStation | None = GroundStation(plan, self.controller)
        self.log = FlightLog(world.mount)
        self.command: Command | None = None
        self.control_cpu_s = 0.0
        self._pilot = SafetyPilot(settings.control)
        self._motors: np.ndarray | None = None
        self._held_s = self._down_s = 0.0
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
        self.command = self._control(state)
        self._engaged |= self.command is not None
        self._motors = self._drive(state, self.command)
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
        if self._has_handed_back():
            return Ending.HANDED_BACK
        if not self._engaged and seconds > _GIVE_UP_S:
            return Ending.NEVER_ENGAGED
        return Ending.OUT_OF_TIME if seconds > self.plan.seconds + SPARE_S else None

    def _has_handed_back(self) -> bool:
        if self.autopilot is None or not self._engaged or self.command is not None:
            return False
        return self.autopilot.model.landed or self._held_s > _HELD_S

    def _control(self, state: State | None) -> Command | None:
        world, controller = self.world, self.controller
        if state is not None:
            controller.push_state(state)
        if world.has_fault("dead_controller"):
            controller.request(Request.DISENGAGE, world.clock_ns)  # it says nothing from now on
        elif self.ground and not world.has_fault("lost_radio"):
            self.ground.act(world.clock_ns)
        start_s = time.thread_time()
        command = controller.step(world.clock_ns)
        self.control_cpu_s += time.thread_time() - start_s
        return command

    def _drive(self, state: State | None, command: Command | None) -> np.ndarray | None:
        world, autopilot = self.world, self.autopilot
        if autopilot is None and command is not None:
            return command.motors_rad_s
        if autopilot is None:
            return None if self._engaged else self._pilot.motors(world.t_ns, world.vehicle.motion)
        if state is not None:
            autopilot.link.push_state(state)
        if command is not None:
            autopilot.link.push_command(command)
        self.controller.push_autopilot(autopilot.link.poll(world.clock_ns))
        held = self._engaged and command is None and not autopilot.model.is_landing
        self._held_s = self._held_s + TICK_S if held else 0.0
        return autopilot.motors(self.controller.mode)
