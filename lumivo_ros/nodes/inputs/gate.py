"""Decides which images go on to the tracker, and when. Under overload the old ones do not."""

from collections import deque
from dataclasses import dataclass
from typing import Any

_PROBE_S = 1.0  # with no answer for so long, one more frame finds out if the tracker is back


@dataclass(frozen=True, eq=False)
class Arrival:
    kind: str  # "visible" or "thermal"
    t_ns: int  # by the IMU's clock
    arrived_s: float  # on the wall clock, like all seconds here
    content: Any


class Gate:
    """Images wait here unconverted, and IMU samples never: the next frame takes all of them."""

    def __init__(self, in_flight: int, imu_wait_s: float) -> None:
        self._limit, self._imu_wait_s = in_flight, imu_wait_s
        self._waiting: list[Arrival] = []
        self._flying: deque[tuple[int, float]] = deque(maxlen=in_flight)
        self._imu_ns, self._imu_s, self._sent_s = 0, float("-inf"), 0.0
        self.dropped = 0

    def add(self, arrival: Arrival) -> None:
        self._waiting.append(arrival)

    def hear_imu(self, t_ns: int, now_s: float) -> None:
        self._imu_ns, self._imu_s = t_ns, now_s

    def take(self, now_s: float) -> Arrival | None:
        """After a stall images are read sooner than the IMU's long queue, so they wait for it."""
        due = [arrival for arrival in self._waiting if self._is_due(arrival, now_s)]
        if due and (len(self._flying) < self._limit or now_s - self._sent_s > _PROBE_S):
            self._waiting.remove(due[0])
            return due[0]
        newest = {arrival.kind: arrival for arrival in due}
        for arrival in due:
            if arrival is not newest[arrival.kind]:
                self._waiting.remove(arrival)
                self.dropped += 1
        return None

    def sent(self, t_ns: int, arrived_s: float, now_s: float) -> None:
        self._flying.append((t_ns, arrived_s))
        self._sent_s = now_s

    def done(self, t_ns: int) -> float | None:
        """When that frame's image arrived. Frames sent before it will get no answer now."""
        while any(flying_ns == t_ns for flying_ns, _ in self._flying):
            flying_ns, arrived_s = self._flying.popleft()
            if flying_ns == t_ns:
                return arrived_s
        return None

    def forget_flying(self) -> None:
        self._flying.clear()

    def clear(self) -> None:
        self._waiting.clear()

    def _is_due(self, arrival: Arrival, now_s: float) -> bool:
        waited_s = now_s - min(arrival.arrived_s, self._imu_s)
        return arrival.t_ns <= self._imu_ns or waited_s >= self._imu_wait_s
