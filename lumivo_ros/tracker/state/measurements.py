"""What the filter can fuse: a measurement of any dimension, in information form."""

from typing import NamedTuple, Protocol

import numpy as np

from lumivo_ros.geometry.poses import pose_error, pose_matrix, turned_axes
from lumivo_ros.inertial.preintegration import Motion

_OF_POSE = np.eye(6, 15)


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

    def moved(self, correction: np.ndarray) -> "PoseFix":
        return self._replace(T_odom_body=correction @ self.T_odom_body)

    def stretched(self, factor: float, pivot: np.ndarray) -> "PoseFix":
        return self._replace(T_odom_body=stretched_pose(self.T_odom_body, factor, pivot))


def stretched_pose(T: np.ndarray, factor: float, pivot: np.ndarray) -> np.ndarray:
    return pose_matrix(T[:3, :3], pivot + factor * (T[:3, 3] - pivot))
