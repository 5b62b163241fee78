"""Lumivo's authority over the vehicle, which lasts only while the autopilot confirms it."""

import logging
from collections import deque

from lumivo_ros.vehicle.commands import Fault

log = logging.getLogger(__name__)

_TERM_NS = 500_000_000  # ten reports of the thrust; the shipped timeouts of both firmwares
_COMMANDS_NS = 300_000_000  # shorter, so that a hand-back comes before the autopilot's timeout
_OBEYED_NS = 250_000_000  # a round trip of 0.1 s, and two reports may be lost
_HAND_BACK_NS = 1_500_000_000  # spans a heartbeat, even of an autopilot that sends none on request
_SAME_THRUST = 1e-6  # a few roundings of a 32-bit float
_NEVER_NS = -(1 << 62)


class Lease:
    """It begins when targets go to an armed autopilot in a mode that follows them.

    Both firmwares report the thrust that they apply, and under our targets that is the very number
    that we sent. Such a report renews the lease from when that target was sent, since an autopilot
    goes on applying the last one that reached it. Whatever ends the lease changes `number`, and
    commands that bear an old number are not sent. Times are steady.
    """

    def __init__(self, hands_back: bool) -> None:
        self._hands_back = hands_back
        self.number, self.lapse, self.held = 0, Fault.NONE, False
        self._handed_over = self._ran_out = False
        self._sent: deque[tuple[int, float]] = deque()
        self._target_ns = self._obeyed_ns = self._renewed_ns = self._abandoned_ns = _NEVER_NS
        self._renewed_ms: int | None = None  # by the autopilot's clock

    def is_obeyed(self, t_ns: int) -> bool:
        return self.held and t_ns - self._obeyed_ns <= _OBEYED_NS

    def owes_hand_back(self, t_ns: int) -> bool:
        """Whether the commands have just stopped in the air, and nobody has taken over."""
        return t_ns - self._abandoned_ns <= _HAND_BACK_NS

    @property
    def left_unflown(self) -> bool:
        """Whether it ran out, and the autopilot has waited for targets ever since."""
        return self._ran_out and not self.held

    def is_active(self, t_ns: int) -> bool:
        return t_ns - self._target_ns <= _COMMANDS_NS or self.owes_hand_back(t_ns)

    def note_target(self, thrust: float, t_ns: int) -> None:
        self._target_ns = t_ns
        self._sent.append((t_ns, thrust))
        while t_ns - self._sent[0][0] > _TERM_NS:
            self._sent.popleft()
        if self._handed_over and not self.held:
            self.held, self._renewed_ns, self._renewed_ms = True, t_ns, None

    def hear_mode(self, handed_over: bool, failsafe: bool) -> None:
        self._handed_over = handed_over
        if not handed_over:
            self._abandoned_ns, self._ran_out = _NEVER_NS, False
            self._end(Fault.AUTHORITY_LOST if failsafe else Fault.PILOT_TOOK_OVER)

    def hear_thrust(self, thrust: float, boot_ms: int) -> None:
        # Our steady time leaves out a stall of this process. The autopilot's clock does not.
        if self._renewed_ms is not None and abs(boot_ms - self._renewed_ms) * 10**6 > _TERM_NS:
            self._end(Fault.AUTHORITY_LOST)
        sent_ns = [t_ns for t_ns, sent in self._sent if abs(thrust - sent) < _SAME_THRUST]
        # No thrust is also what Copter reports while it discards ours.
        if thrust > 0 and sent_ns and sent_ns[-1] > self._obeyed_ns:
            self._obeyed_ns, self._renewed_ms = sent_ns[-1], boot_ms
            self._renewed_ns = max(self._renewed_ns, self._obeyed_ns)

    def hear_reply_on_ground(self, asked_ns: int) -> None:
        """There the motors may be spooling up or get no thrust, so any round trip renews it."""
        self._renewed_ns, self._renewed_ms = max(self._renewed_ns, asked_ns), None

    def update(self, t_ns: int, on_ground: bool | None) -> None:
        if not self.held:
            return
        if t_ns - self._renewed_ns > _TERM_NS:
            self._end(Fault.AUTHORITY_LOST)
        elif t_ns - self._target_ns > _COMMANDS_NS:
            self._end(Fault.CONTROLLER_SILENT)
            if self._hands_back and not on_ground:
                log.warning("the commands have stopped; handing the vehicle back")
                self._abandoned_ns = t_ns

    def _end(self, cause: Fault) -> None:
        if self.held:
            self.number, self.lapse, self.held = self.number + 1, cause, False
            self._target_ns = self._obeyed_ns = _NEVER_NS
            self._ran_out = self._handed_over and cause is Fault.AUTHORITY_LOST
            self._sent.clear()
