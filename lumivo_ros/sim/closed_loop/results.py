"""A flight's files: those of any run, with the true and wanted paths and more plots."""

from html import escape
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lumivo_ros.report.axes import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    STYLE,
    timeline,
    to_svg,
)
from lumivo_ros.report.files import write_results
from lumivo_ros.report.markup import inline_plots, quantity, table, tiles
from lumivo_ros.sim.closed_loop.log import in_mode
from lumivo_ros.sim.closed_loop.onboard import Flown
from lumivo_ros.vehicle.commands import Fault, Mode

_THINNING = 4  # of the 200 Hz commands, to keep the page small
_MODE_COLOURS = {
    Mode.TAKING_OFF: BLUE,
    Mode.FLYING: GREEN,
    Mode.HOLDING: ORANGE,
    Mode.LANDING: PURPLE,
    Mode.DESCENDING: RED,
}


def write_flight(folder: Path, flown: Flown) -> Path:
    """Write everything, and return the page's path."""
    tracks = {"truth.tum": flown.paths.truth, "reference.tum": flown.paths.reference}
    flown.outcome.summary["flight"] = flown.summary
    return write_results(folder, flown.outcome, _sections(flown), tracks)


def _sections(flown: Flown) -> str:
    summary = flown.summary
    with matplotlib.rc_context(STYLE):
        drawn = {
            "paths from above": _paths(flown, 1, "y (m)"),
            "paths from the side": _paths(flown, 2, "z (m)"),
            "errors": _errors(flown),
            "light": _light(flown),
            "attitude": _attitude(flown),
            "thrust": _thrust(flown),
            "motors": _motors(flown),
        }
        plots = inline_plots({name: to_svg(axes) for name, axes in drawn.items()})
    cause = "" if flown.fault is Fault.NONE else f" <small>{flown.fault.value}</small>"
    headlines = {
        "Ending": (flown.ending.value + cause).replace("_", " "),
        "Tracking, RMS": quantity(summary["tracking_rmse_m"], "m"),
        "Estimate, RMS": quantity(summary["estimate_rmse_m"], "m"),
        "Blackouts": str(len(flown.blackouts)),
        "Gusts": quantity(flown.plan.gust_m_s, "m/s"),
    }
    return f"""
{tiles(headlines)}{_time_line(flown)}
<div class="pair">
<section><h2>Flight from above</h2>{plots["paths from above"]}</section>
<section><h2>Flight from the side</h2>{plots["paths from the side"]}</section>
</div>
<section><h2>Errors and light</h2>
<p>The vehicle is simulated and its images are rendered. The truth is moved to the estimate by
position and yaw at the first pose; nothing is fitted. Yellow marks predicted poses.</p>
{plots["errors"]}{plots["light"]}</section>
<section><h2>Commands</h2>{plots["attitude"]}{plots["thrust"]}{plots["motors"]}</section>
"""


def _time_line(flown: Flown) -> str:
    if not flown.timeline:
        return ""
    rows = [[f"{seconds:.2f}", escape(who), escape(what)] for seconds, who, what in flown.timeline]
    title = f"Time line of modes, under {escape(str(flown.firmware))}"
    return f"<section><h2>{title}</h2>{table(['Seconds', 'Who', 'What'], rows)}</section>"


def _paths(flown: Flown, axis: int, label: str) -> Axes:
    axes = Figure((5.4, 4.0)).add_axes((0.13, 0.12, 0.85, 0.79))
    paths, columns = flown.paths, [0, axis]
    for name, track, style in (
        ("true", paths.truth, {"color": GREY, "linewidth": 4.0}),
        ("estimated", flown.outcome.live, {"color": BLUE}),
        ("wanted", paths.reference, {"color": INK, "linestyle": "--", "linewidth": 0.9}),
    ):
        axes.plot(*(track.positions @ paths.R_level_odom.T)[:, columns].T, label=name, **style)
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel="x (m)", ylabel=label)
    return axes


def _errors(flown: Flown) -> Axes:
    outcome, paths, axes = flown.outcome, flown.paths, timeline(flown.outcome, "error (m)")
    seconds, live = outcome.seconds(paths.reference.t_ns), outcome.live
    axes.plot(seconds, paths.tracking_errors_m, color=ORANGE, label="true against wanted")
    errors = paths.estimate_errors_m(live)
    axes.plot(outcome.seconds(live.t_ns), errors, color=BLUE, label="estimated against true")
    axes.set_ylim(bottom=0)
    return axes


def _over_time(flown: Flown, label: str) -> tuple[Axes, np.ndarray, np.ndarray]:
    ticks = flown.ticks[::_THINNING]
    return timeline(flown.outcome, label), flown.outcome.seconds(ticks["t_ns"]), ticks


def _light(flown: Flown) -> Axes:
    axes, seconds, ticks = _over_time(flown, "lamps on (%)")
    axes.step(seconds, 100 * ticks["light"], color=INK, label="light")
    for mode, colour in _MODE_COLOURS.items():
        if (spell := in_mode(ticks, mode)).any():
            name = mode.value.replace("_", " ")
            axes.fill_between(seconds, 110, 120, spell, color=colour, linewidth=0, label=name)
    axes.set_ylim(-3, 120)
    return axes


def _attitude(flown: Flown) -> Axes:
    axes, seconds, ticks = _over_time(flown, "commanded (°)")
    up = ticks["T_level_wanted"][:, 2, :3]
    axes.plot(seconds, np.degrees(np.arctan2(up[:, 1], up[:, 2])), color=BLUE, label="roll")
    axes.plot(seconds, np.degrees(-np.arcsin(up[:, 0])), color=ORANGE, label="pitch")
    return axes


def _thrust(flown: Flown) -> Axes:
    axes, seconds, ticks = _over_time(flown, "thrust (N)")
    axes.plot(seconds, ticks["thrust_n"], color=GREEN, label="commanded thrust")
    return axes


def _motors(flown: Flown) -> Axes:
    axes, seconds, ticks = _over_time(flown, "motors (rad/s)")
    slowest, fastest = ticks["motors_rad_s"].T
    axes.fill_between(seconds, slowest, fastest, color=PURPLE, label="slowest to fastest")
    return axes
