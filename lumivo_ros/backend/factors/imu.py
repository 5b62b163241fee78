"""The IMU's factors between one keyframe and the next, with its time offset and rotation."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations, add_factor
from lumivo_ros.backend.states import CalibrationUnknown
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.rigid import (
    exp_so3,
    pose_of,
    put_pose,
    right_jacobian,
)
from lumivo_ros.geometry.small import (
    Vec,
    add,
    apply,
    apply_transposed,
    dot,
    product,
    put_vec,
    scale,
    sub,
    transpose,
    vec_at,
)
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion, Preintegrated, imu_residual, preintegrate
from lumivo_ros.messages import Keyframe

_STALE_GYRO_BIAS = 0.01  # rad/s; past this the samples are integrated again
_STALE_OFFSET_S = 0.002  # and past this change of the time offset, for the error of carrying
_OFFSET_DRIFT = 1e-4  # s per root of a second: it follows clocks that run 100 ppm apart
_FIRST_SIGMAS = {"time_offset": 0.025, "imu_rotation": 0.02}  # s and rad: a careless calibration
_TELLING_RATE = 0.12  # rad/s; a smaller change of rate may be vibration, and tells no time offset
# Standard deviations of carrying a state over a time offset, per second of it.
_CARRYING = np.array([0.3] * 3 + [0.1] * 3 + [1.5] * 3 + [0.0] * 6)


class Cut(NamedTuple):
    """Where the IMU's samples were cut for a keyframe."""

    offset_s: float  # after its stamp
    gyro: Vec


def cut_of(keyframe: Keyframe) -> Cut:
    x, y, z = keyframe.imu["gyro"][-3:].mean(0).tolist() if len(keyframe.imu) else (0.0, 0.0, 0.0)
    return Cut(keyframe.time_offset_ns * 1e-9, (x, y, z))


class ImuFactors(Factors):
    # The offset is added to the cameras' stamps, and the rotation is the log of R_body_imu.
    unknowns = (
        CalibrationUnknown("time_offset", 1, 0.25, _OFFSET_DRIFT),
        CalibrationUnknown("imu_rotation", 3, 0.2),
    )

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._sigmas = _FIRST_SIGMAS if context.settings.backend.calibrate else {}
        self._by_later: dict[WindowKeyframe, _Interval] = {}
        self._last_cut: Cut | None = None

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        return context.window.inertial

    def first_information(self) -> dict[str, float]:
        return {name: sigma**-2 for name, sigma in self._sigmas.items()}

    def add_keyframe(self, keyframe: Keyframe) -> None:
        window, cut = self.window, cut_of(keyframe)
        if self._last_cut is not None:
            before, after = window.keyframes[-2:]
            assert after.noise is not None
            entries = [window.entries(before), window.entries(after)]
            entries += map(window.layout.calibration_entries, self._sigmas)
            cuts = self._last_cut, cut
            self._by_later[after] = _Interval(
                before, keyframe, cuts, after.noise, np.concatenate(entries)
            )
        self._last_cut = cut

    def forget_interval(self, later: WindowKeyframe) -> None:
        self._by_later.pop(later, None)

    def add_interval(self, system: NormalEquations, later: WindowKeyframe) -> None:
        if later not in self._by_later:
            return
        window, interval = self.window, self._by_later[later]
        calibration = np.concatenate([window.calibration(u.name) for u in self.unknowns])
        interval.add_to(system, window.motion(interval.before), window.motion(later), calibration)


class _Interval:
    """`entries` are the errors of the earlier keyframe, the later one, and any calibration."""

    def __init__(
        self,
        before: WindowKeyframe,
        keyframe: Keyframe,
        cuts: tuple[Cut, Cut],
        noise: Densities,
        entries: np.ndarray,
    ) -> None:
        self.before, self._entries, self._noise, self._cuts = before, entries, noise, cuts
        self._samples = np.array(keyframe.imu)
        self._measured: Preintegrated | None = None
        self._carried_s = 0.0

    def add_to(
        self, system: NormalEquations, before: Motion, after: Motion, calibration: np.ndarray
    ) -> None:
        measured = self._integrate(before.bias, float(calibration[0]), self._noise)
        residual, J = calibrated_imu_residual(measured, before, after, self._cuts, calibration)
        add_factor(system.H, system.g, self._entries, residual, J, self._imu_information)

    def _integrate(self, bias: np.ndarray, offset_s: float, noise: Densities) -> Preintegrated:
        carried_s = max(abs(cut.offset_s - offset_s) for cut in self._cuts)
        if self._measured is not None and abs(carried_s - self._carried_s) < _STALE_OFFSET_S:
            drift = bias[:3] - self._measured.delta.bias[:3]
            if drift @ drift < _STALE_GYRO_BIAS**2:
                return self._measured
        self._measured, self._carried_s = preintegrate(self._samples, bias, noise), carried_s
        added = np.diag((_CARRYING * carried_s) ** 2 + 1e-15)
        self._imu_information = np.linalg.inv(self._measured.covariance + added)
        return self._measured


@allocating_kernel
def _at_the_cut(
    state: Motion, cut: Cut, acceleration: Vec, calibration: np.ndarray
) -> tuple[Motion, Vec]:
    """A keyframe's state is the body's at its image. This is the IMU's at the cut, and a rate."""
    (R, p), v, ahead = pose_of(state.T_odom_body), vec_at(state.velocity, 0), cut.offset_s
    ahead -= calibration[0]
    R, rate = product(R, exp_so3(vec_at(calibration, 1))), sub(cut.gyro, vec_at(state.bias, 0))
    moved = Motion(np.empty((4, 4)), np.empty(3), state.bias)
    p = add(p, scale(ahead, add(v, scale(0.5 * ahead, acceleration))))
    put_pose(moved.T_odom_body, (product(R, exp_so3(scale(ahead, rate))), p))
    put_vec(moved.velocity, 0, add(v, scale(ahead, acceleration)))
    return moved, apply(R, rate)


@allocating_kernel
def calibrated_imu_residual(
    measured: Preintegrated, i: Motion, j: Motion, cuts: tuple[Cut, Cut], calibration: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`imu_residual` with four more columns, for the time offset and the IMU's rotation."""
    acceleration = scale(1.0 / measured.seconds, sub(vec_at(j.velocity, 0), vec_at(i.velocity, 0)))
    ends = (
        _at_the_cut(i, cuts[0], acceleration, calibration),
        _at_the_cut(j, cuts[1], acceleration, calibration),
    )
    residual, J = np.zeros(15), np.zeros((15, 34))
    imu_residual(measured, ends[0][0], ends[1][0], residual, J)
    change = sub(cuts[1].gyro, cuts[0].gyro)
    telling = dot(change, change) > _TELLING_RATE**2
    unwind = transpose(right_jacobian(vec_at(calibration, 1)))
    for row in range(9):
        by_acceleration = (0.0, 0.0, 0.0)
        for k in range(2):
            (state, rate), ahead = ends[k], cuts[k].offset_s - calibration[0]
            by_position, by_rotation = vec_at(J[row], 15 * k), vec_at(J[row], 15 * k + 3)
            by_velocity = vec_at(J[row], 15 * k + 6)
            by_time = dot(by_position, vec_at(state.velocity, 0)) + dot(by_rotation, rate)
            J[row, 30] -= telling * (by_time + dot(by_velocity, acceleration))
            by_turn = apply_transposed(
                product(pose_of((i, j)[k].T_odom_body)[0], unwind), by_rotation
            )
            put_vec(J[row], 31, add(vec_at(J[row], 31), by_turn))
            by_gyro = apply_transposed(pose_of(state.T_odom_body)[0], scale(-ahead, by_rotation))
            put_vec(J[row], 15 * k + 9, add(vec_at(J[row], 15 * k + 9), by_gyro))
            put_vec(J[row], 15 * k + 6, add(by_velocity, scale(ahead, by_position)))
            carried = scale(
                ahead / measured.seconds, add(by_velocity, scale(0.5 * ahead, by_position))
            )
            by_acceleration = add(by_acceleration, carried)
        put_vec(J[row], 6, sub(vec_at(J[row], 6), by_acceleration))
        put_vec(J[row], 21, add(vec_at(J[row], 21), by_acceleration))
    return residual, J
