"""Checks of stamps: rates, gaps, bursts, and whether the sensors share a clock."""

from collections.abc import Iterator, Sequence

import numpy as np

from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.settings.driver import advised

MAX_IMAGE_HZ, MAX_IMU_HZ = 1000, 20_000

_LEAST_IMAGE_HZ, _LEAST_IMU_HZ = 1, 45
_SLOW_IMAGE_HZ = 4  # enough for a rover, but not for what turns quickly
_JITTER_S = 0.004  # at half a radian a second this is a pixel, which the estimator takes as noise
_OTHER_EPOCH_S = 15.0  # less than GPS time's 18 leap seconds
_LONGEST_IMU_GAP_S = 0.5  # what the estimator bridges
_ONE_CLOCK = "stamp both by one clock, or put the difference into timeshift_cam_imu"


def rates(evidence: Evidence) -> Iterator[Finding]:
    for name, stamps in _series(evidence).items():
        least, most = (
            (_LEAST_IMU_HZ, MAX_IMU_HZ) if name == "IMU" else (_LEAST_IMAGE_HZ, MAX_IMAGE_HZ)
        )
        if len(stamps) < 4:
            continue
        steps = np.diff(stamps) / 1e9
        span = min(len(stamps) // 2, 200)  # over several, since they may come in bursts
        hz = span * 1e9 / max(float(np.median(stamps[span:] - stamps[:-span])), 1.0)
        if (steps <= 0).mean() > 0.8:
            yield Finding(Severity.FATAL, name, "its stamps do not advance", "fill header.stamp")
        elif hz > most:
            found = f"{hz:.0f} Hz is over the limit of {most} Hz"
            yield Finding(Severity.FATAL, name, found, "check the unit of its stamps")
        elif hz < least:
            yield Finding(Severity.FAULT, name, f"only {hz:.1f} Hz", f"give it {least} Hz or more")
        elif hz < _SLOW_IMAGE_HZ:
            found = f"only {hz:.1f} Hz, which suits slow motion alone"
            yield Finding(Severity.NOTE, name, found, "give it 15 Hz or more for a drone")
        else:
            yield Finding(Severity.OK, name, f"{hz:.0f} Hz")


def steps(evidence: Evidence) -> Iterator[Finding]:
    if leaps := evidence.clock.steps_ns:
        found = f"the stamps leapt by {leaps[0] / 1e9:+.3f} s"
        found += f", and {len(leaps) - 1} more times" * (len(leaps) > 1)
        yield Finding(Severity.NOTE, "clocks", f"{found}; the estimator goes on across a step")


def jitter(evidence: Evidence) -> list[Finding]:
    return uneven_stamps(evidence.rig, evidence.lead, evidence.stamps[evidence.lead])


def uneven_stamps(rig: Rig, role: str, stamps: Sequence[int]) -> list[Finding]:
    """They matter only against the IMU's."""
    if rig.imu is None or (sigma_s := _jitter_s(np.diff(stamps) / 1e9)) <= _JITTER_S:
        return []
    found = f"its stamps are uneven, as if taken on arrival: by {sigma_s * 1e3:.0f} ms"
    change = "stamp each image at its exposure, by the camera's clock"
    return [Finding(Severity.FAULT, f"{role} camera", found, change)]


def _jitter_s(intervals: np.ndarray) -> float:
    """The sigma of stamps about a steady rate. Lost images and pauses do not count."""
    if len(intervals) < 15 or (period := float(np.median(intervals))) <= 0:
        return 0.0
    pairs = np.column_stack([intervals[:-1], intervals[1:]])
    pairs = pairs[pairs.max(axis=1) < 1.9 * period]
    # Images that are left out by a rule, as for 20 Hz of 30, give only a few distinct intervals.
    if len(pairs) < 10 or len(np.unique(np.round(pairs / period * 20))) < 5:
        return 0.0
    return float(1.48 * np.median(np.abs(pairs[:, 0] - pairs[:, 1])) / 6**0.5)  # three stamps


def epochs(evidence: Evidence) -> Iterator[Finding]:
    lead = evidence.stamps[evidence.lead]
    for name, stamps in _series(evidence).items():
        if not len(stamps) or not lead:
            continue
        if _apart_s(stamps, np.array(lead)) > _OTHER_EPOCH_S:
            shift_s = (int(stamps[0]) - lead[0]) / 1e9
            found = (
                f"the {name} and the {evidence.lead} camera count from different epochs:"
                f" their first stamps are {shift_s:+.3f} s apart"
            )
            yield Finding(Severity.FATAL, "clocks", found, _ONE_CLOCK)


def coverage(evidence: Evidence) -> Iterator[Finding]:
    """Whether each sensor is heard while the leading camera is."""
    lead = np.array(evidence.stamps[evidence.lead])
    for name, stamps in _series(evidence).items():
        if not len(stamps):
            advice = evidence.driver.imu if name == "IMU" else evidence.driver.images
            change = advised("check its topic, and that all sensors count from one epoch", advice)
            yield Finding(Severity.FAULT, name, f"silent for all {evidence.seconds:.0f} s", change)
        elif len(lead) > 10 and len(stamps) > 1:
            share = ((lead > stamps.min() - 2e8) & (lead < stamps.max() + 2e8)).mean()
            if share < 0.7 and _apart_s(stamps, lead) <= _OTHER_EPOCH_S:
                found = (
                    f"the {name} covers only {share:.0%} of the images; the first stamps are"
                    f" {(stamps[0] - lead[0]) / 1e9:+.3f} s apart, as with different epochs"
                )
                yield Finding(Severity.FAULT, "clocks", found, _ONE_CLOCK)


def stereo_stamps(evidence: Evidence) -> Iterator[Finding]:
    left, right = (np.sort(evidence.stamps.get(role, [])) for role in ("left", "right"))
    if min(len(left), len(right)) < 5:
        return
    left = left[:-1]  # its partner may not have come yet
    after = np.clip(right.searchsorted(left), 1, len(right) - 1)
    both = np.stack([right[after - 1] - left, right[after] - left]) / 1e6
    skew_ms = np.take_along_axis(both, np.abs(both).argmin(axis=0)[None], 0)[0]
    alone = (np.abs(skew_ms) > evidence.skew_ms).mean()
    if alone > 0.6:
        found = f"out of step: the right stamps lie {np.median(skew_ms):+.1f} ms from the left ones"
        change = "trigger both cameras together, or use --sensors mono,imu"
        yield Finding(Severity.FAULT, "stereo", found, change)
    elif alone > 0.05:
        yield Finding(Severity.NOTE, "stereo", f"{alone:.0%} of the left images have no right one")


def imu_steps(evidence: Evidence) -> Iterator[Finding]:
    steps = np.diff(evidence.imu["t_ns"]) / 1e9
    if len(steps) < 50:
        return
    usual = float(np.median(np.convolve(steps, np.ones(40) / 40, "valid")))
    bunched = (steps < 0.25 * usual).mean()
    if bunched > 0.3:
        period = usual / (1 - bunched)
        found = f"samples are stamped in bursts, one every {period * 1e3:.0f} ms"
        change = "stamp each by the sensor's clock, not on arrival"
        yield Finding(Severity.FAULT if period > 0.018 else Severity.NOTE, "IMU", found, change)
        usual = period
    gaps = steps[steps > max(3.5 * usual, 0.02)]
    if len(gaps):
        serious = gaps.max() > 1.02 * _LONGEST_IMU_GAP_S or gaps.sum() > 0.1 * steps.sum()
        found = f"{len(gaps)} gap{'s' * (len(gaps) > 1)}, of up to {gaps.max() * 1e3:.0f} ms"
        change = "lengthen the driver's and the recorder's queues"
        yield Finding(Severity.FAULT if serious else Severity.NOTE, "IMU", found, change)


def _series(evidence: Evidence) -> dict[str, np.ndarray]:
    """Each sensor's stamps, the leading camera's first."""
    series = {f"{role} camera": np.array(s, np.int64) for role, s in evidence.stamps.items()}
    return series if evidence.rig.imu is None else series | {"IMU": evidence.imu["t_ns"]}


def _apart_s(a: np.ndarray, b: np.ndarray) -> float:
    """The time between two series; negative if they overlap."""
    return max(int(a.min()) - int(b.max()), int(b.min()) - int(a.max())) / 1e9
