"""Learns the tilt of a landmark's surface from how its patch shears as the camera moves.

With the wrong tilt, the textured side of a patch drags its centre along, by a bias that grows
with the distance from the host.
"""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.imaging.columns import column_dot, remove_component
from lumivo_ros.imaging.lanes import WIDTH, load, store
from lumivo_ros.imaging.template import (
    ALONG_X,
    ALONG_Y,
    COUNT,
    IMAGE,
    RADIUS,
    SPARE,
    VALUE,
    WEIGHT,
    Affine,
    Template,
    lane_offsets,
)

SLOPE_INFORMATION = 1.0 / 1.2**2  # of a surface of which nothing is known yet
_SHARED_NOISE = 12.0  # more than for a position: every view is compared with the same template
_WORTH_REALIGNING = 0.015  # of shear


@inline
def slope_matters(track: np.record, parallax: tuple[float, float], focal: float) -> bool:
    """True if what is unknown of the slope could shear the patch noticeably in this view."""
    xx, xy, yy = track.slope_information[0], track.slope_information[1], track.slope_information[2]
    variance = 0.5 * (xx + yy) / (xx * yy - xy * xy)
    return variance * (parallax[0] ** 2 + parallax[1] ** 2) > (2 * _WORTH_REALIGNING * focal) ** 2


@kernel
def refine_slope(
    template: Template,
    track: np.record,
    warp: Affine,
    parallax: tuple[float, float],
    focal: float,
) -> bool:
    """One Gauss-Newton step on the columns that an alignment left. True if the warp changed."""
    tile, columns = template.tile, template.columns
    for row in range(2 * RADIUS + 1):
        at, centre = row * WIDTH, (row + 1) * WIDTH
        along = parallax[0] * (load(tile, centre + 1) - load(tile, centre - 1))
        along += parallax[1] * (load(tile, centre + WIDTH) - load(tile, centre - WIDTH))
        along *= load(columns, WEIGHT * COUNT + at) * (-0.5 / focal)
        x, y = lane_offsets(), row - RADIUS
        store(columns, SPARE * COUNT + at, along * (warp[0] * x + warp[1] * y))
        store(columns, (SPARE + 1) * COUNT + at, along * (warp[2] * x + warp[3] * y))
    weight = column_dot(columns, WEIGHT, WEIGHT, COUNT)
    gain = 1.0
    for known in (WEIGHT, VALUE, ALONG_X, ALONG_Y):
        norm = column_dot(columns, known, known, COUNT) + 1e-6
        if known == ALONG_X:
            remove_component(columns, ALONG_Y, ALONG_X, norm, COUNT)
        remove_component(columns, SPARE, known, norm, COUNT)
        remove_component(columns, SPARE + 1, known, norm, COUNT)
        share = remove_component(columns, IMAGE, known, norm, COUNT)
        gain = share if known == VALUE else gain
    variance = column_dot(columns, IMAGE, IMAGE, COUNT) / (weight * gain**2)
    trust, known = 1.0 / (_SHARED_NOISE * variance + 1e-9), track.slope_information
    known[0] += trust * column_dot(columns, SPARE, SPARE, COUNT)
    known[1] += trust * column_dot(columns, SPARE, SPARE + 1, COUNT)
    known[2] += trust * column_dot(columns, SPARE + 1, SPARE + 1, COUNT)
    bx = trust * column_dot(columns, IMAGE, SPARE, COUNT) / gain
    by = trust * column_dot(columns, IMAGE, SPARE + 1, COUNT) / gain
    determinant = known[0] * known[2] - known[1] ** 2
    dx = (known[2] * bx - known[1] * by) / determinant
    dy = (known[0] * by - known[1] * bx) / determinant
    if not abs(dx) + abs(dy) < 10.0:
        return False
    track.slope[0], track.slope[1] = track.slope[0] + dx, track.slope[1] + dy
    return np.hypot(dx, dy) * np.hypot(parallax[0], parallax[1]) > _WORTH_REALIGNING * focal
