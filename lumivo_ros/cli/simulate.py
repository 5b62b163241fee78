"""`lumivo simulate`."""

from pathlib import Path

import click

from lumivo_ros.cli.options import hazard_option
from lumivo_ros.report.progress import progress_bar


@click.command()
@click.option("--out", metavar="DIR", type=Path, required=True, help="The recording's folder.")
@click.option("--seconds", default=20.0, show_default=True, help="The length of the flight.")
@click.option(
    "--light",
    metavar="NAME",
    default="steady",
    show_default=True,
    help="steady, switched, headlamp, or outage (dark from 10 s to 25 s).",
)
@click.option(
    "--path",
    metavar="NAME",
    default="eight",
    show_default=True,
    help="hover, square, circle, eight, wander, dash or corridor.",
)
@click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    help="Chooses the room, the lamps and the noise.",
)
@click.option(
    "--sensors",
    metavar="LIST",
    default="stereo,imu",
    show_default=True,
    help="A comma list of stereo or mono, imu, thermal, extra, baro and range.",
)
@click.option(
    "--thermal-rate", metavar="HZ", default=25.0, show_default=True, help="Thermal frames a second."
)
@click.option(
    "--freeze",
    type=click.Choice(["repeat", "withhold", "never"]),
    default="repeat",
    show_default=True,
    help="What the thermal camera does while it corrects its flat field.",
)
@click.option("--half-size", is_flag=True, help="Halve the width and height of all images.")
@hazard_option
def simulate(
    out: Path,
    seconds: float,
    light: str,
    path: str,
    seed: int,
    sensors: str,
    thermal_rate: float,
    freeze: str,
    half_size: bool,
    hazards: str,
) -> None:
    """Render a flight, with IMU and ground truth, in EuRoC's layout."""
    from lumivo_ros.pipeline.compiling import announce_compiling
    from lumivo_ros.sim.recording import write_recording
    from lumivo_ros.sim.rigs import half_resolution, simulated_rig
    from lumivo_ros.sim.thermal import ThermalTiming

    rig = simulated_rig(sensors)
    if freeze == "never":
        timing = ThermalTiming(thermal_rate, freezes=())
    else:
        timing = ThermalTiming(thermal_rate, freeze)
    with announce_compiling(), progress_bar("simulating") as progress:
        write_recording(
            out,
            seconds=seconds,
            light=light,
            seed=seed,
            path=path,
            progress=progress,
            rig=half_resolution(rig) if half_size else rig,
            thermal=timing,
            hazards=hazards,
        )
    click.echo(f"recording: {out.resolve()}")
