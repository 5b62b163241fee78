"""Faults of drivers and clocks, laid over the data of sound sensors, and those of a flight."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Shot
from lumivo_ros.sim.further import Further
from lumivo_ros.sync.images import time_by_imu

FAULTS = ("frozen_cameras", "dead_cameras", "frozen_imu", "clock_step")
# The last three leave the sensors' data alone, so only a closed loop shows them.
FLIGHT_FAULTS = (*FAULTS, "dazzled_cameras", "dead_estimator", "dead_controller", "lost_radio")
# A board with no battery finds the network. The step is no whole number of any sensor's periods.
CLOCK_STEP_S = 3600.013
DAZZLED_S = 10.0  # then the lamp is out of view again
_GLARE = 250  # grey levels
_IN_TRANSIT_NS = 4 * FRAME_PERIOD_NS  # a frame this near to a step may be stamped by either clock

Pair = tuple[int, np.ndarray, np.ndarray | None]  # stamp, left, right


@dataclass(frozen=True)
class SensorFault:
    """One of FLIGHT_FAULTS. Those of cameras hit the pair: the others have their own drivers."""

    name: str
    start_s: float
    seconds: float = math.inf  # after which all is as before; a clock is then set right again
    step_s: float = CLOCK_STEP_S  # for clock_step; negative sets the clock back

    def __post_init__(self) -> None:
        if self.name not in FLIGHT_FAULTS:
            raise SettingsError(f"fault: '{self.name}' is not one of {', '.join(FLIGHT_FAULTS)}")
        if not 0 <= self.start_s < math.inf:
            raise SettingsError(f"fault: {self} must start after 0 or more seconds")
        if not self.seconds > 0:
            raise SettingsError(f"fault: {self} must last for over 0 seconds, not {self.seconds}")
        if not math.isfinite(self.step_s):
            raise SettingsError(f"fault: {self} must step by a finite time, not {self.step_s}")

    def __str__(self) -> str:
        return f"{self.name}@{self.start_s:g}"

    def holds(self, t: float) -> bool:
        """Whether it is in force at that second."""
        return self.start_s <= t < self.start_s + self.seconds


def parse_fault(text: str) -> SensorFault:
    """From NAME@S."""
    name, _, start = text.partition("@")
    try:
        start_s = float(start)
    except ValueError:
        raise SettingsError(f"fault: '{text}' is not NAME@S, as in dead_cameras@5") from None
    name = name.strip()
    return SensorFault(name, start_s, DAZZLED_S if name == "dazzled_cameras" else math.inf)


def check_faults(faults: Iterable[SensorFault], rig: Rig) -> None:
    """Refuse a fault that would do nothing, since the flight would pass for a test of it."""
    for fault in faults:
        if fault.name.endswith("_cameras") and rig.left is None:
            raise SettingsError(f"fault: {fault} needs stereo or mono among the sensors")
        if fault.name.endswith("_imu") and rig.imu is None:
            raise SettingsError(f"fault: {fault} needs imu among the sensors")


class FaultInjector:
    """Give it each sensor's data in order, with true stamps. It changes none of it in place."""

    def __init__(self, faults: Iterable[SensorFault], rig: Rig, zero_ns: int | None = 0) -> None:
        """Faults are timed from `zero_ns`. While that is None, none begins."""
        self.faults, self.zero_ns, self._rig = tuple(faults), zero_ns, rig
        check_faults(self.faults, rig)
        self._steps = [fault for fault in self.faults if fault.name == "clock_step"]
        self._images: tuple[np.ndarray, np.ndarray | None] | None = None
        self._sample: np.void | None = None

    def shots(self, shots: Iterable[Shot]) -> Iterator[Shot]:
        return map(self.shot, shots)

    def shot(self, shot: Shot) -> Shot:
        """From dead cameras, `left` and `right` are None."""
        pair = None if shot.left is None else self.pair(shot.t_ns, shot.left, shot.right)
        left, right = pair[1:] if pair else (None, None)
        t_ns = self._restamped(shot.t_ns, self._rig.camera_to_imu_ns)
        return Shot(t_ns, left, right, self.imu(shot.imu), self.thermal(shot.thermal))

    def pair(self, t_ns: int, left: np.ndarray, right: np.ndarray | None) -> Pair | None:
        true_ns = t_ns + self._rig.camera_to_imu_ns
        if self.holds("dead_cameras", true_ns):
            return None
        if self.holds("dazzled_cameras", true_ns):
            left, right = _dazzled(left), None if right is None else _dazzled(right)
        if self._images is None or not self.holds("frozen_cameras", true_ns):
            self._images = left, right
        else:  # a driver hands over a new buffer each time
            left, right = self._images
            left, right = left.copy(), None if right is None else right.copy()
        return self._restamped(t_ns, self._rig.camera_to_imu_ns), left, right

    def imu(self, samples: np.ndarray) -> np.ndarray:
        if not self.faults:
            return samples
        samples = samples.copy()
        for i, true_ns in enumerate(samples["t_ns"].tolist()):
            if self._sample is None or not self.holds("frozen_imu", true_ns):
                self._sample = samples[i].copy()
            samples[i] = self._sample
            samples["t_ns"][i] = self.clock_ns(true_ns)
        return samples

    def thermal(self, frames: Sequence[tuple[int, np.ndarray]]) -> list[tuple[int, np.ndarray]]:
        to_imu_ns = self._rig.thermal_to_imu_ns
        return [(self._restamped(t_ns, to_imu_ns), image) for t_ns, image in frames]

    def further(self, messages: Sequence[Further]) -> list[Further]:
        shifts_ns = self._rig.shifts_ns()
        return [
            replace(m, t_ns=self._restamped(m.t_ns, time_by_imu(m, shifts_ns) - m.t_ns))
            for m in messages
        ]

    def holds(self, name: str, true_ns: int) -> bool:
        """Whether a fault of that name is in force."""
        t = self._seconds(true_ns)
        return any(fault.name == name and fault.holds(t) for fault in self.faults)

    def clock_ns(self, true_ns: int) -> int:
        """What the computer's clock shows at a true time."""
        steps = (fault.step_s for fault in self._steps if fault.holds(self._seconds(true_ns)))
        return true_ns + sum(round(step_s * 1e9) for step_s in steps)

    def true_ns(self, stamps: np.ndarray) -> np.ndarray:
        """Undo the clock's steps in stamps that are in the order in which they were made.

        After a step back a stamp has two meanings; the order tells which is meant.
        """
        if not self._steps or self.zero_ns is None:
            return stamps
        spells, true = self._clock_spells(self.zero_ns), []
        previous = -math.inf
        for stamp in stamps.tolist():
            meanings = [
                (max(start - _IN_TRANSIT_NS - t, t - end - _IN_TRANSIT_NS, previous - t, 0), t)
                for start, end, offset in spells
                for t in [stamp - offset]
            ]
            true.append(min(meanings)[1])  # the earliest of those that fit best
            previous = true[-1] + 1
        return np.array(true, np.int64)

    def _clock_spells(self, zero_ns: int) -> list[tuple[float, float, int]]:
        """The true start and end of each stretch between steps, and the clock's error in it."""
        edges = sorted({t for s in self._steps for t in (s.start_s, s.start_s + s.seconds)})
        spells = []
        for start, end in zip([-math.inf, *edges], [*edges, math.inf], strict=True):
            offset = sum(round(s.step_s * 1e9) for s in self._steps if s.holds(start))
            if start < end:
                spells.append((zero_ns + start * 1e9, zero_ns + end * 1e9, offset))
        return spells

    def _restamped(self, t_ns: int, to_imu_ns: int) -> int:
        return self.clock_ns(t_ns + to_imu_ns) - to_imu_ns

    def _seconds(self, true_ns: int) -> float:
        return -math.inf if self.zero_ns is None else (true_ns - self.zero_ns) / 1e9


def _dazzled(image: np.ndarray) -> np.ndarray:
    return np.minimum(image, 255 - _GLARE) + np.uint8(_GLARE)
