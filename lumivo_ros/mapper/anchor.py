"""Where odom lies in map: by the mapper's loops, and by a pose that the user has given.

`places` is the frame of the mapper's own map, which is `map` until a pose is given. Poses are the
vehicle's, and a covariance is 6x6: position, then rotation about the fixed axes.
"""

from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.poses import inverse, pose_error, pose_matrix, pose_step, skew, turned_axes
from lumivo_ros.vehicle.airframe import about_z, heading

_HISTORY_NS = 10_000_000_000
_UNKNOWN = np.diag([1e6] * 3 + [0.0, 0.0, np.pi**2])  # of a place and a heading
_FARTHEST_M = 1e8  # beyond any coordinate on Earth
_TILT = [3, 4]


@dataclass(frozen=True, eq=False)
class UncertainPose:
    t_ns: int
    T: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class GivenPose:
    """What a given pose has changed."""

    T_map_places: np.ndarray
    in_odom: UncertainPose  # the vehicle at that moment
    covariance: np.ndarray  # of the given pose


@dataclass(frozen=True, eq=False)
class GivenPoses:
    lasting: GivenPose | None = None
    guess: GivenPose | None = None  # given while the mapper looked for a known place


class MapAnchor:
    def __init__(self, upright: bool, given_poses: GivenPoses | None = None) -> None:
        """With `upright` gravity is known, and a given pose cannot tilt the map."""
        self._upright, self.given_poses = upright, given_poses or GivenPoses()
        self._T_places_odom: np.ndarray | None = None
        self._searching, self._was_located = False, False
        self._history: deque[UncertainPose] = deque()
        self._pending: tuple[UncertainPose, bool] | None = None

    @property
    def T_map_odom(self) -> np.ndarray | None:
        """None while nothing computes it."""
        if self._T_places_odom is None:
            return self.T_map_places if self._given_pose else None
        return self.T_map_places @ self._T_places_odom

    @property
    def T_map_places(self) -> np.ndarray:
        return self._given_pose.T_map_places if self._given_pose else np.eye(4)

    @property
    def located(self) -> bool:
        return not self._searching or self.given_poses.guess is not None

    @property
    def _given_pose(self) -> GivenPose | None:
        return self.given_poses.guess or self.given_poses.lasting

    def correct(self, T_places_odom: np.ndarray, located: bool) -> None:
        """A known place counts for more than a guess."""
        self._T_places_odom, self._searching = T_places_odom, not located
        self._was_located |= located
        if located and self.given_poses.guess:
            self.given_poses = GivenPoses(self.given_poses.lasting)

    def follow(self, in_odom: UncertainPose) -> None:
        """Each frame's pose."""
        history = self._history
        if history and in_odom.t_ns <= history[-1].t_ns:  # the clock has stepped back
            history.clear()
        history.append(in_odom)
        while history[0].t_ns < in_odom.t_ns - _HISTORY_NS:
            history.popleft()
        if self._pending:
            self.place(*self._pending)

    def in_odom_at(self, t_ns: int) -> UncertainPose | None:
        """Between two frames of the last seconds, or else None."""
        history = self._history
        if not history or not history[0].t_ns <= t_ns <= history[-1].t_ns:
            return None
        index = bisect_left(history, t_ns, key=lambda pose: pose.t_ns)
        if (after := history[index]).t_ns == t_ns:
            return after
        before = history[index - 1]
        step = pose_error(before.T, after.T) * (t_ns - before.t_ns) / (after.t_ns - before.t_ns)
        return UncertainPose(t_ns, before.T @ pose_step(step), after.covariance)

    def place(self, given: UncertainPose, planar: bool = False) -> None:
        """The vehicle was there in map, at that stamp if it is recent and otherwise just now.

        `planar` keeps the height and the tilt. Before the first pose, it counts for that one.
        """
        _check(given)
        self._pending = None if self._history else (given, planar)
        if self._pending:
            return
        in_odom = self.in_odom_at(given.t_ns) or self._history[-1]
        T_map_odom = self.T_map_odom
        T_old, T_new = in_odom.T if T_map_odom is None else T_map_odom @ in_odom.T, given.T
        if planar or self._upright:
            R = about_z(heading(T_new[:3, :3] @ T_old[:3, :3].T)) @ T_old[:3, :3]
            T_new = pose_matrix(R, np.r_[T_new[:2, 3], (T_old if planar else T_new)[2, 3]])
        T_map_places = T_new @ inverse(T_old) @ self.T_map_places
        latest = GivenPose(T_map_places, in_odom, (given.covariance + given.covariance.T) / 2)
        lasting = self.given_poses.lasting
        self.given_poses = GivenPoses(lasting, latest) if self._searching else GivenPoses(latest)

    def in_map(self, in_odom: UncertainPose, motion_covariance: np.ndarray) -> UncertainPose | None:
        """After a given pose the covariance is that pose's, plus what odom's has grown by since."""
        if (T_map_odom := self.T_map_odom) is None:
            return None
        axes, T = turned_axes(T_map_odom[:3, :3], 2), T_map_odom @ in_odom.T
        if (latest := self._given_pose) is None:
            covariance = axes @ in_odom.covariance @ axes.T + _UNKNOWN * (not self._was_located)
            return UncertainPose(in_odom.t_ns, T, covariance)
        moved = in_odom.T[:3, 3] - latest.in_odom.T[:3, 3]
        settled, given = latest.in_odom.covariance.copy(), latest.covariance
        if self._upright:  # the tilt stays as uncertain as it was
            settled[_TILT], settled[:, _TILT] = 0.0, 0.0
        values, vectors = np.linalg.eigh(in_odom.covariance - _carried(settled, moved))
        grown = (vectors * np.maximum(values, 0.0)) @ vectors.T
        grown[:3, :3] += motion_covariance
        covariance = axes @ grown @ axes.T + _carried(given, T_map_odom[:3, :3] @ moved)
        return UncertainPose(in_odom.t_ns, T, covariance)


def _carried(covariance: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """An error of rotation becomes one of position along the way."""
    J = np.eye(6)
    J[:3, 3:] = -skew(moved)
    return J @ covariance @ J.T


def _check(given: UncertainPose) -> None:
    if not np.abs(given.T).max() < _FARTHEST_M:
        raise InputError(f"the pose is not finite, or over {_FARTHEST_M:.0e} m away")
    covariance = given.covariance
    if not np.abs(covariance).max() < _FARTHEST_M**2:
        raise InputError("the pose's covariance is not finite")
    if np.linalg.eigvalsh(covariance + covariance.T)[0] < -1e-6 * max(covariance.max(), 1e-3):
        raise InputError("the pose's covariance has a negative variance")
