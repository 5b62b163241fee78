"""The pilot of a flight under firmware: arms, hands over, takes back and disarms.

They never rescue a flight. In the air they touch nothing, unless the script says so or the
autopilot has gone back to their own mode.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from lumivo_ros.link.pacing import Every
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.sim.closed_loop.firmware.lockstep import Firmware
from lumivo_ros.sim.closed_loop.firmware.transmitter import Transmitter
from lumivo_ros.sim.closed_loop.world import TICK_S, World
from lumivo_ros.vehicle.airframe import VehicleMotion, about_z, heading
from lumivo_ros.vehicle.commands import Mode

_TRIES_HZ = 2.0  # of a switch that has not had its effect yet
_REACTION_S = 1.0  # until they notice that the vehicle is theirs again
_HOVER_S = 2.0  # by hand, before they land
_KILL_S = 2.0  # under the 5 s after which PX4 disarms, so that the motors could start again
_DOWN_S = 6.0  # on the floor with nothing happening, before they end the flight
_FULL_STICK_RAD = math.radians(30)  # about, in both firmwares
_BY_EYE_RAD_S = 1.0  # the bandwidth of a person's control of position
_SINK_M_S = 0.5
_SINK_STICK = -0.35  # about that rate, beyond either firmware's dead band


@dataclass(frozen=True)
class Script:
    """What happens besides the plan's faults. Times are seconds after take-off."""

    take_over_s: float = math.inf
    kill_on_ground: bool = False  # just after the hand-over, and released again
    cable_gap_s: tuple[float, float] = (math.inf, math.inf)  # its start and its end


class PilotTask(str, Enum):
    ARMING = "arms"
    HANDING_OVER = "hands over"
    WATCHING = "watches"
    FLYING = "flies by hand"
    DISARMING = "takes back and disarms"


class ScriptedPilot:
    def __init__(self, firmware: Firmware, transmitter: Transmitter, script: Script) -> None:
        self._firmware, self._transmitter, self._script = firmware, transmitter, script
        self._tries = Every(_TRIES_HZ)
        self.task = PilotTask.ARMING
        self._task_s = self._down_s = self._given_back_s = 0.0
        self._spot = np.zeros(3)

    def act(self, world: World, lumivo: Mode) -> None:
        """`lumivo` is the controller's mode, as the ground station shows it."""
        transmitter, firmware = self._transmitter, self._firmware
        self._task_s += TICK_S
        self._down_s = self._down_s + TICK_S if world.vehicle.on_ground else 0.0
        if self.task is PilotTask.ARMING:
            transmitter.throttle = -1.0
            if transmitter.armed:
                self._begin(PilotTask.HANDING_OVER)
            elif self._switch_to(firmware.altitude_mode) and self._tries.due(firmware.t_ns):
                transmitter.arm(True)
        elif self.task is PilotTask.HANDING_OVER:
            transmitter.throttle = 0.0  # so that their mode holds the height, if it comes back
            if not transmitter.armed:
                self._begin(PilotTask.ARMING)
            elif lumivo is not Mode.IDLE and self._switch_to(firmware.lumivo_mode):
                self._begin(PilotTask.WATCHING)
        elif self.task is PilotTask.WATCHING:
            self._watch(world, lumivo)
        elif self.task is PilotTask.FLYING:
            self._switch_to(firmware.altitude_mode)
            self._steer(world.vehicle.motion)
            if world.vehicle.on_ground:
                self._begin(PilotTask.DISARMING)
        else:
            transmitter.forward, transmitter.right, transmitter.throttle = 0.0, 0.0, -1.0
            # The stick goes down first, or their mode would start with the thrust of a hover.
            there = self._task_s > _REACTION_S and self._switch_to(firmware.altitude_mode)
            if there and self._tries.due(firmware.t_ns):
                transmitter.arm(False)

    def _watch(self, world: World, lumivo: Mode) -> None:
        self._transmitter.kill = self._script.kill_on_ground and self._task_s < _KILL_S
        given_back = self._transmitter.mode == self._firmware.altitude_mode
        self._given_back_s = self._given_back_s + TICK_S if given_back else 0.0
        if world.vehicle.on_ground:
            if lumivo is Mode.LANDED or min(self._down_s, self._task_s) > _DOWN_S:
                self._begin(PilotTask.DISARMING)
        elif self._given_back_s > _REACTION_S or aloft_s(world) >= self._script.take_over_s:
            self._spot = world.vehicle.motion.position
            self._begin(PilotTask.FLYING)

    def _steer(self, motion: VehicleMotion) -> None:
        transmitter, w = self._transmitter, _BY_EYE_RAD_S
        push = w * w * (self._spot - motion.position) - 2 * w * motion.velocity
        forward, left, _ = push @ about_z(heading(motion.R_odom_vehicle)) / GRAVITY
        transmitter.forward, transmitter.right = forward / _FULL_STICK_RAD, -left / _FULL_STICK_RAD
        if self._task_s > _HOVER_S:
            transmitter.throttle = _SINK_STICK * (2 + motion.velocity[2] / _SINK_M_S)

    def _switch_to(self, mode: str) -> bool:
        """Whether the autopilot is in it."""
        there = self._transmitter.mode == mode
        if not there and self._tries.due(self._firmware.t_ns):
            self._transmitter.set_mode(mode)
        return there

    def _begin(self, task: PilotTask) -> None:
        self.task, self._task_s, self._tries = task, 0.0, Every(_TRIES_HZ)


def aloft_s(world: World) -> float:
    """The time since take-off, from which faults are timed too."""
    zero_ns = world.faults.zero_ns
    return -math.inf if zero_ns is None else (world.t_ns - zero_ns) / 1e9
