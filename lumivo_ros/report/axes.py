"""What all plots share: colours, a time axis marked by status, and the way into SVG."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lumivo_ros.messages import Status
from lumivo_ros.report.journal import has_status
from lumivo_ros.report.outcome import Outcome

BLUE, ORANGE, GREEN, PURPLE, GREY = "#1f6fd0", "#e07b1a", "#2a9d72", "#8a5cc2", "#a9b0bb"
RED, INK = "#d63b3b", "#1b2330"

STATUS_COLOURS = {
    Status.STARTING: GREY,
    Status.TRACKING: GREEN,
    Status.SCALE_UNKNOWN: PURPLE,
    Status.PREDICTED: "#eab308",
    Status.LOST: RED,
}
STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#e9ecf0",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "lumivo",
    "xtick.color": "#5b6472",
    "ytick.color": "#5b6472",
}


def timeline(outcome: Outcome, label: str) -> Axes:
    """Fixed margins, so that the time axes of all plots line up on the page."""
    axes = Figure((11.4, 2.3)).add_axes((0.06, 0.19, 0.925, 0.68))
    axes.set(xlim=(0, outcome.summary["duration_s"] or 1), xlabel="time (s)", ylabel=label)
    for status in (Status.PREDICTED, Status.LOST):
        shade(axes, outcome, status, (0, 1), color=STATUS_COLOURS[status], alpha=0.16)
    return axes


def shade(
    axes: Axes, outcome: Outcome, when: Status | np.ndarray, band: tuple[float, float], **style: Any
) -> None:
    """Colour the frames of a status or a mask; `band` is bottom and height, as fractions."""
    mask = has_status(outcome.frames, when) if isinstance(when, Status) else when
    changes = np.flatnonzero(np.diff(mask, prepend=0, append=0))
    if len(changes):
        edges = outcome.seconds(outcome.frames["t_ns"].take(changes, mode="clip"))
        spans = list(zip(edges[::2], edges[1::2] - edges[::2]))
        style.setdefault("linewidth", 0)
        axes.broken_barh(spans, band, transform=axes.get_xaxis_transform(), **style)


def to_svg(axes: Axes) -> str:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=6, borderaxespad=0)
    text = io.StringIO()
    axes.figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
