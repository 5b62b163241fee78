"""The final trajectory: each frame hung on its keyframes' last poses."""

import struct

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from lumivo_ros.messages import Status, Tracked, WindowState

_ROW = np.dtype(
    [(name, "i8") for name in ("t_ns", "reference", "keyframe", "blind")]
    + [("T", "f8", (4, 4)), ("velocity", "f8", 3)]  # the velocity is along the body's axes
)
_NONE = -1
_COASTING_S = 1.5  # the velocities at a gap's ends say nothing about more than this


class Smoother:
    def __init__(self) -> None:
        self._rows = bytearray()
        self._inertial = False
        self._units: dict[int, tuple[int, float]] = {}  # a keyframe's epoch, and its scale then
        self._scales: dict[int, float] = {}  # each epoch's latest
        self.keyframes: dict[int, np.ndarray] = {}  # T_odom_body by id

    def add(self, tracked: Tracked, window: WindowState | None) -> None:
        keyframe, reference, state = tracked.keyframe, tracked.reference_id, tracked.state
        if keyframe is not None:
            self.keyframes[keyframe.id] = keyframe.T_odom_body
            self._units[keyframe.id] = keyframe.epoch, keyframe.scale
            self._inertial |= len(keyframe.imu) > 0
        if window is not None and window.healthy:
            self._rescale(window)
            poses = window.keyframes["T_odom_body"]
            self.keyframes.update(zip(window.keyframes["id"].tolist(), map(np.array, poses)))
        if state.status is not Status.STARTING:
            T = state.T_odom_body if reference == _NONE else tracked.T_reference_body
            own = _NONE if keyframe is None else keyframe.id
            blind = keyframe is None and state.status in (Status.PREDICTED, Status.LOST)
            self._rows += struct.pack("=4q", state.t_ns, reference, own, blind) + T.tobytes()
            self._rows += (state.velocity @ state.T_odom_body[:3, :3]).tobytes()

    def trajectory(
        self, keyframes: dict[int, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stamps and poses, on the window's keyframes or on better ones, which may carry a scale.

        Where the next keyframe ended up off the track from the last, the frames between share that:
        the blind ones if there are any.
        """
        keyframes = keyframes or self.keyframes
        rows = np.frombuffer(self._rows, _ROW)
        poses, first = rows["T"].copy(), 0
        # A frame was tracked in the unit of the keyframe that came next.
        ends = np.flatnonzero(rows["keyframe"] != _NONE)
        stretches = np.array([self._stretch(id_) for id_ in rows["keyframe"][ends]] + [1.0])
        hung = np.flatnonzero(rows["reference"] != _NONE)
        poses[hung, :3, 3] *= stretches[ends.searchsorted(hung), None]
        ahead, shares = poses.copy(), np.zeros(len(rows))  # as the next keyframe has it
        for k, (reference, own) in enumerate(zip(rows["reference"], rows["keyframe"])):
            if reference != _NONE:
                poses[k] = keyframes[reference] @ poses[k]
            elif k:  # a frame with nothing to track against keeps its step from the last
                poses[k] = poses[k - 1] @ self._step(rows, k)
            if own != _NONE:
                span = slice(first, k + 1)
                ahead[span] = keyframes[own] @ np.linalg.inv(poses[k]) @ poses[span]
                blind = rows["blind"][span]
                weights = (blind * blind.cumsum() if self._inertial else blind) + 1e-9
                rooted = first > 0 or rows["reference"][0] != _NONE
                shares[span] = weights.cumsum() / weights.sum() if rooted else 1.0
                poses[k], first = keyframes[own], k + 1
        if len(rows):
            poses = _blend(poses, ahead, shares)
            seconds = (rows["t_ns"] - rows["t_ns"][0]) * 1e-9
            if self._inertial:
                _spread_jumps(poses, seconds, rows["blind"] > 0, rows["velocity"])
            else:
                _bridge(poses, seconds, rows["blind"] > 0)
        return rows["t_ns"].copy(), poses

    def _rescale(self, window: WindowState) -> None:
        """Keyframes that have left the window follow it when it finds its scale, and gravity."""
        factor = window.scale / self._scales.get(window.epoch, 1.0)
        self._scales[window.epoch] = window.scale
        oldest = window.keyframes[0]
        if factor == 1.0 or oldest["id"] not in self.keyframes:
            return
        T_oldest_odom = np.linalg.inv(self.keyframes[oldest["id"]])
        for id_, (epoch, _) in self._units.items():
            if epoch == window.epoch:
                T = T_oldest_odom @ self.keyframes[id_]
                T[:3, 3] *= factor
                self.keyframes[id_] = oldest["T_odom_body"] @ T

    def _stretch(self, keyframe_id: int) -> float:
        """From the unit that a keyframe was made in to its epoch's last."""
        epoch, scale = self._units[keyframe_id]
        return self._scales.get(epoch, scale) / scale

    def _step(self, rows: np.ndarray, k: int) -> np.ndarray:
        reference, T = rows["reference"][k - 1], rows["T"][k - 1]
        before = T if reference == _NONE else self.keyframes[reference] @ T
        return np.linalg.solve(before, rows["T"][k])


def _blend(a: np.ndarray, b: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Rigid poses, each that share of the way from a to b."""
    start, end = (
        Rotation.from_matrix(T[:, :3, :3] / np.linalg.norm(T[:, :1, :3], axis=2, keepdims=True))
        for T in (a, b)
    )
    turns = Rotation.from_rotvec((start.inv() * end).as_rotvec() * shares[:, None])
    poses = a + shares[:, None, None] * (b - a)
    poses[:, :3, :3], poses[:, 3] = (start * turns).as_matrix(), (0, 0, 0, 1)
    return poses


def _spread_jumps(
    poses: np.ndarray, seconds: np.ndarray, blind: np.ndarray, velocities: np.ndarray
) -> None:
    """What the cameras correct after a blind stretch had grown with the square of its time."""
    for start, stop in np.flatnonzero(np.diff(blind, prepend=False, append=False)).reshape(-1, 2):
        if start == 0 or stop == len(poses) or seconds[stop] <= seconds[start - 1]:
            continue
        last, first = poses[stop - 1], poses[stop]
        velocity = (last[:3, :3] @ velocities[stop - 1] + first[:3, :3] @ velocities[stop]) / 2
        jump = first[:3, 3] - last[:3, 3] - (seconds[stop] - seconds[stop - 1]) * velocity
        shares = (seconds[start:stop] - seconds[start - 1]) / (seconds[stop] - seconds[start - 1])
        poses[start:stop, :3, 3] += shares[:, None] ** 2 * jump


def _bridge(poses: np.ndarray, seconds: np.ndarray, blind: np.ndarray) -> None:
    """Without an IMU, the best guess at a blind stretch is the smoothest path between its ends."""
    positions = poses[:, :3, 3]

    def velocity(end: int, beyond: int) -> np.ndarray:
        if not 0 <= beyond < len(poses) or blind[beyond] or seconds[beyond] == seconds[end]:
            return np.zeros(3)
        return (positions[beyond] - positions[end]) / (seconds[beyond] - seconds[end])

    for start, stop in np.flatnonzero(np.diff(blind, prepend=False, append=False)).reshape(-1, 2):
        ends = [start - 1, stop]
        if start == 0 or stop == len(poses) or seconds[stop] <= seconds[start - 1]:
            continue
        duration = seconds[stop] - seconds[start - 1]
        shares = (seconds[start:stop] - seconds[start - 1]) / duration
        slopes = np.array([velocity(start - 1, start - 2), velocity(stop, stop + 1)])
        path = CubicHermiteSpline([0, 1], positions[ends], slopes * min(duration, _COASTING_S))
        before, after = (np.repeat(poses[end][None], len(shares), 0) for end in ends)
        poses[start:stop] = _blend(before, after, shares)
        positions[start:stop] = path(shares)
