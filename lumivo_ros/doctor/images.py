"""Checks of each camera's images on their own."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from lumivo_ros.doctor.evidence import Evidence, Series
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.settings.driver import DriverSettings, advised
from lumivo_ros.sync.projector import LEAST_DOT_SHARE, dot_share

LEAST_VIEWS = 10  # with fewer, edges of the scene fall on one place by chance

_TOO_DARK, _DIM = 16, 50  # grey values of the brightest hundredth
_BLURRED, _SOFT = 0.3, 0.36  # of `sharpness`
_FIXED_SHARE = 0.001  # of the pixels
_FEW_SPECKS, _SPECK_PX = 200, 15  # a projector has thousands, and two that touch are no longer
_BEYOND_CHANCE = 40.0  # a squared t value, which rich texture reaches at one pixel in 10,000
_FIXED_SLOPE = 2.0  # grey levels a pixel; above the noise
_SWAY_RAD = 0.002  # about a pixel; the noise of a gyro at rest adds up to less
_LARGEST_BIAS = 0.1  # rad/s, of a gyro that was never calibrated
_LEAPT_SHARE = 0.6  # of the pixels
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


def readability(evidence: Evidence) -> Iterator[Finding]:
    for role, causes in evidence.unreadable.items():
        if causes:
            level = (
                Severity.FAULT
                if len(causes) > 0.2 * evidence.sizes[role].total()
                else Severity.NOTE
            )
            yield Finding(level, f"{role} camera", f"{len(causes)} unreadable, first {causes[0]}")


def exposure_and_focus(evidence: Evidence, may_be_near: bool = False) -> Iterator[Finding]:
    """What is very near has no fine detail, however sharp the lens."""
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
            is_sure = score < _BLURRED and not may_be_near
            found += ", or the scene is too near" * may_be_near
            yield Finding(Severity.FAULT if is_sure else Severity.NOTE, name, found, change)
        else:
            yield Finding(Severity.OK, name, f"bright and sharp ({score:.2f})")


def freezes(evidence: Evidence) -> Iterator[Finding]:
    """Noise makes even the images of a still scene differ, but a simulator may have none."""
    for role, series in evidence.images.items():
        runs = [run for run in _repeating_runs(series) if not _is_noiseless_rest(evidence, run)]
        frozen = [run for run in runs if role == "thermal" or _moved(evidence, series, run)]
        if not runs:
            continue
        repeats = sum(len(run) - 1 for run in frozen or runs)
        longest_s = max(run[-1][0] - run[0][0] for run in frozen or runs) / 1e9
        name = f"{role} camera"
        found = f"{repeats} images repeat the one before, for up to {longest_s:.2f} s"
        if not frozen:
            found = f"not checked for freezes: {found}, as from a simulator at rest"
            yield Finding(Severity.NOTE, name, found, "move the rig")
        elif role == "thermal" and longest_s < 3 and repeats < 0.8 * len(series):
            yield Finding(Severity.NOTE, name, f"frozen: {found}, as in a flat-field correction")
        else:
            is_grave = longest_s > 0.4 or repeats > 0.2 * len(series)
            level = Severity.FAULT if is_grave else Severity.NOTE
            yield Finding(level, name, f"frozen: {found}", "check the driver and the cable")


def _repeating_runs(series: Series) -> Iterator[Series]:
    for _, same in itertools.groupby(series, lambda entry: entry[1].tobytes()):
        if len(run := list(same)) > 1 and run[0][1].min() < run[0][1].max():
            yield run


def _rates_during(evidence: Evidence, run: Series) -> np.ndarray:
    imu = evidence.imu
    return imu["gyro"][slice(*imu["t_ns"].searchsorted((run[0][0], run[-1][0])))]


def _is_noiseless_rest(evidence: Evidence, run: Series) -> bool:
    """Whether the gyro read far less in that time than any real one does at rest."""
    rates = _rates_during(evidence, run)
    return bool(len(rates) and np.ptp(rates, axis=0).max() < _QUIETEST_RAD_S)


def _moved(evidence: Evidence, series: Series, run: Series) -> bool:
    """Whether the gyro turned during a run of equal images, or the view leapt at its end."""
    rates, seconds = _rates_during(evidence, run), (run[-1][0] - run[0][0]) / 1e9
    if len(rates):
        angles = np.cumsum(rates - rates.mean(axis=0), axis=0) * seconds / len(rates)
        if np.abs(angles).max() > _SWAY_RAD or np.abs(rates.mean(axis=0)).max() > _LARGEST_BIAS:
            return True
    after = next((image for t_ns, image in series if t_ns > run[-1][0]), None)
    if after is None:
        return False
    # What starts from rest changes at first in a few places, and a camera's noise changes all.
    return bool((cv2.absdiff(after, run[-1][1]) > 0).mean() > _LEAPT_SHARE)


def fixed_pattern(evidence: Evidence) -> Iterator[Finding]:
    views = DistinctViews()
    for image in spread(evidence.images.get("left", []), 60):
        views.add(image)
    if evidence.projector_alternates:
        found = "a projector lights every second frame; only the others are used"
        yield Finding(Severity.NOTE, "left camera", found)
    if len(views.images) < LEAST_VIEWS:
        return
    fixed = _fixed_edges(views.images, evidence.mask)
    # What lies far ahead of a vehicle that goes straight keeps its place too.
    (height, width), outer = fixed.shape, fixed.copy()
    outer[height // 4 : -height // 4, width // 4 : -width // 4] = False
    if outer.mean() > _FIXED_SHARE and _are_few_specks(fixed):
        found = "a few specks keep their place, as hot pixels do; the estimator allows for them"
        yield Finding(Severity.NOTE, "left camera", found)
    elif outer.mean() > _FIXED_SHARE:
        rows, columns = np.nonzero(fixed)
        x, y = (np.percentile(v, (2, 98)) / n for v, n in zip((columns, rows), (width, height)))
        found = (
            "a pattern moves with the camera, such as a projector's dots or a propeller guard, from"
            f" {x[0]:.0%} to {x[1]:.0%} of the width and {y[0]:.0%} to {y[1]:.0%} of the height"
        )
        change = advised("turn the projector off", evidence.driver.projector)
        change += ", or black the part out in the image sync.mask"
        yield Finding(Severity.FAULT, "left camera", found, change)


def projector_dots(views: Sequence[np.ndarray], driver: DriverSettings) -> list[Finding]:
    """Only they survive in the mean of a few views. Edges would, at a horizon or about an axis."""
    mean = functools.reduce(np.add, views[1:], views[0].astype(np.uint16)) // len(views)
    if dot_share(mean) < LEAST_DOT_SHARE:
        return []
    found = "a projector is on: its dots move with the camera"
    return [Finding(Severity.FAULT, "left camera", found, advised("turn it off", driver.projector))]


def _are_few_specks(fixed: np.ndarray) -> bool:
    _, _, boxes, _ = cv2.connectedComponentsWithStats(cv2.dilate(np.uint8(fixed), None))
    lengths = boxes[1:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(1)
    return bool(len(lengths) < _FEW_SPECKS and lengths.max() <= _SPECK_PX)


def _fixed_edges(views: Sequence[np.ndarray], free: np.ndarray | None) -> np.ndarray:
    """Where edges keep their place and direction while the rest of the view changes."""
    slopes = [_slopes(image) for image in views]
    total_x, total_y = (functools.reduce(cv2.add, [pair[k] for pair in slopes]) for k in (0, 1))
    strong = np.flatnonzero(cv2.magnitude(total_x, total_y) > _FIXED_SLOPE * len(views))
    direction = np.array([total.ravel()[strong] for total in (total_x, total_y)])
    direction /= np.hypot(*direction)
    along = [x.ravel()[strong] * direction[0] + y.ravel()[strong] * direction[1] for x, y in slopes]
    fixed = np.zeros(views[0].shape, bool)
    is_steady = np.mean(along, axis=0) ** 2 * len(views) > _BEYOND_CHANCE * np.var(along, axis=0)
    fixed.ravel()[strong] = is_steady & (np.greater(along, _FIXED_SLOPE).mean(axis=0) > 0.85)
    if free is not None:
        fixed &= cv2.erode(np.uint8(free), np.ones((7, 7), np.uint8)) > 0
    return fixed


def _slopes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In grey levels a pixel, along x and y."""
    x, y = (cv2.Sobel(image, cv2.CV_32F, k, 1 - k, scale=1 / 8) for k in (1, 0))
    return x, y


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


class DistinctViews:
    """Keeps the images whose coarse structure is unlike that of every one before."""

    def __init__(self) -> None:
        self.images: list[np.ndarray] = []
        self._details: list[np.ndarray] = []

    def add(self, image: np.ndarray) -> None:
        scene = cv2.erode(image, np.ones((5, 5), np.uint8))  # bright dots would make all look alike
        small = np.float32(cv2.resize(scene, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA))
        detail = (small - cv2.GaussianBlur(small, (0, 0), 2)).ravel()
        detail /= max(float(np.linalg.norm(detail)), 1e-6)
        if detail.any() and all(detail @ other < 0.85 for other in self._details):
            self.images.append(image)
            self._details.append(detail)
