"""The window's unknowns, and where each sits in its one vector of errors.

Keyframes live in slots, so the vector never changes its size: six entries for the pose in each
slot, then nine for the velocity and biases of each of the newest keyframes, then the calibration's
entries by name. Errors are those of `inertial.preintegration`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rigid import exp_so3, log_so3, pose_of, put_pose
from lumivo_ros.geometry.small import (
    Vec,
    add,
    cross,
    product,
    put_vec,
    scale,
    sub,
    transpose,
    vec_at,
)

POSE, MOTION = 6, 9  # entries of a slot
FREE = -1


class CalibrationUnknown(NamedTuple):
    """Entries that belong to no keyframe. A kind of factor declares those that it estimates."""

    name: str
    size: int
    limit: float  # no working rig has a larger entry
    drift: float = 0.0  # the density of its random walk


class States(NamedTuple):
    poses: np.ndarray  # (slots, 4, 4): T_odom_body
    motions: np.ndarray  # (motion slots, 9): velocity, gyro bias, accelerometer bias
    owners: np.ndarray  # per motion slot, the slot of its pose or FREE
    calibration: np.ndarray

    def copy(self) -> "States":
        return States(*(part.copy() for part in self))


class StateLayout:
    def __init__(
        self, slots: int, motion_slots: int, unknowns: Sequence[CalibrationUnknown]
    ) -> None:
        self.slots, self.motion_slots = slots, motion_slots
        self._calibration_at = POSE * slots + MOTION * motion_slots
        ends = np.cumsum([unknown.size for unknown in unknowns]).tolist()
        self._spans = {u.name: slice(end - u.size, end) for u, end in zip(unknowns, ends)}
        self.limits = np.repeat([u.limit for u in unknowns], [u.size for u in unknowns])
        self.drifts = {unknown.name: unknown.drift for unknown in unknowns if unknown.drift}
        self.size = self._calibration_at + len(self.limits)

    def new_states(self) -> States:
        poses, motions = (
            np.tile(np.eye(4), (self.slots, 1, 1)),
            np.zeros((self.motion_slots, MOTION)),
        )
        return States(poses, motions, np.full(self.motion_slots, FREE), np.zeros(len(self.limits)))

    def pose_entries(self, slot: int) -> np.ndarray:
        return np.arange(POSE * slot, POSE * (slot + 1))

    def motion_entries(self, slot: int) -> np.ndarray:
        return POSE * self.slots + np.arange(MOTION * slot, MOTION * (slot + 1))

    def calibration_entries(self, name: str) -> np.ndarray:
        return self._calibration_at + np.arange(self._spans[name].start, self._spans[name].stop)

    def calibration(self, states: States, name: str) -> np.ndarray:
        """A view of that unknown's values."""
        return states.calibration[self._spans[name]]


@inline
def _calibration_at(states: States) -> int:
    return POSE * len(states.poses) + MOTION * len(states.motions)


@kernel
def apply_step(states: States, step: np.ndarray) -> None:
    for slot in range(len(states.poses)):
        R, p = pose_of(states.poses[slot])
        turn = exp_so3(vec_at(step, POSE * slot + 3))
        put_pose(states.poses[slot], (product(turn, R), add(p, vec_at(step, POSE * slot))))
    for slot in range(len(states.motions)):
        for k in range(MOTION):
            states.motions[slot, k] += step[POSE * len(states.poses) + MOTION * slot + k]
    for k in range(len(states.calibration)):
        states.calibration[k] += step[_calibration_at(states) + k]


@inline
def _unwound(change: Vec, turn: Vec) -> Vec:
    """To second order, the logarithm of a change that comes with a turn."""
    return add(change, scale(0.5, cross(change, turn)))


@kernel
def difference(now: States, then: States, error: np.ndarray, levers: np.ndarray) -> None:
    """The error that leads from `then` to `now`, and the plain changes of position and velocity."""
    for slot in range(len(now.poses)):
        (R, p), (R0, p0) = pose_of(now.poses[slot]), pose_of(then.poses[slot])
        turn = log_so3(product(R, transpose(R0)))
        put_vec(error, POSE * slot, _unwound(sub(p, p0), turn))
        put_vec(error, POSE * slot + 3, turn)
        put_vec(levers, POSE * slot, sub(p, p0))
    for k in range(len(now.calibration)):
        error[_calibration_at(now) + k] = now.calibration[k] - then.calibration[k]
    for slot, owner in enumerate(now.owners):
        at = POSE * len(now.poses) + MOTION * slot
        for k in range(MOTION):
            error[at + k] = now.motions[slot, k] - then.motions[slot, k]
        put_vec(levers, at, vec_at(error, at))
        if owner != FREE:
            put_vec(error, at, _unwound(vec_at(error, at), vec_at(error, POSE * owner + 3)))


@kernel
def shift_pivots(
    H: np.ndarray, g: np.ndarray, slots: int, owners: np.ndarray, levers: np.ndarray
) -> None:
    """Substitute position + lever x rotation for each position in a system, and so for velocities.

    This turns a system whose rotations pivot on one point into one where they pivot on another.
    """
    for block in range(slots + len(owners)):
        slot = block - slots
        at = POSE * block if slot < 0 else POSE * slots + MOTION * slot
        turn = POSE * (block if slot < 0 else owners[slot]) + 3
        if turn < 0:
            continue
        lever = vec_at(levers, at)
        put_vec(g, turn, add(vec_at(g, turn), cross(vec_at(g, at), lever)))
        for k in range(len(g)):
            put_vec(H[k], turn, add(vec_at(H[k], turn), cross(vec_at(H[k], at), lever)))
        for k in range(len(g)):
            x, y, z = cross((H[at, k], H[at + 1, k], H[at + 2, k]), lever)
            H[turn, k] += x
            H[turn + 1, k] += y
            H[turn + 2, k] += z
