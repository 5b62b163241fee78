"""Keeps IMU samples in order and cuts them at the stamps of frames."""

import numpy as np

from lumivo_ros.compiled import allocating_kernel, kernel
from lumivo_ros.geometry.small import apply, mat_at, put_vec, vec_at
from lumivo_ros.messages import IMU_SAMPLE

MAX_GAP_NS = 30_000_000  # a longer wait between two samples is a gap in the data
_CAPACITY = 16_384
_MAX_RATE, _MAX_FORCE = 100.0, 2000.0  # rad/s and m/s^2: beyond any IMU's range


class ImuBuffer:
    """Drops samples that are out of order or impossible, and the oldest ones when it is full."""

    def __init__(self) -> None:
        self._samples = np.zeros(_CAPACITY, IMU_SAMPLE)
        self._stamps = self._samples["t_ns"]
        self._begin = self._end = 0

    @property
    def newest_ns(self) -> int:
        return self._stamps.item(self._end - 1) if self._end else -(2**63)

    def extend(self, samples: np.ndarray) -> None:
        samples = as_kernels_take(samples)
        if self._end + len(samples) > len(self._samples):
            kept = self._samples[max(self._begin, self._end - _CAPACITY // 2) : self._end]
            self._samples = np.zeros(max(_CAPACITY, len(kept) + len(samples)), IMU_SAMPLE)
            self._samples[: len(kept)] = kept
            self._stamps, self._begin, self._end = self._samples["t_ns"], 0, len(kept)
        self._end = _append_usable(self._samples, self._end, samples)

    def forget_before(self, t_ns: int) -> None:
        stamps = self._stamps[self._begin : self._end]
        self._begin += max(int(stamps.searchsorted(t_ns, "right")) - 1, 0)

    def held(self) -> np.ndarray:
        """All that are not forgotten, as a view."""
        return self._samples[self._begin : self._end]

    def between(self, begin_ns: int, end_ns: int) -> np.ndarray:
        """An interval's samples, with one interpolated at each end; none if it has no data."""
        held = self.held()
        stamps = held["t_ns"]
        first, last = int(stamps.searchsorted(begin_ns, "right")), int(stamps.searchsorted(end_ns))
        near = stamps.searchsorted((begin_ns - MAX_GAP_NS, end_ns + MAX_GAP_NS))
        if near[0] == near[1] or end_ns <= begin_ns:
            return np.zeros(0, IMU_SAMPLE)
        cut = np.empty(last - first + 2, IMU_SAMPLE)
        _cut(held, first, begin_ns, end_ns, cut)
        return cut


def as_kernels_take(samples: np.ndarray) -> np.ndarray:
    """np.require alone would cost more than the work on one sample."""
    if samples.dtype is IMU_SAMPLE and samples.flags.carray:
        return samples
    return np.require(samples, IMU_SAMPLE, ("C", "W"))


@allocating_kernel
def starting_at(samples: np.ndarray, t_ns: int) -> np.ndarray:
    """The samples after a stamp, behind one that is interpolated there."""
    first = len(samples)
    while first and samples[first - 1].t_ns > t_ns:
        first -= 1
    cut = np.empty(len(samples) - first + 1 if first < len(samples) else 0, IMU_SAMPLE)
    if len(cut):
        _cut(samples, first, t_ns, samples[-1].t_ns, cut)
    return cut


def join(pieces: list[np.ndarray]) -> np.ndarray:
    """Consecutive intervals as one. Shared ends appear twice, which integrates to nothing."""
    return np.frombuffer(bytearray().join(piece.tobytes() for piece in pieces), IMU_SAMPLE)


@kernel
def turn_samples(samples: np.ndarray, R: np.ndarray) -> None:
    for sample in samples:
        put_vec(sample.gyro, 0, apply(mat_at(R, 0, 0), vec_at(sample.gyro, 0)))
        put_vec(sample.accel, 0, apply(mat_at(R, 0, 0), vec_at(sample.accel, 0)))


@kernel
def _append_usable(held: np.ndarray, end: int, samples: np.ndarray) -> int:
    for sample in samples:
        if end >= 2 and held[end - 2].t_ns < sample.t_ns < held[end - 1].t_ns - MAX_GAP_NS:
            end -= 1  # the last stamp was wild, and would shut out all that follow
        usable = end == 0 or sample.t_ns > held[end - 1].t_ns
        for k in range(3):
            usable &= abs(sample.gyro[k]) < _MAX_RATE and abs(sample.accel[k]) < _MAX_FORCE
        if usable:
            held[end] = sample
            end += 1
    return end


@kernel
def _cut(held: np.ndarray, first: int, begin_ns: int, end_ns: int, cut: np.ndarray) -> None:
    last = len(cut) - 1
    for k in range(1, last):
        cut[k] = held[first + k - 1]
    for k, t_ns, after in ((0, begin_ns, first), (last, end_ns, first + last - 1)):
        a, b = held[max(after - 1, 0)], held[min(after, len(held) - 1)]
        share = (t_ns - a.t_ns) / (b.t_ns - a.t_ns) if b.t_ns > a.t_ns else 0.0
        cut[k].t_ns = t_ns
        for axis in range(3):
            cut[k].gyro[axis] = a.gyro[axis] + share * (b.gyro[axis] - a.gyro[axis])
            cut[k].accel[axis] = a.accel[axis] + share * (b.accel[axis] - a.accel[axis])
