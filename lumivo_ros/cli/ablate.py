"""`lumivo ablate`."""

from pathlib import Path

import click

from lumivo_ros.cli.options import calib_option, sensors_option


@click.command()
@click.argument("paths", metavar="[RECORDING]...", type=Path, nargs=-1)
@sensors_option
@calib_option
@click.option("--papers", is_flag=True, help="Each paper's part on rendered flights instead.")
@click.option(
    "--seeds", type=click.IntRange(1), default=3, help="Flights for each row of --papers."
)
@click.option("--only", default="", help="The rows of --papers whose paper or part has this word.")
def ablate(
    paths: tuple[Path, ...],
    sensors: str | None,
    calib: tuple[Path, ...],
    papers: bool,
    seeds: int,
    only: str,
) -> None:
    """Print an ablation as a Markdown table.

    On recordings it is Kim's: features only, direct only, both, and both with one gain for the
    whole image. Each runs in the full estimator, and in the paper's own method, which uses no IMU.
    """
    if papers == bool(paths):
        raise click.UsageError("give either RECORDING... or --papers")
    from lumivo_ros.evaluation.ablation import ablation_table
    from lumivo_ros.evaluation.papers import papers_table

    lines = papers_table(range(seeds), only) if papers else ablation_table(paths, sensors, calib)
    for line in lines:
        click.echo(line)
