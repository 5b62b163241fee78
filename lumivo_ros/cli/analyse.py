"""`lumivo analyse`."""

import json
from pathlib import Path
from typing import Any

import click

from lumivo_ros.cli import tables
from lumivo_ros.cli.options import calib_option, chosen_settings, settings_options, stream_options
from lumivo_ros.errors import InputError


@click.command()
@click.argument("path", metavar="RECORDING", type=Path)
@click.option("--out", metavar="DIR", type=Path, required=True, help="The folder for the plots.")
@click.option(
    "--at",
    metavar="SECONDS",
    type=click.FloatRange(min=0),
    default=1.0,
    show_default=True,
    help="The first frame's time in the recording.",
)
@click.option(
    "--gap",
    metavar="N",
    type=click.IntRange(min=1),
    default=2,
    show_default=True,
    help="The second frame comes so many later.",
)
@calib_option
@stream_options
@settings_options
def analyse(
    path: Path,
    out: Path,
    at: float,
    gap: int,
    calib: tuple[Path, ...],
    preset: str,
    config: str | None,
    overrides: tuple[str, ...],
    **streams: str | None,
) -> None:
    """Plot Kim's analysis of two stereo frames.

    The reprojection and photometric energies round the true pose; the convergence of features,
    direct alignment and both; and the linearity index of the two measurements.
    """
    from lumivo_ros.recordings import Choice, calibrate, open_recording
    from lumivo_ros.recordings.selection import select_sensors

    settings = chosen_settings(preset, config, overrides)
    recording = open_recording(path, Choice(**streams))
    calibration = calibrate(recording, calib)
    rig = select_sensors(recording, calibration, "stereo")

    from lumivo_ros.cli.compiling import announce_compiling
    from lumivo_ros.cli.tracking import read_truth
    from lumivo_ros.evaluation.figures import summarise, write_figures
    from lumivo_ros.evaluation.frames import read_pair
    from lumivo_ros.evaluation.study import study_pair

    pair = read_pair(recording, rig, read_truth(recording, calibration), at, gap, settings.sync)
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
    click.echo("\n".join([title, "", *_table(summary), "", *(f"plot: {f}" for f in files)]))


def _table(summary: dict[str, Any]) -> list[str]:
    return tables.header(["Method"], ["Iterations", "Error (mm)", "Error (mrad)"]) + [
        tables.row(name, str(c["iterations"]), f"{c['error_mm']:.2f}", f"{c['error_mrad']:.2f}")
        for name, c in summary["convergence"].items()
    ]
