"""Draws a study as Kim's figures 8, 9 and 10, and sums it up."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from lumivo_ros.evaluation.study import AXES, ENERGY_REACH, LINEARITY_REACH, SWEEP, Study

_AXIS_COLOURS = ("#d63b3b", "#2a9d72", "#1f6fd0")
_METHOD_STYLES: dict[str, dict[str, Any]] = {
    "both": {"color": "#a9b0bb", "linewidth": 5.0},
    "features": {"color": "#e07b1a", "marker": "s", "markersize": 4},
    "direct": {"color": "#1f6fd0", "marker": "x", "markersize": 4},
}
_ENERGY_UNITS = {"features": "px²", "direct": "grey levels²"}
_HALVES = (("translation (m)", range(3)), ("rotation (rad)", range(3, 6)))
_STYLE = {"axes.grid": True, "grid.color": "#e9ecf0", "font.size": 9, "legend.frameon": False}


def write_figures(folder: Path, study: Study, title: str) -> list[Path]:
    paths = []
    with matplotlib.rc_context(_STYLE):
        for draw in (energies, convergence, linearity):
            figure = draw(study)
            figure.suptitle(title.replace("$", r"\$"))
            paths.append(folder / f"{draw.__name__}.png")
            figure.savefig(paths[-1], dpi=110)
    return paths


def summarise(study: Study) -> dict[str, Any]:
    return {
        "reference": "ground truth" if study.measured_truth else "the estimate of both",
        "matches": study.matches,
        "patches": study.patches,
        "motion_mm": 1e3 * float(np.linalg.norm(study.histories["both"][0, :3])),
        "convergence": {
            name: {
                "iterations": len(errors) - 1,
                "error_mm": 1e3 * float(np.linalg.norm(errors[-1, :3])),
                "error_mrad": 1e3 * float(np.linalg.norm(errors[-1, 3:])),
            }
            for name, errors in study.histories.items()
        },
        "linearity_index": {
            name: {a: None if np.isnan(v) else v * LINEARITY_REACH for a, v in zip(AXES, values)}
            for name, values in study.linearity.items()
        },
    }


def energies(study: Study) -> Figure:
    figure = Figure((13, 6), constrained_layout=True)
    columns = iter(figure.subplots(2, 4, sharex="col").T)
    for name, values in study.energies.items():
        for label, half in _HALVES:
            top, bottom = next(columns)
            for axis, colour in zip(half, _AXIS_COLOURS):
                offsets = SWEEP * ENERGY_REACH[axis]
                top.plot(offsets, values[axis], color=colour, label=AXES[axis])
                bottom.plot(offsets, np.gradient(values[axis], offsets), color=colour)
            top.set(title=name, ylabel=f"energy ({_ENERGY_UNITS[name]})")
            bottom.set(xlabel=f"error of {label}", ylabel="its slope")
            top.legend()
    return figure


def convergence(study: Study) -> Figure:
    figure = Figure((10, 4), constrained_layout=True)
    for axes, (label, half) in zip(figure.subplots(1, 2), _HALVES):
        for name, style in _METHOD_STYLES.items():
            errors = np.linalg.norm(study.histories[name][:, list(half)], axis=1)
            axes.semilogy(np.maximum(errors, 1e-6), label=name, **style)
        axes.set(xlabel="iteration", ylabel=f"error of {label}")
        axes.locator_params(axis="x", integer=True)
        axes.legend()
    return figure


def linearity(study: Study) -> Figure:
    figure = Figure((13, 3.6), constrained_layout=True)
    panels, offsets = iter(figure.subplots(1, 4)), LINEARITY_REACH * np.array([-1.0, 0.0, 1.0])
    for label, half in _HALVES:
        for name, values in study.linearity.items():
            axes = next(panels)
            for axis, colour in zip(half, _AXIS_COLOURS):
                if not np.isnan(values[axis]):
                    axes.plot(offsets, values[axis] * abs(offsets), color=colour, label=AXES[axis])
            axes.set(title=name, xlabel=label, ylabel="linearity index")
            axes.legend()
    return figure
