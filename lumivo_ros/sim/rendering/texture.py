"""A pattern blurred to many scales, and its anisotropic filtering over one tile of pixels."""

import functools
import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy import float32, int32, uint32

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.sim.pattern import Pattern
from lumivo_ros.sim.rendering.tiles import TILE_PIXELS

# Levels this close need no blending between them, which halves the look-ups.
_LEVELS_PER_OCTAVE = 3
_FINEST_SIGMA = 0.75  # the blur of level 0 in texels, with that of bilinear interpolation
_BILINEAR_VARIANCE = 1 / 6
_MAX_TAPS = 8
_MAX_STRETCH = 1 + (_MAX_TAPS**2 - 1) / 3  # the ratio of variances that so many taps can bridge
_SUBTEXELS = 256  # positions are fixed-point numbers


class Texture(NamedTuple):
    quads: np.ndarray  # uint32: a texel and its next three neighbours, so that a tap is one load
    starts: np.ndarray  # of each level in `quads`
    side: int  # of level 0


class TapBuffers(NamedTuple):
    """Work space for one tile."""

    column: np.ndarray
    row: np.ndarray
    address: np.ndarray
    quad: np.ndarray


def tap_buffers() -> TapBuffers:
    return TapBuffers(*(np.zeros(TILE_PIXELS, kind) for kind in (int32, int32, uint32, uint32)))


@functools.lru_cache(maxsize=2)
def prefiltered(pattern: Pattern) -> Texture:
    """Texel (i, j) of octave k lies on texel (i, j) * 2^k of the pattern."""
    image, variance = pattern.image.astype(float32), 0.0
    levels = []
    while len(image) >= 8:
        for step in range(_LEVELS_PER_OCTAVE):
            wanted = _FINEST_SIGMA**2 * 4 ** (step / _LEVELS_PER_OCTAVE) - _BILINEAR_VARIANCE
            levels.append(_quads(_blurred(image, wanted - variance)))
        # Just under the next octave's first level, which then has a little left to add.
        halved_variance = _FINEST_SIGMA**2 - _BILINEAR_VARIANCE - 0.01
        image = _blurred(image, 4 * halved_variance - variance)[::2, ::2]
        variance = halved_variance
    starts = np.cumsum([0] + [len(level) for level in levels[:-1]])
    return Texture(np.concatenate(levels), starts, len(pattern.image))


def _blurred(image: np.ndarray, variance: float) -> np.ndarray:
    wrapped = np.pad(image, 5, mode="wrap")
    return cv2.GaussianBlur(wrapped, (11, 11), math.sqrt(variance))[5:-5, 5:-5]


def _quads(image: np.ndarray) -> np.ndarray:
    texels = (image + 0.5).astype(uint32)
    pairs = texels | np.roll(texels, -1, axis=1) << 8
    return (pairs | np.roll(pairs, -1, axis=0) << 16).ravel()


@kernel
def filter_tile(
    texture: Texture,
    columns: np.ndarray,
    rows: np.ndarray,
    footprint: tuple[float, float, float],
    buffers: TapBuffers,
    out: np.ndarray,
) -> None:
    """Average the pattern round each position, over a footprint of covariance (cc, cr, rr)."""
    level, taps, column_step, row_step = _plan_taps(footprint, len(texture.starts))
    octave = level // _LEVELS_PER_OCTAVE
    scale = float32(_SUBTEXELS / (1 << octave))
    for i in range(TILE_PIXELS):
        out[i] = 0
    for tap in range(taps):
        along = tap - (taps - 1) / 2
        column_shift, row_shift = float32(along * column_step), float32(along * row_step)
        for i in range(TILE_PIXELS):
            buffers.column[i] = int32((columns[i] + column_shift) * scale)
            buffers.row[i] = int32((rows[i] + row_shift) * scale)
        _fetch(texture.quads, texture.starts[level], texture.side >> octave, buffers)
        _add_bilinear(buffers, float32(1 / taps), out)


@inline
def _plan_taps(footprint: tuple[float, float, float], levels: int) -> tuple[int, int, float, float]:
    """The level blurs as much as the footprint is wide; a row of taps makes up its length."""
    cc, cr, rr = footprint
    spread = math.sqrt((cc - rr) ** 2 / 4 + cr**2)
    major, minor = (cc + rr) / 2 + spread, (cc + rr) / 2 - spread
    octaves = math.log2(max(minor, major / _MAX_STRETCH, 1e-6) / _FINEST_SIGMA**2) / 2
    level = min(max(int(octaves * _LEVELS_PER_OCTAVE + 0.5), 0), levels - 1)
    blur = _FINEST_SIGMA**2 * 2.0 ** (2 * level / _LEVELS_PER_OCTAVE)
    if major < 1.2 * blur:
        return level, 1, 0.0, 0.0
    # Taps about two sigmas apart merge into one smooth streak.
    taps = min(max(int(math.sqrt(3 * major / blur - 2) + 0.75), 2), _MAX_TAPS)
    column, row = (major - rr, cr) if cc > rr else (cr, major - cc)
    step = math.sqrt(12 * (major - blur) / (taps**2 - 1) / (column**2 + row**2 + 1e-30))
    return level, taps, step * column, step * row


@inline
def _fetch(quads: np.ndarray, start: int, side: int, buffers: TapBuffers) -> None:
    last = int32(side - 1)
    for i in range(TILE_PIXELS):
        column, row = (buffers.column[i] >> 8) & last, (buffers.row[i] >> 8) & last
        buffers.address[i] = start + row * side + column
    # Scattered loads have a loop to themselves, so that the arithmetic round them vectorises.
    for i in range(TILE_PIXELS):
        buffers.quad[i] = quads[buffers.address[i]]


@inline
def _add_bilinear(buffers: TapBuffers, weight: float32, out: np.ndarray) -> None:
    for i in range(TILE_PIXELS):
        across = (_low_byte(buffers.column[i]) + float32(0.5)) * float32(1 / _SUBTEXELS)
        down = (_low_byte(buffers.row[i]) + float32(0.5)) * float32(1 / _SUBTEXELS)
        quad = buffers.quad[i]
        upper = _low_byte(quad) + across * (_low_byte(quad >> 8) - _low_byte(quad))
        lower = _low_byte(quad >> 16) + across * (_low_byte(quad >> 24) - _low_byte(quad >> 16))
        out[i] += weight * (upper + down * (lower - upper))


@inline
def _low_byte(value: int) -> float32:
    return float32(int32(value & 255))
