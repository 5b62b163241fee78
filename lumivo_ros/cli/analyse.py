"""`lumivo analyse`."""

from pathlib import Path

import click

from lumivo_ros.cli.options import calib_option, chosen_settings, settings_options, stream_options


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
    settings = chosen_settings(preset, config, overrides)

    from lumivo_ros.evaluation.analysis import analyse_recording
    from lumivo_ros.recordings import Choice, open_recording

    recording = open_recording(path, Choice(**streams))
    click.echo("\n".join(analyse_recording(recording, calib, at, gap, settings, out)))
