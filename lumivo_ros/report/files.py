"""The files in a run's output folder."""

import json
from pathlib import Path

import numpy as np

from lumivo_ros.config import dump_settings
from lumivo_ros.photometric.files import write_calibration
from lumivo_ros.pipeline.runner import STAGES
from lumivo_ros.recordings.trajectory import write_tum
from lumivo_ros.report.cloud import write_ply
from lumivo_ros.report.journal import STATUSES
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.page import render_page


def write_results(folder: Path, outcome: Outcome, lead: str = "") -> Path:
    """Write everything, the slow page last, and return the page's path. `lead` heads it."""
    write_tum(folder / "trajectory.tum", outcome.live)
    write_tum(folder / "trajectory_final.tum", outcome.final)
    _write_frames(folder / "frames.csv", outcome.frames)
    write_ply(folder / "map.ply", outcome.points, outcome.lines)
    if outcome.photometric:
        write_calibration(folder, outcome.photometric)
    (folder / "config.yaml").write_text(dump_settings(outcome.settings))
    (folder / "summary.json").write_text(json.dumps(outcome.summary, indent=2) + "\n")
    page = folder / "report.html"
    page.write_text(render_page(outcome, lead), encoding="utf-8", errors="replace")
    return page


def _write_frames(path: Path, frames: np.ndarray) -> None:
    columns = ["t_ns", "status", "exposure", "landmarks", "sigma_m"]
    with path.open("w") as file:
        print(*columns, *(f"{stage}_ms" for stage in STAGES), sep=",", file=file)
        for t_ns, status, exposure, landmarks, sigma_m, cpu_ms in frames[[*columns, "cpu_ms"]]:
            figures = f"{t_ns},{STATUSES[status].value},{exposure:.6g},{landmarks},{sigma_m:.6g}"
            print(figures, *(f"{ms:.3f}" for ms in cpu_ms), sep=",", file=file)
