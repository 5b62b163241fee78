"""What a component reports on /diagnostics, and the meters behind it."""

import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

OK, WARN, ERROR = range(3)


@dataclass(frozen=True)
class Health:
    level: int
    message: str
    values: dict[str, object] = field(default_factory=dict)


class Rate:
    """Events a second on the wall clock, since the last reading."""

    def __init__(self) -> None:
        self.total = 0
        self._then = 0, time.monotonic()

    def tick(self) -> None:
        self.total += 1

    def read(self) -> float:
        (count, since), self._then = self._then, (self.total, time.monotonic())
        return round((self.total - count) / max(self._then[1] - since, 1e-3), 1)


class Durations:
    """The last few hundred."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._seconds: deque[float] = deque(maxlen=200)

    def add_since(self, start: float) -> None:
        self._seconds.append(time.monotonic() - start)

    def read(self) -> dict[str, object]:
        ms = 1e3 * np.array(self._seconds.copy() or [0.0])
        return {
            f"{self._name}_median_ms": round(float(np.median(ms)), 1),
            f"{self._name}_max_ms": round(float(ms.max()), 1),
        }


class Cadence:
    """Lets through `hz` events a second on average, however they jitter; for any clock."""

    def __init__(self) -> None:
        self._next_ns = 0

    def due(self, t_ns: int, hz: float) -> bool:
        period_ns = int(min(1e9 / hz, 1e18))
        early_ns = self._next_ns - t_ns
        if period_ns // 2 < early_ns <= 2 * period_ns:
            return False
        self._next_ns = (self._next_ns if abs(early_ns) < period_ns else t_ns) + period_ns
        return True


class Throttle:
    """Lets through at most `hz` events a second of any clock, also one that jumps back."""

    def __init__(self, hz: float) -> None:
        # A little short, so that jitter does not halve the rate of a source at just that rate.
        self._period_ns = 0.9e9 / hz if hz else None
        self._last_ns: int | None = None

    def due(self, t_ns: int) -> bool:
        if self._period_ns is None:
            return False
        if self._last_ns is not None and abs(t_ns - self._last_ns) < self._period_ns:
            return False
        self._last_ns = t_ns
        return True
