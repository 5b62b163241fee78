"""A time that runs on evenly when the computer's clock is set."""

LONGEST_STEP_NS = 100_000_000  # of the control loop; nothing flies on slower commands


class SteadyClock:
    """Until the computer's clock steps, the steady time is the same as that clock's.

    A tick that comes before the last one, or far later than usual, is a step, and counts as one
    usual period. A stall of the process looks the same, and a route must not jump for that either.
    """

    def __init__(self, stale_s: float) -> None:
        """Data is at most `stale_s` old when it arrives."""
        self._stale_ns = round(stale_s * 1e9)
        self._now_ns: int | None = None  # steady
        self._period_ns: int | None = None
        self._offset_ns = self._old_offset_ns = 0  # the computer's clock less the steady time
        self._stepped_ns = 0

    def advance(self, t_ns: int) -> int:
        """Take one tick of the control loop, and return the time since the last."""
        now_ns, offset_ns = self.of_now(t_ns), self._offset_ns
        elapsed_ns = 0 if self._now_ns is None else now_ns - self._now_ns
        if t_ns - now_ns != offset_ns:
            self._old_offset_ns, self._offset_ns, self._stepped_ns = (
                offset_ns,
                t_ns - now_ns,
                now_ns,
            )
        elif elapsed_ns:
            self._period_ns = elapsed_ns
        self._now_ns = now_ns
        return elapsed_ns

    def of_now(self, t_ns: int) -> int:
        """The steady time for a reading that was just taken from the computer's clock."""
        steady_ns = t_ns - self._offset_ns
        if self._now_ns is not None and (steady_ns < self._now_ns or self.is_ahead(steady_ns)):
            return self._now_ns + (self._period_ns or 0)
        return steady_ns

    def of_stamp(self, t_ns: int) -> int:
        """The steady time of data. Just after a step, its stamp may be by either clock."""
        now_ns, new_ns = self._now_ns, t_ns - self._offset_ns
        if now_ns is None or now_ns - self._stepped_ns > self._stale_ns:
            return new_ns
        return min(new_ns, t_ns - self._old_offset_ns, key=lambda ns: abs(ns - now_ns))

    def is_ahead(self, steady_ns: int) -> bool:
        """Whether it is later than the next tick can be."""
        if self._now_ns is None or self._period_ns is None:
            return False
        return steady_ns - self._now_ns > self._period_ns + LONGEST_STEP_NS
