"""The scripted pilot and the endings, with the model autopilot in the place of a firmware."""

from dataclasses import replace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.config import load_settings
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.link import dialects
from lumivo_ros.link.packets import Codec
from lumivo_ros.sim.closed_loop.firmware.loop import FirmwareLoop
from lumivo_ros.sim.closed_loop.firmware.parameters import KILL_CHANNEL, shipped_parameters
from lumivo_ros.sim.closed_loop.firmware.px4 import Px4
from lumivo_ros.sim.closed_loop.firmware.scripted_pilot import Script
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.model_autopilot import ModelAutopilot, ModelMode
from lumivo_ros.sim.closed_loop.model_port import Cable, ModelPort
from lumivo_ros.sim.closed_loop.modelled import ModelledEstimator
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.sim.faults import parse_fault
from lumivo_ros.sim.imu import IMU_PERIOD_NS

PLAN = Plan("hover", 2.0)
MODES = {ModelMode.ALTITUDE: 2 << 16, ModelMode.OFFBOARD: 6 << 16, ModelMode.LAND: 0x06040000}
HEARD = mavlink.MAVLINK_MSG_ID_COMMAND_LONG, mavlink.MAVLINK_MSG_ID_RC_CHANNELS_OVERRIDE


class ModelAsPx4(Px4):
    boot_s = 0.0

    def __init__(self, settings, world):
        super().__init__(None, settings.control.vehicle, 1, 0)
        self.model = ModelAutopilot("px4", settings, world.vehicle)
        self.model.parameters["COM_OBL_RC_ACT"] = 4  # Land; the model has no sticks to stop a drift
        self.cable, self.pilot_port = Cable(0), Cable(0)
        self._port, self._codec = ModelPort(self.model, self.cable, 1, 0), Codec(1, 1, HEARD)
        self._sinks = False

    def step(self, motion):
        model = self.model
        self.t_ns += IMU_PERIOD_NS
        self._port.exchange(self.t_ns)
        for message in self._codec.parse(self.pilot_port.far_read()):
            self._obey(message)
        armed = mavlink.MAV_MODE_FLAG_SAFETY_ARMED * model.armed
        beat = mavlink.MAVLink_heartbeat_message(2, 12, armed, MODES[model.mode], 4, 3)
        self.pilot_port.far_write(self._codec.pack(beat))
        selected = model.selected
        if self._sinks and selected is ModelMode.ALTITUDE:  # the model has no throttle stick
            model.selected = ModelMode.LAND
        motors, model.selected = model.motors(None), selected
        return np.zeros(6) if motors is None else motors

    def _obey(self, message):
        model = self.model
        if message.get_type() == "RC_CHANNELS_OVERRIDE":
            model.killed = getattr(message, f"chan{KILL_CHANNEL}_raw") > 1500
            self._sinks = message.chan3_raw < 1450
        elif message.command == mavlink.MAV_CMD_DO_SET_MODE:
            model.select({2: ModelMode.ALTITUDE, 6: ModelMode.OFFBOARD}[message.param2])
        elif message.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM and message.param1:
            model.arm()
        elif message.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM and model.landed:
            model.disarm()


def loop_of(plan=PLAN, **script):
    settings, rig = load_settings(overrides=["link.autopilot.hand_back=land"]), euroc_rig()
    world = World(plan, rig, settings, render=False)
    firmware, estimator = ModelAsPx4(settings, world), ModelledEstimator(world)
    return FirmwareLoop(plan, rig, settings, world, estimator, firmware, Script(**script))


def said(loop, who):
    return [entry.what for entry in loop.timeline.entries if entry.who == who]


def test_the_pilot_arms_hands_over_and_takes_back():
    loop = loop_of()
    assert loop.run() is Ending.FINISHED
    assert said(loop, "pilot") == ["arms", "hands over", "watches", "takes back and disarms"]
    assert said(loop, "PX4")[:3] == ["Altitude, disarmed", "Altitude, armed", "Offboard, armed"]
    assert said(loop, "vehicle") == ["on the ground", "in the air", "on the ground"]
    assert 0.3 < loop.touchdown_m_s < 0.7


@pytest.mark.parametrize(
    ("faults", "script", "ending", "noted"),
    [
        ([], {"take_over_s": 1.5}, Ending.PILOT_LANDING, "idle: pilot_took_over"),
        ([], {"kill_on_ground": True}, Ending.STAYED_DOWN, "uses the kill switch"),
        ([], {"cable_gap_s": (1.5, 2.5)}, Ending.HANDED_BACK, "a gap on the cable"),
        (["dead_controller@1.5"], {}, Ending.HANDED_BACK, "Land, armed"),
    ],
)
def test_the_ending_says_who_brought_it_down(faults, script, ending, noted):
    loop = loop_of(replace(PLAN, faults=tuple(map(parse_fault, faults))), **script)
    assert loop.run() is ending
    assert noted in [entry.what for entry in loop.timeline.entries]


@pytest.mark.parametrize(
    ("name", "dialect"), [("px4.params", dialects.PX4), ("arducopter.parm", dialects.COPTER)]
)
def test_the_link_accepts_the_shipped_parameters(name, dialect):
    switches = {f"RC{channel}_OPTION": 0 for channel in range(5, 17)}  # they are left to the user
    shipped = switches | shipped_parameters(name)
    assert [rule.name for rule in dialect.rules if not rule.is_safe(shipped[rule.name])] == []
