"""Takes a rolling shutter's shift out of the points' observations, and finds its readout time.

The readout is no unknown of the window. After each solution, its gradient and its information with
all else eliminated give one Newton step, which a scalar filter takes. It is applied only once it is
surely not zero, so a global shutter's observations are never touched.
"""

from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations
from lumivo_ros.backend.factors.points import PointFactors
from lumivo_ros.backend.factors.reprojection import (
    CAUCHY,
    Elimination,
    PointTable,
    by_pair_unknowns,
    point_residual,
)
from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rigid import compose, invert, move_point, pose_of
from lumivo_ros.geometry.small import Vec, add, apply, mat_at, put_vec, scale, vec_at
from lumivo_ros.imaging.shutter import GLOBAL, row_phases, skew_at, sweep_of
from lumivo_ros.messages import SHUTTER, Keyframe

_RATE_NS = 12_000_000  # the gyro is averaged for so long on each side of a keyframe
_OVERLAP = 25.0  # factor on a step's variance: windows share keyframes, and residuals share errors
_ROLLING_S, _SURE = 0.004, 4.0  # a smaller readout may be a poor calibration; and in sigmas
_GLOBAL_S, _SETTLED_S = 0.003, 0.0005  # below these, in size and in sigma, the search ends
_LONGEST_S = 0.06
_TURNING = 0.12  # rad/s; below it the shift is no larger than that of a lens's usual errors


class Sweeps(NamedTuple):
    per_second: np.ndarray  # (slots, cameras, 14): for a readout of one second
    applied: np.ndarray  # (rows, slots, cameras, 2) float32: what was taken off each observation


class _Column(NamedTuple):
    """What the readout would add to the window's system, with the points eliminated."""

    gradient: float
    information: float
    coupling: np.ndarray


class RollingShutterFactors(Factors):
    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._points = points = next(f for f in context.earlier if isinstance(f, PointFactors))
        self._cameras, shape = context.optics.cameras, points.table.seen.shape
        self._phases = [row_phases(camera) for camera in self._cameras]
        self._sweeps = Sweeps(
            np.zeros((*shape[1:], len(GLOBAL))), np.zeros((*shape, 2), np.float32)
        )
        self._shutters, self._twists = np.zeros(0, SHUTTER), np.zeros((shape[1], 6))
        self._rates_before = np.zeros((0, 3))  # the newest keyframe's last samples
        self._steps, self._steps_left = context.settings.backend.iterations, 0
        self._columns: dict[int, _Column] = {}

    def add_keyframe(self, keyframe: Keyframe) -> None:
        keyframes = self.window.keyframes
        if len(keyframes) == 1:
            self._shutters = np.array(keyframe.shutters)
        if not (self._shutters["readout_s"].any() or self._shutters["sigma_s"].any()):
            return
        slot, samples, self._steps_left = keyframes[-1].slot, keyframe.imu, self._steps
        self._sweeps.applied[:, slot] = 0.0
        self._set_twist(slot, keyframe.twist * np.repeat((keyframes[-1].stretch, 1.0), 3))
        if len(samples) and self.window.inertial:
            stamps, rates = samples["t_ns"], samples["gyro"]
            if len(self._rates_before):  # only now are there samples from after that keyframe
                both = np.vstack((self._rates_before, rates[stamps <= stamps[0] + _RATE_NS]))
                T, velocity, bias = self.window.motion(keyframes[-2])
                twist = np.concatenate((velocity @ T[:3, :3], both.mean(0) - bias[:3]))
                self._set_twist(keyframes[-2].slot, twist)
            self._rates_before = rates[stamps >= stamps[-1] - _RATE_NS]
        self._apply()

    def add_to(self, system: NormalEquations) -> None:
        """Once for each keyframe, at the last planned step and where the points were linearised."""
        self._steps_left -= 1
        if self._steps_left or system.hold or not self.window.inertial:
            return
        leads = np.flatnonzero(self._shutters["sigma_s"]).tolist()
        if leads and self._spread_of_rates() > _TURNING:
            self._columns = {lead: self._column(lead) for lead in leads}

    def follow(self, step: np.ndarray, growth: float) -> None:
        self._twists[:, :3] *= 1.0 + growth
        while self._columns:
            lead, (gradient, information, coupling) = self._columns.popitem()
            explained = self.window.variance_along(coupling)
            self._learn(self._shutters[lead], gradient + coupling @ step, information - explained)

    def describe(self) -> dict[str, Any]:
        return {"shutters": self._shutters.copy()}

    def _spread_of_rates(self) -> float:
        """A steady motion bends all images alike, as a wrong calibration would."""
        rates = self._twists[[keyframe.slot for keyframe in self.window.keyframes], 3:]
        return float(np.sqrt(rates.var(0).sum()))

    def _set_twist(self, slot: int, twist: np.ndarray) -> None:
        self._twists[slot] = twist
        for camera, phases in zip(self._cameras, self._phases):
            self._sweeps.per_second[slot, camera.index] = sweep_of(phases, camera.T_body_cam, twist)

    def _apply(self) -> None:
        points, readouts = self._points, self._shutters["readout_s"].copy()
        if readouts.any():
            cameras = points.cameras(self.window.states.poses)
            _take_off_skews(points.table, points.rows, cameras, self._sweeps, readouts)

    def _column(self, lead: int) -> _Column:
        points, layout = self._points, self.window.layout
        (rows, found, levers), poses = points.last_elimination, self.window.states.poses
        cameras = points.cameras(poses)
        cameras[..., :3, 3] -= poses[0, :3, 3] - levers[0]
        coupling, by_points = np.zeros(layout.size), np.zeros(3 * len(rows))
        gradient, information, by_pair = _by_readout(
            points.table, rows, lead, cameras, self._sweeps, found, coupling, by_points
        )
        lost, by_poses = by_points @ found.coupling, coupling[: 2 * levers.size].reshape(-1, 6)
        by_poses -= lost[:-1].reshape(-1, 6)
        by_poses[:, 3:] += np.cross(by_poses[:, :3], levers)
        if points.refines_pair:
            coupling[points.pair_entries] = by_pair - found.pair_coupling @ by_points
        gradient += points.pair() @ by_pair
        return _Column(gradient - lost[-1], information - by_points @ by_points, coupling)

    def _learn(self, shutter: np.void, gradient: float, information: float) -> None:
        if not information > _OVERLAP / _LONGEST_S**2:
            return
        measured = shutter["readout_s"] - gradient / information
        error, noise = measured - shutter["estimate_s"], _OVERLAP / information
        variance = shutter["sigma_s"] ** 2
        if error**2 > 4 * (variance + noise):  # robust costs make the first steps too short
            variance += 0.25 * (error**2 - 4 * (variance + noise))
        gain = variance / (variance + noise)
        estimate = float(np.clip(shutter["estimate_s"] + gain * error, -_LONGEST_S, _LONGEST_S))
        shutter["estimate_s"], shutter["sigma_s"] = estimate, np.sqrt(gain * noise)
        if abs(estimate) < _GLOBAL_S and shutter["sigma_s"] < _SETTLED_S:
            shutter["readout_s"] = shutter["sigma_s"] = 0.0
        elif shutter["readout_s"] or abs(estimate) > max(_ROLLING_S, _SURE * shutter["sigma_s"]):
            shutter["readout_s"] = estimate


@inline
def _skew_per_second(
    table: PointTable,
    row: int,
    slot: int,
    side: int,
    cameras: np.ndarray,
    sweeps: Sweeps,
    readout_s: float,
) -> tuple[float, float]:
    host = pose_of(cameras[table.host[row, 0], table.host[row, 1]])
    point, seen = vec_at(table.point[row], 0), table.observation[row, slot, side]
    depth = move_point(compose(invert(pose_of(cameras[slot, side])), host), point)[2]
    applied = sweeps.applied[row, slot, side]
    x, y = np.float64(seen[0] + applied[0]), np.float64(seen[1] + applied[1])
    return skew_at(sweeps.per_second[slot, side], x, y, point[2] / max(depth, 0.1), readout_s)


@kernel
def _take_off_skews(
    table: PointTable, rows: np.ndarray, cameras: np.ndarray, sweeps: Sweeps, readouts: np.ndarray
) -> None:
    for row in rows:
        lead = table.lead[table.host[row, 1]]
        for slot in range(cameras.shape[0]):
            for side in range(cameras.shape[1]):
                if table.seen[row, slot, side] and table.lead[side] == lead:
                    skew = _skew_per_second(table, row, slot, side, cameras, sweeps, readouts[lead])
                    seen, applied = (
                        table.observation[row, slot, side],
                        sweeps.applied[row, slot, side],
                    )
                    for axis in range(2):
                        seen[axis] += applied[axis] - readouts[lead] * skew[axis]
                        applied[axis] = readouts[lead] * skew[axis]


@kernel
def _by_readout(
    table: PointTable,
    rows: np.ndarray,
    lead: int,
    cameras: np.ndarray,
    sweeps: Sweeps,
    found: Elimination,
    by_poses: np.ndarray,
    by_points: np.ndarray,
) -> tuple[float, float, Vec]:
    """Its gradient, its information and its coupling to the pair's unknowns.

    The arrays get its coupling to the poses, and inv(L) times that to each point.
    """
    gradient, information, by_pair = 0.0, 0.0, (0.0, 0.0, 0.0)
    for k, row in enumerate(rows):
        home, point = table.host[row, 0], vec_at(table.point[row], 0)
        if table.lead[table.host[row, 1]] != lead:
            continue
        host, coupling = pose_of(cameras[home, table.host[row, 1]]), (0.0, 0.0, 0.0)
        for slot in range(cameras.shape[0]):
            for side in range(cameras.shape[1]):
                if not table.seen[row, slot, side] or table.lead[side] != lead:
                    continue
                seen, observer = table.observation[row, slot, side], pose_of(cameras[slot, side])
                errors, by_pose, by_point = point_residual(host, observer, point, seen)
                dx, dy = _skew_per_second(table, row, slot, side, cameras, sweeps, 0.0)
                by_readout = (seen[2] * dx, seen[3] * dx + seen[4] * dy)
                weight = CAUCHY / (CAUCHY + table.chi2[row, slot, side])
                for axis in range(2):
                    weighted = weight * by_readout[axis]
                    gradient += weighted * errors[axis]
                    information += weighted * by_readout[axis]
                    if side != lead:
                        by_pair = add(by_pair, scale(weighted, by_pair_unknowns(seen)[axis]))
                    coupling = add(coupling, scale(weighted, by_point[axis]))
                    for j in range(6):
                        by_poses[6 * slot + j] += weighted * by_pose[axis][j]
                        by_poses[6 * home + j] -= weighted * by_pose[axis][j]
        put_vec(by_points, 3 * k, apply(mat_at(found.inverse_roots[k], 0, 0), coupling))
    return gradient, information, by_pair
