"""Errors of a trajectory against the ground truth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Slerp

from lumivo_ros.recordings.trajectory import SECOND_NS, Trajectory

_LONGEST_TRUTH_GAP_NS = SECOND_NS // 4  # the truth is not interpolated across longer ones
_LARGEST = 1e100  # of a coordinate, so that sums of squares stay finite
_RPE_SPAN_NS = (990_000_000, 1_500_000_000)  # 1 s, allowing for jitter and a missing frame


@dataclass(frozen=True, eq=False)
class Comparison:
    """An estimate and the truth at the same stamps, and the fit of the one to the other."""

    estimate: Trajectory
    truth: Trajectory
    T_truth_estimate: np.ndarray  # applies after `scale`
    scale: float  # 1 with rigid alignment

    def align(self, points: np.ndarray) -> np.ndarray:
        """Move points from the estimate's frame into the truth's."""
        T = self.T_truth_estimate
        return self.scale * points @ T[:3, :3].T + T[:3, 3]

    def position_errors_m(self) -> np.ndarray:
        return np.linalg.norm(self.align(self.estimate.positions) - self.truth.positions, axis=1)

    def ate_m(self) -> float:
        return _rms(self.position_errors_m())

    def rpe_m(self) -> float | None:
        """RMS error of the translation over 1 s; None for a shorter trajectory."""
        t_ns = self.estimate.t_ns
        end = np.searchsorted(t_ns, t_ns + _RPE_SPAN_NS[0])
        start = np.flatnonzero(end < len(t_ns))
        start = start[t_ns[end[start]] - t_ns[start] < _RPE_SPAN_NS[1]]
        return _rms(self._motion_errors_m(start, end[start])) if len(start) else None

    def jump_m(self) -> float:
        """The largest error of the step from one frame to the next."""
        start = np.flatnonzero(np.diff(self.estimate.t_ns) < _RPE_SPAN_NS[1])
        return float(self._motion_errors_m(start, start + 1).max(initial=0.0))

    def drift_m(self) -> np.ndarray:
        """The error of each position when only the first poses are made to agree."""
        frames = np.arange(len(self.estimate))
        return self._motion_errors_m(np.zeros_like(frames), frames)

    def tilt_deg(self) -> float:
        """RMS error of the direction of gravity; z must be up in both trajectories."""
        up, true_up = self.estimate.poses[:, 2, :3], self.truth.poses[:, 2, :3]
        sines = np.linalg.norm(np.cross(up, true_up), axis=1)
        return _rms(np.degrees(np.arctan2(sines, (up * true_up).sum(1))))

    def _motion_errors_m(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        estimated, true = (
            np.einsum("nji,nj->ni", t.poses[start, :3, :3], t.positions[end] - t.positions[start])
            for t in (self.estimate, self.truth)
        )
        return np.linalg.norm(self.scale * estimated - true, axis=1)


def compare(estimate: Trajectory, truth: Trajectory, fit_scale: bool = False) -> Comparison | None:
    """None if the truth covers fewer than three of the poses, or if no error can be computed."""
    covered = _covered(estimate.t_ns, truth.t_ns)
    computable = all((np.abs(track.poses) < _LARGEST).all() for track in (estimate, truth))
    if covered.sum() < 3 or not computable:
        return None
    estimate = Trajectory(estimate.t_ns[covered], estimate.poses[covered])
    truth = _interpolate(truth, estimate.t_ns)
    return Comparison(estimate, truth, *fit_points(estimate.positions, truth.positions, fit_scale))


def fit_points(source: np.ndarray, target: np.ndarray, fit_scale: bool) -> tuple[np.ndarray, float]:
    """T and s that bring T (s source) closest to `target`; Umeyama (1991)."""
    a, b = source - source.mean(0), target - target.mean(0)
    U, singular_values, Vt = np.linalg.svd(b.T @ a)
    handedness = np.array([1.0, 1.0, np.sign(np.linalg.det(U @ Vt))])
    spread = (a * a).sum()
    scale = float(singular_values @ handedness / spread) if fit_scale and spread > 0 else 1.0
    T = np.eye(4)
    T[:3, :3] = (U * handedness) @ Vt
    T[:3, 3] = target.mean(0) - scale * T[:3, :3] @ source.mean(0)
    return T, scale


def _covered(t_ns: np.ndarray, truth_ns: np.ndarray) -> np.ndarray:
    before = np.searchsorted(truth_ns, t_ns, "right") - 1
    after = np.searchsorted(truth_ns, t_ns, "left")
    covered = (before >= 0) & (after < len(truth_ns))
    covered[covered] = truth_ns[after[covered]] - truth_ns[before[covered]] <= _LONGEST_TRUTH_GAP_NS
    return covered


def _interpolate(trajectory: Trajectory, t_ns: np.ndarray) -> Trajectory:
    known, wanted = ((t - trajectory.t_ns[0]) / SECOND_NS for t in (trajectory.t_ns, t_ns))
    positions = np.column_stack([np.interp(wanted, known, axis) for axis in trajectory.positions.T])
    rotations = Slerp(known, trajectory.rotations)(wanted)
    return Trajectory.from_parts(t_ns, positions, rotations.as_quat())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
