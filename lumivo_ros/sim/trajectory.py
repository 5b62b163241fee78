"""The motion of a multirotor that follows a path exactly."""

import numpy as np
from scipy.interpolate import make_interp_spline

from lumivo_ros.errors import SettingsError
from lumivo_ros.sim.motion import GRAVITY
from lumivo_ros.sim.paths import Path

_KNOT_S = 0.02
_DIFFERENCE_S = 1e-4


class TrueTrajectory:
    """Poses and their derivatives, all from one spline, so that they agree with each other.

    Methods take an array of seconds. Unless `tilts`, the vehicle is carried and stays level.
    """

    def __init__(self, path: Path, seconds: float, R_vehicle_body: np.ndarray, tilts: bool) -> None:
        times = np.arange(int(seconds / _KNOT_S) + 10) * _KNOT_S
        knots = np.array([np.append(*path(t)) for t in times.tolist()], float)
        if knots.shape[1] != 4 or not np.isfinite(knots).all():
            raise SettingsError("path: must give a finite position (x, y, z) and a yaw")
        knots[:, 3] = np.unwrap(knots[:, 3])
        self.waypoints = knots[:, :3]
        self._spline = make_interp_spline(times, knots, k=5)
        self._R_vehicle_body = R_vehicle_body
        self._tilts = tilts

    def poses(self, times: np.ndarray) -> np.ndarray:
        """T_world_body."""
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = self._attitudes(times), self._spline(times)[:, :3]
        return poses

    def lookout(self, t: float) -> tuple[np.ndarray, float]:
        """The position and the heading at one instant."""
        knot = self._spline(t)
        return knot[:3], float(knot[3])

    def velocities(self, times: np.ndarray) -> np.ndarray:
        """In the world."""
        return self._spline(times, 1)[:, :3]

    def specific_forces(self, times: np.ndarray) -> np.ndarray:
        """In the body frame."""
        return np.einsum("nij,ni->nj", self._attitudes(times), self._thrusts(times))

    def rates(self, times: np.ndarray) -> np.ndarray:
        """In the body frame."""
        before, after = (
            self._attitudes(times + shift) for shift in (-_DIFFERENCE_S, _DIFFERENCE_S)
        )
        turn = before.transpose(0, 2, 1) @ after
        skew = turn - turn.transpose(0, 2, 1)
        return skew[:, [2, 0, 1], [1, 2, 0]] / (4 * _DIFFERENCE_S)

    def _thrusts(self, times: np.ndarray) -> np.ndarray:
        return self._spline(times, 2)[:, :3] + [0.0, 0.0, GRAVITY]

    def _attitudes(self, times: np.ndarray) -> np.ndarray:
        """The rotors push along the vehicle's up axis, so that follows the thrust."""
        up = self._thrusts(times) if self._tilts else np.tile([0.0, 0.0, 1.0], (len(times), 1))
        up /= np.linalg.norm(up, axis=1, keepdims=True)
        yaw = self._spline(times)[:, 3]
        forward = np.cross(np.column_stack([-np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)]), up)
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        return np.stack([forward, np.cross(up, forward), up], axis=2) @ self._R_vehicle_body
