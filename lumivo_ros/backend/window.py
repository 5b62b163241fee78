"""The sliding window: Gauss-Newton over its keyframes and factors, and marginalisation."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.linalg import lapack

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations
from lumivo_ros.backend.factors.kinds import KINDS
from lumivo_ros.backend.marginalisation import Prior
from lumivo_ros.backend.states import FREE, StateLayout, apply_step
from lumivo_ros.backend.variables import Variables, WindowKeyframe
from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import Optics
from lumivo_ros.geometry.poses import orthonormalised, pose_matrix
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.messages import Keyframe

_CONVERGED = 5.0  # a step of so many squared standard deviations ends the extra iterations
_EXTRA_ITERATIONS = 4  # bound the time that one keyframe can take
_HOLD_LOOSELY = 2e-6  # share of the depths' information that damps them while scale is free
_FIXED = 1e8  # information on the logarithm of a scale that is held
_MAX_GROWTH = 0.3  # of scale in one step, beyond which its linearisation fails
_SETTLED_GROWTH = 0.02  # a smaller one needs no further step
_STILL_USEFUL = 0.03  # a host stays while this share of the landmarks in view is its own
_PSEUDO_COUNT = 10  # landmarks; among fewer, a share of rejected ones says little
_NO_ENTRIES = np.zeros(0, np.int64)


class Window(Variables):
    def __init__(
        self, optics: Optics, settings: Settings, inertial: bool, sensors: Collection[str] = ()
    ) -> None:
        self._settings, slots = settings.backend, settings.backend.keyframes + 1
        self._recent = min(settings.backend.inertial_keyframes, slots - 2)
        kinds = [kind for kind in KINDS if kind.sensor in ("", *sensors)]
        unknowns = [unknown for kind in kinds for unknown in kind.unknowns]
        super().__init__(StateLayout(slots, (self._recent + 1) * inertial, unknowns), inertial)
        self.factors: list[Factors] = []
        context = FactorContext(self, optics, settings, self.factors)
        for kind in kinds:
            if kind.applies(context):
                self.factors.append(kind(context))
        self.prior = Prior(self.states, self.layout.size)
        self.rejected_share = 0.0  # of what the newest keyframe saw

    def start(self, keyframe: Keyframe, information: np.ndarray) -> None:
        """`information` is on the first pose, and with an IMU its velocity and biases."""
        self.metric, self.scale = keyframe.metric, keyframe.scale
        self._admit(keyframe, None, Motion(keyframe.T_odom_body, keyframe.velocity, keyframe.bias))
        H, g = np.zeros((self.layout.size,) * 2), np.zeros(self.layout.size)
        entries = self.entries(self.keyframes[0])
        H[np.ix_(entries, entries)] = information
        for factors in self.factors:
            for name, known in factors.first_information().items():
                entries = self.layout.calibration_entries(name)
                H[entries, entries] = known
        self.prior.replace(self.states, H, g, _NO_ENTRIES)

    def extend(
        self, keyframe: Keyframe, noise: Densities | None, guess: Motion | None = None
    ) -> None:
        """The tracker may have run on an older result, so only its relative motion is taken."""
        if guess is None:
            before, step = self.motion(self.keyframes[-1]), keyframe.T_previous_body
            stretch = self.scale / keyframe.scale
            moved = pose_matrix(step[:3, :3], stretch * step[:3, 3])
            T = orthonormalised(before.T_odom_body @ moved)
            velocity = T[:3, :3] @ keyframe.T_odom_body[:3, :3].T @ keyframe.velocity
            guess = Motion(T, stretch * velocity, before.bias)
        seconds = (keyframe.t_ns - self.keyframes[-1].t_ns) * 1e-9
        for name, drift in self.layout.drifts.items():
            for entry in self.layout.calibration_entries(name):
                self.prior.loosen(entry, drift**2 * max(seconds, 1e-3))
        self._admit(keyframe, noise, guess)

    def linearise(self, hold: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        system = NormalEquations(*self.prior.linearise(self.states), hold)
        for factors in self.factors:
            factors.prepare()
        for later in self.keyframes[1:]:
            for factors in self.factors:
                factors.add_interval(system, later)
        for factors in self.factors:
            factors.add_to(system)
        return system.H, system.g

    def optimise(self, elastic: bool = False) -> float:
        """Returns how much an `elastic` window grew. Raises LinAlgError without a solution."""
        planned, grown = self._settings.iterations * (1 + elastic), 1.0
        hold = _HOLD_LOOSELY if elastic or not self.metric else 0.0
        for iteration in range(1, planned + _EXTRA_ITERATIONS + 1):
            H, g = self.linearise(hold)
            if hold:
                by_step, by_itself = self._growth()
                if not elastic:  # nothing measures the scale, so it stays as it is
                    H += _FIXED * np.outer(by_step, by_step)
                    g += _FIXED * by_itself * by_step
            step = self._solve(H, g)
            growth = float(by_step @ step) if elastic else 0.0
            shrink = _MAX_GROWTH / max(abs(growth), _MAX_GROWTH)
            apply_step(self.states, shrink * step)
            for factors in self.factors:
                factors.follow(shrink * step, shrink * growth)
            grown *= 1.0 + shrink * growth
            converged = -(g @ step) < _CONVERGED * len(g) and abs(growth) < _SETTLED_GROWTH
            if iteration >= planned and converged:
                break
        seen, kept = map(sum, zip(*[factors.conclude(grown) for factors in self.factors]))
        self.rejected_share = 1.0 - (kept + _PSEUDO_COUNT) / (seen + _PSEUDO_COUNT)
        return grown

    def covariance(self, entries: np.ndarray) -> np.ndarray:
        """Of these errors, at the last step."""
        picks = np.zeros((self.layout.size, len(entries)), order="F")
        picks[entries, np.arange(len(entries))] = 1.0
        half = lapack.dtrtrs(self.root, picks, lower=True)[0]
        return half.T @ half

    def scale_sigma(self) -> float:
        """Of the logarithm of scale, at the last step."""
        return self.variance_along(self._growth()[0]) ** 0.5

    def describe(self) -> dict[str, Any]:
        """The factors' fields of the WindowState."""
        return {key: value for f in self.factors for key, value in f.describe().items()}

    def slide(self, oldest_first: bool = False) -> None:
        """Marginalise the oldest velocity and biases, and a keyframe if the window is full."""
        if len(self.keyframes) <= self._recent:
            return
        system, gone = NormalEquations(*self.prior.linearise(self.states)), [_NO_ENTRIES]
        before, after = self.keyframes[-self._recent - 1], self.keyframes[-self._recent]
        for factors in self.factors:
            factors.add_interval(system, after)
            factors.forget_interval(after)
        if before.motion_slot is not None:
            gone.append(self.layout.motion_entries(before.motion_slot))
            self.states.owners[before.motion_slot], before.motion_slot = FREE, None
        if len(self.keyframes) > self._settings.keyframes:
            leaving = self.keyframes[0] if oldest_first else self._least_useful()
            for factors in self.factors:
                factors.marginalise_keyframe(system, leaving)
            gone.append(self.entries(leaving))
            self.keyframes.remove(leaving)
        self.prior.replace(self.states, system.H, system.g, np.concatenate(gone))

    def _admit(self, keyframe: Keyframe, noise: Densities | None, motion: Motion) -> None:
        states, taken = self.states, {other.slot for other in self.keyframes}
        slot = next(k for k in range(len(states.poses)) if k not in taken)
        newest = WindowKeyframe(
            keyframe.id, keyframe.t_ns, slot, self.scale / keyframe.scale, noise
        )
        states.poses[slot] = motion.T_odom_body
        if self.inertial:
            newest.motion_slot = int(np.argmin(states.owners))
            states.owners[newest.motion_slot] = slot
            states.motions[newest.motion_slot] = np.concatenate((motion.velocity, motion.bias))
        self.keyframes.append(newest)
        for factors in self.factors:
            factors.add_keyframe(keyframe)

    def _solve(self, H: np.ndarray, g: np.ndarray) -> np.ndarray:
        diagonal = H.ravel()[:: len(H) + 1]
        diagonal += (diagonal == 0) + 1e-12 * diagonal + 1e-9  # empty slots stay as they are
        self.root, failed = lapack.dpotrf(H.T, lower=True, overwrite_a=True, clean=False)
        step = -lapack.dpotrs(self.root, g, lower=True)[0]
        if failed or not np.isfinite(step).all():
            raise np.linalg.LinAlgError("the window's Hessian is not positive definite")
        return step

    def _growth(self) -> tuple[np.ndarray, float]:
        by_step, by_itself = zip(*[factors.growth() for factors in self.factors])
        return sum(by_step, np.zeros(self.layout.size)), sum(by_itself)

    def _least_useful(self) -> WindowKeyframe:
        """The oldest keyframe whose landmarks are out of view, or else the host of the fewest."""
        counts = np.zeros(self.layout.slots) + sum(f.hosted_in_view() for f in self.factors)
        enough = _STILL_USEFUL * counts.sum()
        return min(self.keyframes[: -self._recent], key=lambda k: max(counts[k.slot], enough))
