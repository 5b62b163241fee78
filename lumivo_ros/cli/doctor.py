"""`lumivo doctor`."""

import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lumivo_ros.cli.options import calib_option, sensors_option, stream_options
from lumivo_ros.nodes.runtime.environment import require_ros
from lumivo_ros.settings.shipped import find_config

if TYPE_CHECKING:
    from lumivo_ros.doctor import Finding

FOUND_FAULT = 1

_LABELS = [("ok", "green"), ("note", "yellow"), ("FAULT", "red"), ("FAULT", "red")]  # by level


@click.command()
@click.argument("path", metavar="[RECORDING]", type=Path, required=False)
@sensors_option
@calib_option
@stream_options
@click.option("--config", metavar="FILE", help="A settings file, or a shipped one.")
@click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Change one setting.")
@click.option("--namespace", metavar="NAME", default="", help="The namespace of the live topics.")
@click.option(
    "--seconds",
    type=click.FloatRange(2, 180),
    default=15.0,
    help="How long to listen to live topics.",
)
def doctor(
    path: Path | None,
    sensors: str | None,
    calib: tuple[Path, ...],
    config: str | None,
    overrides: tuple[str, ...],
    namespace: str,
    seconds: float,
    **streams: str | None,
) -> int:
    """Check a rig's calibration, units, clocks and images. Exits 1 if it finds a fault.

    Without a RECORDING it listens to the topics that `lumivo up` would.
    Let the rig rest for two seconds, then turn it about all three axes and move it about.
    """
    from lumivo_ros.config import load_settings
    from lumivo_ros.doctor import Finding, Severity, examine
    from lumivo_ros.geometry.rig import ImpossibleRigError
    from lumivo_ros.recordings import Choice

    settings = load_settings(config=config and find_config(config), overrides=overrides)
    try:
        if path is None:
            require_ros()

            from lumivo_ros.nodes.inputs.listening import listen

            chosen = [f"{role}={name}" for role, name in streams.items() if name]
            given = {"calib": calib, "sensors": sensors or "", "streams": chosen}
            given |= {"config": config or "", "set": overrides, "namespace": namespace}
            evidence = listen(given, seconds)
        else:
            from lumivo_ros.evaluation.runs import Recipe, read_evidence

            evidence = read_evidence(path, Recipe(settings, sensors, calib, Choice(**streams)))
    except ImpossibleRigError as error:
        return _report([Finding(Severity.FATAL, "calibration", str(error))])
    return _report(examine(evidence))


def _report(findings: "list[Finding]") -> int:
    from lumivo_ros.doctor import Severity

    width = shutil.get_terminal_size((10_000, 24)).columns
    for finding in findings:
        label, colour = _LABELS[finding.level]
        text = "".join(c if c.isprintable() else " " for c in str(finding))
        lines = textwrap.wrap(text, max(width - 7, 40))
        click.echo(click.style(f"{label:7}", colour) + f"\n{'':7}".join(lines))
    faults = sum(finding.level >= Severity.FAULT for finding in findings)
    click.echo(f"{faults or 'no'} fault{'s' * (faults != 1)} found")
    return FOUND_FAULT if faults else 0
