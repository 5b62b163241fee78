"""The brightness round each landmark, followed from frame to frame (Liu 2.2)."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.imaging.lanes import (
    WIDTH,
    Lanes,
    floor,
    gather_pairs,
    load,
    maximum,
    minimum,
    ramp,
    store,
    total,
)
from lumivo_ros.imaging.pyramid import Pyramid, level_of, sample

_SPACING_PX = 4.0  # of the 4x4 spots round a landmark
_DARKEST, _BRIGHTEST = 6.0, 245.0  # beyond these a spot may hold clipped pixels
_NOISE_GREYS = 0.7
_SLIP_PX = 1.5  # how far a spot may lie from where it was
UNUSABLE = 1e6  # as a variance

BRIGHTNESS = np.dtype(
    [
        ("pixel", "f8", 2),
        ("radius2", "f8"),  # of its raw pixel
        ("falloff", "f8"),  # the log vignette there
        ("greys", "f4", WIDTH),
        ("variances", "f4", WIDTH),  # of the greys' logarithms
        ("frame", "i8"),
        ("exposure", "f8"),  # the frame's, as a logarithm
        ("shutter", "f8"),  # the logarithm of the exposure time, NaN if unknown
    ]
)

TRAIL = np.dtype(
    [
        ("id", "i8"),
        ("first", BRIGHTNESS),
        ("last", BRIGHTNESS),
        ("residual", "f8"),  # the change of its log radiance from first to last
        ("taught_at", "f8", 2),  # the pixel where the learner last used it
    ]
)


@kernel
def sample_spots(image: Pyramid, observations: np.ndarray) -> None:
    """Fill in greys and variances. As in Liu (14), steep spots count for little."""
    level, row = level_of(image, 1), floor(ramp() * 0.25)
    dx, dy = _SPACING_PX * (ramp() - 4.0 * row - 1.5), _SPACING_PX * (row - 1.5)
    for observation in observations:
        x, y = 0.5 * (observation.pixel[0] + dx), 0.5 * (observation.pixel[1] + dy)
        grey, along_x, along_y = sample(image.pixels, level, x, y)
        noise = _NOISE_GREYS**2 + (0.5 * _SLIP_PX) ** 2 * (along_x * along_x + along_y * along_y)
        clipped = 1.0 - (grey > _DARKEST) * (grey < _BRIGHTEST)
        grey = minimum(maximum(grey, _DARKEST), _BRIGHTEST)
        store(observation.greys, 0, grey)
        store(observation.variances, 0, noise / (grey * grey) + UNUSABLE * clipped)


@inline
def look_up(table: np.ndarray, greys: Lanes) -> Lanes:
    """Interpolate a float32 table that has a row beyond the largest grey."""
    whole = floor(greys)
    below, above = gather_pairs(table, 0, whole)
    return below + (greys - whole) * (above - below)


@kernel
def implied_exposures(trails: np.ndarray, log_response: np.ndarray, out: np.ndarray) -> None:
    """Liu (6): per trail, the last frame's log exposure if radiance is constant, and its sigma."""
    for k, trail in enumerate(trails):
        first, last = trail.first, trail.last
        weights = 1.0 / (load(first.variances, 0) + load(last.variances, 0))
        before = look_up(log_response, load(first.greys, 0))
        rise = total(weights * (look_up(log_response, load(last.greys, 0)) - before))
        out[0, k] = first.exposure + rise / total(weights) - (last.falloff - first.falloff)
        out[1, k] = total(weights) ** -0.5
