"""Reads those of the autopilot's parameters that could make a flight unsafe, and judges them."""

import math
import struct

from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.dialects import Dialect, Rule
from lumivo_ros.link.packets import Message

_VALUE_AT = 10  # in a packet: the first field after MAVLink 2's header


class Parameters:
    def __init__(self, sends_odometry: bool) -> None:
        self._sends_odometry = sends_odometry
        self.restart(None)

    def restart(self, dialect: Dialect | None) -> None:
        self._dialect, self._turn = dialect, 0
        self._values: dict[str, float] = {}
        self._rules: list[Rule] = []
        self._names: list[str] = []
        if dialect:
            self._rules = [r for r in dialect.rules if self._sends_odometry or not r.for_odometry]
            self._names = [name for name in (*(r.name for r in self._rules), dialect.boost) if name]

    def to_read(self) -> list[str]:
        """All that are unknown, or else one in turn, since a person may change it at any time."""
        missing = self._missing()
        if missing or not self._names:
            return missing
        self._turn = (self._turn + 1) % len(self._names)
        return [self._names[self._turn]]

    def hear(self, message: Message) -> None:
        if self._dialect is None or message.param_id not in self._names:
            return
        value = message.param_value
        if self._dialect.bytewise and message.param_type != mavlink.MAV_PARAM_TYPE_REAL32:
            (value,) = struct.unpack_from("<i", message.get_msgbuf(), _VALUE_AT)
        if math.isfinite(value):
            self._values[message.param_id] = value

    @property
    def angle_boost(self) -> bool:
        return self._dialect is not None and bool(self._values.get(self._dialect.boost))

    @property
    def problem(self) -> str:
        """The advice comes first, since the radio passes on only 50 characters."""
        for rule in self._rules:
            value = self._values.get(rule.name)
            if value is not None and not rule.is_safe(value):
                return f"set {rule.name} to {rule.advice(value):g}; at {value:g}, {rule.otherwise}"
        missing = self._missing()
        return f"the autopilot has not sent {missing[0]}" if missing else ""

    def _missing(self) -> list[str]:
        return [name for name in self._names if name not in self._values]
