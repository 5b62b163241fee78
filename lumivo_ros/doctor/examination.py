"""Runs the checks: the cheap ones before a run, or all."""

import logging

from lumivo_ros.doctor import clocks, images, imu, intrinsics, mounting, stereo, tracks
from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.errors import InputError

log = logging.getLogger(__name__)

_CHEAP = (
    images.sizes,
    clocks.epochs,
    clocks.rates,
    clocks.stereo_stamps,
    clocks.jitter,
    clocks.imu_steps,
    stereo.baseline,
    mounting.lever,
    imu.acceleration_unit,
    imu.rate_unit,
)
_OF_A_LONGER_TIME = (
    clocks.coverage,
    clocks.steps,
    imu.clipping,
    imu.noise,
    images.readability,
    images.freezes,
    images.fixed_pattern,
)


def check_start(evidence: Evidence) -> None:
    """From a second of data: raise InputError for what cannot work, and warn of other faults."""
    findings = [finding for check in _CHEAP for finding in check(evidence)]
    steps = tracks.follow_corners(evidence) if evidence.rig.right else []
    findings += (of_size := list(intrinsics.of_another_size(evidence, steps)))
    findings += stereo.geometry(evidence, steps)
    for finding in findings:
        if finding.level == Severity.FATAL:
            raise InputError(str(finding))
    for finding in findings:
        if finding.level == Severity.FAULT or (finding in of_size and finding.level):
            log.warning("%s (lumivo doctor checks more)", finding)


def examine(evidence: Evidence) -> list[Finding]:
    """Every check's findings, the worst last."""
    findings = [finding for check in _CHEAP + _OF_A_LONGER_TIME for finding in check(evidence)]
    steps = tracks.follow_corners(evidence)
    findings += images.exposure_and_focus(evidence, stereo.may_be_near(evidence, steps))
    return sorted(
        findings + _of_the_motion(evidence, steps, findings), key=lambda finding: finding.level
    )


def examine_motion(evidence: Evidence) -> list[Finding]:
    """The checks that compare the views with each other, and with the IMU."""
    steps = tracks.follow_corners(evidence)
    return _of_the_motion(evidence, steps, list(imu.acceleration_unit(evidence)))


def _of_the_motion(
    evidence: Evidence, steps: list[tracks.TrackStep], before: list[Finding]
) -> list[Finding]:
    findings = list(intrinsics.of_another_size(evidence, steps))
    if any(finding.level == Severity.FATAL for finding in findings):
        return findings  # wrong lenses would be blamed on everything else
    findings += stereo.geometry(evidence, steps)
    trust_stereo, trust_accel = (
        _is_sound(before + findings, subject) for subject in ("stereo", "accelerometer")
    )
    # With swapped cameras, the left image is not that of the left calibration.
    if not any(f.subject == "stereo" and f.level == Severity.FATAL for f in findings):
        findings += mounting.check_mounting(evidence, steps, trust_stereo, trust_accel)
    return findings


def _is_sound(findings: list[Finding], subject: str) -> bool:
    about = [finding for finding in findings if finding.subject == subject]
    return bool(about) and all(f.level < Severity.FAULT and f.is_checked for f in about)
