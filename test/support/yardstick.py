"""The unit of CPU time: what the first release takes for a frame, with stereo and the IMU.

A machine's speed swings from minute to minute, but a ratio to this holds.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "13e1dfc"
ROOT = Path(__file__).resolve().parents[2]


def yardstick_ms(recording: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        _lumivo(_release(), "run", recording, "--sensors", "stereo,imu", "--out", out)
        return json.loads(Path(out, "summary.json").read_text())["cpu_ms_per_frame"]


def _release() -> Path:
    """Unpacked from this repository's history and compiled, once."""
    folder = Path(tempfile.gettempdir(), f"lumivo-{RELEASE}")
    if not (folder / "done").exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"the yardstick needs a git checkout that has the commit {RELEASE}")
        folder.mkdir(exist_ok=True)
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        _lumivo(folder, "compile")
        (folder / "done").touch()
    return folder


def _lumivo(checkout: Path, *arguments: object) -> None:
    command = [sys.executable, "-m", "lumivo_ros.cli", *map(str, arguments)]
    done = subprocess.run(command, cwd=checkout, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
