"""report.html: one page that needs no other file and no network."""

import json
from html import escape
from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.config import dump_settings
from lumivo_ros.report.axes import STATUS_COLOURS
from lumivo_ros.report.journal import STATUSES, Snapshot
from lumivo_ros.report.markup import inline_image, inline_plots, quantity, table, tiles
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.overlay import draw_frame
from lumivo_ros.report.plots import draw_plots
from lumivo_ros.report.scene import RunGeometry, upright_scene

_VIEWER_POINTS = 20_000
_VIEWER_POSES = 3_000

_OPTIONAL_PLOTS = {
    "spectra": ("Spectra", "The thermal camera's share of the information on each position."),
    "scale": ("Scale", "The unit of length against its last value. It is metric after the band."),
}
_ERROR_ROWS = {
    "ate_m": ("ATE: position after rigid alignment, RMS", "m"),
    "rpe_m": ("RPE: translation over 1 s, RMS", "m"),
    "jump_m": ("Jump: the worst step between two frames", "m"),
    "tilt_deg": ("Tilt: direction of gravity, RMS", "°"),
    "drift_m": ("Drift: the last position, from the first pose", "m"),
    "drift_percent": ("Drift as a share of the path", "%"),
    "scale": ("Scale that would fit best", ""),
}


def render_page(outcome: Outcome, lead: str = "") -> str:
    """`lead` is HTML that goes before the estimator's own sections."""
    scene = upright_scene(outcome)
    plots = inline_plots(draw_plots(outcome, scene))
    name, summary = escape(Path(outcome.recording).name), outcome.summary
    folder = Path(__file__).parent
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{name} · Lumivo</title>
<style>{(folder / "page.css").read_text()}</style>
</head>
<body>
<header>
<p class="brand">Lumivo</p>
<h1>{name}</h1>
<p>{escape(outcome.recording)} · {" + ".join(summary["sensors"])} · {summary["frames"]} frames
· {summary["duration_s"]:.1f} s · {summary["path_m"]:.1f} m</p>
</header>
{_notices(outcome)}
{lead}
{tiles(_headlines(outcome))}
<div class="pair">
<section><h2>Trajectory from above</h2>
<p><em>Live</em> is the pose that a controller had at each frame; <em>final</em> is smoothed, with
loops closed. A loop joins where a place was seen again to where it was first seen.</p>
{plots["above"]}</section>
<section><h2>Point cloud</h2>
<p>{summary["map_points"]} points, coloured by height. Drag to turn, Shift and wheel to zoom.</p>
<canvas id="cloud" role="img" aria-label="The point cloud and the trajectory"></canvas></section>
</div>
<section><h2>Height</h2>
<p>In all plots over time, yellow marks predicted poses and red marks a loss.</p>
{plots["height"]}</section>
<section><h2>Error and covariance</h2>
<p>Errors are measured after rigid alignment to the truth. The standard deviation, the root of the
covariance's trace, is that of the position since the first pose, so it grows with distance.</p>
{plots["error"]}</section>
<section><h2>Status</h2><p>{_status_counts(outcome)}</p>{plots["status"]}
{_set_aside(outcome, plots)}</section>
{_optional_sections(plots)}
<section><h2>Patch gains</h2>
<p>A gain turns a patch's brightness into the keyframe's; a wide band means that the light changed
unevenly. Exposure is the brightness relative to the first frame.</p>
{plots["gains"]}</section>
<section><h2>Frames</h2>
<p>Green dots are landmarks, blue strokes lines.
Amber patches are in use and show their gain; red ones are left out.
One frame is that whose gains differ most.</p>
<div class="frames">{"".join(_frame(outcome, shot) for shot in outcome.snapshots)}</div></section>
<section><h2>Time per stage</h2>{plots["time"]}</section>
<div class="pair">
<section><h2>Errors against the truth</h2>{_error_table(outcome)}</section>
<section><h2>CPU time per frame</h2>{_time_table(outcome)}</section>
</div>
<section><details><summary>Settings</summary>
<pre>{escape(dump_settings(outcome.settings))}</pre></details></section>
<script id="scene" type="application/json">{_viewer_data(scene)}</script>
<script>{(folder / "cloud.js").read_text()}</script>
</body>
</html>
"""


def _optional_sections(plots: dict[str, str]) -> str:
    return "".join(
        f"<section><h2>{title}</h2><p>{text}</p>{plots[name]}</section>"
        for name, (title, text) in _OPTIONAL_PLOTS.items()
        if name in plots
    )


def _notices(outcome: Outcome) -> str:
    notices = {
        "The run was interrupted. This is what had been tracked.": outcome.interrupted,
        "The scale is unknown, so errors are given after fitting it.": outcome.unscaled,
        "Tracking never started, so there is no trajectory.": not len(outcome.live),
    }
    return "".join(f'<p class="notice">{text}</p>' for text, due in notices.items() if due)


def _headlines(outcome: Outcome) -> dict[str, str]:
    summary = outcome.summary
    figures = {}
    if summary["errors"]:
        figures["ATE"] = quantity(summary["errors"]["ate_m"], "m")
        figures["RPE over 1 s"] = quantity(summary["errors"]["rpe_m"], "m")
    figures["Frames tracked"] = quantity(
        100 * summary["status"]["tracking"] / summary["frames"], "%"
    )
    figures["Resets"] = str(summary["resets"])
    figures["Loops"] = str(summary["loops"])
    figures["CPU per frame"] = quantity(summary["cpu_ms_per_frame"], "ms")
    return figures


def _status_counts(outcome: Outcome) -> str:
    counts = outcome.summary["status"]
    return "".join(
        f'<span class="chip" style="--colour: {colour}">{status.value}: {count}</span>'
        for status, colour in STATUS_COLOURS.items()
        if (count := counts[status.value])
    )


def _set_aside(outcome: Outcome, plots: dict[str, str]) -> str:
    if not outcome.set_aside:
        return "<p>No sensor was set aside.</p>"
    rows = [
        [
            escape("{sensor}: {why}".format(**entry)),
            quantity(entry["first_s"], "s"),
            str(entry["times"]),
            str(entry["frames"]),
        ]
        for entry in outcome.summary["set_aside"]
    ]
    return plots["set aside"] + table(["Set aside", "first at", "times", "frames"], rows)


def _frame(outcome: Outcome, snapshot: Snapshot) -> str:
    row = outcome.frames[snapshot.index]
    frame, gain = snapshot.frame, 1
    if frame.left is not None and frame.left.mean() < 20:
        gain = int(60 / max(frame.left.mean(), 1))
        frame = frame.with_pixels("left", cv2.convertScaleAbs(frame.left, alpha=gain))
    drawn = draw_frame(frame, snapshot.tracked)
    jpeg = cv2.imencode(".jpg", drawn, [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()
    caption = (
        f"{outcome.seconds(row['t_ns']):.1f} s · {STATUSES[row['status']].value}"
        f" · {row['landmarks']} landmarks"
    ) + f" · brightened {gain} times" * (gain > 1)
    return (
        f"<figure>{inline_image(jpeg, 'jpeg', caption)}<figcaption>{caption}</figcaption></figure>"
    )


def _error_table(outcome: Outcome) -> str:
    live, final = outcome.summary["errors"], outcome.summary["errors_final"]
    if not (live and final):
        return "<p>No ground truth covers this trajectory.</p>"
    rows = [
        [label, quantity(live[key], unit), quantity(final[key], unit)]
        for key, (label, unit) in _ERROR_ROWS.items()
        if live[key] is not None
    ]
    return table(["", "live", "final"], rows)


def _time_table(outcome: Outcome) -> str:
    rows = [
        [stage, quantity(ms["mean"], "ms"), quantity(ms["p99"], "ms")]
        for stage, ms in outcome.summary["stage_ms"].items()
    ]
    whole = ["all, with bookkeeping", quantity(outcome.summary["cpu_ms_per_frame"], "ms"), ""]
    return table(["", "mean", "99th percentile"], [*rows, whole])


def _viewer_data(scene: RunGeometry) -> str:
    def millimetres(positions: np.ndarray, most: int) -> list[list[int]]:
        thinned = positions[:: len(positions) // most + 1]
        return np.rint(1e3 * thinned[np.isfinite(thinned).all(1)]).astype(np.int64).tolist()

    data = {
        "points": millimetres(scene.points, _VIEWER_POINTS),
        "lines": np.rint(1e3 * scene.lines[:_VIEWER_POSES]).astype(np.int64).tolist(),
        "path": millimetres(scene.tracks["final"].positions, _VIEWER_POSES),
    }
    return json.dumps(data, separators=(",", ":"))
