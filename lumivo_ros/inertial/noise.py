"""The noise of an IMU as it is now, which in flight is far above its calibration."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rig import ImuNoise
from lumivo_ros.settings.estimator import ImuSettings

_MEMORY_S = 0.5  # rotors spool up in about this time


class Densities(NamedTuple):
    """In the units of `ImuNoise`."""

    gyro: float
    accel: float
    gyro_walk: float
    accel_walk: float


# Of a guess at samples that are missing: what a small drone's turns and thrust can hide in them.
GUESSED = Densities(0.3, 2.0, 1e-4, 1e-2)


class NoiseModel:
    """The stated noise with a margin, plus a share of the vibration seen in the samples."""

    def __init__(self, stated: ImuNoise, settings: ImuSettings) -> None:
        self._stated, self._settings = stated, settings
        self._sums = np.zeros(3)
        self.measured = 0.0, 0.0  # the gyro's and the accelerometer's densities, as they show

    def update(self, samples: np.ndarray) -> Densities:
        _track_vibration(samples, self._sums)
        gyro, accel = np.sqrt(self._sums[:2] / max(self._sums[2], 1e-9)).tolist()
        self.measured = gyro, accel
        stated, s = self._stated, self._settings
        return Densities(
            float(np.hypot(s.noise_margin * stated.gyro_density, s.gyro_vibration_share * gyro)),
            float(np.hypot(s.noise_margin * stated.accel_density, s.accel_vibration_share * accel)),
            s.walk_margin * stated.gyro_walk,
            s.walk_margin * stated.accel_walk,
        )


@kernel
def _track_vibration(samples: np.ndarray, sums: np.ndarray) -> None:
    """Fading sums of the squared densities that second differences imply, and of their count."""
    for k in range(1, len(samples) - 1):
        a, b, c = samples[k - 1], samples[k], samples[k + 1]
        before, dt = (b.t_ns - a.t_ns) * 1e-9, (c.t_ns - b.t_ns) * 1e-9
        if abs(before - dt) < 0.25 * dt < 0.01:  # else a cut or a gap lies between them
            for i in range(3):
                sums[i] *= 1.0 - dt / _MEMORY_S
            for i in range(3):  # white noise gives a second difference six times its variance
                sums[0] += (a.gyro[i] - 2 * b.gyro[i] + c.gyro[i]) ** 2 * dt / 18
                sums[1] += (a.accel[i] - 2 * b.accel[i] + c.accel[i]) ** 2 * dt / 18
            sums[2] += 1.0
