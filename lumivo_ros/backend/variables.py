"""The keyframes in the window and their states: all that a factor may know of the window."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lumivo_ros.backend.states import StateLayout
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion

_AT_REST = np.zeros(9)


@dataclass(eq=False)
class WindowKeyframe:
    id: int
    t_ns: int
    slot: int
    stretch: float  # from the unit of length that the tracker made it in, to the window's then
    noise: Densities | None  # of the IMU's samples that lead to it
    motion_slot: int | None = None  # until velocity and biases are marginalised


class Variables:
    def __init__(self, layout: StateLayout, inertial: bool) -> None:
        self.layout, self.states, self.inertial = layout, layout.new_states(), inertial
        self.keyframes: list[WindowKeyframe] = []  # oldest first
        self.root = np.eye(layout.size)  # the Hessian's Cholesky factor at the last step
        self.metric = True
        self.scale = 1.0  # how much the window has been stretched while it was not metric

    def motion(self, keyframe: WindowKeyframe) -> Motion:
        slot = keyframe.motion_slot
        rest = _AT_REST if slot is None else self.states.motions[slot]
        return Motion(self.states.poses[keyframe.slot], rest[:3], rest[3:])

    def entries(self, keyframe: WindowKeyframe) -> np.ndarray:
        pose = self.layout.pose_entries(keyframe.slot)
        if keyframe.motion_slot is None:
            return pose
        return np.concatenate((pose, self.layout.motion_entries(keyframe.motion_slot)))

    def variance_along(self, row: np.ndarray) -> float:
        """Of the product of this row and the errors, at the last step."""
        half = lapack.dtrtrs(self.root, row, lower=True)[0]
        return float(half @ half)

    def calibration(self, name: str) -> np.ndarray:
        return self.layout.calibration(self.states, name)

    def ids_by_slot(self) -> np.ndarray:
        ids = np.zeros(self.layout.slots, np.int64)
        ids[[keyframe.slot for keyframe in self.keyframes]] = [k.id for k in self.keyframes]
        return ids
