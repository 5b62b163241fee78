"""The entry point: turns every expected error into one line and an exit code."""

import importlib
import sys
from collections.abc import Sequence

import click

from lumivo_ros.cli.threads import limit_library_threads
from lumivo_ros.console import INTERRUPTED, show_warnings, tell
from lumivo_ros.errors import LumivoError

EXPECTED_ERROR = 2

COMMANDS = (
    "run",
    "simulate",
    "ablate",
    "fly",
    "doctor",
    "up",
    "play",
    "weights",
    "compile",
    "analyse",
    "benchmark",
)


class _LazyGroup(click.Group):
    """The command NAME lives in cli/NAME.py, which is imported only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"lumivo_ros.cli.{cmd_name}"), cmd_name)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="lumivo_ros")
def lumivo() -> None:
    """Stereo visual-inertial odometry that holds through changes of light."""


def main(arguments: Sequence[str] | None = None) -> int:
    limit_library_threads()
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with show_warnings():
            return lumivo.main(arguments, "lumivo", standalone_mode=False) or 0
    except click.Abort:
        tell("interrupted")
        return INTERRUPTED
    except click.ClickException as error:
        tell(f"error: {error.format_message()}")
    except LumivoError as error:
        tell(f"error: {error}")
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    return EXPECTED_ERROR
