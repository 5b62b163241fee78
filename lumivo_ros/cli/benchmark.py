"""`lumivo benchmark`."""

from pathlib import Path

import click

from lumivo_ros.cli.options import (
    calib_option,
    chosen_settings,
    sensors_option,
    settings_options,
    stream_options,
)
from lumivo_ros.console import INTERRUPTED, tell


@click.command()
@click.argument("folder", type=Path)
@click.option("--out", metavar="DIR", type=Path, required=True, help="The folder for the results.")
@click.option("--relight", is_flag=True, help="Give each quadrant a gain and an offset that jump.")
@click.option(
    "--jobs",
    metavar="N",
    type=click.IntRange(min=1),
    help="Sequences at a time. Default: one for each core that this process may use.",
)
@sensors_option
@calib_option
@stream_options
@settings_options
def benchmark(
    folder: Path,
    out: Path,
    relight: bool,
    jobs: int | None,
    sensors: str | None,
    calib: tuple[Path, ...],
    preset: str,
    config: str | None,
    overrides: tuple[str, ...],
    **streams: str | None,
) -> int:
    """Track every sequence under FOLDER, and print a table of errors and times.

    The same command goes on after an interruption: finished sequences are not tracked again.
    """
    settings = chosen_settings(preset, config, overrides)

    from lumivo_ros.evaluation.benchmarking import run_benchmark
    from lumivo_ros.evaluation.runs import Recipe
    from lumivo_ros.recordings import Choice

    recipe = Recipe(settings, sensors, calib, Choice(**streams), relight)
    result = run_benchmark(folder, out, recipe, jobs)
    click.echo(result.table)
    if result.interrupted:
        tell("interrupted; the same command goes on from here")
        return INTERRUPTED
    return 0 if result.complete else 1
