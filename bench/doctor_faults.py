"""Plants each fault in a sound recording and prints what the doctor says. Fails if one is missed.

Usage: doctor_faults.py [RECORDING [FAULT]...]; the default is the real EuRoC clip.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

from planted_faults import FAULTS, Clip  # noqa: E402

from lumivo_ros.doctor import Severity, examine  # noqa: E402

path = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT.parent / "shared/data/euroc-mh01"
if not path.exists():
    print(f"skipped: no recording at {path}")
    sys.exit(0)
clip, names, missed = Clip.read(path, frames=600), sys.argv[2:] or list(FAULTS), []
false_alarms = [finding for finding in examine(clip.evidence()) if finding.level > Severity.NOTE]
print(f"untouched: {len(false_alarms)} faults", *false_alarms, sep="\n  ")
for name in names:
    plant, level, words = FAULTS[name]
    findings = [
        finding for finding in examine(plant(clip).evidence()) if finding.level > Severity.OK
    ]
    if not any(finding.level >= level and words in str(finding) for finding in findings):
        missed.append(name)
    print(
        name + " MISSED" * (name in missed), *(f"{f.level.name} {f}" for f in findings), sep="\n  "
    )
print(f"{len(names) - len(missed)} of {len(names)} named")
sys.exit(int(bool(missed or false_alarms)))
