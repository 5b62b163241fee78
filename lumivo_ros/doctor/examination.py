"""Runs the checks: the cheap ones before a run, or all."""

import logging

from lumivo_ros.doctor import clocks, images, imu, mounting, stereo, tracks
from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.errors import InputError

log = logging.getLogger(__name__)

_CHEAP = (
    images.sizes,
    clocks.epochs,
    clocks.rates,
    clocks.stereo_stamps,
    clocks.imu_steps,
    stereo.baseline,
    mounting.lever,
    imu.acceleration_unit,
    imu.rate_unit,
)
_OF_A_LONGER_TIME = (
    clocks.coverage,
    imu.clipping,
    imu.noise,
    images.readability,
    images.exposure_and_focus,
    images.freezes,
    images.fixed_pattern,
)


def check_start(evidence: Evidence) -> None:
    """From a second of data: raise InputError for what cannot work, and warn of other faults."""
    findings = [finding for check in _CHEAP for finding in check(evidence)]
    if evidence.rig.right is not None:
        findings += stereo.geometry(evidence, tracks.follow_corners(evidence))
    for finding in findings:
        if finding.level == Severity.FATAL:
            raise InputError(str(finding))
    for finding in findings:
        if finding.level == Severity.FAULT:
            log.warning("%s (lumivo doctor checks more)", finding)


def examine(evidence: Evidence) -> list[Finding]:
    """Every check's findings, the worst last."""
    findings = [finding for check in _CHEAP + _OF_A_LONGER_TIME for finding in check(evidence)]
    steps = tracks.follow_corners(evidence)
    findings += stereo.geometry(evidence, steps)
    trust_stereo, trust_accel = _is_sound(findings, "stereo"), _is_sound(findings, "accelerometer")
    # With swapped cameras, the left image is not that of the left calibration.
    if not any(f.subject == "stereo" and f.level == Severity.FATAL for f in findings):
        findings += mounting.check_mounting(evidence, steps, trust_stereo, trust_accel)
    return sorted(findings, key=lambda finding: finding.level)


def _is_sound(findings: list[Finding], subject: str) -> bool:
    levels = [finding.level for finding in findings if finding.subject == subject]
    return bool(levels) and max(levels) < Severity.FAULT
