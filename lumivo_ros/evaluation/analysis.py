"""Kim's analysis of two frames of a recording, from the files to the plots."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumivo_ros.config import Settings
from lumivo_ros.errors import InputError
from lumivo_ros.evaluation import tables
from lumivo_ros.evaluation.figures import summarise, write_figures
from lumivo_ros.evaluation.frames import read_pair
from lumivo_ros.evaluation.study import study_pair
from lumivo_ros.evaluation.tracking import read_truth
from lumivo_ros.pipeline.compiling import announce_compiling
from lumivo_ros.recordings import Recording, calibrate
from lumivo_ros.recordings.selection import select_sensors


def analyse_recording(
    recording: Recording,
    calib: Sequence[Path],
    at_s: float,
    gap: int,
    settings: Settings,
    out: Path,
) -> list[str]:
    """Write the plots and analysis.json into `out`, and return the lines that sum them up."""
    path, calibration = recording.path, calibrate(recording, calib)
    rig = select_sensors(recording, calibration, "stereo")
    pair = read_pair(recording, rig, read_truth(recording, calibration), at_s, gap, settings.sync)
    span = "from {:.2f} s to {:.2f} s".format(*pair.seconds)
    try:
        with announce_compiling():
            study = study_pair(
                pair.camera, pair.before, pair.now, pair.T_before_now, settings.tracker
            )
    except InputError as error:
        raise InputError(f"{path}: {span}, {error}; try another --at or --gap") from None
    summary = summarise(study)
    out.mkdir(parents=True, exist_ok=True)
    (out / "analysis.json").write_text(json.dumps(summary, indent=2) + "\n")
    title = f"{path.resolve().name} {span}, against {summary['reference']}"
    files = write_figures(out, study, title)
    return [title, "", *_table(summary), "", *(f"plot: {file}" for file in files)]


def _table(summary: dict[str, Any]) -> list[str]:
    return tables.header(["Method"], ["Iterations", "Error (mm)", "Error (mrad)"]) + [
        tables.row(name, str(c["iterations"]), f"{c['error_mm']:.2f}", f"{c['error_mrad']:.2f}")
        for name, c in summary["convergence"].items()
    ]
