"""A state as the numbers of an odometry message: of the vehicle, with the twist along its axes."""

import numpy as np

from lumivo_ros.compiled import allocating_kernel, inline
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.geometry.rigid import pose_of
from lumivo_ros.geometry.small import (
    Mat,
    apply,
    apply_transposed,
    cross,
    hat,
    mat_at,
    product,
    put_mat,
    put_vec,
    sub,
    transpose,
    vec_at,
)
from lumivo_ros.messages import State
from lumivo_ros.vehicle.airframe import Mount

# In the order of nav_msgs/Odometry. The pose is a position and a quaternion with w last.
POSE, POSE_COVARIANCE = slice(0, 7), slice(7, 43)
_TWIST, _TWIST_COVARIANCE, _NUMBERS = 43, 49, 85
_RATE_FLOOR, _RATE_SHARE, _FIRST_RATE_VARIANCE = 1e-6, 0.02, 0.01


class VehicleOdometry:
    """The pose's rotation error is about odom's fixed axes.

    A state has no covariance of its rate, so that is the scatter from one state to the next.
    """

    def __init__(self, mount: Mount) -> None:
        self.mount = mount
        self._frames = np.stack(
            [mount.T_vehicle_body, pose_matrix(mount.R_level_odom, np.zeros(3))]
        )
        self._scatter = np.zeros((3, 3))  # the last rate, its variance, and the next one's share
        self._scatter[1] = _FIRST_RATE_VARIANCE

    def __call__(self, state: State) -> np.ndarray:
        return _describe(
            self._frames,
            self._scatter,
            state.T_odom_body,
            state.velocity,
            state.angular_velocity,
            np.ascontiguousarray(state.covariance),
        )


@allocating_kernel
def _describe(
    frames: np.ndarray,
    scatter: np.ndarray,
    T_odom_body: np.ndarray,
    body_velocity: np.ndarray,
    body_rate: np.ndarray,
    body_covariance: np.ndarray,
) -> np.ndarray:
    """The motion is that of `Mount.motion`."""
    (R_vehicle_body, lever), level = pose_of(frames[0]), mat_at(frames[1], 0, 0)
    R_odom_body, position = pose_of(T_odom_body)
    R = product(product(level, R_odom_body), transpose(R_vehicle_body))
    rate, arm = apply(R_vehicle_body, vec_at(body_rate, 0)), apply(R, lever)
    velocity = sub(apply(level, vec_at(body_velocity, 0)), apply(R, cross(rate, lever)))
    numbers = np.zeros(_NUMBERS)
    put_vec(numbers, 0, sub(apply(level, position), arm))
    _put_quaternion(numbers, 3, R)
    put_vec(numbers, _TWIST, apply_transposed(R, velocity))
    put_vec(numbers, _TWIST + 3, rate)

    J = np.zeros((9, 9))
    put_mat(J, 0, 0, level)
    put_mat(J, 0, 3, product(hat(arm), level))
    put_mat(J, 3, 3, level)
    put_mat(J, 6, 3, product(product(transpose(R), hat(velocity)), level))
    put_mat(J, 6, 6, product(transpose(R), level))
    covariance = J @ body_covariance @ J.T
    for row in range(6):
        for column in range(6):
            numbers[7 + 6 * row + column] = covariance[row, column]
    for row in range(3):
        for column in range(3):
            numbers[_TWIST_COVARIANCE + 6 * row + column] = covariance[6 + row, 6 + column]
        scatter[1, row] += scatter[2, row] * ((rate[row] - scatter[0, row]) ** 2 - scatter[1, row])
        scatter[0, row], scatter[2, row] = rate[row], _RATE_SHARE
        numbers[_TWIST_COVARIANCE + 7 * (3 + row)] = scatter[1, row] + _RATE_FLOOR
    return numbers


@inline
def _put_quaternion(numbers: np.ndarray, start: int, R: Mat) -> None:
    """Shepperd (1978): each case is the quaternion times one of its parts; take the largest."""
    (a, b, c), (d, e, f), (g, h, i) = R
    if a + e + i >= max(a, e, i):
        x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
    elif a >= max(e, i):
        x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
    elif e >= i:
        x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
    else:
        x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
    norm = np.copysign(np.sqrt(x * x + y * y + z * z + w * w), w)
    put_vec(numbers, start, (x / norm, y / norm, z / norm))
    numbers[start + 3] = w / norm
