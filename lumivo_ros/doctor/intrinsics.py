"""Checks that the intrinsics are those of this image size."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from lumivo_ros.doctor.evidence import Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.doctor.tracks import LEAST_POINTS, TrackStep, motion_from_depth
from lumivo_ros.geometry import lenses
from lumivo_ros.geometry.rig import Camera

# How far the principal point may lie from the middle, as a share of the way to it. That of a lens
# on a whole sensor stays within half of these.
_BOTH_AXES, _ONE_AXIS = 0.1, 0.22
_CLEARLY_BETTER = 0.7  # of the error; a change that means nothing moves it by a tenth
_MOST_STEPS = 30


def of_another_size(evidence: Evidence, steps: Sequence[TrackStep]) -> Iterator[Finding]:
    """A principal point far from the middle is a hint, but a cropped image has one too."""
    for role, camera in evidence.cameras.items():
        if role == "right" or not is_off_centre(camera):
            continue
        name = f"{role} camera"
        found = (
            f"the principal point, {camera.cx:.0f}, {camera.cy:.0f}, is far from the middle of"
            f" its {camera.width}x{camera.height} images"
        )
        ratio = _error_if_centred(evidence, steps) if role == "left" else 1.0
        if ratio < _CLEARLY_BETTER:
            found = f"the intrinsics are for another image size: {found}, and they fit those badly"
            change = "calibrate at this size, or scale fx, fy, cx and cy to it"
            yield Finding(Severity.FATAL, name, found, change)
        elif ratio * _CLEARLY_BETTER > 1:
            yield Finding(Severity.OK, name, f"{found}, which confirm it")
        else:
            yield Finding(Severity.NOTE, name, found, "is the calibration for another image size?")


def _off_centre(camera: Camera) -> np.ndarray:
    return np.array([2 * camera.cx / camera.width, 2 * camera.cy / camera.height]) - 1


def is_off_centre(camera: Camera) -> bool:
    x, y = _off_centre(camera)
    return max(abs(x), abs(y)) > _ONE_AXIS or (x * y > 0 and min(abs(x), abs(y)) > _BOTH_AXES)


def _error_if_centred(evidence: Evidence, steps: Sequence[TrackStep]) -> float:
    """As a share of the stated lenses' error, for an image that was scaled, or cut at its sides."""
    left, right = evidence.rig.left, evidence.rig.right
    if left is None or right is None:
        return 1.0
    steps = steps[:: len(steps) // _MOST_STEPS + 1]
    x, y = 1 / (1 + np.maximum(_off_centre(left), -0.9))

    def centred(camera: Camera, zoom: float) -> Camera:
        fx, fy, cx, cy = camera.fx * zoom, camera.fy * zoom, camera.cx * x, camera.cy * y
        return dataclasses.replace(camera, fx=fx, fy=fy, cx=cx, cy=cy)

    stated = np.array([_error_px(evidence, step, left, right) for step in steps])
    ratios = [1.0]
    for zoom in ((x + y) / 2, y):
        pair = centred(left, zoom), centred(right, zoom)
        errors = np.array([_error_px(evidence, step, *pair) * zoom for step in steps])
        if (solved := np.isfinite(errors)).sum() >= 3:
            # Stated lenses that allow no motion at all count as a pixel off.
            ratios.append(errors[solved].sum() / np.nan_to_num(stated[solved], nan=1.0).sum())
    return float(min(ratios[1:] or ratios))


def _error_px(evidence: Evidence, step: TrackStep, left: Camera, right: Camera) -> float:
    """How far the corners end from where one rigid motion puts them, seen through these lenses."""
    view, ideal = evidence.view, evidence.view.camera

    def seen(role: str, lens: Camera, pixels: np.ndarray) -> np.ndarray:
        raw = view.source_pixels(ideal, evidence.cameras[role], pixels)
        rays = lenses.unproject(lens, raw) @ lens.T_body_cam[:3, :3].T @ view.T_body_cam[:3, :3]
        return rays[:, :2] / rays[:, 2:] * ideal.focal + (ideal.cx, ideal.cy)

    whole = np.isfinite(step.in_right[:, 0] + step.followed[:, 0])
    if whole.sum() < LEAST_POINTS:
        return np.nan
    corners, followed = (seen("left", left, p[whole]) for p in (step.corners, step.followed))
    in_right = seen("right", right, step.in_right[whole])
    anew = dataclasses.replace(step, corners=corners, followed=followed, in_right=in_right)
    if (T := motion_from_depth(anew, ideal)) is None:
        return np.nan
    rays = np.c_[corners - (ideal.cx, ideal.cy), np.full(len(corners), ideal.focal)]
    disparity = np.maximum(corners[:, 0] - in_right[:, 0], 0.01)
    points = (rays * (ideal.baseline_m / disparity)[:, None] - T[:3, 3]) @ T[:3, :3]
    expected = points[:, :2] / points[:, 2:] * ideal.focal + (ideal.cx, ideal.cy)
    return float(np.nanpercentile(np.linalg.norm(expected - followed, axis=1), 70))
