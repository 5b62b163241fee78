"""When a recording's messages are due on the wall clock."""

from lumivo_ros.sync.timeline import LEAP_NS, LONGEST_PAUSE_NS

_CATCH_UP_S = 0.2  # after a longer stall, playing goes on from there and does not rush


class Pace:
    def __init__(self, rate: float) -> None:
        self._rate, self._due_s = rate, 0.0
        self._last_ns: int | None = None

    def step(self, t_ns: int, now_s: float) -> tuple[float, int]:
        """How long to wait for the message with this stamp, and the recording's time then."""
        last_ns = self._last_ns
        if last_ns is not None and 0 < t_ns - last_ns <= LONGEST_PAUSE_NS:  # else no time passed
            self._due_s += (t_ns - last_ns) * 1e-9 / self._rate
        if now_s - self._due_s > _CATCH_UP_S:
            self._due_s = now_s
        if last_ns is None or not 0 < last_ns - t_ns < LEAP_NS:  # images follow their samples
            self._last_ns = last_ns = t_ns
        return max(self._due_s - now_s, 0.0), last_ns
