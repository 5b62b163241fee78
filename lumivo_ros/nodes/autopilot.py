"""The autopilot node: states and commands out over MAVLink, the autopilot's status back."""

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link.autopilot import AutopilotLink
from lumivo_ros.link.ports import open_port
from lumivo_ros.messages import State
from lumivo_ros.nodes.outputs.heights import KINDS, height_message
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.component import CalibratedComponent
from lumivo_ros.nodes.runtime.health import ERROR, OK, WARN, Health, Throttle
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.sync.images import RawReading
from lumivo_ros.vehicle.commands import AutopilotStatus, Command

POLL_S = 0.01
_STATUS_HZ = 10


class AutopilotComponent(CalibratedComponent):
    name = "autopilot"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        self._port = open_port(self.settings.link.autopilot.port, "link.autopilot.port")
        self._send, self._throttle = node.sender(topics.AUTOPILOT), Throttle(_STATUS_HZ)
        self._status = AutopilotStatus()

    def build(self, rig: Rig) -> None:
        self._stage = AutopilotLink(rig, self.settings, self._port)

    def connect(self) -> None:
        self._heights = {
            role: self.node.create_publisher(kind, self.node.sensor_topic(role, self.rig), 10)
            for role, kind in KINDS.items()
            if getattr(self.rig, role)
        }
        self.node.listen(topics.STATE, State, lambda state: self._stage.push_state(state))
        self.node.listen(topics.COMMAND, Command, self._take_command)
        self.node.every(POLL_S, self._poll)

    def health(self) -> Health:
        status = self._status
        values: dict[str, object] = {
            "armed": status.armed,
            "offboard": status.offboard,
            "obeyed": status.obeyed,
            "on_ground": status.on_ground,
            "hover_throttle": round(self._stage.hover_throttle, 3),
            "round_trip_s": self._stage.round_trip_s,
        }
        level = ERROR if not status.connected else WARN if status.problem else OK
        return Health(level, status.problem or "connected", values)

    def close(self) -> None:
        self._port.close()

    def _take_command(self, command: Command) -> None:
        self._stage.push_command(command)

    def _poll(self) -> None:
        t_ns = self.node.now_ns()
        before, self._status = self._status, self._stage.poll(t_ns)
        if self._throttle.due(t_ns) or self._status != before:
            self._send(self._status)
        # One poll may bring two of a sensor, and those cannot share a stamp.
        for role, heard_ns, value in {row[0]: row for row in self._stage.take_heights()}.values():
            publisher = self._heights[role]
            if self.node.count_publishers(publisher.topic_name) == 1:  # else a driver has the topic
                publisher.publish(height_message(RawReading(role, heard_ns, value), ""))
