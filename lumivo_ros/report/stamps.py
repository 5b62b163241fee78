"""Between the continuous time line, on which a run is kept, and the stamps of the sensors."""

import numpy as np

from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sync.timeline import LEAP_NS


class ClockSteps:
    """Each step is known by the time of the first frame after it, and the offset from there on."""

    def __init__(self) -> None:
        self._times_ns: list[int] = []
        self._offsets_ns = [0]

    def add(self, t_ns: int, clock_offset_ns: int) -> None:
        if clock_offset_ns != self._offsets_ns[-1]:
            self._times_ns.append(t_ns)
            self._offsets_ns.append(clock_offset_ns)

    def stamps(self, t_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sensors' stamps of these times, and which of them the clock had not shown before."""
        times, offsets = (np.array(v, np.int64) for v in (self._times_ns, self._offsets_ns))
        spans = times.searchsorted(t_ns, "right")
        # A span ended, at the latest, when the next one's first frame was taken.
        ends = np.concatenate(([np.iinfo(np.int64).min], times + offsets[:-1]))
        stamps = t_ns + offsets[spans]
        return stamps, stamps >= np.maximum.accumulate(ends)[spans]

    def stamped(self, trajectory: Trajectory) -> Trajectory:
        stamps, new = self.stamps(trajectory.t_ns)
        return Trajectory(stamps[new], trajectory.poses[new])

    def on_time_line(self, truth: Trajectory) -> Trajectory:
        """The truth loses each step ahead that it shows too; it may have a clock of its own."""
        t_ns = truth.t_ns.copy()
        for step_ns, size_ns in zip(self._times_ns, np.diff(self._offsets_ns).tolist()):
            after = t_ns > step_ns + LEAP_NS
            if size_ns > 0 and after.any() and t_ns[after][0] > step_ns + size_ns - LEAP_NS:
                t_ns[after] -= size_ns
        t_ns, rows = np.unique(t_ns, return_index=True)
        return Trajectory(t_ns, truth.poses[rows], truth.oriented)
