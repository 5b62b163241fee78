"""Checks of each camera's images on their own."""

import itertools
from collections.abc import Iterator

import cv2
import numpy as np

from lumivo_ros.doctor.evidence import Evidence, Series
from lumivo_ros.doctor.findings import Finding, Severity

_TOO_DARK, _DIM = 16, 50  # grey values of the brightest hundredth
_BLURRED, _SOFT = 0.3, 0.36  # of `sharpness`
_FIXED_SHARE = 0.001  # of the pixels
_QUIETEST_RAD_S = 2e-4  # a good gyro's samples scatter by ten times this


def sizes(evidence: Evidence) -> Iterator[Finding]:
    for role, camera in evidence.cameras.items():
        name, seen = f"{role} camera", evidence.sizes[role]
        if seen and (size := seen.most_common(1)[0][0]) != (camera.width, camera.height):
            found = (
                f"its images are {size[0]}x{size[1]}, but the calibration is for another image"
                f" size, {camera.width}x{camera.height}"
            )
            change = "calibrate at this size, or scale fx, fy, cx, cy and the resolution to it"
            yield Finding(Severity.FATAL, name, found, change)
        elif max(abs(camera.cx / camera.width - 0.5), abs(camera.cy / camera.height - 0.5)) > 0.2:
            found = f"the principal point, {camera.cx:.0f}, {camera.cy:.0f}, is far from the middle"
            yield Finding(Severity.NOTE, name, found, "is the calibration for another image size?")


def readability(evidence: Evidence) -> Iterator[Finding]:
    for role, causes in evidence.unreadable.items():
        if causes:
            level = (
                Severity.FAULT
                if len(causes) > 0.2 * evidence.sizes[role].total()
                else Severity.NOTE
            )
            yield Finding(level, f"{role} camera", f"{len(causes)} unreadable, first {causes[0]}")


def exposure_and_focus(evidence: Evidence) -> Iterator[Finding]:
    for role in ("left", "right"):
        if not (images := spread(evidence.images.get(role, []), 24)):
            continue
        name = f"{role} camera"
        darkest, brightest = np.median([np.percentile(i[::2, ::2], (30, 99)) for i in images], 0)
        if brightest < _DIM:
            is_lost = bool(brightest < _TOO_DARK)
            found = (
                f"images are {'too ' * is_lost}dark: 99 % of the pixels are {brightest:.0f} or less"
            )
            change = "raise the exposure or the gain, or add light"
            yield Finding(Severity.FAULT if is_lost else Severity.NOTE, name, found, change)
        elif darkest > 250:
            yield Finding(Severity.FAULT, name, "images are mostly white", "shorten the exposure")
        elif (score := float(np.median([sharpness(image) for image in images]))) < _SOFT:
            found = f"images are blurred: sharpness {score:.2f}, where good ones pass {_SOFT}"
            change = "focus and clean the lens, or shorten the exposure"
            yield Finding(
                Severity.FAULT if score < _BLURRED else Severity.NOTE, name, found, change
            )
        else:
            yield Finding(Severity.OK, name, f"bright and sharp ({score:.2f})")


def freezes(evidence: Evidence) -> Iterator[Finding]:
    """Noise makes even the images of a still scene differ, but a simulator may have none."""
    for role, series in evidence.images.items():
        longest_s, repeats, since_ns = 0.0, 0, series[0][0] if series else 0
        for (before_ns, before), (t_ns, image) in itertools.pairwise(series):
            repeated = np.array_equal(before, image) and image.min() < image.max()
            if repeated and not _is_noiseless_rest(evidence.imu, before_ns, t_ns):
                longest_s, repeats = max(longest_s, (t_ns - since_ns) / 1e9), repeats + 1
            else:
                since_ns = t_ns
        if not repeats:
            continue
        found = f"frozen: {repeats} images repeat the one before, for up to {longest_s:.2f} s"
        if role == "thermal" and longest_s < 3 and repeats < 0.8 * len(series):
            yield Finding(
                Severity.NOTE, "thermal camera", f"{found}, as in a flat-field correction"
            )
        else:
            level = (
                Severity.FAULT if longest_s > 0.4 or repeats > 0.2 * len(series) else Severity.NOTE
            )
            yield Finding(level, f"{role} camera", found, "check the driver and the cable")


def _is_noiseless_rest(imu: np.ndarray, start_ns: int, end_ns: int) -> bool:
    """Whether the gyro read far less in that time than any real one does at rest."""
    rates = imu["gyro"][slice(*imu["t_ns"].searchsorted((start_ns, end_ns)))]
    return bool(len(rates) and np.ptp(rates, axis=0).max() < _QUIETEST_RAD_S)


def fixed_pattern(evidence: Evidence) -> Iterator[Finding]:
    """Edges that keep their place and direction while the rest of the view changes."""
    images = _distinct_views(spread(evidence.images.get("left", []), 60))
    if len(images) < 10:
        return
    slopes = np.array([np.gradient(cv2.GaussianBlur(np.float32(i), (0, 0), 0.7)) for i in images])
    middle = np.median(slopes, axis=0)
    strength = np.hypot(*middle)
    along = (slopes * middle).sum(axis=1) / np.maximum(strength, 1e-6)
    fixed = (along > 2).mean(axis=0) > 0.85
    if evidence.mask is not None:
        fixed &= cv2.erode(np.uint8(evidence.mask), np.ones((7, 7), np.uint8)) > 0
    # What lies far ahead of a vehicle that goes straight keeps its place too.
    (height, width), outer = fixed.shape, fixed.copy()
    outer[height // 4 : -height // 4, width // 4 : -width // 4] = False
    if outer.mean() > _FIXED_SHARE:
        rows, columns = np.nonzero(fixed)
        x, y = (np.percentile(v, (2, 98)) / n for v, n in zip((columns, rows), (width, height)))
        found = (
            "a pattern moves with the camera, such as a projector's dots or a propeller guard, from"
            f" {x[0]:.0%} to {x[1]:.0%} of the width and {y[0]:.0%} to {y[1]:.0%} of the height"
        )
        change = "turn the projector off, or black the part out in the image sync.mask"
        yield Finding(Severity.FAULT, "left camera", found, change)


def sharpness(image: np.ndarray) -> float:
    """How much of the strongest edges' slope a blur of 1.5 pixels takes away."""
    grey = np.float32(image)
    fine, coarse = (
        np.percentile(np.hypot(*np.gradient(picture)), 99)
        for picture in (grey, cv2.GaussianBlur(grey, (0, 0), 1.5))
    )
    return float(1 - coarse / max(fine, 1e-6)) if fine else 0.0


def spread(series: Series, count: int) -> list[np.ndarray]:
    return [image for _, image in series[:: max(-(-len(series) // count), 1)]]


def _distinct_views(images: list[np.ndarray]) -> list[np.ndarray]:
    """Those whose coarse structure is unlike that of every one before."""
    views, seen = [], list[np.ndarray]()
    for image in images:
        small = cv2.resize(np.float32(image), None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
        detail = (small - cv2.GaussianBlur(small, (0, 0), 2)).ravel()
        detail /= max(float(np.linalg.norm(detail)), 1e-6)
        if detail.any() and all(detail @ other < 0.85 for other in seen):
            views.append(image)
            seen.append(detail)
    return views
