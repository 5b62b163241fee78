"""The report's plots, each an SVG document."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from lumivo_ros.messages import Status
from lumivo_ros.pipeline.stages import STAGES
from lumivo_ros.report.axes import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    STATUS_COLOURS,
    STYLE,
    shade,
    timeline,
    to_svg,
)
from lumivo_ros.report.journal import has_status
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.scene import RunGeometry

_TRACK_STYLES: dict[str, dict[str, Any]] = {
    "truth": {"color": GREY, "linewidth": 4.0},
    "final": {"color": ORANGE},
    "live": {"color": BLUE},
}
_MOST_BINS = 1500  # keeps the page of a long run small


def draw_plots(outcome: Outcome, scene: RunGeometry) -> dict[str, str]:
    with matplotlib.rc_context(STYLE):
        plots = {
            "above": _from_above(scene),
            "height": _height(outcome, scene),
            "error": _error(outcome),
            "status": _status(outcome),
            "gains": _gains(outcome),
            "time": _stage_times(outcome),
        }
        if outcome.set_aside:
            plots["set aside"] = _set_aside(outcome)
        if outcome.rig.thermal:
            plots["spectra"] = _spectra(outcome)
        if np.ptp(outcome.frames["scale"]):
            plots["scale"] = _scale(outcome)
        return {name: to_svg(axes) for name, axes in plots.items()}


def _from_above(scene: RunGeometry) -> Axes:
    axes = Figure((5.4, 4.6)).add_axes((0.13, 0.11, 0.85, 0.81))
    for name, track in scene.tracks.items():
        axes.plot(*track.positions[:, :2].T, label=name, **_TRACK_STYLES[name])
    if len(scene.loops):
        strokes = np.pad(scene.loops, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        axes.plot(*strokes.reshape(-1, 3)[:, :2].T, color=GREEN, linewidth=0.6, label="loops")
    axes.plot(*scene.tracks["live"].positions[:1, :2].T, "o", color=INK, label="start")
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel="m", ylabel="m")
    return axes


def _height(outcome: Outcome, scene: RunGeometry) -> Axes:
    axes = timeline(outcome, "height (m)")
    for name, track in scene.tracks.items():
        axes.plot(track.seconds, track.positions[:, 2], label=name, **_TRACK_STYLES[name])
    return axes


def _error(outcome: Outcome) -> Axes:
    axes = timeline(outcome, "position (m)")
    posed = outcome.frames[~has_status(outcome.frames, Status.STARTING)]
    sigma = (outcome.seconds(posed["t_ns"]), posed["sigma_m"])
    axes.plot(*sigma, "--", color=PURPLE, label="standard deviation")
    for name, comparison in (
        ("final", outcome.final_comparison),
        ("live", outcome.live_comparison),
    ):
        if comparison:
            seconds, errors = outcome.seconds(comparison.truth.t_ns), comparison.position_errors_m()
            axes.plot(seconds, errors, label=f"{name} error", **_TRACK_STYLES[name])
    axes.set_ylim(bottom=0)
    return axes


def _status(outcome: Outcome) -> Axes:
    axes = timeline(outcome, "landmarks")
    seconds, landmarks = outcome.seconds(outcome.frames["t_ns"]), outcome.frames["landmarks"]
    axes.plot(seconds, landmarks, color=BLUE, label="landmarks found")
    thermal = outcome.frames["thermal_landmarks"]
    if thermal.any():
        axes.plot(seconds[thermal > 0], thermal[thermal > 0], color=ORANGE, label="thermal")
    for status, colour in STATUS_COLOURS.items():
        shade(axes, outcome, status, (0.93, 0.07), color=colour, label=status.value)
    axes.set_ylim(0, 1.15 * max(landmarks.max(), thermal.max(), 1))
    return axes


def _set_aside(outcome: Outcome) -> Axes:
    """A row for each sensor and cause: its name, and beneath that its bars."""
    axes, rows = timeline(outcome, "set aside"), sorted(outcome.set_aside)
    axes.figure.set_figheight(max(2.3, 0.6 * len(rows)))  # type: ignore[union-attr]
    axes.set_yticks([])
    sensors = dict.fromkeys(entry.sensor for entry in rows)
    colours = dict(zip(sensors, itertools.cycle((BLUE, ORANGE, PURPLE, GREEN, INK))))
    height, named = 1 / len(rows), set()
    for row, entry in enumerate(rows):
        middle, (sensor, why) = 1 - (row + 0.5) * height, entry
        # A dollar sign would start a formula.
        text = f"{sensor}: {why}".replace("$", r"\$")
        axes.text(0.004, middle + 0.05 * height, text, transform=axes.transAxes, va="bottom")
        band, label = (middle - 0.3 * height, 0.3 * height), None if sensor in named else sensor
        # The outline keeps a single frame of a long run visible.
        shade(
            axes,
            outcome,
            outcome.set_aside[entry],
            band,
            color=colours[sensor],
            linewidth=0.8,
            label=label,
        )
        named.add(sensor)
    return axes


def _spectra(outcome: Outcome) -> Axes:
    axes, frames = timeline(outcome, "share"), outcome.frames
    seen = frames[frames["thermal_landmarks"] > 0]
    axes.plot(outcome.seconds(seen["t_ns"]), seen["thermal_share"], color=ORANGE, label="thermal")
    shade(axes, outcome, frames["frozen"] > 0, (0, 1), color=BLUE, alpha=0.3, label="freeze")
    axes.set_ylim(0, 1.05)
    return axes


def _scale(outcome: Outcome) -> Axes:
    axes, scale = timeline(outcome, "factor"), outcome.frames["scale"]
    axes.plot(outcome.seconds(outcome.frames["t_ns"]), scale / scale[-1], color=BLUE, label="scale")
    for status in (Status.STARTING, Status.SCALE_UNKNOWN):
        shade(axes, outcome, status, (0, 1), color=STATUS_COLOURS[status], alpha=0.2)
    return axes


def _gains(outcome: Outcome) -> Axes:
    axes = timeline(outcome, "factor")
    seconds, gains = outcome.seconds(outcome.frames["t_ns"]), outcome.frames["gains"]
    bins = _bins(len(seconds))
    low, high = np.fmin.reduceat(gains[:, 0], bins), np.fmax.reduceat(gains[:, 2], bins)
    axes.fill_between(seconds[bins], low, high, color=BLUE, alpha=0.25, lw=0, label="all gains")
    axes.plot(seconds, gains[:, 1], color=BLUE, label="median gain")
    axes.plot(seconds, outcome.frames["exposure"], color=ORANGE, label="exposure")
    axes.axhline(1, color=GREY, linewidth=0.8, zorder=1)
    axes.set_yscale("log")
    bottom, top = axes.get_ylim()
    axes.set_ylim(min(max(bottom, 0.005), 0.45), max(top, 2.2))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 300 * bottom else (1,)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    return axes


def _stage_times(outcome: Outcome) -> Axes:
    axes = timeline(outcome, "CPU time (ms)")
    frames = outcome.frames
    bins = _bins(len(frames))
    means = np.add.reduceat(frames["cpu_ms"], bins).T / np.diff(bins, append=len(frames))
    seconds = outcome.seconds(frames["t_ns"][bins])
    colours = (GREY, GREEN, BLUE, ORANGE, PURPLE)
    axes.stackplot(seconds, means, labels=STAGES, colors=colours, linewidth=0, step="post")
    return axes


def _bins(count: int) -> np.ndarray:
    return np.arange(0, count, -(-count // _MOST_BINS))
