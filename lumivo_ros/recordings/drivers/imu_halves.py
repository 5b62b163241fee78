"""An IMU whose gyro and accelerometer come on two topics, each with its other half zero."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from lumivo_ros.messages import IMU_SAMPLE

_OTHER = {"gyro": "accel", "accel": "gyro"}
_LONGEST_GAP_NS = 100_000_000  # of the accelerometer, to be bridged; the slowest gives 50 Hz
_MOST_WAITING = 1000  # rates, while the accelerometer is silent


def half_of(samples: np.ndarray) -> str | None:
    """ "gyro" or "accel" if the other is zero throughout, as a simulator's gyro is at rest too."""
    held = [name for name in _OTHER if samples[name].any()]
    return held[0] if len(held) == 1 else None


def other_half(topic: str) -> str | None:
    """The name of the accelerometer's topic from the gyro's, or the other way round."""
    names = {"gyroscope": "accelerometer", "accelerometer": "gyroscope"} | _OTHER
    other, count = re.subn("|".join(names), lambda found: names[found[0]], topic)
    return other if count else None


class ImuJoiner:
    """Gives each of the gyro's samples the acceleration at its time, as soon as that is known."""

    def __init__(self) -> None:
        self._rates, self._accelerations = np.zeros((2, 0), IMU_SAMPLE)

    def push(self, half: str, samples: np.ndarray) -> np.ndarray:
        """`half` is "gyro" or "accel". A step back of the clock costs the samples that wait."""
        if half == "gyro":
            self._rates = _since_last_step(np.concatenate([self._rates[-_MOST_WAITING:], samples]))
        else:
            held = self._accelerations[-_MOST_WAITING:]
            self._accelerations = _since_last_step(np.concatenate([held, samples]))
        known, times = self._accelerations, self._accelerations["t_ns"]
        if len(known) < 2 or not len(self._rates):
            return self._rates[:0]
        count = self._rates["t_ns"].searchsorted(times[-1], "right")
        ready, self._rates = self._rates[:count], self._rates[count:]
        if not count:
            return ready
        after = np.clip(times.searchsorted(ready["t_ns"]), 1, len(known) - 1)
        span = times[after] - times[after - 1]
        share = (ready["t_ns"] - times[after - 1]) / span
        before = known["accel"][after - 1]
        ready["accel"] = before + share[:, None] * (known["accel"][after] - before)
        self._accelerations = known[after[-1] - 1 :]
        return ready[(share >= 0) & (span <= _LONGEST_GAP_NS)]


def joined(halves: Iterable[tuple[str, np.ndarray]]) -> Iterator[np.ndarray]:
    """Of both halves' samples in order of arrival."""
    joiner = ImuJoiner()
    return filter(len, (joiner.push(*each) for each in halves))


def _since_last_step(samples: np.ndarray) -> np.ndarray:
    steps = np.flatnonzero(np.diff(samples["t_ns"]) <= 0)
    return samples[steps[-1] + 1 :] if len(steps) else samples
