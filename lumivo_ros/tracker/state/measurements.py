"""What the filter can fuse: a measurement of any dimension, in information form."""

from typing import NamedTuple, Protocol

import numpy as np

from lumivo_ros.geometry.poses import pose_error, pose_matrix, turned_axes
from lumivo_ros.inertial.preintegration import VELOCITY, Motion

_OF_POSE, _OF_VELOCITY_AND_GYRO_BIAS = np.eye(6, 15), np.eye(6, 15, VELOCITY)


class Linearised(NamedTuple):
    """A step x of the state costs (Jx)' H (Jx) - 2 pull' (Jx). H may be singular."""

    J: np.ndarray  # m x 15
    H: np.ndarray
    innovation: np.ndarray  # what was measured, less what the state predicts
    pull: np.ndarray


class Measurement(Protocol):
    def linearise(self, motion: Motion) -> Linearised: ...

    def moved(self, correction: np.ndarray) -> "Measurement":
        """The same, after the map has been moved rigidly."""

    def stretched(self, factor: float, pivot: np.ndarray) -> "Measurement":
        """And after it has been scaled about a point."""


class PoseFix(NamedTuple):
    """A measured pose of the body; a step along its own axes costs 2 g'x + x'Hx."""

    T_odom_body: np.ndarray
    H: np.ndarray
    g: np.ndarray

    def linearise(self, motion: Motion) -> Linearised:
        axes = turned_axes(motion.T_odom_body[:3, :3], 2)
        H = axes @ self.H @ axes.T
        innovation = axes @ pose_error(motion.T_odom_body, self.T_odom_body)
        return Linearised(_OF_POSE, H, innovation, H @ innovation - axes @ self.g)

    def loosened(self, factor: float) -> "PoseFix":
        """With its covariance so many times larger."""
        return (
            self if factor == 1.0 else PoseFix(self.T_odom_body, self.H / factor, self.g / factor)
        )

    def moved(self, correction: np.ndarray) -> "PoseFix":
        return self._replace(T_odom_body=correction @ self.T_odom_body)

    def stretched(self, factor: float, pivot: np.ndarray) -> "PoseFix":
        return self._replace(T_odom_body=stretched_pose(self.T_odom_body, factor, pivot))


class ZeroVelocity(NamedTuple):
    """The body stands still, so the gyro reads its own bias."""

    gyro: np.ndarray  # its mean over the frame
    gyro_variance: float
    speed_variance: float

    def linearise(self, motion: Motion) -> Linearised:
        H = np.diag([1 / self.speed_variance] * 3 + [1 / self.gyro_variance] * 3)
        innovation = np.concatenate((-motion.velocity, self.gyro - motion.bias[:3]))
        return Linearised(_OF_VELOCITY_AND_GYRO_BIAS, H, innovation, H @ innovation)

    def moved(self, correction: np.ndarray) -> "ZeroVelocity":
        return self

    def stretched(self, factor: float, pivot: np.ndarray) -> "ZeroVelocity":
        return self


class HeightFix(NamedTuple):
    position: np.ndarray  # in odom; only its height was measured
    variance: float

    def linearise(self, motion: Motion) -> Linearised:
        H, innovation = (
            np.array([[1 / self.variance]]),
            self.position[2:] - motion.T_odom_body[2, 3],
        )
        return Linearised(_OF_POSE[2:3], H, innovation, H @ innovation)

    def moved(self, correction: np.ndarray) -> "HeightFix":
        return self._replace(position=correction[:3, :3] @ self.position + correction[:3, 3])

    def stretched(self, factor: float, pivot: np.ndarray) -> "HeightFix":
        return self  # only a metric estimate takes one


class Revision(NamedTuple):
    """No measurement, but the finding that the state is off by a step, and less certain."""

    step: np.ndarray  # of position, rotation and velocity
    covariance: np.ndarray  # 9x9, to be added

    def moved(self, correction: np.ndarray) -> "Revision":
        return self  # corrections turn the map too little to matter here

    def stretched(self, factor: float, pivot: np.ndarray) -> "Revision":
        return self  # only a metric estimate is revised


def stretched_pose(T: np.ndarray, factor: float, pivot: np.ndarray) -> np.ndarray:
    return pose_matrix(T[:3, :3], pivot + factor * (T[:3, 3] - pivot))
