"""The controller node: states, goals and requests in; attitude, thrust and motor speeds out."""

import logging

import numpy as np
from geometry_msgs.msg import QuaternionStamped, Vector3, Vector3Stamped
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State
from lumivo_ros.nodes.inputs.orders import Answer, Order, OrderDesk, Uplink, mode_text, obey
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import CalibratedComponent
from lumivo_ros.nodes.runtime.conversions import header, quaternion
from lumivo_ros.nodes.runtime.health import OK, WARN, Health, Rate, Throttle
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.vehicle.commands import AutopilotStatus, Command, Fault, Refused, Request

log = logging.getLogger(__name__)

_WATCH_S = 0.02  # it steps so often when no state comes
_ALIVE_S = 0.2  # it tells the radio its mode as often as telemetry goes down by default
_LATE_NS = 1_000_000_000  # after a stall, the ground may have given an order up
_LINK_DEAD_NS = 1_000_000_000
_CLOCK_LAG_NS = 100_000_000


class ControllerComponent(CalibratedComponent):
    name = "controller"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._attitude, self._thrust, self._motors, self._mode = map(
            node.advertise, (topics.ATTITUDE, topics.THRUST, topics.MOTORS, topics.MODE)
        )
        self._send_command, self._send_answer = map(node.sender, (topics.COMMAND, topics.ANSWER))
        self._throttle, self._commands = Throttle(self.settings.ros.control_hz), Rate()
        self._state_ns = self._stepped_ns = self._autopilot_ns = 0
        self._located, self._told = True, ""

    def build(self, rig: Rig) -> None:
        self._stage = Controller(rig, self.settings, under_autopilot=self.node.options.autopilot)

    def connect(self) -> None:
        node = self.node
        node.listen(topics.STATE, State, self._take_state)
        node.listen(topics.CORRECTION, MapCorrection, self._correct)
        node.listen(topics.ORDER, Uplink, self._take_uplink)
        if node.options.autopilot:
            node.listen(topics.AUTOPILOT, AutopilotStatus, self._take_autopilot)
        OrderDesk(node, topics.GOAL, topics.TRAJECTORY, self._obey)
        node.create_timer(_WATCH_S, self._watch)  # on ROS time, so it rests with a paused simulator
        node.every(_ALIVE_S, self._answer)
        self._tell_mode()

    def health(self) -> Health:
        level = OK if self._stage.fault is Fault.NONE else WARN
        return Health(level, self._told, {"commands_hz": self._commands.read()})

    def _now_ns(self) -> int:
        """A state may overtake the /clock message of its own instant."""
        now_ns = self.node.now_ns()
        return self._state_ns if 0 < self._state_ns - now_ns < _CLOCK_LAG_NS else now_ns

    def _take_state(self, state: State) -> None:
        self._state_ns = state.t_ns
        self._stage.push_state(state)
        if self._throttle.due(state.t_ns):
            self._step()

    def _watch(self) -> None:
        if abs(self._now_ns() - self._stepped_ns) >= _WATCH_S * 0.5e9:
            self._step()

    def _correct(self, correction: MapCorrection) -> None:
        self._located = correction.located
        if correction.located:
            self._stage.push_correction(
                correction.T_map_odom @ np.diag([correction.scale] * 3 + [1])
            )

    def _take_autopilot(self, status: AutopilotStatus) -> None:
        self._autopilot_ns = self._stage.steady_ns(self._now_ns())
        self._stage.push_autopilot(status)

    def _take_uplink(self, uplink: Uplink) -> None:
        self._stage.hear_ground(self._now_ns())
        for order in uplink.orders:
            refusal, serial = "", uplink.serial if isinstance(order, Request) else None
            try:
                if abs(self._now_ns() - uplink.t_ns) > _LATE_NS:
                    raise Refused("the order reached the controller too late")
                self._obey(order)
            except Refused as error:
                log.warning("refused from the radio: %s", error)
                refusal = str(error)
            if refusal or serial is not None:
                self._answer(refusal, serial)

    def _answer(self, refusal: str = "", serial: int | None = None) -> None:
        self._send_answer(Answer(self._stage.mode, self._stage.fault, refusal, serial))

    def _obey(self, order: Order) -> None:
        if not isinstance(order, Request) and order.frame == "map" and not self._located:
            raise Refused("the drone has not found itself in the map yet")
        obey(self._stage, order, self._now_ns())
        self._tell_mode()

    def _step(self) -> None:
        self._stepped_ns = t_ns = self._now_ns()
        silent_ns = self._stage.steady_ns(t_ns) - self._autopilot_ns
        if self.node.options.autopilot and silent_ns > _LINK_DEAD_NS:
            self._stage.push_autopilot(AutopilotStatus())
        if (command := self._stage.step(t_ns)) is not None:
            self._send_command(command)
            self._publish(command)
        self._tell_mode()

    def _publish(self, command: Command) -> None:
        ros, frame = self.settings.ros, self.node.names.frame
        on_body = header(command.t_ns, frame(ros.base_frame))
        if self._motors.get_subscription_count():
            speeds = command.motors_rad_s.tolist()
            names = [f"rotor_{index}" for index in range(len(speeds))]
            self._motors.publish(JointState(header=on_body, name=names, velocity=speeds))
        if self._thrust.get_subscription_count():
            force = Vector3(z=float(command.thrust_n))
            self._thrust.publish(Vector3Stamped(header=on_body, vector=force))
        if self._attitude.get_subscription_count():
            in_odom = header(command.t_ns, frame(ros.odom_frame))
            turn = quaternion(command.R_odom_vehicle)
            self._attitude.publish(QuaternionStamped(header=in_odom, quaternion=turn))
        self._commands.tick()

    def _tell_mode(self) -> None:
        if (text := mode_text(self._stage.mode, self._stage.fault)) != self._told:
            self._told = text
            log.info("the controller is %s", text)
            self._mode.publish(String(data=text))
            self._answer()
