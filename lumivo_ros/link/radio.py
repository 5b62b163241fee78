"""The two ends of the radio: goals and requests go up, telemetry comes down."""

import logging
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.interpolate import PPoly

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link import radio_messages as wire
from lumivo_ros.link.pacing import Budget, Every
from lumivo_ros.link.packets import Codec, Message, heartbeat, read_key
from lumivo_ros.link.ports import Port, open_port
from lumivo_ros.messages import State
from lumivo_ros.vehicle.airframe import Mount, is_finite, wrapped
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Refused, Request, Route, Telemetry

log = logging.getLogger(__name__)

_UP = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_COMMAND_LONG,
)
_DOWN = (mavlink.MAVLINK_MSG_ID_TUNNEL, mavlink.MAVLINK_MSG_ID_STATUSTEXT)
_REPEAT_NS = 250_000_000
_PATIENCE_NS = 3_000_000_000  # what has not arrived by then must not arrive later, by surprise
_REPEATS_WITHIN_MS = 60_000  # a serial number further back means that the ground's clock was set
_SERIALS = 1 << 32

Clock = Callable[[], int]


class _End:
    def __init__(self, settings: Settings, port: Port | None, codec: Codec, share: float) -> None:
        self._settings, self._system = settings.link.radio, settings.link.system_id
        self._port = port or open_port(self._settings.port, "link.radio.port")
        self._codec, self._budget = codec, Budget(share * self._settings.bits_per_s)
        self.heard_ns: int | None = None  # when the other end was last heard

    def close(self) -> None:
        self._port.close()

    def _receive(self, t_ns: int) -> list[Message]:
        before, messages = self._codec.rejected, self._codec.parse(self._port.read(t_ns))
        if not before and self._codec.rejected:
            log.warning("the radio drops packets that are repeated or not signed with its key")
        return messages

    def _send(self, message: Message) -> None:
        packet = self._codec.pack(message)
        self._budget.spend(packet)
        self._port.write(packet)


class VehicleRadio(_End):
    """The end on the drone. Call `poll` at 100 Hz or more."""

    def __init__(
        self, rig: Rig, settings: Settings, port: Port | None = None, clock: Clock = time.time_ns
    ) -> None:
        key = read_key(settings.link.radio.key_file)
        codec = Codec(settings.link.system_id, wire.VEHICLE_COMPONENT, _UP, key, clock)
        super().__init__(settings, port, codec, wire.DOWNLINK_SHARE)
        self._mount = Mount(rig, settings.control.vehicle)
        self._telemetry, self._texts = Every(self._settings.telemetry_hz), Every(1.0)
        self._state: State | None = None
        self._mode, self._fault, self._text = Mode.IDLE, Fault.NONE, ""
        self._last_goal: int | None = None
        self._last_request: int | None = None

    def push_state(self, state: State) -> None:
        if is_finite(state):
            self._state = state

    def push_mode(self, mode: Mode, fault: Fault) -> None:
        self._mode, self._fault = mode, fault

    def tell(self, text: str) -> None:
        """Pass the first 50 characters to the ground, such as why a goal was refused."""
        self._text = text

    def poll(self, t_ns: int) -> list[Goal | Request]:
        """What the ground has asked for since the last call, each thing once and in order."""
        orders = [self._order(message, t_ns) for message in self._receive(t_ns)]
        if self._budget.allows(t_ns):
            if self._text and self._texts.due(t_ns):
                text, self._text = self._text.encode("ascii", "replace")[:50], ""
                self._send(mavlink.MAVLink_statustext_message(mavlink.MAV_SEVERITY_WARNING, text))
            elif self._telemetry.due(t_ns):
                self._send(self._telemetry_message(t_ns))
        return [order for order in orders if order is not None]

    def _telemetry_message(self, t_ns: int) -> Message:
        state = self._state
        if state is not None and abs(t_ns - state.t_ns) > 1e9:
            state = None  # the ground must not see a dead estimator as tracking
        motion = None if state is None else self._mount.motion(state)
        heard = [self._last_goal or 0, self._last_request or 0]
        return wire.telemetry_message(state, motion, self._mode, self._fault, heard)

    def _order(self, message: Message, t_ns: int) -> Goal | Request | None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            self.heard_ns = t_ns if message.type == mavlink.MAV_TYPE_GCS else self.heard_ns
            return None
        if message.target_system != self._system:
            return None
        self.heard_ns = t_ns
        if kind == "COMMAND_LONG":
            found = wire.request_from(message)
            if found is None or not _is_new(found[1], self._last_request):
                return None
            request, self._last_request = found
            return request
        serial = message.time_boot_ms
        if not (_is_new(serial, self._last_goal) and _is_new(serial, self._last_request)):
            return None
        self._last_goal = serial
        return wire.goal_from(message)


class _Parcel(NamedTuple):
    serial: int
    message: Message
    since_ns: int
    name: str


class GroundRadio(_End):
    """The end on the ground. Call `poll` at 100 Hz or more.

    Requests arrive in order. Of goals only the newest is kept. Both are repeated until the
    vehicle's telemetry shows that it heard them.
    """

    def __init__(
        self, settings: Settings, port: Port | None = None, clock: Clock = time.time_ns
    ) -> None:
        codec = Codec(*wire.GROUND, _DOWN, read_key(settings.link.radio.key_file), clock)
        super().__init__(settings, port, codec, 1 - wire.DOWNLINK_SHARE)
        self._clock, self._serial = clock, 0
        self._setpoints, self._heartbeats = Every(self._settings.setpoint_hz), Every(1.0)
        self._requests: deque[_Parcel] = deque()
        self._goal: _Parcel | None = None
        self._route: tuple[Route, PPoly, int] | None = None
        self._sent_serial, self._sent_ns = -1, -(1 << 62)

    def push_goal(self, goal: Goal, t_ns: int) -> None:
        """Raises Refused, as does `push_route`."""
        goal.check()
        self._route = None
        self._offer(goal, t_ns)

    def push_route(self, route: Route, t_ns: int) -> None:
        """The route goes up as a stream of setpoints, starting now."""
        route.check()
        if len(route.times_s) > 1:
            self._route = route, route.curve(), t_ns
            return
        yaw = None if route.yaws is None else float(route.yaws[0])
        velocity = None if route.velocities is None else route.velocities[0]
        self.push_goal(Goal(route.positions[0], yaw, route.frame, velocity), t_ns)

    def request(self, request: Request, t_ns: int) -> None:
        if len(self._requests) >= 8:
            raise Refused("too many requests wait for the radio")
        self._goal = self._route = None
        serial = self._next_serial()
        message = wire.request_message(request, serial, self._system)
        self._requests.append(_Parcel(serial, message, t_ns, request.value))

    def poll(self, t_ns: int) -> list[Telemetry]:
        news = [self._telemetry(message, t_ns) for message in self._receive(t_ns)]
        while self._requests and _has_expired(self._requests[0], t_ns):
            self._requests.popleft()
        if self._goal and _has_expired(self._goal, t_ns):
            self._goal = None
        if self._budget.allows(t_ns) and (message := self._next_message(t_ns)) is not None:
            self._send(message)
            self._sent_ns = t_ns
        return [telemetry for telemetry in news if telemetry is not None]

    def _next_message(self, t_ns: int) -> Message | None:
        quiet = abs(t_ns - self._sent_ns) >= _REPEAT_NS
        if self._heartbeats.due(t_ns) and not self._requests:
            return heartbeat(mavlink.MAV_TYPE_GCS)
        if self._requests:
            parcel = self._requests[0]
            ready = quiet or parcel.serial != self._sent_serial
        elif self._route or self._goal:
            fresh = self._route or (self._goal and self._goal.serial != self._sent_serial)
            ready = bool(quiet or fresh) and self._setpoints.due(t_ns)
            if ready and self._route:
                self._offer(self._sample(*self._route, t_ns), t_ns)
            if self._goal is None:
                return None
            parcel = self._goal
        else:
            return heartbeat(mavlink.MAV_TYPE_GCS) if quiet else None
        if not ready:
            return None
        self._sent_serial = parcel.serial
        return parcel.message

    def _sample(self, route: Route, curve: PPoly, since_ns: int, t_ns: int) -> Goal:
        elapsed_s = (t_ns - since_ns) * 1e-9
        along = float(np.clip(elapsed_s, curve.x[0], curve.x[-1]))
        if elapsed_s >= curve.x[-1]:
            self._route = None
        value = curve(along)
        velocity, push = (curve(along, order)[:3] * (along == elapsed_s) for order in (1, 2))
        yaw = None if route.yaws is None else wrapped(value[3])
        return Goal(value[:3], yaw, route.frame, velocity, push)

    def _offer(self, goal: Goal, t_ns: int) -> None:
        serial = self._next_serial()
        self._goal = _Parcel(serial, wire.goal_message(goal, serial, self._system), t_ns, "goal")

    def _next_serial(self) -> int:
        self._serial = max(self._serial + 1, self._clock() // 10**6)
        return self._serial % _SERIALS

    def _telemetry(self, message: Message, t_ns: int) -> Telemetry | None:
        if message.get_srcSystem() != self._system:
            return None
        if message.get_type() == "STATUSTEXT":
            log.warning("the vehicle says: %s", message.text)
            return None
        if (found := wire.telemetry_from(message, t_ns)) is None:
            return None
        telemetry, (goal, request) = found
        self.heard_ns = t_ns
        if self._goal and self._goal.serial == goal:
            self._goal = None
        if self._requests and self._requests[0].serial == request:
            self._requests.popleft()
        return telemetry


def _is_new(serial: int, last: int | None) -> bool:
    return last is None or (last - serial) % _SERIALS > _REPEATS_WITHIN_MS


def _has_expired(parcel: _Parcel, t_ns: int) -> bool:
    expired = abs(t_ns - parcel.since_ns) > _PATIENCE_NS
    if expired:
        log.warning("the vehicle did not confirm the %s; it is not sent again", parcel.name)
    return expired
