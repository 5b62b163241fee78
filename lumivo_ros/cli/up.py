"""`lumivo up`."""

from collections.abc import Callable, Mapping
from typing import Any

import click
from click.core import ParameterSource

from lumivo_ros.cli.options import calib_option, stream_options
from lumivo_ros.console import stop_requests


def graph_options(command: Callable) -> Callable:
    """What `up` and `play` share."""
    options = (
        click.option(
            "--sensors",
            metavar="LIST",
            default="",
            help="stereo or mono, imu, thermal, extra, baro, range, with commas.",
        ),
        calib_option,
        stream_options,
        click.option(
            "--config", metavar="FILE", multiple=True, help="A settings file, or a shipped one."
        ),
        click.option("--params-file", metavar="FILE", multiple=True, help="A ROS parameter file."),
        click.option("--set", metavar="KEY=VALUE", multiple=True, help="Change one setting."),
        click.option(
            "--namespace", metavar="NAME", default="", help="Goes before topics and frames."
        ),
        click.option(
            "--frame-prefix", metavar="TEXT", help="Goes before frames, in place of the namespace."
        ),
        click.option("--log-level", metavar="LEVEL", help="debug, info, warn, error or fatal."),
        click.option("--remap", metavar="FROM:=TO", multiple=True, help="Rename a topic."),
    )
    for option in reversed(options):
        command = option(command)
    return command


def supervise(description: str, arguments: Mapping[str, Any]) -> int:
    """Run the processes of a function in nodes/launch/graph.py until they end, or until Ctrl-C."""
    from lumivo_ros.nodes.launch import graph
    from lumivo_ros.nodes.launch.supervisor import Supervisor
    from lumivo_ros.nodes.runtime.names import ROLES

    streams = [f"{role}={arguments[role]}" for role in ROLES if arguments[role]]
    source = click.get_current_context().get_parameter_source  # a default must not beat a file
    typed = {k: v for k, v in arguments.items() if source(k) is not ParameterSource.DEFAULT}
    supervisor = Supervisor(getattr(graph, description)({**typed, "streams": streams}))
    with stop_requests() as stop:
        return supervisor.run(stop)


@click.command()
@graph_options
@click.option(
    "--preset",
    type=click.Choice(["fast", "balanced", "accurate"]),
    default="balanced",
    help="For small boards, the default, or for offline work.",
)
@click.option("--single-process", is_flag=True, help="Run all stages in one process.")
@click.option("--control", is_flag=True, help="Run the controller.")
@click.option(
    "--autopilot",
    metavar="[PORT]",
    is_flag=False,
    flag_value="true",
    default="false",
    help="Talk to the autopilot.",
)
@click.option(
    "--radio",
    metavar="[PORT]",
    is_flag=False,
    flag_value="true",
    default="false",
    help="Run the radio.",
)
@click.option("--use-sim-time", is_flag=True, help="Follow /clock.")
@click.option("--rviz", is_flag=True, help="Start rviz too.")
@click.option("--sim", is_flag=True, help="Fly the simulator, as sim.launch.py does.")
def up(sim: bool, **arguments: Any) -> int:
    """Start the drone's nodes without ros2 launch."""
    return supervise("sim" if sim else "drone", arguments)
