"""What the IMU alone makes of the last two seconds, from several starting points.

A camera that errs slowly draws the filter along, and so passes the test of each single frame. These
solutions have not heard it since they began, so its innovation against one of them is that of all
the frames since, summed (solution separation; Brenner 1996).
"""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.poses import rotation_vector
from lumivo_ros.inertial.preintegration import Motion, Preintegrated, propagate

_EVERY_S, _SPANS = 0.25, 8  # after two seconds, an IMU in flight rules out little
RIVAL = _SPANS  # the slot of a solution that is kept because the cameras have overruled it
_FREE = -1.0
UNKNOWN_M_S = 1.0  # a velocity with this sigma says nothing: people walk about as fast
# The first tilt rests on three poses, and so one that is a centimetre off leaves this, in m/s^2.
_FIRST_FORCE, _FIRST_FORCE_S = 2.0, 0.2


class Solutions(NamedTuple):
    age_s: np.ndarray
    poses: np.ndarray
    velocities: np.ndarray
    biases: np.ndarray
    covariances: np.ndarray
    travelled: np.ndarray  # metres and radians since each began


class Coasting:
    def __init__(self) -> None:
        shapes = (), (4, 4), (3,), (6,), (15, 15), (2,)
        self.solutions = Solutions(*(np.zeros((_SPANS + 1, *shape)) for shape in shapes))
        self.solutions.age_s[:] = _FREE
        self._known_s = 0.0  # since the velocity was last unknown

    @property
    def has_rival(self) -> bool:
        return bool(self.solutions.age_s[RIVAL] != _FREE)

    def advance(self, motion: Motion, covariance: np.ndarray, measured: Preintegrated) -> None:
        """The filter's state before the interval may become a new starting point."""
        ages = self.solutions.age_s[:_SPANS].tolist()
        if not any(0 <= age < _EVERY_S - 0.5 * measured.seconds for age in ages):
            slot = ages.index(_FREE if _FREE in ages else max(ages))
            for column, value in zip(self.solutions, (0.0, *motion, covariance, 0.0)):
                column[slot] = value
            force = _FIRST_FORCE * np.exp(-self._known_s / _FIRST_FORCE_S)
            self.solutions.covariances[slot, 12:, 12:] += force**2 * np.eye(3)
        self._known_s = (self._known_s + measured.seconds) * (covariance[6, 6] < UNKNOWN_M_S**2)
        _advance(self.solutions, measured)

    def drift(self) -> float | None:
        """How fast the sigma of the velocity grows without a camera, in m/s^2."""
        slot = int(self.solutions.age_s[:_SPANS].argmax())
        age_s, covariance = self.solutions.age_s[slot], self.solutions.covariances[slot]
        return (
            float(np.sqrt(covariance[6:9, 6:9].trace() / 3) / age_s) if age_s > _EVERY_S else None
        )

    def move(self, correction: np.ndarray) -> None:
        self.solutions.poses[:] = correction @ self.solutions.poses
        self.solutions.velocities[:] = self.solutions.velocities @ correction[:3, :3].T

    def separation(self, slot: int, motion: Motion) -> np.ndarray:
        """The error of position, rotation and velocity that leads from a state to a solution."""
        T, ours = self.solutions.poses[slot], motion.T_odom_body
        turn = rotation_vector(T[:3, :3] @ ours[:3, :3].T)
        return np.concatenate(
            (T[:3, 3] - ours[:3, 3], turn, self.solutions.velocities[slot] - motion.velocity)
        )

    def forget_younger_than(self, slot: int) -> None:
        ages = self.solutions.age_s
        ages[:_SPANS][ages[:_SPANS] < ages[slot]] = _FREE

    def overrule(self, slot: int) -> None:
        """That solution becomes the rival, unless there is one, and the others are given up."""
        if not self.has_rival:
            for column in self.solutions:
                column[RIVAL] = column[slot]
        self.solutions.age_s[:_SPANS] = _FREE

    def drop_rival(self) -> None:
        self.solutions.age_s[RIVAL] = _FREE


@allocating_kernel
def _advance(solutions: Solutions, measured: Preintegrated) -> None:
    for k in range(len(solutions.age_s)):
        if solutions.age_s[k] != _FREE:
            start = Motion(solutions.poses[k], solutions.velocities[k], solutions.biases[k])
            end, covariance = propagate(start, solutions.covariances[k], measured)
            turn = rotation_vector(measured.delta.T_odom_body)
            solutions.age_s[k] += measured.seconds
            solutions.travelled[k, 0] += measured.seconds * np.sqrt(end.velocity @ end.velocity)
            solutions.travelled[k, 1] += np.sqrt(turn @ turn)
            _copy(end.T_odom_body.ravel(), solutions.poses[k].ravel())
            _copy(end.velocity, solutions.velocities[k])
            _copy(covariance.ravel(), solutions.covariances[k].ravel())


@allocating_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Assigning to a slice would compile NumPy's broadcasting, which takes seconds."""
    for k in range(len(source)):
        target[k] = source[k]
