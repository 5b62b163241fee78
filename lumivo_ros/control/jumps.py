"""Tells a jump of odom from a motion of the vehicle."""

import math

import numpy as np

from lumivo_ros.vehicle.airframe import VehicleMotion, about_z, heading, wrapped

_JUMP_M = _JUMP_RAD = 0.5  # between two states; more is a reset, even if nobody says so


def jump_between(
    old: VehicleMotion, new: VehicleMotion, gap_s: float, reset: bool, stale_s: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """R_new_old and the shift. Over a gap of more than `stale_s`, the vehicle may have moved."""
    turn = wrapped(heading(new.R_odom_vehicle) - heading(old.R_odom_vehicle))
    expected = old.position + min(max(gap_s, 0.0), stale_s) * old.velocity
    near = abs(turn) < _JUMP_RAD and math.dist(new.position, expected) < _JUMP_M
    if not reset and (near or gap_s > stale_s):
        return None
    R_new_old = about_z(turn)
    return R_new_old, new.position - R_new_old @ expected
