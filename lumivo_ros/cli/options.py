"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lumivo_ros.settings.shipped import find_config

if TYPE_CHECKING:
    from lumivo_ros.config import Settings

sensors_option = click.option(
    "--sensors",
    metavar="LIST",
    help="stereo or mono, imu, thermal, extra, baro, range, with commas."
    " Default: those of the first three that the recording has.",
)
calib_option = click.option(
    "--calib",
    metavar="PATH",
    type=Path,
    multiple=True,
    help="A calibration file, a folder of them, a recording, or 'euroc'. Repeat it for each file.",
)
hazard_option = click.option(
    "--hazard",
    "hazards",
    metavar="LIST",
    default="",
    help="A comma list of crowd, dust, night, gloss, rolling and projector.",
)
_SETTINGS_OPTIONS = (
    click.option(
        "--preset",
        type=click.Choice(["fast", "balanced", "accurate"]),
        default="balanced",
        help="For small boards, the default, or for offline work.",
    ),
    click.option(
        "--config", metavar="FILE", help="A settings file, or a shipped one such as kim2019."
    ),
    click.option(
        "--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Change one setting."
    ),
)


def stream_options(command: Callable) -> Callable:
    """Add --left, --right, --thermal and --imu, which make a `Choice`."""
    for name in ("imu", "thermal", "right", "left"):
        sensor = "IMU" if name == "imu" else f"{name} camera"
        text = f"The {sensor}'s folder or topic, where the choice is open."
        command = click.option(f"--{name}", metavar="NAME", help=text)(command)
    return command


def settings_options(command: Callable) -> Callable:
    """Add --preset, --config and --set, which are the arguments of `chosen_settings`."""
    for option in reversed(_SETTINGS_OPTIONS):
        command = option(command)
    return command


def chosen_settings(preset: str, config: str | None, overrides: tuple[str, ...]) -> "Settings":
    from lumivo_ros.config import load_settings

    return load_settings(preset, None if config is None else find_config(config), overrides)
