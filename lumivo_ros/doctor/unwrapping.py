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
        offset_ns = self._offsets.get(sensor, self._known[-1])
        last_ns, period_ns = self._last.get(sensor, (stamp_ns - offset_ns, 0))
        if not -DISORDER_NS < stamp_ns - offset_ns - last_ns < LONGEST_PAUSE_NS:
            offset_ns = self._offset_after_step(stamp_ns - last_ns - period_ns, offset_ns)
        t_ns, self._offsets[sensor] = stamp_ns - offset_ns, offset_ns
        self._last[sensor] = t_ns, t_ns - last_ns if 0 < t_ns - last_ns < LEAP_NS else period_ns
        return t_ns

    def place_all(self, sensor: str, stamps_ns: np.ndarray) -> list[int]:
        return [self.place(sensor, stamp_ns) for stamp_ns in stamps_ns.tolist()]

    def _offset_after_step(self, measured_ns: int, before_ns: int) -> int:
        others = [known for known in self._known if known != before_ns]
        nearest = min(others, key=lambda known: abs(known - measured_ns), default=None)
        if nearest is not None and abs(nearest - measured_ns) < LEAP_NS // 2:
            return nearest
        self._known = [*self._known[-_REMEMBERED:], measured_ns]
        self.steps_ns.append(measured_ns - before_ns)
        return measured_ns
