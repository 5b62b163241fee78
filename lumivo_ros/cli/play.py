"""`lumivo play`."""

from typing import Any

import click

from lumivo_ros.cli.up import graph_options, supervise


@click.command()
@click.argument("bag", metavar="RECORDING")
@click.option("--rate", metavar="R", type=float, default=1.0, help="1, the default, is real time.")
@click.option("--loop", is_flag=True, help="Start again at the end.")
@click.option("--clock", is_flag=True, help="Publish /clock.")
@click.option(
    "--wait/--no-wait", default=True, help="By default it waits for a subscriber, and for sync."
)
@click.option("--lockstep", is_flag=True, help="Track it here, the same way on any machine.")
@click.option(
    "--out", metavar="DIR", help="Play in lockstep, and write the files of `lumivo run` there."
)
@click.option(
    "--preset",
    type=click.Choice(["fast", "balanced", "accurate"]),
    help="The preset of a replay in lockstep.",
)
@graph_options
def play(**arguments: Any) -> int:
    """Publish a recording on the sensors' topics."""
    return supervise("play", arguments)
