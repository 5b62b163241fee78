"""Takes the steps of a clock out of the stamps, and leaves all their other faults in."""

import numpy as np

from lumivo_ros.sync.timeline import DISORDER_NS, LEAP_NS, LONGEST_PAUSE_NS

_REMEMBERED = 8  # offsets; the sensors cross a step within moments of each other


class StampUnwrapper:
    """The first sensor to cross a step measures it, and the others take the same offset."""

    def __init__(self) -> None:
        self.steps_ns: list[int] = []  # negative ones went back
        self._known = [0]
        self._offsets: dict[str, int] = {}
        self._last: dict[str, tuple[int, int]] = {}  # time, and the interval before it

    def place(self, sensor: str, stamp_ns: int) -> int:
        offset_ns = self._offsets[sensor] if sensor in self._offsets else self._first(stamp_ns)
        last_ns, period_ns = self._last.get(sensor, (stamp_ns - offset_ns, 0))
        if not -DISORDER_NS < stamp_ns - offset_ns - last_ns < LONGEST_PAUSE_NS:
            offset_ns = self._offset_after_step(stamp_ns - last_ns - period_ns, offset_ns)
        t_ns, self._offsets[sensor] = stamp_ns - offset_ns, offset_ns
        self._last[sensor] = t_ns, t_ns - last_ns if 0 < t_ns - last_ns < LEAP_NS else period_ns
        return t_ns

    def place_all(self, sensor: str, stamps_ns: np.ndarray) -> list[int]:
        return [self.place(sensor, stamp_ns) for stamp_ns in stamps_ns.tolist()]

    def catch_up(self, leader: str) -> dict[str, int]:
        """After a step: what to add to all times of each sensor that was first heard beyond it."""
        now_ns, shifts = self._last[leader][0], {}
        for sensor, (last_ns, period_ns) in self._last.items():
            shift_ns, apart_ns = self._offsets[sensor] - self._known[-1], abs(last_ns - now_ns)
            if apart_ns > max(LEAP_NS, 2 * abs(last_ns + shift_ns - now_ns)):
                shifts[sensor], self._offsets[sensor] = shift_ns, self._known[-1]
                self._last[sensor] = last_ns + shift_ns, period_ns
        return shifts

    def _first(self, stamp_ns: int) -> int:
        """A sensor may be first heard on either side of a step that the others have crossed."""
        now_ns = max((t_ns for t_ns, _ in self._last.values()), default=stamp_ns)
        return min(reversed(self._known), key=lambda known: abs(stamp_ns - known - now_ns))

    def _offset_after_step(self, measured_ns: int, before_ns: int) -> int:
        others = [known for known in self._known if known != before_ns]
        nearest = min(others, key=lambda known: abs(known - measured_ns), default=None)
        if nearest is not None and abs(nearest - measured_ns) < LEAP_NS // 2:
            return nearest
        self._known = [*self._known[-_REMEMBERED:], measured_ns]
        self.steps_ns.append(measured_ns - before_ns)
        return measured_ns
