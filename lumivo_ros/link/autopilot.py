"""The link to a PX4 or ArduPilot autopilot. It never arms it, and never changes its mode."""

import logging
import math

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link import frames
from lumivo_ros.link.pacing import Every
from lumivo_ros.link.packets import Codec, Message, heartbeat
from lumivo_ros.link.ports import Port, open_port
from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.vehicle.airframe import Mount, about_z, heading, is_finite, wrapped
from lumivo_ros.vehicle.clock import SteadyClock
from lumivo_ros.vehicle.commands import AutopilotStatus, Command

log = logging.getLogger(__name__)

_COMPONENT = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
_WANTED = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_TIMESYNC,
    mavlink.MAVLINK_MSG_ID_ATTITUDE,
)
_IGNORE_RATES = 7
_PX4_OFFBOARD = 6  # the main mode, in the third byte of custom_mode
_COPTER_GUIDED = (4, 20)  # Guided and Guided_NoGPS
_SILENCE_NS = 2_500_000_000
_FRESH_NS = 200_000_000
_ATTITUDE_HZ = 20
_YAW_SHARE, _YAW_JUMP = 0.1, math.radians(15)  # a larger change is a reset of one estimator
_TILT_MISMATCH = math.radians(12)
_RATE_VARIANCE = 0.05**2  # of one gyro sample on a flying multirotor
_WORST_VELOCITY_SIGMA = 0.5  # m/s, where quality reaches 1
_LARGEST_FLOAT = 1e30


class AutopilotLink:
    """Push states and commands as they come, and call `poll` at 100 Hz or more.

    All times are on the clock of the states' stamps.
    """

    def __init__(self, rig: Rig, settings: Settings, port: Port | None = None) -> None:
        self._settings, self._system = settings.link.autopilot, settings.link.system_id
        self._mount = Mount(rig, settings.control.vehicle)
        self._weight_n = settings.control.vehicle.mass_kg * GRAVITY
        self._port = port or open_port(self._settings.port, "link.autopilot.port")
        self._codec = Codec(self._system, _COMPONENT, _WANTED)
        self._second, self._odometry = Every(1.0), Every(self._settings.odometry_hz)
        self._targets = Every(self._settings.target_hz)
        self._state: State | None = None
        self._command: Command | None = None
        self._heartbeat: Message | None = None
        self._heard_ns = self._attitude_ns = self._sent_ns = self._asked_ns = -(1 << 62)
        self._clock = SteadyClock(_FRESH_NS * 1e-9)  # a step of the clock is no silence
        self._attitudes, self._mismatch, self._warned = 0, 0.0, False
        self.yaw_offset: float | None = None  # the autopilot's heading less ours, about our z
        self.round_trip_s: float | None = None

    def push_state(self, state: State) -> None:
        if state.status is Status.STARTING or not is_finite(state):
            return
        if self._state is not None and self._state.resets != state.resets:
            self._follow_reset(self._state, state)
        self._state = state

    def push_command(self, command: Command) -> None:
        if np.isfinite(command.R_odom_vehicle).all() and math.isfinite(command.thrust_n):
            self._command = command

    def poll(self, t_ns: int) -> AutopilotStatus:
        """Read what has come and send what is due."""
        self._clock.advance(t_ns)
        for message in self._codec.parse(self._port.read(t_ns)):
            self._receive(message, t_ns)
        state = self._trusted_state(t_ns)
        if self._second.due(t_ns):
            self._keep_in_touch(t_ns, state is not None)
        if state is not None and state.t_ns != self._sent_ns and self._odometry.due(t_ns):
            self._sent_ns = state.t_ns
            self._send(self._odometry_message(state))
        command, offset = self._command, self.yaw_offset
        # An old command is not repeated: the silence sets off the autopilot's own failsafe.
        fresh = command is not None and abs(t_ns - command.t_ns) < _FRESH_NS
        if command and fresh and offset is not None and self._targets.due(t_ns):
            self._send(self._target_message(command, offset))
            self._command = None
        return self._status(self._clock.of_now(t_ns))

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

    def _keep_in_touch(self, t_ns: int, healthy: bool) -> None:
        self._send(heartbeat(mavlink.MAV_TYPE_ONBOARD_CONTROLLER, healthy))
        self._asked_ns = t_ns
        self._send(mavlink.MAVLink_timesync_message(0, t_ns))
        if self._heartbeat is not None and self._attitudes < _ATTITUDE_HZ / 2:
            to = self._system, self._heartbeat.get_srcComponent()
            what = mavlink.MAVLINK_MSG_ID_ATTITUDE, 1e6 / _ATTITUDE_HZ, 0, 0, 0, 0, 0
            ask = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
            self._send(mavlink.MAVLink_command_long_message(*to, ask, 0, *what))
        self._attitudes = 0

    def _receive(self, message: Message, t_ns: int) -> None:
        kind, system = message.get_type(), message.get_srcSystem()
        from_autopilot = kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        if system != self._system:
            if from_autopilot and self._heartbeat is None and not self._warned:
                self._warned = True
                log.warning(
                    "the autopilot is system %d, but link.system_id is %d", system, self._system
                )
        elif from_autopilot:
            self._heartbeat, self._heard_ns = message, self._clock.of_now(t_ns)
        elif kind == "TIMESYNC" and message.tc1 == 0:
            self._send(mavlink.MAVLink_timesync_message(t_ns, message.ts1))
        elif kind == "TIMESYNC" and message.ts1 == self._asked_ns:
            self.round_trip_s = (t_ns - message.ts1) * 1e-9
        elif kind == "ATTITUDE" and self._is_autopilots(message):
            self._compare_attitude(message, t_ns)

    def _is_autopilots(self, message: Message) -> bool:
        beat = self._heartbeat
        return beat is not None and beat.get_srcComponent() == message.get_srcComponent()

    def _compare_attitude(self, message: Message, t_ns: int) -> None:
        self._attitudes += 1
        state, angles = self._state, (message.roll, message.pitch, message.yaw)
        if state is None or abs(t_ns - state.t_ns) > _FRESH_NS or not math.isfinite(sum(angles)):
            return
        theirs, ours = frames.attitude_from_euler(*angles), self._mount.motion(state).R_odom_vehicle
        self._mismatch = math.acos(min(max(theirs[2] @ ours[2], -1.0), 1.0))
        measured, self._attitude_ns = heading(theirs @ ours.T), self._clock.of_now(t_ns)
        if self.yaw_offset is None or abs(step := wrapped(measured - self.yaw_offset)) > _YAW_JUMP:
            self.yaw_offset = measured
        else:
            self.yaw_offset = wrapped(self.yaw_offset + _YAW_SHARE * step)

    def _follow_reset(self, old: State, new: State) -> None:
        before, after = (heading(self._mount.motion(s).R_odom_vehicle) for s in (old, new))
        if self.yaw_offset is not None:
            self.yaw_offset = wrapped(self.yaw_offset + before - after)
        self._command = None  # it is in the old odom

    def _odometry_message(self, state: State) -> Message:
        motion, flip = self._mount.motion(state), frames.FLIP
        pose, velocity = frames.covariances(state, motion, self._mount)
        twist = _RATE_VARIANCE * np.eye(6)
        twist[:3, :3] = velocity
        sigma = math.sqrt(max(velocity.trace(), 0.0))
        best = 100 if state.status is Status.TRACKING else 50
        return mavlink.MAVLink_odometry_message(
            max(state.t_ns, 0) // 1000,
            mavlink.MAV_FRAME_LOCAL_FRD,
            mavlink.MAV_FRAME_BODY_FRD,
            *_packable(flip @ motion.position),
            frames.quaternion_wxyz(frames.flipped(motion.R_odom_vehicle)),
            *_packable(flip @ motion.R_odom_vehicle.T @ motion.velocity),
            *_packable(flip @ motion.rate),
            frames.upper_triangle(_packable(pose)),
            frames.upper_triangle(_packable(twist)),
            state.resets % 256,
            mavlink.MAV_ESTIMATOR_TYPE_VIO,
            max(round(best * (1 - sigma / _WORST_VELOCITY_SIGMA)), 1),
        )

    def _target_message(self, command: Command, yaw_offset: float) -> Message:
        assert self._heartbeat is not None  # or there would be no offset
        throttle = self._settings.hover_throttle * command.thrust_n / self._weight_n
        return mavlink.MAVLink_set_attitude_target_message(
            command.t_ns // 10**6 % 2**32,
            self._system,
            self._heartbeat.get_srcComponent(),
            _IGNORE_RATES,
            frames.quaternion_wxyz(frames.flipped(about_z(yaw_offset) @ command.R_odom_vehicle)),
            *(0.0, 0.0, 0.0),
            min(max(throttle, 0.0), 1.0),
        )

    def _status(self, t_ns: int) -> AutopilotStatus:
        beat = self._heartbeat
        if beat is None or abs(t_ns - self._heard_ns) > _SILENCE_NS:
            return AutopilotStatus(problem="no heartbeat from the autopilot")
        problem, offboard = "", False
        if beat.autopilot == mavlink.MAV_AUTOPILOT_PX4:
            offboard = beat.custom_mode >> 16 & 0xFF == _PX4_OFFBOARD
        elif beat.autopilot == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA:
            offboard = beat.custom_mode in _COPTER_GUIDED
        else:
            problem = "the autopilot is neither PX4 nor ArduPilot"
        if abs(t_ns - self._attitude_ns) > _SILENCE_NS:
            problem = "no attitude to compare with the autopilot's"
        elif self._mismatch > _TILT_MISMATCH:
            problem = f"the autopilot's tilt differs by {math.degrees(self._mismatch):.0f} degrees"
        armed = bool(beat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        return AutopilotStatus(True, armed, offboard, problem)


def _packable(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -_LARGEST_FLOAT, _LARGEST_FLOAT)
