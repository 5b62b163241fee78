"""The model autopilot's MAVLink port, and the cable to it."""

import struct
from collections import deque

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from lumivo_ros.link import frames
from lumivo_ros.link.pacing import Every
from lumivo_ros.link.packets import Codec, Message
from lumivo_ros.sim.closed_loop.model_autopilot import ModelAutopilot, ModelMode
from lumivo_ros.sim.seeds import random_stream
from lumivo_ros.vehicle.airframe import about_z

_HEARD = (
    mavlink.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET,
    mavlink.MAVLINK_MSG_ID_ODOMETRY,
    mavlink.MAVLINK_MSG_ID_COMMAND_LONG,
    mavlink.MAVLINK_MSG_ID_PARAM_REQUEST_READ,
    mavlink.MAVLINK_MSG_ID_TIMESYNC,
)
# PX4's main mode and sub-mode, and Copter's mode.
_PX4_MODES = {ModelMode.ALTITUDE: (2, 0), ModelMode.OFFBOARD: (6, 0), ModelMode.LAND: (4, 6)}
_COPTER_MODES = {ModelMode.ALTITUDE: (2, 0), ModelMode.OFFBOARD: (20, 0), ModelMode.LAND: (9, 0)}
_CLIMB_SIGMA_M_S = 0.03  # about that of a barometer and an accelerometer together


class Cable:
    """The link's port. What it writes arrives `delay_ticks` later. Either way can be cut."""

    def __init__(self, delay_ticks: int) -> None:
        self._up = deque([b""] * (delay_ticks + 1))
        self._down = b""
        self.cut_up = self.cut_down = False

    def read(self, t_ns: int) -> bytes:
        data, self._down = self._down, b""
        return data

    def write(self, data: bytes) -> None:
        self._up[-1] += b"" if self.cut_up else data

    def close(self) -> None:
        self.cut_up = self.cut_down = True

    def far_read(self) -> bytes:
        """Once in each tick."""
        self._up.append(b"")
        return self._up.popleft()

    def far_write(self, data: bytes) -> None:
        self._down += b"" if self.cut_down else data


class ModelPort:
    def __init__(self, model: ModelAutopilot, cable: Cable, system: int, seed: int) -> None:
        self._model, self._cable = model, cable
        self._codec = Codec(system, mavlink.MAV_COMP_ID_AUTOPILOT1, _HEARD)
        self._modes = _PX4_MODES if model.is_px4 else _COPTER_MODES
        self._rng, self._told = random_stream(seed, "model autopilot"), model.mode
        self._streams = {mavlink.MAVLINK_MSG_ID_HEARTBEAT: Every(1.0)}
        self._reports = {
            mavlink.MAVLINK_MSG_ID_HEARTBEAT: self._heartbeat,
            mavlink.MAVLINK_MSG_ID_ATTITUDE: self._attitude,
            mavlink.MAVLINK_MSG_ID_ATTITUDE_TARGET: self._attitude_target,
            mavlink.MAVLINK_MSG_ID_VFR_HUD: self._hud,
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: self._landed_state,
        }
        self._t_ns = 0
        self.received: list[Message] = []  # in the last tick

    def exchange(self, t_ns: int) -> None:
        self._t_ns, self.received = t_ns, self._codec.parse(self._cable.far_read())
        for message in self.received:
            self._receive(message)
        if not self._model.is_px4 and self._model.mode is not self._told:
            self._send(self._heartbeat())  # PX4 waits for the next regular one
        for stream, pace in self._streams.items():
            if pace.due(t_ns):
                self._send(self._reports[stream]())

    def _send(self, message: Message) -> None:
        self._cable.far_write(self._codec.pack(message))

    def _receive(self, message: Message) -> None:
        kind, model = message.get_type(), self._model
        if kind == "SET_ATTITUDE_TARGET":
            R = Rotation.from_quat([*message.q[1:], message.q[0]]).as_matrix()
            model.take_target(frames.flipped(R), message.thrust)
        elif kind == "ODOMETRY":
            model.take_odometry()
        elif kind == "TIMESYNC" and message.tc1 == 0:
            self._send(mavlink.MAVLink_timesync_message(self._t_ns, message.ts1))
        elif kind == "PARAM_REQUEST_READ" and message.param_id in model.parameters:
            self._send(self._parameter(message.param_id))
        elif kind == "COMMAND_LONG":
            self._obey(message)

    def _obey(self, message: Message) -> None:
        command, stream = message.command, int(message.param1)
        if command == mavlink.MAV_CMD_DO_SET_MODE:
            by_number = {numbers: mode for mode, numbers in self._modes.items()}
            self._model.select(by_number[message.param2, message.param3])
        elif command == mavlink.MAV_CMD_REQUEST_MESSAGE:
            self._send(self._reports[stream]())
        elif command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._streams[stream] = Every(1e6 / message.param2)

    def _parameter(self, name: str) -> Message:
        value = self._model.parameters[name]
        whole = isinstance(value, int)
        if whole and self._model.is_px4:
            (value,) = struct.unpack("<f", struct.pack("<i", value))
        kind = mavlink.MAV_PARAM_TYPE_INT32 if whole else mavlink.MAV_PARAM_TYPE_REAL32
        return mavlink.MAVLink_param_value_message(name.encode(), value, kind, 1, 0)

    def _heartbeat(self) -> Message:
        model, self._told = self._model, self._model.mode
        main, sub = self._modes[model.mode]
        state = mavlink.MAV_STATE_CRITICAL if model.in_failsafe else mavlink.MAV_STATE_ACTIVE
        return mavlink.MAVLink_heartbeat_message(
            mavlink.MAV_TYPE_QUADROTOR,
            mavlink.MAV_AUTOPILOT_PX4 if model.is_px4 else mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA,
            mavlink.MAV_MODE_FLAG_SAFETY_ARMED if model.armed else 0,
            main << 16 | sub << 24 if model.is_px4 else main,
            mavlink.MAV_STATE_FLIGHT_TERMINATION if model.is_px4 and model.killed else state,
            3,
        )

    def _attitude(self) -> Message:
        truth = self._model.vehicle.motion
        R = frames.flipped(about_z(self._model.north_rad) @ truth.R_odom_vehicle)
        angles = np.arctan2(R[2, 1], R[2, 2]), -np.arcsin(R[2, 0]), np.arctan2(R[1, 0], R[0, 0])
        rate = frames.FLIP @ truth.rate
        return mavlink.MAVLink_attitude_message(self._t_ns // 10**6, *angles, *rate)

    def _attitude_target(self) -> Message:
        """The link reads only the thrust."""
        return mavlink.MAVLink_attitude_target_message(
            self._t_ns // 10**6, 0, [1, 0, 0, 0], 0, 0, 0, self._model.throttle
        )

    def _hud(self) -> Message:
        climb = self._model.vehicle.motion.velocity[2] + self._rng.normal(0, _CLIMB_SIGMA_M_S)
        return mavlink.MAVLink_vfr_hud_message(0, 0, 0, 0, 0, climb)

    def _landed_state(self) -> Message:
        landed = self._model.landed
        state = mavlink.MAV_LANDED_STATE_ON_GROUND if landed else mavlink.MAV_LANDED_STATE_IN_AIR
        return mavlink.MAVLink_extended_sys_state_message(0, state)
