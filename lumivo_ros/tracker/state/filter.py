"""A Kalman filter that carries the state from frame to frame, relative to the landmarks.

Its own error is the `local` one: against a map that it takes for exact. That map hangs on the last
keyframe, the anchor, whose error in odom is added only when the covariance is reported. Without
an IMU the gyro bias's three entries of the covariance belong to the angular velocity.
"""

import numpy as np

from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.poses import rotation_matrix, skew, turned_axes
from lumivo_ros.geometry.rigid import exp_so3, pose_of, put_pose
from lumivo_ros.geometry.small import add, hat, product, put_mat, scale, scaled, vec_at
from lumivo_ros.inertial.preintegration import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    ROTATION,
    VELOCITY,
    Motion,
    Preintegrated,
    propagate,
)
from lumivo_ros.tracker.state.measurements import Measurement, Revision

_AGILITY = (1.5, 1.5)  # densities of acceleration and angular acceleration that no IMU reports
_COASTING_S = 0.5  # with nothing to go by, the motion is taken to fade in this time
_KEYFRAME_NOISE = np.diag([5e-4**2] * 3 + [2e-4**2] * 3 + [0.0] * 9)  # of new landmarks' place


class MotionFilter:
    def __init__(self, t_ns: int, motion: Motion, covariance: np.ndarray, inertial: bool) -> None:
        self.t_ns, self.inertial = t_ns, inertial
        self.rate = np.zeros(3)  # angular velocity in odom; estimated only without an IMU
        self.restart(motion, covariance)

    def restart(self, motion: Motion, covariance: np.ndarray) -> None:
        """Take a keyframe's state with its covariance in odom, and make it the anchor."""
        self.motion = motion
        self._anchor = motion.T_odom_body[:3, 3], covariance[:6, :6]
        self.local = self._relative_to_pose(covariance)

    def anchor_here(self) -> None:
        """New landmarks are measured from this pose, so they share its error."""
        self._anchor = self.motion.T_odom_body[:3, 3], self.covariance()[:6, :6]
        self.local = self._relative_to_pose(self.local)

    def move(self, correction: np.ndarray, anchor: np.ndarray, covariance: np.ndarray) -> None:
        """Follow a rigid correction of the map, whose anchor now has this place and covariance."""
        T, velocity, bias = self.motion
        R = correction[:3, :3]
        self.motion, self.rate = Motion(correction @ T, R @ velocity, bias), R @ self.rate
        self._anchor = anchor, covariance

    def covariance(self) -> np.ndarray:
        """15x15, in odom."""
        return _with_anchor(self.local, self.motion, *self._anchor)

    def pose_covariance(self) -> np.ndarray:
        """6x6, against the landmarks and along the body's axes."""
        axes = turned_axes(self.motion.T_odom_body[:3, :3], 2)
        return axes.T @ self.local[:6, :6] @ axes

    def predict(self, t_ns: int, measured: Preintegrated) -> None:
        self.motion, self.local = propagate(self.motion, self.local, measured)
        self.t_ns = t_ns

    def coast(self, t_ns: int) -> None:
        """Predict with no IMU: constant velocities."""
        dt, self.t_ns = (t_ns - self.t_ns) * 1e-9, t_ns
        self.motion, self.local = _coast(self.motion, self.rate, self.local, dt)

    def slow_down(self, seconds: float, climb_is_known: bool = False) -> None:
        fade = np.exp(-seconds / _COASTING_S)
        fades = np.array((fade, fade, 1.0 if climb_is_known else fade))
        self.motion = self.motion._replace(velocity=fades * self.motion.velocity)
        self.rate = fade * self.rate

    def chi2(self, measurement: Measurement) -> float:
        """Of its innovation."""
        J, H, innovation, pull = measurement.linearise(self.motion)
        return float(innovation @ np.linalg.solve(np.eye(len(H)) + H @ J @ self.local @ J.T, pull))

    def fuse(self, measurement: Measurement | Revision) -> None:
        (T, velocity, bias), P = self.motion, self.local
        if isinstance(measurement, Revision):
            step, self.local = measurement.step, P.copy()
            self.local[:GYRO_BIAS, :GYRO_BIAS] += measurement.covariance
            self.motion = Motion(_stepped(T, step), velocity + step[VELOCITY:], bias)
            return
        J, H, _, pull = measurement.linearise(self.motion)
        blend = np.linalg.inv(np.eye(len(H)) + H @ (J @ P @ J.T))
        gain = P @ J.T @ blend
        step, P = gain @ pull, P - gain @ (H @ (J @ P))
        self.local = 0.5 * (P + P.T)
        if self.inertial:
            bias = bias + step[GYRO_BIAS:]
        else:
            self.rate = self.rate + step[GYRO_BIAS:ACCEL_BIAS]
        self.motion = Motion(_stepped(T, step), velocity + step[VELOCITY:GYRO_BIAS], bias)

    def _relative_to_pose(self, covariance: np.ndarray) -> np.ndarray:
        """Seen from a tilted map gravity leans, which acts as a bias of the accelerometer."""
        A = np.diag(_NOT_POSE)
        A[VELOCITY:GYRO_BIAS, ROTATION:VELOCITY] = skew(self.motion.velocity)
        if self.inertial:
            A[ACCEL_BIAS:, ROTATION:VELOCITY] = -self.motion.T_odom_body[:3, :3].T @ _GRAVITY_CROSS
        return A @ covariance @ A.T + _KEYFRAME_NOISE


def turned(T: np.ndarray, rotation_vector: np.ndarray) -> np.ndarray:
    """The pose turned on the spot, about odom's axes."""
    result = T.copy()
    result[:3, :3] = rotation_matrix(rotation_vector) @ T[:3, :3]
    return result


_NOT_POSE = np.array([0.0] * 6 + [1.0] * 9)
_GRAVITY_CROSS = skew(np.array(GRAVITY))


@allocating_kernel
def _stepped(T: np.ndarray, step: np.ndarray) -> np.ndarray:
    (R, p), result = pose_of(T), np.empty((4, 4))
    put_pose(result, (product(exp_so3(vec_at(step, ROTATION)), R), add(p, vec_at(step, 0))))
    return result


@allocating_kernel
def _with_anchor(
    local: np.ndarray, motion: Motion, anchor: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    G = np.zeros((15, 6))
    for k in range(6):
        G[k, k] = 1.0
    lever = add(vec_at(anchor, 0), scale(-1.0, pose_of(motion.T_odom_body)[1]))
    put_mat(G, 0, ROTATION, hat(lever))
    put_mat(G, VELOCITY, ROTATION, scaled(-1.0, hat(vec_at(motion.velocity, 0))))
    return local + G @ covariance.copy() @ G.T


@allocating_kernel
def _coast(
    motion: Motion, rate: np.ndarray, covariance: np.ndarray, dt: float
) -> tuple[Motion, np.ndarray]:
    step, F, noise = np.empty(6), np.eye(15), np.zeros((15, 15))
    for k in range(6):
        step[k] = dt * (motion.velocity[k] if k < 3 else rate[k - 3])
        F[k, VELOCITY + k] = dt
        gained = _AGILITY[k // 3] ** 2 * dt
        noise[k, k], noise[VELOCITY + k, VELOCITY + k] = gained * dt**2 / 3, gained
        noise[k, VELOCITY + k] = noise[VELOCITY + k, k] = gained * dt / 2
    moved = Motion(_stepped(motion.T_odom_body, step), motion.velocity, motion.bias)
    return moved, F @ covariance @ F.T + noise
