"""The radio node on the drone: orders up to the controller, telemetry down."""

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link.ports import open_port
from lumivo_ros.link.radio import VehicleRadio
from lumivo_ros.messages import State
from lumivo_ros.nodes.inputs.orders import Answer, Uplink
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import CalibratedComponent
from lumivo_ros.nodes.runtime.health import OK, WARN, Health
from lumivo_ros.nodes.runtime.node import ComponentNode

POLL_S = 0.01


def contact(heard_ns: int | None, node: ComponentNode) -> Health:
    timeout_ns = node.settings.control.failsafe.link_timeout_s * 1e9
    if heard_ns is not None and abs(node.now_ns() - heard_ns) < timeout_ns:
        return Health(OK, "in contact")
    return Health(WARN, "the other end is silent")


class RadioComponent(CalibratedComponent):
    name = "radio"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._port = open_port(self.settings.link.radio.port, "link.radio.port")
        self._send = node.sender(topics.ORDER)

    def build(self, rig: Rig) -> None:
        self._stage = VehicleRadio(rig, self.settings, self._port)

    def connect(self) -> None:
        self.node.listen(topics.STATE, State, lambda state: self._stage.push_state(state))
        self.node.listen(topics.ANSWER, Answer, self._take_answer)
        self.node.every(POLL_S, self._poll)

    def health(self) -> Health:
        return contact(self._stage.heard_ns, self.node)

    def close(self) -> None:
        self._port.close()

    def _take_answer(self, answer: Answer) -> None:
        self._stage.push_mode(answer.mode, answer.fault)
        if answer.serial is not None:
            self._stage.answer(answer.serial, answer.refusal)
        elif answer.refusal:
            self._stage.tell(answer.refusal)

    def _poll(self) -> None:
        heard_ns, t_ns = self._stage.heard_ns, self.node.now_ns()
        orders = self._stage.poll(t_ns)
        if orders or self._stage.heard_ns != heard_ns:
            self._send(Uplink(orders, t_ns, self._stage.last_request or 0))
