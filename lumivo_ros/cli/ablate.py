"""`lumivo ablate`."""

from pathlib import Path

import click

from lumivo_ros.cli.options import calib_option, sensors_option


@click.command()
@click.argument("paths", metavar="RECORDING...", type=Path, nargs=-1, required=True)
@sensors_option
@calib_option
def ablate(paths: tuple[Path, ...], sensors: str | None, calib: tuple[Path, ...]) -> None:
    """Print Kim's ablation as a Markdown table.

    Features only, direct only, both, and both with one gain for the whole image: each in the full
    estimator, and in the paper's own method, which uses no IMU.
    """
    from lumivo_ros.evaluation.ablation import ablation_table

    for line in ablation_table(paths, sensors, calib):
        click.echo(line)
