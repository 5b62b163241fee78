"""The tracker's motion from one keyframe to the next, where landmarks do not hold it."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations, add_factor
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rigid import (
    compose,
    invert,
    log_so3,
    pose_of,
    right_jacobian_inverse,
)
from lumivo_ros.geometry.small import (
    hat,
    product,
    put_mat,
    put_vec,
    scaled,
    sub,
    transpose,
)
from lumivo_ros.messages import Keyframe

_TIE = np.diag([1.0] * 3 + [10.0] * 3)  # holds a keyframe that shares no landmark, without an IMU


class _RelativePose(NamedTuple):
    before: WindowKeyframe
    T_before_after: np.ndarray
    information: np.ndarray


class RelativePoseFactors(Factors):
    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._by_later: dict[WindowKeyframe, _RelativePose] = {}

    def add_keyframe(self, keyframe: Keyframe) -> None:
        information = keyframe.motion_information + _TIE * (not self.window.inertial)
        if len(self.window.keyframes) > 1 and information.any():
            before, after = self.window.keyframes[-2:]
            T = np.array(keyframe.T_previous_body)
            T[:3, 3] *= after.stretch
            self._by_later[after] = _RelativePose(before, T, information)

    def conclude(self, grown: float) -> tuple[int, int]:
        for measured in self._by_later.values():
            measured.T_before_after[:3, 3] *= grown
        return 0, 0

    def forget_interval(self, later: WindowKeyframe) -> None:
        self._by_later.pop(later, None)

    def add_interval(self, system: NormalEquations, later: WindowKeyframe) -> None:
        if later not in self._by_later:
            return
        (before, T, information), poses = self._by_later[later], self.window.states.poses
        residual, J = np.zeros(6), np.zeros((6, 12))
        relative_pose_residual(T, poses[before.slot], poses[later.slot], residual, J)
        entries = np.concatenate([self.window.layout.pose_entries(k.slot) for k in (before, later)])
        add_factor(system.H, system.g, entries, residual, J, information)


@kernel
def relative_pose_residual(
    T_i_j: np.ndarray,
    T_odom_i: np.ndarray,
    T_odom_j: np.ndarray,
    residual: np.ndarray,
    J: np.ndarray,
) -> None:
    """How far j is from where the motion puts it, and the 6x12 Jacobian. J starts as zeros."""
    i, j = pose_of(T_odom_i), pose_of(T_odom_j)
    expected = compose(i, pose_of(T_i_j))
    R, t = compose(invert(expected), j)
    turn, back = log_so3(R), transpose(expected[0])
    put_vec(residual, 0, t)
    put_vec(residual, 3, turn)
    by_rotation = product(right_jacobian_inverse(turn), transpose(j[0]))
    put_mat(J, 0, 0, scaled(-1.0, back))
    put_mat(J, 0, 3, product(back, hat(sub(j[1], i[1]))))
    put_mat(J, 0, 6, back)
    put_mat(J, 3, 3, scaled(-1.0, by_rotation))
    put_mat(J, 3, 9, by_rotation)
