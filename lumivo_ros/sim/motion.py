"""The true motion of the body at one instant."""

from dataclasses import dataclass, field

import cv2
import numpy as np

GRAVITY = 9.81  # m/s^2, along the world's -z


@dataclass(frozen=True, eq=False)
class TrueMotion:
    T_world_body: np.ndarray
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))  # m/s, in the world
    rate: np.ndarray = field(default_factory=lambda: np.zeros(3))  # rad/s, in the body frame

    def after(self, seconds: float) -> "TrueMotion":
        """A moment later, or earlier, at the same velocity and rate."""
        T = self.T_world_body.astype(float)
        T[:3, :3] = T[:3, :3] @ cv2.Rodrigues(np.multiply(seconds, self.rate, dtype=float))[0]
        T[:3, 3] += seconds * self.velocity
        return TrueMotion(T, self.velocity, self.rate)
