"""Small independent checks of a rig's calibration, units, clocks and images."""

from lumivo_ros.doctor.evidence import RECORDING_S, START_S, Evidence
from lumivo_ros.doctor.examination import check_start, examine
from lumivo_ros.doctor.findings import Finding, Severity

__all__ = ["RECORDING_S", "START_S", "Evidence", "Finding", "Severity", "check_start", "examine"]
