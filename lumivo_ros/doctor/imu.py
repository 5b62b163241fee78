"""Checks that need only the IMU's samples."""

from collections.abc import Iterator

import numpy as np

from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.settings.driver import advised

GRAVITY = 9.81
_NAMES = {"gyro": "gyroscope", "accel": "accelerometer"}
_NOISIEST_AT_REST = {"gyro": 1.5e-3, "accel": 1.5e-2}  # densities; more is vibration
_STILL_RAD_S = 0.004
_SHAKEN = 0.2  # m/s^2; nothing is moved so much without the least turn


def acceleration_unit(evidence: Evidence) -> Iterator[Finding]:
    if len(evidence.imu) < 20:
        return
    means = _blocks(evidence.imu, "accel", 0.1).mean(axis=1)  # without the vibration
    sizes = np.linalg.norm(means, axis=1)
    size = float(np.median(sizes))
    is_steady = (
        np.linalg.norm(means.mean(axis=0)) > 0.75 * sizes.mean() and sizes.std() < 0.3 * size
    )
    if not evidence.imu["accel"].any():
        found = "it is half an IMU: its accelerations are all zero"
        yield Finding(Severity.FATAL, "IMU", found, _whole_imu(evidence))
    elif 0.85 < size < 1.2 and is_steady:
        found = f"it reads {size:.2f}, so the acceleration is in g"
        yield Finding(Severity.FATAL, "accelerometer", found, f"multiply it by {GRAVITY} for m/s^2")
    elif size < 4:
        found = f"it reads {size:.2f} m/s^2, so gravity has been removed"
        yield Finding(Severity.FATAL, "accelerometer", found, "use the driver's raw output")
    elif not 8 < size < 12.5:
        level = Severity.FATAL if size > 28 else Severity.FAULT
        found = f"it reads {size:.1f}, where gravity gives {GRAVITY}"
        yield Finding(level, "accelerometer", found, "scale it to m/s^2")
    else:
        yield Finding(Severity.OK, "accelerometer", f"it reads {size:.2f} m/s^2")


def rate_unit(evidence: Evidence) -> Iterator[Finding]:
    """Only the glaring case; the comparison with the camera finds the others."""
    if len(evidence.imu) < 20:
        return
    rate = float(np.median(np.linalg.norm(evidence.imu["gyro"], axis=1)))
    if not evidence.imu["gyro"].any() and evidence.imu["accel"].std(axis=0).max() > _SHAKEN:
        found = "it is half an IMU: its rates are all zero"
        yield Finding(Severity.FAULT, "IMU", found, _whole_imu(evidence))
    elif rate > 4:
        found = f"it reads {rate:.1f} half of the time, so the rates seem to be in degrees"
        level = Severity.FATAL if rate > 9 else Severity.FAULT
        yield Finding(level, "gyroscope", found, "multiply them by pi/180 for rad/s")


def _whole_imu(evidence: Evidence) -> str:
    return advised("choose a topic with both rates and accelerations", evidence.driver.imu)


def clipping(evidence: Evidence) -> Iterator[Finding]:
    """Samples pile up at the end of the range, where a free signal has its fewest."""
    for sensor, name in _NAMES.items():
        piles = []
        readings = evidence.imu[sensor]
        # A simulator without noise piles them up too: where it rests, and at zero.
        readings = readings[1:][np.diff(readings, axis=0).any(axis=1)]
        for axis, column in zip("xyz", readings.T):
            values, counts = np.unique(column, return_counts=True)
            for order in (slice(None), slice(None, None, -1)) if len(values) > 12 else ():
                end, inner = counts[order][0], counts[order][1:5]
                if end >= 6 and end > 4 * inner.mean() and abs(values[order][0]) > 0.01:
                    piles.append((end / len(column), axis, values[order][0]))
        if piles:
            share, axis, value = max(piles)
            found = f"clipping: {share:.1%} of its {axis} samples stop at {value:.3g}"
            level = Severity.FAULT if share > 0.01 else Severity.NOTE
            yield Finding(level, name, found, "choose a wider range, or damp the mounting")


def noise(evidence: Evidence) -> Iterator[Finding]:
    samples, stated = evidence.imu, evidence.rig.imu
    if stated is None or len(samples) < 200:
        return
    turning = _blocks(samples, "gyro", 1.0)
    step_s = _step_s(samples)
    parts = [part.mean(axis=1) for part in np.array_split(turning, min(4, turning.shape[1]), 1)]
    at_rest = np.std(parts, axis=0).max(axis=1) < _STILL_RAD_S
    for sensor, density in (("gyro", stated.gyro_density), ("accel", stated.accel_density)):
        # Differences take the motion out, and double the variance of white noise.
        changes = np.diff(_blocks(samples, sensor, 1.0), axis=1)
        measured = np.sqrt((changes**2).mean(axis=(1, 2)) / 2 * step_s)
        quietest, name = float(measured.min()), _NAMES[sensor]
        if quietest > 10 * density and (at_rest.any() or quietest < _NOISIEST_AT_REST[sensor]):
            found = (
                f"its noise figure, {density:.2g}, is {quietest / density:.0f} times below the"
                " data's in their quietest second"
            )
            change = f"set {name}_noise_density to {quietest:.2g}, if the motors were off"
            yield Finding(Severity.FAULT, name, found, change)
        elif (factor := np.median(measured) / density) > 8:
            found = f"vibration is {factor:.0f} times its noise figure; the estimator allows for it"
            yield Finding(Severity.NOTE, name, found)


def _step_s(samples: np.ndarray) -> float:
    stamps, span = samples["t_ns"], min(len(samples) - 1, 40)
    return float(np.median(stamps[span:] - stamps[:-span])) / span / 1e9


def _blocks(samples: np.ndarray, sensor: str, seconds: float) -> np.ndarray:
    """Blocks x samples x 3."""
    size = int(np.clip(round(seconds / _step_s(samples)), 2, len(samples)))
    return samples[sensor][: len(samples) // size * size].reshape(-1, size, 3)
