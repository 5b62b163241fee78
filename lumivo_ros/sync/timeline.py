"""One continuous time line for all sensors, whatever their clock does.

A sensor's stamp is the time on the line plus an offset, which changes only when the clock steps.
"""

import logging
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

from lumivo_ros.errors import InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")

LEAP_NS = 1_000_000_000  # a stamp further ahead needs confirming; no usable sensor is this slow
DISORDER_NS = 100_000_000  # a stamp less far back is a late message: NTP steps by 128 ms or more
# Stamps cannot tell a pause from a step ahead. A driver reconnects within seconds, and a clock
# that was never set is off by minutes or more.
LONGEST_PAUSE_NS = 30_000_000_000
_CONFIRMATIONS = 3  # messages in a row: two might be one wild stamp and its repeat
_REMEMBERED = 8  # stamps, whose median interval is the period even if some are missing


class Placed(NamedTuple):
    """A message's place on the time line."""

    sensor: str
    t_ns: int
    offset_ns: int  # its stamp less `t_ns`


@dataclass
class _Stream(Generic[Item]):
    offset_ns: int
    times: deque[int] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    held: list[tuple[int, Item]] = field(default_factory=list)  # stamps that await confirming

    def period_ns(self) -> int:
        intervals = [b - a for a, b in pairwise(self.times)]
        return statistics.median_low(intervals) if intervals else 1


class Timeline(Generic[Item]):
    """Gives each sensor's messages rising times. Stamps must all be by the IMU's clock.

    A message that leaps is held until those that follow confirm it or show it to be wild. The first
    sensor to confirm a step measures it by its own period. The others then take the same offset at
    once, so that the times between sensors stay exact.
    """

    def __init__(self, sensors: Iterable[str], offset_ns: int = 0) -> None:
        self._streams: dict[str, _Stream[Item]] = {name: _Stream(offset_ns) for name in sensors}
        self._step_ns: int | None = None  # when the clock last stepped
        self.refused = 0

    def resume(self, offset_ns: int) -> None:
        """Go on along an earlier instance's line, unless a message has been placed already."""
        if not any(stream.times for stream in self._streams.values()):
            for stream in self._streams.values():
                stream.offset_ns = offset_ns

    def check(self, sensor: str, stamp_ns: int) -> None:
        """Raise InputError if `push` would refuse this stamp at once."""
        stream = self._streams[sensor]
        t_ns = stamp_ns - self._best_offset(sensor, stamp_ns)
        if not stream.held and self._is_late(sensor, t_ns):
            last = stream.times[-1] + stream.offset_ns
            raise InputError(f"the {sensor} stamp {stamp_ns} is not after the last, {last}")

    def push_regular(self, sensor: str, stamps_ns: Sequence[int]) -> int | None:
        """Take many stamps at once and give their offset; None if they need `push` one by one."""
        stream = self._streams[sensor]
        offset_ns = stream.offset_ns
        if stream.held or (self._step_ns is not None and len(self._offsets()) > 1):
            return None
        times = [stamp_ns - offset_ns for stamp_ns in stamps_ns]
        last_ns = stream.times[-1] if stream.times else times[0] - 1
        for t_ns in times:
            if not 0 < t_ns - last_ns <= LEAP_NS:
                return None
            last_ns = t_ns
        stream.times.extend(times)
        return stream.offset_ns

    def push(self, sensor: str, stamp_ns: int, item: Item) -> list[tuple[Placed, Item]]:
        """The messages that may go on now, of any sensor, in order of time."""
        stream = self._streams[sensor]
        if self._fits(sensor, stamp_ns):
            self._refuse_held(sensor, stamp_ns)
            return self._place(sensor, [*stream.held, (stamp_ns, item)])
        t_ns = stamp_ns - stream.offset_ns
        if not stream.held and self._is_late(sensor, t_ns):
            if sensor == "imu" and _only_the_last_was_wild(stream.times, t_ns):
                stream.times.pop()  # as ImuBuffer will
                return self._place(sensor, [(stamp_ns, item)])
            self._refuse(sensor, stamp_ns, "is not after the last")
            return []
        if stream.held and stamp_ns == stream.held[-1][0]:
            self._refuse(sensor, stamp_ns, "is not after the last")
            return []
        self._refuse_held(sensor, stamp_ns)
        stream.held.append((stamp_ns, item))
        return self._confirm(sensor) if len(stream.held) >= _CONFIRMATIONS else []

    def _offsets(self) -> set[int]:
        return {stream.offset_ns for stream in self._streams.values()}

    def _now_ns(self, but: str) -> int | None:
        """The newest time of the other sensors."""
        others = (s.times[-1] for name, s in self._streams.items() if name != but and s.times)
        return max(others, default=None)

    def _best_offset(self, sensor: str, stamp_ns: int) -> int:
        """While the sensors are on both sides of a step: the offset that agrees with the others."""
        stream, offsets = self._streams[sensor], self._offsets()
        if len(offsets) == 1 or self._step_ns is None or (now_ns := self._now_ns(sensor)) is None:
            return stream.offset_ns
        last_ns = stream.times[-1] if stream.times else None
        if last_ns is not None and last_ns < stamp_ns - stream.offset_ns <= self._step_ns:
            return stream.offset_ns  # taken before the step, and delivered after it
        rising = [o for o in sorted(offsets) if last_ns is None or stamp_ns - o > last_ns]
        best = min(rising, key=lambda o: abs(stamp_ns - o - now_ns), default=stream.offset_ns)
        return best if abs(stamp_ns - best - now_ns) <= LEAP_NS else stream.offset_ns

    def _fits(self, sensor: str, stamp_ns: int) -> bool:
        """Whether it follows the sensor's last stamp, or after a silence agrees with the others."""
        stream, offset_ns = self._streams[sensor], self._best_offset(sensor, stamp_ns)
        t_ns = stamp_ns - offset_ns
        if stream.times and not 0 < t_ns - stream.times[-1] <= LEAP_NS:
            now_ns = self._now_ns(sensor)
            if t_ns <= stream.times[-1] or now_ns is None or abs(t_ns - now_ns) > LEAP_NS:
                return False
        stream.offset_ns = offset_ns
        return True

    def _is_late(self, sensor: str, t_ns: int) -> bool:
        times = self._streams[sensor].times
        if not times or t_ns > times[-1]:
            return False
        return times[-1] - t_ns < DISORDER_NS or _only_the_last_was_wild(times, t_ns)

    def _confirm(self, sensor: str) -> list[tuple[Placed, Item]]:
        stream = self._streams[sensor]
        stamp_ns, last_ns = stream.held[0][0], stream.times[-1]
        known = [offset for offset in self._offsets() if 0 < stamp_ns - offset - last_ns <= LEAP_NS]
        stream.offset_ns = max(known) if known else self._measure_offset(sensor, stamp_ns)
        placed = self._place(sensor, stream.held)
        for name, other in self._streams.items():
            if other.held and self._fits(name, other.held[0][0]):
                placed += self._place(name, other.held)
        return sorted(placed, key=lambda entry: entry[0].t_ns)

    def _measure_offset(self, sensor: str, stamp_ns: int) -> int:
        """For the first stamp after a leap that lasts. After a pause it stays what it was."""
        stream = self._streams[sensor]
        last_ns, now_ns = stream.times[-1], self._now_ns(sensor)
        was_silent = now_ns is not None and now_ns - last_ns > LEAP_NS
        expected_ns = now_ns if now_ns is not None and was_silent else last_ns + stream.period_ns()
        t_ns = stamp_ns - stream.offset_ns
        if last_ns < t_ns <= expected_ns + LONGEST_PAUSE_NS:
            return stream.offset_ns
        self._step_ns = expected_ns
        way, seconds = "back" if t_ns <= last_ns else "ahead", abs(t_ns - expected_ns) / 1e9
        log.warning("the sensors' clock stepped %s by %.3f s; tracking goes on", way, seconds)
        return stamp_ns - expected_ns

    def _place(self, sensor: str, messages: list[tuple[int, Item]]) -> list[tuple[Placed, Item]]:
        stream, placed = self._streams[sensor], []
        for stamp_ns, item in messages:
            stream.times.append(stamp_ns - stream.offset_ns)
            placed.append((Placed(sensor, stream.times[-1], stream.offset_ns), item))
        stream.held = []
        return placed

    def _refuse_held(self, sensor: str, next_ns: int) -> None:
        """Held messages stay only if the next stamp continues them."""
        stream = self._streams[sensor]
        if not stream.held:
            return
        resumes = stream.held[0][0] <= stream.times[-1] + stream.offset_ns < next_ns
        if resumes or not 0 < next_ns - stream.held[-1][0] <= LONGEST_PAUSE_NS:
            for stamp_ns, _ in stream.held:
                self._refuse(sensor, stamp_ns, "strays from those around it")
            stream.held = []

    def _refuse(self, sensor: str, stamp_ns: int, cause: str) -> None:
        self.refused += 1
        log.warning("the %s stamp %d %s; skipped", sensor, stamp_ns, cause, extra={"about": sensor})


def _only_the_last_was_wild(times: deque[int], t_ns: int) -> bool:
    """Whether it follows the last time but one, and the last leapt by too little to be held."""
    return len(times) > 1 and times[-2] < t_ns <= times[-1] - DISORDER_NS
