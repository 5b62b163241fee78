"""IMU preintegration on the manifold (Forster et al. 2017), by the midpoint rule.

A state's error has 15 entries: position, rotation about the fixed axes, velocity, gyro bias and
accelerometer bias. Residuals are in the same order.
"""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import allocating_kernel, inline, kernel
from lumivo_ros.geometry.rigid import (
    exp_so3,
    log_so3,
    pose_of,
    put_pose,
    right_jacobian,
    right_jacobian_inverse,
)
from lumivo_ros.geometry.small import (
    IDENTITY,
    ZERO,
    Mat,
    Vec,
    add,
    apply,
    apply_transposed,
    hat,
    mat_at,
    product,
    put_mat,
    put_vec,
    scale,
    scaled,
    sub,
    transpose,
    vec_at,
)
from lumivo_ros.inertial.noise import GUESSED, Densities
from lumivo_ros.inertial.samples import MAX_GAP_NS

GRAVITY = (0.0, 0.0, -9.81)
POSITION, ROTATION, VELOCITY, GYRO_BIAS, ACCEL_BIAS = 0, 3, 6, 9, 12
_GAP_GYRO, _GAP_ACCEL = GUESSED.gyro, GUESSED.accel


class Motion(NamedTuple):
    """A body's state."""

    T_odom_body: np.ndarray
    velocity: np.ndarray
    bias: np.ndarray  # gyro, then accelerometer


class Preintegrated(NamedTuple):
    """The motion over an interval, in the body frame at its start and without gravity."""

    seconds: float
    delta: Motion  # its bias is the one that was taken off the samples
    by_bias: np.ndarray  # 9x6
    covariance: np.ndarray  # 15x15; rotation about the axes at the start


@allocating_kernel
def preintegrate(samples: np.ndarray, bias: np.ndarray, noise: Densities) -> Preintegrated:
    R, v, p = IDENTITY, ZERO, ZERO
    F, by_bias, covariance = np.eye(15), np.zeros((15, 6)), np.zeros((15, 15))
    for k in range(6):
        by_bias[GYRO_BIAS + k, k] = 1.0
    for k in range(1, len(samples)):
        a, b = samples[k - 1], samples[k]
        dt = (b.t_ns - a.t_ns) * 1e-9
        turn = scale(
            dt, sub(scale(0.5, add(vec_at(a.gyro, 0), vec_at(b.gyro, 0))), vec_at(bias, 0))
        )
        force = sub(scale(0.5, add(vec_at(a.accel, 0), vec_at(b.accel, 0))), vec_at(bias, 3))
        half = exp_so3(scale(0.5, turn))
        middle = product(R, half)
        acceleration = apply(middle, force)
        p = add(p, scale(dt, add(v, scale(0.5 * dt, acceleration))))
        v = add(v, scale(dt, acceleration))
        R = product(middle, half)

        _fill_transition(F, middle, acceleration, dt)
        by_bias = F @ by_bias
        covariance = F @ covariance @ F.T
        _add_noise(covariance, noise, dt)
    delta = Motion(np.empty((4, 4)), np.empty(3), bias.copy())
    put_pose(delta.T_odom_body, (R, p))
    put_vec(delta.velocity, 0, v)
    return Preintegrated(
        (samples[-1].t_ns - samples[0].t_ns) * 1e-9, delta, by_bias[:9], covariance
    )


@inline
def _fill_transition(F: np.ndarray, R: Mat, acceleration: Vec, dt: float) -> None:
    tilt = scaled(-dt, hat(acceleration))
    turn = scaled(-dt, R)
    put_mat(F, ROTATION, GYRO_BIAS, turn)
    for row, share in ((VELOCITY, 1.0), (POSITION, 0.5 * dt)):
        put_mat(F, row, ROTATION, scaled(share, tilt))
        put_mat(F, row, GYRO_BIAS, scaled(0.5 * share, product(tilt, turn)))
        put_mat(F, row, ACCEL_BIAS, scaled(share, turn))
    put_mat(F, POSITION, VELOCITY, scaled(dt, IDENTITY))


@inline
def _add_noise(covariance: np.ndarray, noise: Densities, dt: float) -> None:
    gap = max(dt - MAX_GAP_NS * 1e-9, 0.0)
    gyro, accel = noise.gyro**2 * dt + _GAP_GYRO**2 * gap, noise.accel**2 * dt + _GAP_ACCEL**2 * gap
    for k in range(3):
        covariance[POSITION + k, POSITION + k] += accel * dt**2 / 3
        covariance[POSITION + k, VELOCITY + k] += accel * dt / 2
        covariance[VELOCITY + k, POSITION + k] += accel * dt / 2
        covariance[VELOCITY + k, VELOCITY + k] += accel
        covariance[ROTATION + k, ROTATION + k] += gyro
        covariance[GYRO_BIAS + k, GYRO_BIAS + k] += noise.gyro_walk**2 * dt
        covariance[ACCEL_BIAS + k, ACCEL_BIAS + k] += noise.accel_walk**2 * dt


@inline
def _bias_effect(measured: Preintegrated, bias: np.ndarray, row: int) -> Vec:
    gyro = sub(vec_at(bias, 0), vec_at(measured.delta.bias, 0))
    accel = sub(vec_at(bias, 3), vec_at(measured.delta.bias, 3))
    return add(
        apply(mat_at(measured.by_bias, row, 0), gyro),
        apply(mat_at(measured.by_bias, row, 3), accel),
    )


@kernel
def imu_residual(
    measured: Preintegrated, i: Motion, j: Motion, residual: np.ndarray, J: np.ndarray
) -> None:
    """Forster (45) and (48), and their Jacobian by the errors of i and j. J starts as zeros."""
    (Ri, pi), (Rj, pj), dt = pose_of(i.T_odom_body), pose_of(j.T_odom_body), measured.seconds
    vi, vj, back = vec_at(i.velocity, 0), vec_at(j.velocity, 0), transpose(Ri)
    delta_R, delta_p = pose_of(measured.delta.T_odom_body)
    moved = sub(sub(pj, pi), scale(dt, add(vi, scale(0.5 * dt, GRAVITY))))
    gained = sub(sub(vj, vi), scale(dt, GRAVITY))
    for row, change, delta in (
        (POSITION, moved, delta_p),
        (VELOCITY, gained, vec_at(measured.delta.velocity, 0)),
    ):
        put_vec(
            residual,
            row,
            sub(apply_transposed(Ri, change), add(delta, _bias_effect(measured, i.bias, row))),
        )
        put_mat(J, row, row, scaled(-1.0, back))
        put_mat(J, row, 15 + row, back)
        put_mat(J, row, ROTATION, product(back, hat(change)))
        put_mat(J, row, GYRO_BIAS, scaled(-1.0, mat_at(measured.by_bias, row, 0)))
        put_mat(J, row, ACCEL_BIAS, scaled(-1.0, mat_at(measured.by_bias, row, 3)))
    put_mat(J, POSITION, VELOCITY, scaled(-dt, back))

    bias_turn = _bias_effect(measured, i.bias, ROTATION)
    turn = log_so3(product(product(back, Rj), transpose(product(exp_so3(bias_turn), delta_R))))
    put_vec(residual, ROTATION, turn)
    unwind = right_jacobian_inverse(turn)
    by_rotation = product(transpose(unwind), back)
    by_gyro = product(transpose(right_jacobian(bias_turn)), mat_at(measured.by_bias, ROTATION, 0))
    put_mat(J, ROTATION, ROTATION, scaled(-1.0, by_rotation))
    put_mat(J, ROTATION, 15 + ROTATION, by_rotation)
    put_mat(J, ROTATION, GYRO_BIAS, scaled(-1.0, product(unwind, by_gyro)))

    for k in range(GYRO_BIAS, 15):
        residual[k] = j.bias[k - GYRO_BIAS] - i.bias[k - GYRO_BIAS]
        J[k, k], J[k, 15 + k] = -1.0, 1.0


@allocating_kernel
def propagate(
    start: Motion, covariance: np.ndarray, measured: Preintegrated
) -> tuple[Motion, np.ndarray]:
    """The state and its 15x15 covariance at the end of an interval."""
    (R, p), v, dt = pose_of(start.T_odom_body), vec_at(start.velocity, 0), measured.seconds
    delta_R, delta_p = pose_of(measured.delta.T_odom_body)
    delta_R = product(exp_so3(_bias_effect(measured, start.bias, ROTATION)), delta_R)
    moved = apply(R, add(delta_p, _bias_effect(measured, start.bias, POSITION)))
    gained = apply(
        R, add(vec_at(measured.delta.velocity, 0), _bias_effect(measured, start.bias, VELOCITY))
    )
    end = Motion(np.empty((4, 4)), np.empty(3), start.bias.copy())
    drift = scale(dt, add(v, scale(0.5 * dt, GRAVITY)))
    put_pose(end.T_odom_body, (product(R, delta_R), add(add(p, drift), moved)))
    put_vec(end.velocity, 0, add(add(v, scale(dt, GRAVITY)), gained))

    F, to_odom = np.eye(15), np.eye(15)
    put_mat(F, POSITION, ROTATION, scaled(-1.0, hat(moved)))
    put_mat(F, VELOCITY, ROTATION, scaled(-1.0, hat(gained)))
    put_mat(F, POSITION, VELOCITY, scaled(dt, IDENTITY))
    for row in (POSITION, ROTATION, VELOCITY):
        put_mat(to_odom, row, row, R)
        put_mat(F, row, GYRO_BIAS, product(R, mat_at(measured.by_bias, row, 0)))
        put_mat(F, row, ACCEL_BIAS, product(R, mat_at(measured.by_bias, row, 3)))
    return end, F @ covariance @ F.T + to_odom @ measured.covariance @ to_odom.T
