"""The sliding window: Gauss-Newton over keyframes and landmarks, and marginalisation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lumivo_ros.backend.factors.cross_spectral import CrossSpectral
from lumivo_ros.backend.factors.imu import Cut, Link, cut_of
from lumivo_ros.backend.factors.lines import LineFactors
from lumivo_ros.backend.factors.points import Points
from lumivo_ros.backend.marginalisation import Prior
from lumivo_ros.backend.states import DISPARITY, FREE, apply_step, new_states
from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import Optics
from lumivo_ros.geometry.poses import orthonormalised, pose_matrix
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.messages import LEFT, Keyframe

_CONVERGED = 5.0  # a step of so many squared standard deviations ends the extra iterations
_EXTRA_ITERATIONS = 4
_HOLD_LOOSELY = 2e-6  # share of the depths' information that damps them while scale is free
_FIXED = 1e8  # information on the logarithm of a scale that is held
_MAX_GROWTH = 0.3  # of scale in one step
_CALIBRATION_SIGMAS = np.array([0.025, 0.02, 0.02, 0.02])  # seconds and radians
_DISPARITY_SIGMA_PX = 0.3
_STILL_USEFUL = 0.03  # a host stays while this share of the landmarks in view is its own


@dataclass(eq=False)
class WindowKeyframe:
    """A keyframe in the window."""

    id: int
    t_ns: int
    slot: int
    cut: Cut
    motion_slot: int | None = None  # until velocity and biases are marginalised
    link: Link | None = None  # from the keyframe before it, until that is in the prior


class Window:
    def __init__(self, optics: Optics, settings: Settings, inertial: bool) -> None:
        self._settings, self.inertial = settings.backend, inertial
        slots, tracker = settings.backend.keyframes + 1, settings.tracker
        self._recent = min(settings.backend.inertial_keyframes, slots - 2)
        self.states = new_states(slots, (self._recent + 1) * inertial)
        births = tracker.landmarks + tracker.thermal_landmarks * bool(optics.thermal)
        self.points = Points(optics, slots, slots * births, settings.backend.calibrate)
        self._focal = optics.first.camera.focal
        self._cross: CrossSpectral | None = None
        if optics.visible and optics.thermal and settings.backend.cross_points:
            self._cross = CrossSpectral(optics, self.points, slots, settings.backend.cross_points)
        self.lines = LineFactors(optics, slots)
        self.prior = Prior(self.states)
        self.members: list[WindowKeyframe] = []  # oldest first
        self.metric = True  # until then, only landmarks of the first camera are marginalised
        self._first_camera = LEFT
        self.rejected_share = 0.0  # of what the newest keyframe saw
        self.scale = 1.0  # how much the window has been stretched while it was not

    def start(self, keyframe: Keyframe, information: np.ndarray) -> None:
        """`information` is on the first pose, and with an IMU its velocity and biases."""
        self.metric, self.scale = keyframe.metric, keyframe.scale
        self._first_camera = min(keyframe.landmarks["camera"].tolist(), default=LEFT)
        member = self._admit(
            keyframe, Motion(keyframe.T_odom_body, keyframe.velocity, keyframe.bias)
        )
        H, g = np.zeros((self.states.size,) * 2), np.zeros(self.states.size)
        H[np.ix_(self.entries(member), self.entries(member))] = information
        calibration = self._calibration_entries()
        H[calibration, calibration] = _CALIBRATION_SIGMAS[: len(calibration)] ** -2
        H[DISPARITY, DISPARITY] = (self._focal / _DISPARITY_SIGMA_PX) ** 2
        self.prior.replace(self.states, H, g, _NONE)

    def extend(
        self, keyframe: Keyframe, noise: Densities | None, guess: Motion | None = None
    ) -> None:
        """The tracker may have run on an older result, so only its relative motion is taken."""
        last, stretch = self.members[-1], self.scale / keyframe.scale
        if guess is None:
            before, step = self.motion(last), keyframe.T_previous_body
            T = orthonormalised(
                before.T_odom_body @ pose_matrix(step[:3, :3], stretch * step[:3, 3])
            )
            velocity = T[:3, :3] @ keyframe.T_odom_body[:3, :3].T @ keyframe.velocity
            guess = Motion(T, stretch * velocity, before.bias)
        member = self._admit(keyframe, guess)
        entries = (self.entries(last), self.entries(member), self._calibration_entries())
        member.link = Link(keyframe, (last.cut, member.cut), noise, np.concatenate(entries))
        member.link.stretch(stretch)
        if self._cross and len(self.members) > 2:
            self._cross.choose(self.members[-3].slot, self.states.poses)

    def motion(self, member: WindowKeyframe) -> Motion:
        rest = _AT_REST if member.motion_slot is None else self.states.motions[member.motion_slot]
        return Motion(self.states.poses[member.slot], rest[:3], rest[3:])

    def entries(self, member: WindowKeyframe) -> np.ndarray:
        pose = self.states.pose_entries(member.slot)
        if member.motion_slot is None:
            return pose
        return np.concatenate((pose, self.states.motion_entries(member.motion_slot)))

    def linearise(self, hold: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        H, g = self.prior.linearise(self.states)
        for before, after in zip(self.members, self.members[1:]):
            self._add_link(H, g, before, after)
        if self._cross:
            self._cross.relinearise(self.states.poses, self.members[-1].slot)
        self.points.add_to(H, g, self.states, self.points.rows, hold)
        if len(self.lines):
            self.lines.add_to(H, g, self.states.poses, np.arange(len(self.lines)))
        return H, g

    def optimise(self, elastic: bool = False) -> float:
        """Returns how much an `elastic` window grew. Raises LinAlgError without a solution."""
        planned, grown = self._settings.iterations * (1 + elastic), 1.0
        hold = _HOLD_LOOSELY if elastic or not self.metric else 0.0
        for iteration in range(1, planned + _EXTRA_ITERATIONS + 1):
            H, g = self.linearise(hold)
            if hold:
                by_step, by_points = self.points.growth(len(g))
                if not elastic:  # nothing measures the scale, so it stays as it is
                    H += _FIXED * np.outer(by_step, by_step)
                    g += _FIXED * by_points * by_step
            diagonal = H.ravel()[:: len(H) + 1]
            diagonal += (diagonal == 0) + 1e-12 * diagonal + 1e-9  # empty slots stay as they are
            self._root, failed = lapack.dpotrf(H.T, lower=True, overwrite_a=True, clean=False)
            step = -lapack.dpotrs(self._root, g, lower=True)[0]
            if failed or not np.isfinite(step).all():
                raise np.linalg.LinAlgError("the window's Hessian is not positive definite")
            growth = float(by_step @ step) if elastic else 0.0
            shrink = _MAX_GROWTH / max(abs(growth), _MAX_GROWTH)
            apply_step(self.states, shrink * step)
            self.points.follow(shrink * step, shrink * growth)
            if len(self.lines):
                self.lines.follow(shrink * step)
            grown *= 1.0 + shrink * growth
            if iteration >= planned and -(g @ step) < _CONVERGED * len(g) and abs(growth) < 0.02:
                break
        self._drop_outliers()
        for member in self.members if elastic else ():
            if member.link:
                member.link.stretch(grown)
        return grown

    def covariance(self, entries: np.ndarray) -> np.ndarray:
        """Of these errors, at the last step."""
        picks = np.zeros((self.states.size, len(entries)), order="F")
        picks[entries, np.arange(len(entries))] = 1.0
        half = lapack.dtrtrs(self._root, picks, lower=True)[0]
        return half.T @ half

    def scale_sigma(self) -> float:
        """Of the logarithm of scale, at the last step."""
        row = self.points.growth(self.states.size)[0]
        return float(np.linalg.norm(lapack.dtrtrs(self._root, row, lower=True)[0]))

    def slide(self, oldest_first: bool = False) -> None:
        """Marginalise the oldest velocity and biases, and a keyframe if the window is full."""
        if len(self.members) <= self._recent:
            return
        H, g = self.prior.linearise(self.states)
        before, after = self.members[-self._recent - 1], self.members[-self._recent]
        self._add_link(H, g, before, after)
        gone, after.link = [_NONE], None
        if before.motion_slot is not None:
            gone.append(self.states.motion_entries(before.motion_slot))
            self.states.owners[before.motion_slot], before.motion_slot = FREE, None
        if len(self.members) > self._settings.keyframes:
            leaving = self.members[0] if oldest_first else self._least_useful()
            self._fold_landmarks(H, g, leaving)
            gone.append(self.entries(leaving))
            self.members.remove(leaving)
        self.prior.replace(self.states, H, g, np.concatenate(gone))

    def _drop_outliers(self) -> None:
        newest, young = self.members[-1].slot, [member.slot for member in self.members[-2:]]
        seen = self.points.seen_from(newest).sum()
        self.points.drop_outliers(young)
        self.rejected_share = 1.0 - (self.points.seen_from(newest).sum() + 10) / (seen + 10)
        if len(self.lines):
            self.lines.drop_outliers(young)

    def _add_link(
        self, H: np.ndarray, g: np.ndarray, before: WindowKeyframe, after: WindowKeyframe
    ) -> None:
        if after.link is not None:
            after.link.add_to(
                H, g, self.motion(before), self.motion(after), self.states.calibration
            )

    def _calibration_entries(self) -> np.ndarray:
        wanted = self.inertial and self._settings.calibrate
        return self.states.imu_calibration_entries() if wanted else _NONE

    def _admit(self, keyframe: Keyframe, motion: Motion) -> WindowKeyframe:
        states, taken = self.states, {member.slot for member in self.members}
        slot = next(k for k in range(len(states.poses)) if k not in taken)
        member = WindowKeyframe(keyframe.id, keyframe.t_ns, slot, cut_of(keyframe))
        states.poses[slot] = motion.T_odom_body
        if self.inertial:
            member.motion_slot = int(np.argmin(states.owners))
            states.owners[member.motion_slot] = slot
            states.motions[member.motion_slot] = np.concatenate((motion.velocity, motion.bias))
        self.points.add(slot, keyframe, self.scale / keyframe.scale)
        if len(keyframe.line_observations):
            self.lines.add(slot, keyframe)
        if self._cross:
            self._cross.add(slot, keyframe)
        self.members.append(member)
        return member

    def _least_useful(self) -> WindowKeyframe:
        """The oldest keyframe whose landmarks are out of view, or else the host of the fewest."""
        in_view = self.points.hosts()[self.points.seen_from(self.members[-1].slot)]
        counts = np.bincount(in_view, minlength=len(self.states.poses))
        enough = _STILL_USEFUL * len(in_view)
        return min(self.members[: -self._recent], key=lambda m: max(counts[m.slot], enough))

    def _fold_landmarks(self, H: np.ndarray, g: np.ndarray, leaving: WindowKeyframe) -> None:
        """Marginalise the keyframe's own landmarks. What it saw of others' is dropped."""
        points = self.points
        folded = points.hosts() == leaving.slot
        rows = points.rows[folded]
        if not self.metric:  # Dai IV-D: the baseline between the spectra would fix a wrong scale
            rows = rows[points.table.host[rows, 1] == self._first_camera]
            points.table.seen[rows, :, : self._first_camera] = False
            points.table.seen[rows, :, self._first_camera + 1 :] = False
        points.add_to(H, g, self.states, rows)
        points.remove(folded)
        points.table.seen[points.rows, leaving.slot] = False
        if len(self.lines):
            folded = self.lines.table.host == leaving.slot
            self.lines.add_to(H, g, self.states.poses, np.flatnonzero(folded))
            self.lines.remove(folded)
            self.lines.table.observation[:, leaving.slot] = self.lines.table.chi2[
                :, leaving.slot
            ] = 0.0


_NONE = np.zeros(0, np.int64)
_AT_REST = np.zeros(9)
