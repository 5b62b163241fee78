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
from lumivo_ros.messages import State, Status
from lumivo_ros.vehicle.airframe import Mount, is_finite, wrapped
from lumivo_ros.vehicle.clock import SteadyClock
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
_SILENCE_NS = 1_500_000_000  # of the controller, which tells its mode five times a second
_PAUSE_NS = 1_000_000_000  # between goals that are of no one stream; four repeats
_TAKING_GOALS = (Mode.STANDBY, Mode.TAKING_OFF, Mode.FLYING)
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
        self._clock, self._now_ns = SteadyClock(_PAUSE_NS * 1e-9), 0
        self._mode_ns: int | None = None  # steady, as is the next
        self._goal_ns: int | None = None
        self._mode_is_new = self._route_is_void = False
        self._last_goal: int | None = None
        self._last_beat: int | None = None
        self.last_request: int | None = None  # its serial number, for `answer`
        self._answered, self._verdict = 0, wire.Verdict.UNTOLD

    def push_state(self, state: State) -> None:
        if is_finite(state):
            self._route_is_void |= self._state is not None and self._state.resets != state.resets
            self._state = state

    def push_mode(self, mode: Mode, fault: Fault) -> None:
        """Call it several times a second. A controller that stops doing so counts as dead."""
        self._mode, self._fault, self._mode_is_new = mode, fault, True

    def tell(self, text: str) -> None:
        """Pass the first 50 characters to the ground, such as why a goal was refused."""
        self._text = text

    def answer(self, serial: int, refusal: str = "") -> None:
        """What the controller made of a request. Until then the ground gets no confirmation."""
        if serial != self.last_request:
            return
        self._answered = serial
        self._verdict = wire.Verdict.REFUSED if refusal else wire.Verdict.DONE
        if refusal:  # the reason goes ahead of the verdict
            self._text, self._texts = refusal, Every(1.0)

    def poll(self, t_ns: int) -> list[Goal | Request]:
        """What the ground has asked for since the last call, each thing once and in order."""
        self._keep_time(t_ns)
        orders = [self._order(message, t_ns) for message in self._receive(t_ns)]
        if self._budget.allows(t_ns):
            if self._text and self._texts.due(t_ns):
                text, self._text = self._text.encode("ascii", "replace")[:50], ""
                self._send(mavlink.MAVLink_statustext_message(mavlink.MAV_SEVERITY_WARNING, text))
            elif self._telemetry.due(t_ns):
                self._send(self._telemetry_message(t_ns))
        return [order for order in orders if order is not None]

    def _keep_time(self, t_ns: int) -> None:
        self._clock.advance(t_ns)
        self._now_ns = now_ns = self._clock.of_now(t_ns)
        if self._mode_is_new:
            self._mode_ns, self._mode_is_new = now_ns, False
        elif self._mode_ns is not None and now_ns - self._mode_ns > _SILENCE_NS:
            self._mode, self._fault = Mode.IDLE, Fault.CONTROLLER_SILENT
        if self._goal_ns is None or now_ns - self._goal_ns > _PAUSE_NS:
            self._route_is_void = False

    def _telemetry_message(self, t_ns: int) -> Message:
        state = self._state
        if state is not None and abs(t_ns - state.t_ns) > 1e9:
            state = None  # the ground must not see a dead estimator as tracking
        motion = None if state is None else self._mount.motion(state)
        heard = [self._last_goal or 0, self._answered]
        return wire.telemetry_message(state, motion, self._mode, self._fault, heard, self._verdict)

    def _order(self, message: Message, t_ns: int) -> Goal | Request | None:
        kind = message.get_type()
        if kind == "HEARTBEAT":
            if message.type == mavlink.MAV_TYPE_GCS:
                self.heard_ns, self._last_beat = t_ns, message.custom_mode or self._last_beat
            return None
        if message.target_system != self._system:
            return None
        self.heard_ns = t_ns
        return self._request(message) if kind == "COMMAND_LONG" else self._goal(message)

    def _request(self, message: Message) -> Request | None:
        if (found := wire.request_from(message)) is None:
            return None
        request, serial = found
        # No heartbeat goes up while a request waits, so one that is older has been given up.
        if not (_is_new(serial, self.last_request) and _is_new(serial, self._last_beat)):
            return None
        self.last_request, self._route_is_void = serial, False
        if self._fault is Fault.CONTROLLER_SILENT and self._mode is Mode.IDLE:
            self.answer(serial, "the controller is silent")
            return None
        return request

    def _goal(self, message: Message) -> Goal | None:
        serial = message.time_boot_ms
        if not (_is_new(serial, self._last_goal) and _is_new(serial, self.last_request)):
            return None
        self._last_goal, self._goal_ns = serial, self._now_ns
        if self._route_is_void:
            self.tell("the estimator has reset; pause the goals for 1 s")
            return None
        return wire.goal_from(message)


class _Parcel(NamedTuple):
    serial: int
    message: Message
    since_ns: int
    name: str


class GroundRadio(_End):
    """The end on the ground. Call `poll` at 100 Hz or more.

    Requests arrive in order. Of goals only the newest is kept. Both are repeated until the
    vehicle's telemetry shows that it heard the goal, or that its controller answered the request.
    """

    def __init__(
        self, settings: Settings, port: Port | None = None, clock: Clock = time.time_ns
    ) -> None:
        codec = Codec(*wire.GROUND, _DOWN, read_key(settings.link.radio.key_file), clock)
        super().__init__(settings, port, codec, 1 - wire.DOWNLINK_SHARE)
        self._clock, self._serial = clock, clock() // 10**6
        self._setpoints, self._heartbeats = Every(self._settings.setpoint_hz), Every(1.0)
        self._requests: deque[_Parcel] = deque()
        self._goal: _Parcel | None = None
        self._route: tuple[Route, PPoly, int] | None = None
        self._sent_serial, self._sent_ns = -1, -(1 << 62)
        self._last: Telemetry | None = None  # with an estimate
        self._said = ""  # by the vehicle, since the last request
        self.failure = ""  # why the last request that is over was not done

    @property
    def is_waiting(self) -> bool:
        """For the answer to a request. It ends within 3 s."""
        return bool(self._requests)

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
        self._goal, self._route, self._said = None, None, ""
        serial = self._next_serial()
        message = wire.request_message(request, serial, self._system)
        self._requests.append(_Parcel(serial, message, t_ns, request.value))

    def poll(self, t_ns: int) -> list[Telemetry]:
        news = [self._telemetry(message, t_ns) for message in self._receive(t_ns)]
        while self._requests and _has_expired(self._requests[0], t_ns):
            self._requests.popleft()
            self.failure = "the vehicle has not answered; it may or may not have obeyed"
        if self._goal and _has_expired(self._goal, t_ns):
            self._goal = None
        if self._budget.allows(t_ns) and (message := self._next_message(t_ns)) is not None:
            self._send(message)
            self._sent_ns = t_ns
        return [telemetry for telemetry in news if telemetry is not None]

    def _next_message(self, t_ns: int) -> Message | None:
        quiet = abs(t_ns - self._sent_ns) >= _REPEAT_NS
        if self._heartbeats.due(t_ns) and not self._requests:
            return self._heartbeat()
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
            return self._heartbeat() if quiet else None
        if not ready:
            return None
        self._sent_serial = parcel.serial
        return parcel.message

    def _heartbeat(self) -> Message:
        return heartbeat(mavlink.MAV_TYPE_GCS, custom_mode=self._next_serial())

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
            self._said = message.text
            return None
        if (found := wire.telemetry_from(message, t_ns)) is None:
            return None
        telemetry, (goal, request), verdict = found
        self.heard_ns = t_ns
        for serial in (goal, request):  # from before this computer's clock was set back
            if serial and _is_new(serial, self._serial):
                self._serial += (serial - self._serial) % _SERIALS
        if self._goal and self._goal.serial == goal:
            self._goal = None
        if self._requests and self._requests[0].serial == request:
            self._requests.popleft()
            refused = verdict is wire.Verdict.REFUSED
            self.failure = (self._said or "the vehicle has refused") if refused else ""
        self._end_route_with_the_controllers(telemetry)
        return telemetry

    def _end_route_with_the_controllers(self, news: Telemetry) -> None:
        """The controller drops a route of its own at a reset, and when it stops taking goals."""
        if news.status is Status.STARTING:
            return
        last, self._last = self._last, news
        if last is None or not (self._route or self._goal):
            return
        stopped = last.mode in _TAKING_GOALS and news.mode not in _TAKING_GOALS
        if stopped or last.resets != news.resets:
            cause = f"the controller is {news.mode.value}" if stopped else "the estimator has reset"
            log.warning("the goal or trajectory is dropped: %s", cause)
            self._goal = self._route = None


def _is_new(serial: int, last: int | None) -> bool:
    return last is None or 0 < (serial - last) % _SERIALS < _SERIALS // 2


def _has_expired(parcel: _Parcel, t_ns: int) -> bool:
    expired = abs(t_ns - parcel.since_ns) > _PATIENCE_NS
    if expired:
        log.warning("the vehicle did not confirm the %s; it is not sent again", parcel.name)
    return expired
