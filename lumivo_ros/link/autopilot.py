"""The link to a PX4 or ArduPilot autopilot.

It never arms it. The only mode that it asks for is that of `link.autopilot.hand_back`.
"""

import logging
import math
from collections import Counter, deque

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link import frames, heights
from lumivo_ros.link.dialects import COPTER, DIALECTS, is_handed_over, is_killed, unsupported
from lumivo_ros.link.headings import Headings
from lumivo_ros.link.hover import HoverThrottle
from lumivo_ros.link.lease import Lease
from lumivo_ros.link.odometry import odometry_message
from lumivo_ros.link.pacing import Every
from lumivo_ros.link.packets import Codec, Message, heartbeat
from lumivo_ros.link.parameters import Parameters
from lumivo_ros.link.ports import Port, open_port
from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.vehicle.airframe import Mount, about_z, is_finite
from lumivo_ros.vehicle.clock import SteadyClock
from lumivo_ros.vehicle.commands import AutopilotStatus, Command

log = logging.getLogger(__name__)

_COMPONENT = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
_AUTOPILOT = mavlink.MAV_COMP_ID_AUTOPILOT1  # gimbals and others may claim an autopilot's type
_STREAMS_HZ = {
    mavlink.MAVLINK_MSG_ID_ATTITUDE: 20,
    mavlink.MAVLINK_MSG_ID_ATTITUDE_TARGET: 20,
    mavlink.MAVLINK_MSG_ID_VFR_HUD: 20,
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: 10,
}
_WANTED = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_TIMESYNC,
    mavlink.MAVLINK_MSG_ID_PARAM_VALUE,
    *_STREAMS_HZ,
)
_IGNORE_RATES = 7
_SILENCE_NS = 2_500_000_000  # two heartbeats may be lost
_FRESH_NS = 200_000_000
_WORD_NS = 500_000_000  # for which a landed state or a rate of climb is believed
_MODE_HZ = 10  # PX4's heartbeat has a fixed 1 Hz, but is also sent on request
_PARAMETER_HZ = 5  # all of Copter's are read again within 4 s
_SHARED_ODOMETRY_HZ = 10  # twice the least that PX4 fuses
_NEVER_NS = -(1 << 62)


class AutopilotLink:
    """Push states and commands as they come, and call `poll` at 100 Hz or more.

    All times are on the clock of the states' stamps.
    """

    def __init__(self, rig: Rig, settings: Settings, port: Port | None = None) -> None:
        self._settings, self._system = settings.link.autopilot, settings.link.system_id
        self._mount = Mount(rig, settings.control.vehicle)
        self._weight_n = settings.control.vehicle.mass_kg * GRAVITY
        self._port = port or open_port(self._settings.port, "link.autopilot.port")
        self._heights = [number for role, number in heights.MESSAGES.items() if getattr(rig, role)]
        self._streams_hz = _STREAMS_HZ | dict.fromkeys(self._heights, heights.HZ)
        self._heard_heights: deque[tuple[str, int, float]] = deque(maxlen=2 * heights.HZ)
        self._codec = Codec(self._system, _COMPONENT, (*_WANTED, *self._heights))
        self._second, self._odometry = Every(1.0), Every(self._settings.odometry_hz)
        self._targets, self._shared = Every(self._settings.target_hz), Every(_SHARED_ODOMETRY_HZ)
        self._modes, self._readings = Every(_MODE_HZ), Every(_PARAMETER_HZ)
        self._state: State | None = None
        self._command: Command | None = None
        self._heartbeat: Message | None = None
        self._latest: dict[str, tuple[int, Message]] = {}  # by type, with the steady time
        self._counts: Counter[int] = Counter()  # of each stream, in this second
        self._sent_ns = self._ground_ns = _NEVER_NS
        self._clock = SteadyClock(_FRESH_NS * 1e-9)  # a step of the clock is no silence
        self._now_ns, self._warned = 0, False
        self._headings, self._lease = Headings(), Lease(self._settings.hand_back != "none")
        self._parameters = Parameters(self._settings.odometry_hz > 0)
        self._hover = HoverThrottle(self._settings.hover_throttle)
        self.hover_throttle = self._settings.hover_throttle  # in use; fixed while we fly
        self.round_trip_s: float | None = None

    def push_state(self, state: State) -> None:
        if state.status is Status.STARTING or not is_finite(state):
            return
        if self._state is not None and self._state.resets != state.resets:
            before, after = (self._mount.motion(s).R_odom_vehicle for s in (self._state, state))
            self._headings.follow_reset(before, after)
            self._command = None  # it is in the old odom
        self._state = state

    def push_command(self, command: Command) -> None:
        if np.isfinite(command.R_odom_vehicle).all() and math.isfinite(command.thrust_n):
            self._command = command

    def poll(self, t_ns: int) -> AutopilotStatus:
        """Read what has come and send what is due."""
        self._clock.advance(t_ns)
        self._now_ns = self._clock.of_now(t_ns)
        if self._heard("HEARTBEAT", _SILENCE_NS) is None:
            self._heartbeat = None
        for message in self._codec.parse(self._port.read(t_ns)):
            self._receive(message, t_ns)
        state = self._trusted_state(t_ns)
        if self._second.due(t_ns):
            self._keep_in_touch(t_ns, state is not None)
        if state is not None and state.t_ns != self._sent_ns and self._odometry_is_due(t_ns):
            self._sent_ns = state.t_ns
            self._send(odometry_message(state, self._mount))
        owed = self._lease.owes_hand_back(self._now_ns)
        self._lease.update(self._now_ns, self._on_ground)
        if not self._lease.held:
            self.hover_throttle = self._hover.value
        if self._heartbeat is not None:
            self._pass_command_on(t_ns)
            self._ask_questions(t_ns, urgent=not owed and self._lease.owes_hand_back(self._now_ns))
        return self._status()

    def take_heights(self) -> list[tuple[str, int, float]]:
        """The role, time and value of each new reading, of the sensors that the rig has."""
        return [self._heard_heights.popleft() for _ in range(len(self._heard_heights))]

    def close(self) -> None:
        self._port.close()

    def _send(self, message: Message) -> None:
        self._port.write(self._codec.pack(message))

    def _trusted_state(self, t_ns: int) -> State | None:
        """By default PX4 fuses odometry of any quality, so a lost pose is not sent at all."""
        state = self._state
        if state is None or abs(t_ns - state.t_ns) > _FRESH_NS:
            return None
        return state if state.status in (Status.TRACKING, Status.PREDICTED) else None

    def _send_command(self, command: int, *numbers: float) -> None:
        seven = [*numbers, *[0.0] * (7 - len(numbers))]
        to = self._system, _AUTOPILOT
        self._send(mavlink.MAVLink_command_long_message(*to, command, 0, *seven))

    def _heard(self, kind: str, within_ns: int) -> Message | None:
        t_ns, message = self._latest.get(kind, (_NEVER_NS, None))
        return message if self._now_ns - t_ns <= within_ns else None

    @property
    def _on_ground(self) -> bool | None:
        word = self._heard("EXTENDED_SYS_STATE", _WORD_NS)
        if word is None or word.landed_state == mavlink.MAV_LANDED_STATE_UNDEFINED:
            return None
        return bool(word.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND)

    @property
    def _climb_m_s(self) -> float | None:
        """Both firmwares send exactly 0 when they do not know it."""
        hud = self._heard("VFR_HUD", _WORD_NS)
        return hud.climb if hud is not None and hud.climb and math.isfinite(hud.climb) else None

    def _odometry_is_due(self, t_ns: int) -> bool:
        forwarded = self._now_ns - self._ground_ns <= _SILENCE_NS
        return self._odometry.due(t_ns) and (not forwarded or self._shared.due(t_ns))

    def _keep_in_touch(self, t_ns: int, healthy: bool) -> None:
        # Copter has no failsafe for missing targets. This silence sets off the one that it has.
        if not self._lease.left_unflown:
            self._send(heartbeat(mavlink.MAV_TYPE_ONBOARD_CONTROLLER, healthy))
        self._send(mavlink.MAVLink_timesync_message(0, t_ns))
        if self._heartbeat is not None:
            self._ask_for_streams()

    def _ask_for_streams(self) -> None:
        for stream, hertz in self._streams_hz.items():
            if self._counts[stream] < hertz / 2:
                self._send_command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, stream, 1e6 / hertz)
        self._counts.clear()

    def _ask_questions(self, t_ns: int, urgent: bool) -> None:
        if urgent or (self._lease.is_active(self._now_ns) and self._modes.due(t_ns)):
            self._send_command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_HEARTBEAT)
            self._send(mavlink.MAVLink_timesync_message(0, t_ns))
        if self._readings.due(t_ns):
            for name in self._parameters.to_read():
                ask = mavlink.MAVLink_param_request_read_message
                self._send(ask(self._system, _AUTOPILOT, name.encode(), -1))

    def _pass_command_on(self, t_ns: int) -> None:
        """An old command is not repeated, and none is sent on a lease that has ended."""
        command, offset = self._command, self._headings.offset
        if command is None or offset is None or command.lease != self._lease.number:
            return
        if abs(t_ns - command.t_ns) >= _FRESH_NS or not self._targets.due(t_ns):
            return
        throttle = self.hover_throttle * command.thrust_n / self._weight_n
        if self._parameters.angle_boost:
            throttle *= command.R_odom_vehicle[2, 2]
        throttle, self._command = min(max(throttle, 0.0), 1.0), None
        attitude = frames.flipped(about_z(offset) @ command.R_odom_vehicle)
        self._send(
            mavlink.MAVLink_set_attitude_target_message(
                command.t_ns // 10**6 % 2**32,
                *(self._system, _AUTOPILOT, _IGNORE_RATES),
                frames.quaternion_wxyz(attitude),
                *(0.0, 0.0, 0.0),
                throttle,
            )
        )
        self._lease.note_target(throttle, self._now_ns)

    def _receive(self, message: Message, t_ns: int) -> None:
        kind = message.get_type()
        if (message.get_srcSystem(), message.get_srcComponent()) != (self._system, _AUTOPILOT):
            if kind == "HEARTBEAT":
                self._hear_stranger(message)
            return
        self._latest[kind] = self._now_ns, message
        self._counts[message.get_msgId()] += 1
        if kind == "HEARTBEAT":
            self._hear_heartbeat(message)
        elif kind == "TIMESYNC" and message.tc1 == 0:
            self._send(mavlink.MAVLink_timesync_message(t_ns, message.ts1))
        elif kind == "TIMESYNC" and 0 <= (trip_ns := t_ns - message.ts1) <= _SILENCE_NS:
            self.round_trip_s = trip_ns * 1e-9
            if self._on_ground:
                self._lease.hear_reply_on_ground(self._now_ns - trip_ns)
        elif message.get_msgId() in self._heights and (found := heights.height_reading(message)):
            self._heard_heights.append((found[0], t_ns, found[1]))
        elif kind == "PARAM_VALUE":
            self._parameters.hear(message)
        elif kind == "ATTITUDE":
            state = self._trusted_state(t_ns)
            ours = None if state is None else self._mount.motion(state).R_odom_vehicle
            self._headings.hear(message, ours)
        elif kind == "ATTITUDE_TARGET":
            self._lease.hear_thrust(message.thrust, message.time_boot_ms)
            upright = 1.0 if self._parameters.angle_boost else self._headings.upright
            climb = self._climb_m_s if self._on_ground is False else None
            self._hover.hear(message.time_boot_ms, message.thrust * upright, climb)

    def _hear_heartbeat(self, beat: Message) -> None:
        first, self._heartbeat = self._heartbeat is None, beat
        if first:  # it may have been started anew
            self._parameters.restart(DIALECTS.get(beat.autopilot))
            self._ask_for_streams()
        failsafe = beat.system_status == mavlink.MAV_STATE_CRITICAL
        self._lease.hear_mode(is_handed_over(beat), failsafe)
        # Only in reply to a heartbeat, which shows that the pilot has not chosen another mode.
        if self._lease.owes_hand_back(self._now_ns):
            mode = DIALECTS[beat.autopilot].hand_back[self._settings.hand_back]
            custom = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
            self._send_command(mavlink.MAV_CMD_DO_SET_MODE, custom, *mode)

    def _hear_stranger(self, beat: Message) -> None:
        # Over UDP, a router on this computer may be what brings the ground station's heartbeat.
        if beat.type == mavlink.MAV_TYPE_GCS and not self._settings.port.startswith("udp"):
            if self._ground_ns == _NEVER_NS:
                log.warning(
                    "the autopilot forwards between this port and a ground station, so ODOMETRY "
                    "is slowed to %d Hz. Set this port's SERIALn_OPTIONS to 1024 (Copter 4.6), "
                    "MAVn_OPTIONS to 2 (4.7) or MAV_n_FORWARD to 0 (PX4)",
                    _SHARED_ODOMETRY_HZ,
                )
            self._ground_ns = self._now_ns
        elif beat.autopilot in DIALECTS and self._heartbeat is None and not self._warned:
            self._warned = True
            log.warning(
                "an autopilot is system %d, component %d; expected are link.system_id, %d, and %d",
                *(beat.get_srcSystem(), beat.get_srcComponent(), self._system, _AUTOPILOT),
            )

    def _problem(self, beat: Message) -> str:
        if is_killed(beat):
            return "the autopilot's kill switch is on"
        if self._lease.owes_hand_back(self._now_ns):
            return "the vehicle is being handed back"
        if self._heard("ATTITUDE", _SILENCE_NS) is None or self._headings.offset is None:
            return unsupported(beat) or "no attitude to compare with the autopilot's"
        return unsupported(beat) or self._headings.problem or self._parameters.problem

    def _status(self) -> AutopilotStatus:
        beat, lease = self._heartbeat, self._lease
        if beat is None:
            problem = "no heartbeat from the autopilot"
            return AutopilotStatus(problem=problem, lease=lease.number, lapse=lease.lapse)
        dialect, warning = DIALECTS.get(beat.autopilot), ""
        if dialect is COPTER and self._settings.hand_back == "none":
            warning = "a Copter coasts on if Lumivo stops; set link.autopilot.hand_back to land"
        return AutopilotStatus(
            connected=True,
            armed=bool(beat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED) and not is_killed(beat),
            offboard=not unsupported(beat) and DIALECTS[beat.autopilot].follows(beat.custom_mode),
            problem=self._problem(beat),
            warning=warning,
            obeyed=lease.is_obeyed(self._now_ns),
            on_ground=self._on_ground,
            climb_m_s=self._climb_m_s,
            lease=lease.number,
            lapse=lease.lapse,
        )
