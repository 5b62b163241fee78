"""Holds each keyframe until the window has refined it, and weighs the motion that led to it."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.mapper.view import FEWEST_POINTS, KeyframeView, shrink, well_known
from lumivo_ros.messages import Keyframe, WindowState

_LAG = 2  # newer keyframes that one waits for
_SLENDER, _LATE_S = 5, 0.7  # so few landmarks in common, suddenly or after so long, are a loss

# Standard deviations of the motion between keyframes, fitted to the errors on rendered flights.
_PIXELS = 0.6  # divided by the root of the landmarks that both see, this is the rotation's
_LEVER = 1.5  # the position's is the rotation's times so many scene depths
_SCALE_DRIFT = 0.03  # with one camera; divided by the same root
_DEARTH_EXPONENT, _FORGETTING = 5, 0.99  # the usual number in common fades with each keyframe
_FEW_LANDMARKS = 12  # with fewer in common, what counts is the time between the keyframes:
_BLIND_INERTIAL = (0.03, 0.003)  # m/s^2 and rad/s
_BLIND_SHARE = 0.08  # without an IMU: of the next two
_LOST, _LOST_SCALE = (1.0, 0.5), 0.5  # m/s and rad/s across a loss; log scale
_TYPICAL_DEPTH_M = 3.0  # gives metres a meaning where the scale is not known
_KNOWN_SCALE = 1e-4


@dataclass(eq=False)
class Settled:
    """A keyframe and the motion from the one before it, both of the left camera."""

    keyframe: Keyframe
    T_odom_cam: np.ndarray
    window: WindowState  # the newest of its epoch
    ids: set[int]  # of the landmarks that it saw
    S_previous_cam: np.ndarray
    covariance: np.ndarray  # 7x7 of that motion
    follows: bool = False  # False for the first keyframe, and the first after a loss

    @property
    def tilt_sigma(self) -> float:
        return float(np.sqrt(self.window.covariance[3, 3] + self.window.covariance[4, 4] + 1e-8))


class KeyframeQueue:
    def __init__(self, rectified: RectifiedRig, inertial: bool, scaleless: bool) -> None:
        self._camera, self._T_body_cam = rectified.camera, rectified.T_body_cam
        self._inertial, self._scaleless = inertial, scaleless
        self._waiting: list[Settled] = []
        self._last: Settled | None = None
        self._depth, self._usual = _TYPICAL_DEPTH_M, 0.0

    def push(self, keyframe: Keyframe, window: WindowState) -> list[Settled]:
        usable = window.healthy and (window.metric or self._scaleless)
        ended = any(entry.keyframe.epoch != window.epoch for entry in self._waiting)
        settled = self.flush() if ended or not usable else []
        if not usable:
            return settled
        ids = set(keyframe.observations["landmark"].tolist())
        T = keyframe.T_odom_body @ self._T_body_cam
        self._waiting.append(Settled(keyframe, T, window, ids, np.eye(4), np.eye(7)))
        rows = {id_: row for row, id_ in enumerate(window.keyframes["id"].tolist())}
        for entry in (self._last, *self._waiting):
            if entry and entry.keyframe.epoch == window.epoch and entry.keyframe.id in rows:
                pose = window.keyframes["T_odom_body"][rows[entry.keyframe.id]]
                entry.T_odom_cam, entry.window = pose @ self._T_body_cam, window
        return settled + self.flush(_LAG)

    def flush(self, keep: int = 0) -> list[Settled]:
        due = self._waiting[: max(len(self._waiting) - keep, 0)]
        self._waiting = self._waiting[len(due) :]
        for entry in due:
            self._settle(entry)
        return due

    def view(self, entry: Settled) -> KeyframeView | None:
        """None if the left camera saw too little."""
        if entry.keyframe.left is None or len(points := self._points(entry)) < FEWEST_POINTS:
            return None
        image, pinhole = shrink(entry.keyframe.left, self._camera)
        up = entry.T_odom_cam[2, :3] * self._inertial
        view = KeyframeView(entry.keyframe.t_ns, image, pinhole, points, not self._scaleless, up)
        self._depth = view.depth
        return view

    def _settle(self, entry: Settled) -> None:
        last, self._last = self._last, entry
        if last is None:
            return
        common = len(last.ids & entry.ids)
        seconds = abs(entry.keyframe.t_ns - last.keyframe.t_ns) * 1e-9 + 0.05
        # Without an IMU the tracker may come out of a blackout on a guess, and call it no loss.
        blacked_out = common < _SLENDER and (len(last.ids) >= FEWEST_POINTS or seconds > _LATE_S)
        same_epoch = last.keyframe.epoch == entry.keyframe.epoch
        entry.follows = same_epoch and (self._inertial or not blacked_out)
        entry.S_previous_cam = inverse(last.T_odom_cam) @ entry.T_odom_cam
        if self._scaleless and not entry.follows and len(known := entry.window.landmarks):
            # Until a loop tells better, the scene is taken to be as far away as before.
            before, self._depth = self._depth, 1.0 / max(np.median(known["point"][:, 2]), 1e-6)
            entry.S_previous_cam[:3, :3] *= before / self._depth
        position, rotation, scale = self._sigmas(entry.follows, common, seconds)
        entry.covariance = np.diag(np.square([position] * 3 + [rotation] * 3 + [scale]))

    def _sigmas(self, follows: bool, common: int, seconds: float) -> tuple[float, float, float]:
        """Of position, rotation and log scale."""
        metre = self._depth / _TYPICAL_DEPTH_M if self._scaleless else 1.0
        lost = np.array([_LOST[0] * metre * seconds, min(_LOST[1] * seconds, 1.0), _LOST_SCALE])
        root = np.sqrt(max(common, 1))
        rotation = _PIXELS / (self._camera.focal * root)
        sigmas = np.array([_LEVER * rotation * self._depth, rotation, _SCALE_DRIFT / root])
        # A sudden dearth of landmarks means failing light, in which those that remain slip.
        sigmas *= max(1.0, 0.5 * self._usual / max(common, 1)) ** _DEARTH_EXPONENT
        self._usual = max(common, _FORGETTING * self._usual)
        if not follows:
            sigmas = lost
        elif self._inertial:
            bound = np.array([*_BLIND_INERTIAL, 0.0]) * (seconds * max(seconds, 1.0), seconds, 0.0)
            sigmas = bound if common < _FEW_LANDMARKS else np.minimum(sigmas, bound)
        elif common < _FEW_LANDMARKS:
            sigmas = np.maximum(sigmas, _BLIND_SHARE * lost)
        position, rotation, scale = np.minimum(sigmas, lost).tolist()
        return position, rotation, scale if self._scaleless else _KNOWN_SCALE

    def _points(self, entry: Settled) -> np.ndarray:
        """The window's landmarks that the left camera saw, in its frame."""
        window, seen = entry.window, entry.keyframe.observations
        known, hosts = window.landmarks, window.keyframes["id"]
        left = [image.role for image in entry.keyframe.images].index("left")
        in_view = np.isin(known["id"], seen["landmark"][seen["camera"] == left])
        rows = np.flatnonzero(in_view & (known["camera"] == left))
        point, sigma = known["point"][rows], known["inverse_depth_sigma"][rows]
        T_cam_hosts = inverse(entry.T_odom_cam) @ window.keyframes["T_odom_body"] @ self._T_body_cam
        T = T_cam_hosts[hosts.searchsorted(known["host"][rows]).clip(max=len(hosts) - 1), :3]
        P = (T[..., :2] @ point[:, :2, None])[..., 0] + T[..., 2] + T[..., 3] * point[:, 2:]
        ahead = (P[:, 2] > 0.1) & (point[:, 2] > 0)
        z = P[ahead, 2]
        points = np.c_[P[ahead, :2], point[ahead, 2], sigma[ahead] / z] / z[:, None]
        return points[well_known(points)]
