"""What the raw samples say of the IMU itself: silent, frozen, clipping, or hit by a shock."""

import functools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rig import ImuNoise
from lumivo_ros.inertial.noise import GUESSED, Densities, NoiseModel
from lumivo_ros.inertial.samples import join
from lumivo_ros.messages import SetAside
from lumivo_ros.settings.estimator import ImuSettings

_LOWEST_RANGES = (2.0, 15.0)  # rad/s and m/s^2: no IMU clips below these
_HITS = 3  # of the largest reading so far; a smooth peak may give it twice
_BEYOND_RANGE = 0.2  # the noise density of a clipped axis, per unit of its range
_SHOCK = (25.0, 10.0)  # m/s^2, and times the vibration, from one sample to the next
_MISSED_SAMPLES = 1.5  # what a shock hides is about so many samples of its size, on each axis
_FROZEN_NS = 45_000_000  # a driver that resamples holds a reading for less than this
_LONGEST_GAP_NS = 250_000_000  # the readings at its ends say nothing of what lay between
_NOISY = 0.2  # of the stated noise; no real IMU is so quiet
_STILL_RAD_S = 1e-3  # a real gyro's bias and noise are larger; a simulator's at rest reads less
RESTING_RAD = 0.004  # of sway: rotors shake a rig on its legs by less, and a hover rocks it by more
_QUIET = 3.0  # times the stated noise; rotors give 18 times or more
_SWAY_NS = 1_000_000_000  # a hovering drone rocks a few times in that
_SENSORS = "gyro", "accelerometer"


class ImuReport(NamedTuple):
    samples: np.ndarray  # none if they are of no use
    noise: Densities
    set_aside: list[SetAside]
    quiet: bool = False  # nothing shakes it
    sway: Callable[[], float] = lambda: 0.0  # rad, in the last second, that no bias can explain


class ImuHealth:
    def __init__(self, stated: ImuNoise, settings: ImuSettings) -> None:
        self._stated, self._model = stated, NoiseModel(stated, settings)
        self._peaks, self._hits = np.zeros(6), np.zeros(6, np.int64)
        self._reading, self._changed_ns = np.zeros(6), np.zeros(1, np.int64)
        self._frozen = False
        self._recent: deque[np.ndarray] = deque()

    def check(self, samples: np.ndarray) -> ImuReport:
        if len(samples) < 2 or _is_filled_in(samples):
            return ImuReport(samples[:0], GUESSED, [SetAside("IMU", "silent")])
        found = np.zeros(3)
        _scan(samples, self._peaks, self._hits, self._reading, self._changed_ns, found)
        if self._repeats(int(samples["t_ns"][-1])):
            return ImuReport(
                samples[:0], GUESSED, [SetAside("IMU", "frozen" if len(samples) > 3 else "silent")]
            )
        seconds = (samples["t_ns"].item(-1) - samples["t_ns"].item(0)) * 1e-9
        period_s = seconds / (len(samples) - 1)
        shock = found[2] > max(_SHOCK[0], _SHOCK[1] * self._model.measured[1] / period_s**0.5)
        noise, aside = self._model.update(samples), []
        for sensor, limit in zip(_SENSORS, found):
            if limit:
                aside.append(SetAside(sensor, "clipping"))
        if shock and not found[1]:  # its peak may lie between two samples, or beyond the range
            aside.append(SetAside(_SENSORS[1], "a shock"))
        missed_m_s = shock * _MISSED_SAMPLES * found[2] * period_s
        noise = noise._replace(
            gyro=max(noise.gyro, _BEYOND_RANGE * found[0]),
            accel=max(noise.accel, _BEYOND_RANGE * found[1], missed_m_s / seconds**0.5),
        )
        gyro, accel = self._model.measured
        quiet = (
            gyro < _QUIET * self._stated.gyro_density
            and accel < _QUIET * self._stated.accel_density
        )
        self._recent.append(samples)
        while samples["t_ns"][-1] - self._recent[0]["t_ns"][-1] > _SWAY_NS:
            self._recent.popleft()
        return ImuReport(samples, noise, aside, quiet, functools.cache(self._sway))

    def _sway(self) -> float:
        samples = join(list(self._recent))
        seconds, rates = np.diff(samples["t_ns"]).clip(0)[:, None] * 1e-9, samples["gyro"][1:]
        steady = (rates * seconds).sum(0) / max(seconds.sum(), 1e-9)
        return float(np.ptp(((rates - steady) * seconds).cumsum(0), axis=0).max())

    def _repeats(self, t_ns: int) -> bool:
        """A sensor that has no noise may repeat itself; one that had some may not."""
        if t_ns - self._changed_ns[0] < _FROZEN_NS:
            self._frozen = False
        elif self._model.measured[0] > _NOISY * self._stated.gyro_density:
            self._frozen = bool(np.abs(self._reading[:3]).max() > _STILL_RAD_S)
        return self._frozen


def _is_filled_in(samples: np.ndarray) -> bool:
    """Whether sync has had to interpolate over a pause."""
    if samples["t_ns"][-1] - samples["t_ns"][0] > _LONGEST_GAP_NS:
        return bool(np.diff(samples["t_ns"]).max() > _LONGEST_GAP_NS)
    return False


@kernel
def _scan(
    samples: np.ndarray,
    peaks: np.ndarray,
    hits: np.ndarray,
    reading: np.ndarray,
    changed_ns: np.ndarray,
    found: np.ndarray,
) -> None:
    """`found` gets the ranges at which the two sensors clip, and the largest step of the force."""
    for k in range(1, len(samples)):
        for axis in range(6):
            sensor = axis // 3
            value = samples[k].accel[axis - 3] if sensor else samples[k].gyro[axis]
            if value != reading[axis]:
                changed_ns[0] = samples[k].t_ns
            if sensor:
                found[2] = max(found[2], abs(value - samples[k - 1].accel[axis - 3]))
            reading[axis] = value
            if abs(value) > peaks[axis]:
                peaks[axis], hits[axis] = abs(value), 0
            if abs(value) == peaks[axis] > _LOWEST_RANGES[sensor]:
                hits[axis] += 1
                if hits[axis] >= _HITS:
                    found[sensor] = peaks[axis]
