"""Checks of the pair's calibration against what both cameras see."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.doctor.tracks import LEAST_POINTS, TrackStep
from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry import lenses
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Camera, Rig

_LONGEST_BASELINE_M = 3.0
_TRACKED_PIXELS = 500_000  # errors are given in pixels of an image of at most this size
_POOR_ROWS_PX, _FAIR_ROWS_PX = 1.5, 0.5
_LAG_S = 0.008
_SCATTERED = 0.6  # of the rows' error is left when all that a calibration could cause is taken out
_NEAR = 0.1  # of the width, in disparity: half a metre with a usual pair


def baseline(evidence: Evidence) -> Iterator[Finding]:
    length = evidence.view.camera.baseline_m
    if length > _LONGEST_BASELINE_M:
        unit = "millimetres" if length > 35 else "centimetres"
        found = f"the baseline is {length:.1f} m, so its unit seems to be {unit}"
        yield Finding(Severity.FATAL, "stereo", found, "give the translations in metres")


def geometry(evidence: Evidence, steps: Sequence[TrackStep]) -> Iterator[Finding]:
    """Matches must lie on one row, and further left in the right image."""
    left, right, view = evidence.rig.left, evidence.rig.right, evidence.view
    if left is None or right is None or not evidence.images["right"] or not steps:
        return
    if sum(step.repeats for step in steps) > len(steps) / 2:
        found = "not checked: the scene is a repeating pattern, such as tiles"
        yield Finding(Severity.NOTE, "stereo", found, "show it a less regular one")
        return
    steps = [step for step in steps if not step.repeats]
    pairs = np.vstack([np.hstack([step.corners, step.in_right]) for step in steps])
    matched = pairs[np.isfinite(pairs[:, 2])]
    if len(matched) < max(2 * LEAST_POINTS, 0.1 * len(pairs)):
        found = f"only {len(matched)} of {len(pairs)} corners are found in the right image"
        change = "check that it is the left one's partner, and the pair's calibration"
        # On the ground, a pair that looks down is too near to it to see the same.
        if sum(_has_moved(step) for step in steps) > 10:
            yield Finding(Severity.FAULT, "stereo", found, change)
        else:
            yield Finding(Severity.NOTE, "stereo", f"not checked: {found}", "move it further away")
        return
    a = view.source_pixels(view.camera, left, matched[:, :2])
    b = view.source_pixels(view.camera, right, matched[:, 2:])
    disparity, rows = _offsets(left, right, a, b)
    error = float(np.median(np.abs(rows)))
    if _agreement(disparity, rows) < 0.3 and (mistake := _mistake(left, right, a, b)):
        yield mistake
    elif abs(lag_s := _lag_s(steps)) > _LAG_S:
        when = f"{abs(lag_s) * 1e3:.0f} ms {'later' if lag_s > 0 else 'earlier'}"
        found = f"out of step: the right images show the scene about {when} than the left ones"
        yield Finding(Severity.FAULT, "stereo", found, "trigger both cameras together")
    elif error > _FAIR_ROWS_PX and _scatter(matched[:, :2], rows) > _SCATTERED * error:
        found = f"not checked: the matches are unsure, and scatter by {error:.1f} px"
        yield Finding(Severity.NOTE, "stereo", found, "show it a scene with more detail")
    elif error > _FAIR_ROWS_PX or (disparity < -1).mean() > 0.2:
        found = (
            f"poor rectification: matches lie {error:.1f} px off their row, and"
            f" {(disparity < -1).mean():.0%} beyond infinity"
        )
        level = Severity.NOTE if _FAIR_ROWS_PX < error < _POOR_ROWS_PX else Severity.FAULT
        change = "calibrate the pair again; are the images rectified already?"
        yield Finding(level, "stereo", found, change)
    else:
        yield Finding(Severity.OK, "stereo", f"matches lie {error:.2f} px off their row")


def may_be_near(evidence: Evidence, steps: Sequence[TrackStep]) -> bool:
    """Whether the pair fails to show that most of the scene is far from it."""
    if evidence.rig.right is None or not steps:
        return False
    a, b = (np.vstack([getattr(s, name) for s in steps]) for name in ("corners", "in_right"))
    across, down = np.abs(a - b).T
    return bool(((across < _NEAR * evidence.view.camera.width) & (down < 1)).mean() < 0.15)


def _scatter(pixels: np.ndarray, rows: np.ndarray) -> float:
    """About a smooth function of the place in the image. Wrong matches follow none."""
    x, y = ((pixels - pixels.mean(axis=0)) / (pixels.std(axis=0) + 1)).T
    terms = np.column_stack([x**i * y**j for i in range(4) for j in range(4 - i)])
    left = np.abs(rows - np.median(rows))
    for _ in range(3):
        kept = left <= 2 * np.median(left)
        left = np.abs(rows - terms @ np.linalg.lstsq(terms[kept], rows[kept], rcond=None)[0])
    return float(np.median(left))


def _has_moved(step: TrackStep) -> bool:
    return bool((np.abs(step.followed - step.corners).max(axis=1) > 1).mean() > 0.5)


def _mistake(left: Camera, right: Camera, a: np.ndarray, b: np.ndarray) -> Finding | None:
    """The slip under which the raw matches `a` and `b` would make sense."""
    T = np.linalg.inv(left.T_body_cam) @ right.T_body_cam
    negated = T.copy()
    negated[:3, 3] *= -1
    inverse, mirrored = (
        dataclasses.replace(right, T_body_cam=left.T_body_cam @ pose)
        for pose in (np.linalg.inv(T), negated)
    )
    exchange = "exchange them with --left and --right"
    slips = [
        (right, b, a, "the cameras are swapped", exchange),
        (mirrored, a, b, "the baseline has the wrong sign", "negate the pair's translation"),
        (inverse, a, b, "the baseline has the wrong sign", "invert the pair's transform"),
    ]
    fitting = []
    for camera, first, second, found, change in slips:
        try:
            disparity, rows = _offsets(left, camera, first, second)
        except CalibrationError:
            continue
        if _agreement(disparity, rows) > 0.6 and np.median(disparity) > 2:
            fitting.append((found, change))
    if not fitting:
        return None
    found, change = (", or ".join(dict.fromkeys(texts)) for texts in zip(*fitting))
    return Finding(Severity.FATAL, "stereo", found, change)


def _offsets(left: Camera, right: Camera, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """The disparity and the difference in row of raw matches, once rectified."""
    view, points = RectifiedRig(Rig(left, right), _TRACKED_PIXELS), []
    for camera, pixels in ((left, a), (right, b)):
        rays = (
            lenses.unproject(camera, pixels) @ camera.T_body_cam[:3, :3].T @ view.T_body_cam[:3, :3]
        )
        points.append(view.camera.focal * rays[:, :2] / rays[:, 2:])
    return tuple(np.nan_to_num(points[0] - points[1], nan=1e3).T)


def _agreement(disparity: np.ndarray, rows: np.ndarray) -> float:
    return float(((disparity > -1) & (np.abs(rows) < 1.5)).mean())


def _lag_s(steps: Sequence[TrackStep]) -> float:
    """A late right image is off its row by the lag times the image's vertical speed."""
    rows = []
    for step in steps:
        both = np.column_stack([step.speed[:, 1], step.in_right[:, 1] - step.corners[:, 1]])
        if len(both := both[np.isfinite(both).all(axis=1)]) >= LEAST_POINTS:
            rows.append(np.median(both, axis=0))
    if len(rows) < 15:
        return 0.0
    covariance = np.cov(np.transpose(rows))
    explains_it = covariance[0, 1] ** 2 > 0.5 * covariance[0, 0] * covariance[1, 1]
    return float(covariance[0, 1] / covariance[0, 0]) if explains_it else 0.0
