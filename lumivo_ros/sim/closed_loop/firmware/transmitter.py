"""The pilot's sticks and switches, and what their ground station shows."""

from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.pacing import Every
from lumivo_ros.link.packets import Codec, Message, heartbeat
from lumivo_ros.sim.closed_loop.firmware.lockstep import GROUND_SYSTEM, HOME, Firmware
from lumivo_ros.sim.closed_loop.firmware.parameters import KILL_CHANNEL

_WANTED = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_STATUSTEXT,
    mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION,
)
_STICKS_HZ = 25
_HEARTBEAT_US = 100_000  # for a finer time line; Lumivo's own port keeps its rate
_CENTRE_US, _THROW_US = 1500, 500


class Transmitter:
    """Set the sticks, from -1 to 1, and call `poll` at each tick."""

    def __init__(self, firmware: Firmware) -> None:
        self._firmware = firmware
        self._codec = Codec(GROUND_SYSTEM, mavlink.MAV_COMP_ID_MISSIONPLANNER, _WANTED)
        self._to = firmware.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1
        self._second, self._sticks = Every(1.0), Every(_STICKS_HZ)
        self.forward = self.right = 0.0
        self.throttle, self.kill = -1.0, False
        self.mode, self.armed, self.version = "", False, ""
        self._has_flown = False

    def poll(self) -> list[str]:
        """Returns the texts that the autopilot has sent."""
        firmware = self._firmware
        texts: list[str] = []
        for message in self._codec.parse(firmware.pilot_port.read(firmware.t_ns)):
            if (message.get_srcSystem(), message.get_srcComponent()) != self._to:
                continue
            if message.get_type() == "HEARTBEAT":
                self.mode = firmware.mode_name(message.custom_mode)
                self.armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
                self._has_flown |= self.armed
            elif message.get_type() == "STATUSTEXT":
                start = texts.pop() if message.chunk_seq and texts else ""
                texts.append(start + message.text)
            else:
                self.version = ".".join(map(str, message.flight_sw_version.to_bytes(4, "big")[:3]))
        if self._second.due(firmware.t_ns):
            self._send(heartbeat(mavlink.MAV_TYPE_GCS))
            if self.mode and not self._has_flown:
                self._set_up()
        if self._sticks.due(firmware.t_ns):
            self._send_sticks()
        return [text.strip() for text in texts]

    def set_mode(self, name: str) -> None:
        custom = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(mavlink.MAV_CMD_DO_SET_MODE, custom, *self._firmware.mode_numbers(name))

    def arm(self, on: bool) -> None:
        """Never by force: the firmware's own checks decide."""
        self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, on)

    def _set_up(self) -> None:
        """As an operator does before a flight with no GPS. A booting firmware may miss it."""
        if self._firmware.needs_origin:
            origin = round(HOME[0] * 1e7), round(HOME[1] * 1e7), round(HOME[2] * 1e3)
            self._send(mavlink.MAVLink_set_gps_global_origin_message(self._to[0], *origin))
        beat = mavlink.MAVLINK_MSG_ID_HEARTBEAT
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, beat, _HEARTBEAT_US)
        if not self.version:
            self._command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION)

    def _send_sticks(self) -> None:
        pitch = self._firmware.forward_stick * self.forward
        channels = [self.right, pitch, self.throttle, 0.0, -1.0, -1.0, -1.0, -1.0]
        channels[KILL_CHANNEL - 1] = 1.0 if self.kill else -1.0
        pulses = [round(_CENTRE_US + _THROW_US * min(max(c, -1.0), 1.0)) for c in channels]
        self._firmware.pilot_port.write(self._firmware.sticks(pulses))

    def _command(self, command: int, *given: float) -> None:
        parameters = (*given, *[0.0] * (7 - len(given)))
        self._send(mavlink.MAVLink_command_long_message(*self._to, command, 0, *parameters))

    def _send(self, message: Message) -> None:
        self._firmware.pilot_port.write(self._codec.pack(message))
