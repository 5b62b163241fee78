"""`lumivo fly`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from lumivo_ros.cli.options import chosen_settings, hazard_option, settings_options
from lumivo_ros.console import INTERRUPTED, stop_requests
from lumivo_ros.report.folder import prepare_folder
from lumivo_ros.report.progress import progress_bar

_EXIT_CODES = {"crashed": 1, "never_engaged": 1, "out_of_time": 1, "interrupted": INTERRUPTED}


@click.command(context_settings={"show_default": True})
@click.option("--out", metavar="DIR", type=Path, required=True, help="The folder for the results.")
@click.option("--light", metavar="NAME", default="steady", help="steady, switched or outage.")
@click.option("--path", metavar="NAME", default="eight", help="hover, square, circle or eight.")
@click.option("--seconds", default=30.0, help="Along the path, between take-off and landing.")
@click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    help="Chooses the room, the lamps, the wind and the noise.",
)
@click.option(
    "--sensors",
    metavar="LIST",
    default="stereo,imu",
    help="stereo or mono, imu, thermal, extra, baro, range.",
)
@click.option(
    "--mass-error",
    metavar="FRACTION",
    default=0.0,
    help="The vehicle is this much heavier than the controller is told.",
)
@click.option("--gust", "gust_m_s", metavar="M_PER_S", default=1.0, help="The peak of each gust.")
@click.option("--autopilot", is_flag=True, help="Let a modelled autopilot hold the attitude.")
@click.option(
    "--firmware",
    metavar="PATH",
    type=Path,
    help="Fly under your software-in-the-loop build of ArduCopter or PX4: its program or checkout.",
)
@hazard_option
@click.option(
    "--fault",
    "faults",
    metavar="NAME@S",
    multiple=True,
    help="frozen_cameras, dead_cameras, dazzled_cameras (for 10 s), frozen_imu, clock_step,"
    " dead_estimator, dead_controller or lost_radio, S seconds after take-off. May be repeated.",
)
@settings_options
def fly(
    out: Path,
    sensors: str,
    firmware: Path | None,
    hazards: str,
    faults: tuple[str, ...],
    preset: str,
    config: str | None,
    overrides: tuple[str, ...],
    **conditions: Any,
) -> int:
    """Fly a simulated drone on the estimate from its own cameras."""
    from lumivo_ros.pipeline.compiling import announce_compiling, load_kernels
    from lumivo_ros.pipeline.runner import compile_kernels
    from lumivo_ros.sim.closed_loop import onboard
    from lumivo_ros.sim.closed_loop.plan import TAKE_OFF_AND_LANDING_S, Plan
    from lumivo_ros.sim.faults import check_faults, parse_fault
    from lumivo_ros.sim.hazards.site import hazard_names
    from lumivo_ros.sim.rigs import simulated_rig

    settings = chosen_settings(preset, config, overrides)
    plan = Plan(**conditions, hazards=hazard_names(hazards), faults=tuple(map(parse_fault, faults)))
    rig = simulated_rig(sensors)
    plan.check(settings.control)
    check_faults(plan.faults, rig)
    flight = onboard.fly if firmware is None else _under_firmware(firmware, out)
    prepare_folder(out)

    load_kernels(partial(compile_kernels, settings, rig))
    with announce_compiling(), stop_requests() as stop, progress_bar("seconds flown") as progress:

        def go_on(seconds: float) -> bool:
            progress(int(seconds), int(max(plan.seconds + TAKE_OFF_AND_LANDING_S, seconds)))
            return not stop.is_set()

        flown = flight(plan, rig, settings, go_on)

    from lumivo_ros.sim.closed_loop.results import write_flight

    page = write_flight(out, flown).resolve()
    if firmware is not None and flown.ending.value == "never_engaged":
        for seconds, who, what in flown.timeline:
            click.echo(f"{seconds:6.2f} s  {who}: {what}")
    click.echo(f"{_headline(flown.summary)}\nreport: {page}")
    return _EXIT_CODES.get(flown.ending.value, 0)


def _under_firmware(path: Path, out: Path) -> Callable[..., Any]:
    from lumivo_ros.sim.closed_loop.firmware.builds import find_build
    from lumivo_ros.sim.closed_loop.firmware.flight import fly_firmware

    return partial(fly_firmware, find_build(path), console=out / "firmware.log")


def _headline(summary: dict[str, Any]) -> str:
    cause = "" if summary["fault"] == "none" else f" ({summary['fault']})"
    line = f"{summary['ending']}{cause}: {summary['flown_m']:.1f} m flown".replace("_", " ")
    for name in ("estimate", "tracking"):
        if (error := summary[f"{name}_rmse_m"]) is not None:
            line += f", {name} RMSE {error:.4f} m"
    return line
