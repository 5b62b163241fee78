"""What goes over the radio, as MAVLink messages that each fit one 84-byte packet when signed.

Each goal and request has a serial number: the ground's clock in milliseconds, modulo 2^32.
"""

import struct
from enum import IntEnum

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from lumivo_ros.link.frames import FLIP
from lumivo_ros.link.packets import Message
from lumivo_ros.messages import State, Status
from lumivo_ros.vehicle.airframe import VehicleMotion
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Request, Telemetry

VEHICLE_COMPONENT = mavlink.MAV_COMP_ID_ONBOARD_COMPUTER
GROUND = 255, mavlink.MAV_COMP_ID_MISSIONPLANNER  # system and component
DOWNLINK_SHARE = 0.25  # of the bit rate; the radio sends one way at a time

_FRAME_CODES = {"odom": mavlink.MAV_FRAME_LOCAL_FRD, "map": mavlink.MAV_FRAME_LOCAL_NED}
_NO_XY, _NO_Z, _NO_VELOCITY, _NO_ACCELERATION = 0b11, 0b100, 0b111 << 3, 0b111 << 6
_FORCE, _NO_YAW, _NO_YAW_RATE = 1 << 9, 1 << 10, 1 << 11
_REQUESTS, _STATUSES, _MODES, _FAULTS = list(Request), list(Status), list(Mode), list(Fault)
# Serial numbers of the last goal and request; position; rotation vector, velocity and sigma as
# 16-bit numbers; status, resets, mode and fault.
_TELEMETRY = struct.Struct("<2I3f3h3hH4B")
_PER_RADIAN, _PER_METRE = 1e4, 1e3
# A ground station may drop telemetry of another length, or with a fault beyond the first ten. So
# the verdict and the exact fault follow past `payload_length`, with the nearest of the ten within.
_NEAREST_FAULTS = {
    Fault.CAMERAS_FAILED: Fault.ESTIMATE_UNCERTAIN,
    Fault.AUTHORITY_LOST: Fault.LINK_LOST,
    Fault.CONTROLLER_SILENT: Fault.LINK_LOST,
    Fault.NOT_READY: Fault.NONE,
    Fault.STANDBY_EXPIRED: Fault.NONE,
    Fault.TAKE_OFF_FAILED: Fault.NONE,
}


class Verdict(IntEnum):
    """The controller's, on the last request."""

    UNTOLD = 0
    DONE = 1
    REFUSED = 2


def goal_message(goal: Goal, serial: int, system: int) -> Message:
    mask = _NO_YAW_RATE | _NO_YAW * (goal.yaw is None) | _NO_Z * bool(goal.position[2] == 0)
    mask |= _NO_VELOCITY * (goal.velocity is None) | _NO_ACCELERATION * (goal.acceleration is None)
    vectors = goal.position, goal.velocity, goal.acceleration
    numbers = np.concatenate([np.zeros(3) if v is None else FLIP @ v for v in vectors])
    to, frame = (system, VEHICLE_COMPONENT), _FRAME_CODES[goal.frame]
    return mavlink.MAVLink_set_position_target_local_ned_message(
        serial, *to, frame, mask, *numbers, -(goal.yaw or 0.0), 0.0
    )


def goal_from(message: Message) -> Goal | None:
    """None if it asks for something other than a place."""
    m, mask = message, message.type_mask
    if mask & (_NO_XY | _FORCE):
        return None
    names = {code: name for name, code in _FRAME_CODES.items()}
    return Goal(
        np.array([m.x, -m.y, 0.0 if mask & _NO_Z else -m.z]),
        None if mask & _NO_YAW else -m.yaw,
        names.get(m.coordinate_frame, f"MAV_FRAME {m.coordinate_frame}"),
        None if mask & _NO_VELOCITY else np.array([m.vx, -m.vy, -m.vz]),
        None if mask & _NO_ACCELERATION else np.array([m.afx, -m.afy, -m.afz]),
    )


def request_message(request: Request, serial: int, system: int) -> Message:
    """The serial number goes in halves, since a float holds only 24 bits."""
    numbers = _REQUESTS.index(request), *divmod(serial, 1 << 16), 0, 0, 0, 0
    return mavlink.MAVLink_command_long_message(
        system, VEHICLE_COMPONENT, mavlink.MAV_CMD_USER_1, 0, *numbers
    )


def request_from(message: Message) -> tuple[Request, int] | None:
    code, high, low = message.param1, message.param2, message.param3
    if message.command != mavlink.MAV_CMD_USER_1 or code not in range(len(_REQUESTS)):
        return None
    if not (0 <= high < 1 << 16 and 0 <= low < 1 << 16):
        return None
    return _REQUESTS[int(code)], int(high) << 16 | int(low)


def telemetry_message(
    state: State | None,
    motion: VehicleMotion | None,
    mode: Mode,
    fault: Fault,
    heard: list[int],
    verdict: Verdict,
) -> Message:
    position, small, sigma_m, status, resets = np.zeros(3), np.zeros(6), 0.0, Status.STARTING, 0
    if state is not None and motion is not None:
        turn = Rotation.from_matrix(motion.R_odom_vehicle).as_rotvec()
        small = np.append(_PER_RADIAN * turn, _PER_METRE * motion.velocity)
        position, sigma_m = np.clip(motion.position, -1e30, 1e30), state.sigma_m
        status, resets = state.status, state.resets % 256
    payload = _TELEMETRY.pack(
        *heard,
        *position,
        *np.clip(small.round(), -32767, 32767).astype(int),
        round(min(65535, _PER_METRE * sigma_m)),
        *(_STATUSES.index(status), resets, _MODES.index(mode)),
        _FAULTS.index(_NEAREST_FAULTS.get(fault, fault)),
    )
    payload += bytes([verdict, _FAULTS.index(fault) if fault in _NEAREST_FAULTS else 0])
    padded = list(payload.ljust(128, b"\0"))
    return mavlink.MAVLink_tunnel_message(*GROUND, 0, _TELEMETRY.size, padded)


def telemetry_from(message: Message, t_ns: int) -> tuple[Telemetry, list[int], Verdict] | None:
    """With the serial numbers of the last goal that was heard and the last request answered."""
    if message.payload_type != 0 or message.payload_length != _TELEMETRY.size:
        return None
    *numbers, status, resets, mode, fault = _TELEMETRY.unpack_from(bytes(message.payload))
    verdict, exact_fault = message.payload[_TELEMETRY.size : _TELEMETRY.size + 2]
    fault = exact_fault if 0 < exact_fault < len(_FAULTS) else fault
    if status >= len(_STATUSES) or mode >= len(_MODES) or fault >= len(_FAULTS):
        return None
    position, turn, velocity = np.reshape(numbers[2:11], (3, 3))
    if not np.isfinite(position).all() or verdict > max(Verdict):
        return None
    R = Rotation.from_rotvec(turn / _PER_RADIAN).as_matrix()
    motion = position, R, velocity / _PER_METRE, numbers[11] / _PER_METRE
    telemetry = Telemetry(t_ns, *motion, _STATUSES[status], resets, _MODES[mode], _FAULTS[fault])
    return telemetry, numbers[:2], Verdict(verdict)
