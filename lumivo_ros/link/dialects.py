"""What differs between PX4 and ArduCopter: the numbers of modes, and the parameters that matter."""

from collections.abc import Callable
from typing import NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.odometry import PREDICTED_QUALITY
from lumivo_ros.link.packets import Message

# MAV_TYPE: quadrotor, coaxial, hexa-, octo-, tri-, dodeca- and decarotor, and any multirotor.
_MULTIROTORS = (2, 3, 13, 14, 15, 29, 35, 43)
_LONGEST_TIMEOUT_S = 1.0  # for which an autopilot may go on applying our last thrust


class Rule(NamedTuple):
    name: str
    is_safe: Callable[[float], bool]
    advice: Callable[[float], float]  # the value to set, from the present one
    otherwise: str
    for_odometry: bool = False  # it matters only if the autopilot gets our estimate


class Dialect(NamedTuple):
    follows: Callable[[int], bool]  # whether this custom_mode takes attitude targets
    hand_back: dict[str, tuple[int, ...]]  # the numbers of MAV_CMD_DO_SET_MODE
    rules: tuple[Rule, ...]
    boost: str  # the parameter that makes it divide thrust by the cosine of the tilt
    bytewise: bool  # an integer's bytes stand in PARAM_VALUE's float, and not its value


def _timeout(name: str) -> Rule:
    otherwise = "the last thrust stays on for too long"
    return Rule(name, lambda v: v <= _LONGEST_TIMEOUT_S, lambda _: 0.5, otherwise)


def _height_source(name: str, vision: int, barometer: int) -> Rule:
    otherwise = "its height fails with our estimate"
    return Rule(name, lambda v: v != vision, lambda _: barometer, otherwise, for_odometry=True)


def _switch(channel: int) -> Rule:
    """Copter reports neither its emergency stops, 31 and 165, nor its interlock, 32. 81 disarms."""
    otherwise = "the switch stops the motors unseen, and they start again when it is released"
    return Rule(f"RC{channel}_OPTION", lambda v: v not in (31, 32, 165), lambda _: 81, otherwise)


PX4 = Dialect(
    follows=lambda mode: mode >> 16 & 0xFF == 6,  # the main mode is Offboard
    hand_back={"land": (4, 6), "altitude": (2, 0)},  # main mode and sub-mode
    rules=(
        Rule("MAV_FWDEXTSP", lambda v: v == 1, lambda _: 1, "attitude targets are dropped"),
        _timeout("COM_OF_LOSS_T"),
        Rule(
            "COM_OBL_RC_ACT",
            lambda v: v in (1, 4),  # Altitude, Land
            lambda _: 1,
            "its failsafe needs a position or stops holding the height",
        ),
        _height_source("EKF2_HGT_REF", vision=3, barometer=0),
    ),
    boost="",
    bytewise=True,
)
COPTER = Dialect(
    follows=lambda mode: mode in (4, 20),  # Guided, Guided_NoGPS
    hand_back={"land": (9,), "altitude": (2,)},
    rules=(
        Rule(
            "GUID_OPTIONS",
            lambda v: bool(int(v) & 8),
            lambda v: int(v) | 8,
            "thrust is read as a rate of climb",
        ),
        _timeout("GUID_TIMEOUT"),
        Rule(
            "VISO_QUAL_MIN",
            lambda v: v > PREDICTED_QUALITY,
            lambda _: PREDICTED_QUALITY + 1,
            "it believes a drifting estimate",
            for_odometry=True,
        ),
        _height_source("EK3_SRC1_POSZ", vision=6, barometer=1),
        *map(_switch, range(5, 17)),  # the first four are the sticks
    ),
    boost="ATC_ANGLE_BOOST",
    bytewise=False,
)
DIALECTS = {mavlink.MAV_AUTOPILOT_PX4: PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: COPTER}


def unsupported(beat: Message) -> str:
    """Why the sender of this heartbeat cannot be flown. A Plane's modes have other meanings."""
    if beat.autopilot not in DIALECTS:
        return "the autopilot is neither PX4 nor ArduPilot"
    return "" if beat.type in _MULTIROTORS else "the vehicle is no multirotor"


def is_killed(beat: Message) -> bool:
    """PX4 stays armed for some seconds under its kill switch."""
    return bool(beat.system_status == mavlink.MAV_STATE_FLIGHT_TERMINATION)


def is_handed_over(beat: Message) -> bool:
    armed = beat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED and not is_killed(beat)
    return (
        bool(armed) and not unsupported(beat) and DIALECTS[beat.autopilot].follows(beat.custom_mode)
    )
