"""The closed loop under firmware: estimator, controller, MAVLink, autopilot and motors."""

from collections.abc import Callable

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link.autopilot import AutopilotLink
from lumivo_ros.link.ports import Port
from lumivo_ros.sim.closed_loop.firmware.lockstep import Firmware, NedMotion
from lumivo_ros.sim.closed_loop.firmware.scripted_pilot import (
    PilotTask,
    Script,
    ScriptedPilot,
    aloft_s,
)
from lumivo_ros.sim.closed_loop.firmware.transmitter import Transmitter
from lumivo_ros.sim.closed_loop.ground_station import GroundStation
from lumivo_ros.sim.closed_loop.log import FlightLog
from lumivo_ros.sim.closed_loop.loop import Ending, Estimator
from lumivo_ros.sim.closed_loop.onboard import SHORTEST_S
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.timeline import EventLog
from lumivo_ros.sim.closed_loop.world import SPARE_S, World
from lumivo_ros.sim.faults import FLIGHT_FAULTS
from lumivo_ros.vehicle.commands import Command, Fault, Mode, Refused, Request

_POLL_NS = 10_000_000  # of the link, as in its node
_GIVE_UP_S = 30.0  # on a vehicle that is not armed and handed over


class _PluggedPort:
    """While it is not plugged in, the bytes of both ways are lost."""

    def __init__(self, port: Port) -> None:
        self._port, self.plugged = port, True

    def read(self, t_ns: int) -> bytes:
        data = self._port.read(t_ns)
        return data if self.plugged else b""

    def write(self, data: bytes) -> None:
        if self.plugged:
            self._port.write(data)

    def close(self) -> None:
        self.plugged = False


class FirmwareLoop:
    """The flight's time starts once the firmware has booted, when Lumivo's computer does."""

    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        settings: Settings,
        world: World,
        estimator: Estimator,
        firmware: Firmware,
        script: Script,
    ) -> None:
        self.plan, self.world, self.estimator = plan, world, estimator
        self._firmware, self._script = firmware, script
        self._cable = _PluggedPort(firmware.cable)
        self._link = AutopilotLink(rig, settings, self._cable)
        self.controller = Controller(rig, settings, under_autopilot=True)
        self._ground = GroundStation(plan, self.controller)
        self.transmitter = Transmitter(firmware)
        self._pilot = ScriptedPilot(firmware, self.transmitter, script)
        self.log, self.timeline = FlightLog(world.mount), EventLog()
        self._motors: np.ndarray | None = None
        self._landing: Ending | None = None  # by who last flew it in the air
        self._descended = False
        self.touchdown_m_s = 0.0  # the fastest sinking at which it met the floor

    def run(self, go_on: Callable[[float], bool] = lambda seconds: True) -> Ending:
        """Fly to the end, or until `go_on` says no to the seconds flown."""
        self._boot(go_on)
        while (ending := self.ending) is None:
            seconds = self.world.t_ns / 1e9
            if not go_on(seconds) and seconds >= SHORTEST_S:
                return Ending.INTERRUPTED
            self.tick()
        return ending

    def tick(self) -> None:
        world, before = self.world, self.world.vehicle.motion
        aloft, readings = not world.vehicle.on_ground, world.advance(self._motors)
        if aloft and world.vehicle.on_ground:
            self.touchdown_m_s = max(self.touchdown_m_s, -float(before.velocity[2]))
        state = None if world.has_fault("dead_estimator") else self.estimator.estimate(readings)
        if state is not None:
            self.controller.push_state(state)
            self._link.push_state(state)
        command = self._control()
        if command is not None:
            self._link.push_command(command)
        start_s, end_s = self._script.cable_gap_s
        self._cable.plugged = not start_s <= aloft_s(world) < end_s
        if world.t_ns % _POLL_NS == 0:
            self.controller.push_autopilot(self._link.poll(world.clock_ns))
        self._pilot.act(world, self.controller.mode)
        texts = self.transmitter.poll()
        self._motors = self._firmware.step(NedMotion.between(before, world.vehicle.motion))
        self.log.add(world, self.controller, command, self._motors)
        self._keep_time_line(texts)
        self._descended |= self.controller.mode is Mode.DESCENDING
        if not world.vehicle.on_ground:
            self._landing = self._kind_of_landing()

    @property
    def ending(self) -> Ending | None:
        seconds = self.world.t_ns / 1e9
        if self.world.crashed:
            return Ending.CRASHED
        if self._pilot.task in (PilotTask.ARMING, PilotTask.HANDING_OVER):
            return Ending.NEVER_ENGAGED if seconds > _GIVE_UP_S else None
        if self.world.vehicle.on_ground and not self.transmitter.armed:
            unflown = Ending.STAYED_DOWN if self._script.kill_on_ground else Ending.NEVER_ENGAGED
            return self._landing or unflown
        return Ending.OUT_OF_TIME if seconds > self.plan.seconds + SPARE_S else None

    @property
    def firmware_version(self) -> str:
        return f"{self._firmware.name} {self.transmitter.version}".strip()

    def _boot(self, go_on: Callable[[float], bool]) -> None:
        firmware, motion = self._firmware, self.world.vehicle.motion
        resting = NedMotion.between(motion, motion)
        while firmware.t_ns < firmware.boot_s * 1e9 and go_on(0.0):
            firmware.step(resting)
            self.transmitter.poll()
            firmware.cable.read(firmware.t_ns)

    def _control(self) -> Command | None:
        world, controller = self.world, self.controller
        if world.has_fault("dead_controller"):
            controller.request(Request.DISENGAGE, world.clock_ns)  # so that the log shows it idle
            return None
        if self._pilot.task is PilotTask.HANDING_OVER and controller.mode is Mode.IDLE:
            self._ask_for_take_off()
        if self._ground.engaged and not world.has_fault("lost_radio"):
            self._ground.act(world.clock_ns)
        return controller.step(world.clock_ns)

    def _ask_for_take_off(self) -> None:
        try:
            self.controller.hear_ground(self.world.clock_ns)
            self.controller.request(Request.TAKE_OFF, self.world.clock_ns)
            self._ground.engaged = True
        except Refused as refusal:
            self.timeline.note(self.world.t_ns, "Lumivo", f"refuses: {refusal}", "refusal")

    def _kind_of_landing(self) -> Ending:
        if self.transmitter.mode == self._firmware.altitude_mode:
            return Ending.PILOT_LANDING
        if self.transmitter.mode != self._firmware.lumivo_mode:
            return Ending.HANDED_BACK
        if self._descended:
            return Ending.FAILSAFE_DESCENT
        return Ending.FINISHED if self._ground.finished else Ending.FAILSAFE_LANDING

    def _keep_time_line(self, texts: list[str]) -> None:
        world, controller, transmitter = self.world, self.controller, self.transmitter
        name, note, t_ns = self._firmware.name, self.timeline.note, world.t_ns
        for fault in FLIGHT_FAULTS:
            note(t_ns, "fault", fault * world.has_fault(fault), fault)
        note(t_ns, "fault", "" if self._cable.plugged else "a gap on the cable", "cable")
        note(t_ns, "vehicle", "on the ground" if world.vehicle.on_ground else "in the air")
        cause = "" if controller.fault is Fault.NONE else f": {controller.fault.value}"
        note(t_ns, "Lumivo", controller.mode.value + cause)
        note(t_ns, "pilot", self._pilot.task.value)
        note(t_ns, "pilot", "uses the kill switch" if transmitter.kill else "", "kill")
        armed = "armed" if transmitter.armed else "disarmed"
        note(t_ns, name, transmitter.mode and f"{transmitter.mode}, {armed}")
        for text in texts:
            note(t_ns, name, f'"{text}"', subject=text)  # once, however often it is said
