"""`lumivo run`."""

from pathlib import Path
from typing import Any

import click

from lumivo_ros.cli.options import (
    calib_option,
    chosen_settings,
    sensors_option,
    settings_options,
    stream_options,
)
from lumivo_ros.console import INTERRUPTED, tell
from lumivo_ros.errors import InputError


@click.command()
@click.argument("path", metavar="RECORDING", type=Path)
@click.option("--out", metavar="DIR", type=Path, required=True, help="The folder for the results.")
@sensors_option
@calib_option
@stream_options
@settings_options
@click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(min=1),
    default=2,
    help="With 2, the default, decoding and the backend run beside the tracker.",
)
def run(
    path: Path,
    out: Path,
    sensors: str | None,
    calib: tuple[Path, ...],
    preset: str,
    config: str | None,
    overrides: tuple[str, ...],
    threads: int,
    **streams: str | None,
) -> int:
    """Track a recording: a data set's folder, a bag, or an archive of either."""
    settings = chosen_settings(preset, config, overrides)

    from lumivo_ros.evaluation.runs import Recipe, run_recording
    from lumivo_ros.recordings import Choice

    recipe = Recipe(settings, sensors, calib, Choice(**streams))
    result = run_recording(path, out, recipe, overlap=threads > 1)
    outcome, page = result.outcome, result.page
    if outcome.interrupted:
        tell(f"interrupted after {len(outcome.frames)} of {result.recorded_frames} frames")
    elif not len(outcome.live):
        raise InputError(f"{path}: tracking never started; {page} shows the frames")
    click.echo(f"{_headline(outcome.summary)}\nreport: {page}")
    return INTERRUPTED if outcome.interrupted else 0


def _headline(summary: dict[str, Any]) -> str:
    line = (
        "{frames} frames, {path_m:.1f} m, {resets} resets, {cpu_ms_per_frame:.1f} ms of CPU a frame"
    ).format(**summary)
    return f"{line}, ATE {summary['errors']['ate_m']:.4f} m" if summary["errors"] else line
