"""The files in a run's output folder."""

import csv
import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from lumivo_ros.config import dump_settings
from lumivo_ros.photometric.files import calibration_files
from lumivo_ros.pipeline.stages import STAGES
from lumivo_ros.recordings.trajectory import Trajectory, write_tum
from lumivo_ros.report.cloud import write_ply
from lumivo_ros.report.folder import Content, replace_files
from lumivo_ros.report.journal import STATUSES
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.page import render_page


def write_results(
    folder: Path, outcome: Outcome, lead: str = "", tracks: Mapping[str, Trajectory] | None = None
) -> Path:
    """Write everything or nothing, and return the page's path.

    `lead` heads the page. `tracks` are further trajectories, by the names of their files. All files
    get the sensors' stamps.
    """
    tracks = {
        "trajectory.tum": outcome.live,
        "trajectory_final.tum": outcome.final,
        **(tracks or {}),
    }
    files: dict[str, Content] = {
        **{
            name: partial(write_tum, trajectory=outcome.clock_steps.stamped(track))
            for name, track in tracks.items()
        },
        "frames.csv": partial(_write_frames, outcome=outcome),
        "map.ply": partial(write_ply, points=outcome.points, lines=outcome.lines),
        **(calibration_files(outcome.photometric) if outcome.photometric else {}),
        "config.yaml": dump_settings(outcome.settings).encode(),
        "report.html": render_page(outcome, lead).encode(errors="replace"),
        "summary.json": f"{json.dumps(outcome.summary, indent=2)}\n".encode(),
    }
    replace_files(folder, files)
    return folder / "report.html"


def _write_frames(path: Path, outcome: Outcome) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        first = ["t_ns", "status", "exposure", "landmarks", "sigma_m"]
        table.writerow([*first, *(f"{stage}_ms" for stage in STAGES), "motion_sigma_m", "reason"])
        for row in outcome.stamped_frames():
            table.writerow(
                [
                    row["t_ns"],
                    STATUSES[row["status"]].value,
                    f"{row['exposure']:.6g}",
                    row["landmarks"],
                    f"{row['sigma_m']:.6g}",
                    *(f"{ms:.3f}" for ms in row["cpu_ms"]),
                    f"{row['motion_sigma_m']:.6g}",
                    outcome.remarks[row["remark"]].reason,
                ]
            )
