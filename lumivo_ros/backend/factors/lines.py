"""The window's lines: Pluecker coordinates in their hosts, and Xu's residuals (9) to (11)."""

from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations
from lumivo_ros.backend.factors.reprojection import add_reduced
from lumivo_ros.backend.states import POSE
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry import pluecker
from lumivo_ros.geometry.pose_solver import Row, add_row
from lumivo_ros.geometry.rigid import Pose, pose_of
from lumivo_ros.geometry.small import (
    Vec,
    add,
    apply,
    apply_transposed,
    cross,
    dot,
    scale,
    sub,
    vec_at,
)
from lumivo_ros.messages import LINE, Keyframe

_CAUCHY, _OUTLIER = 6.0, 25.0  # squared standard deviations
_DAMPING = 10.0  # holds a line that its views leave free, to about 0.3 rad


class LineTable(NamedTuple):
    """One row per line, in order of id."""

    ids: np.ndarray
    host: np.ndarray  # its slot
    line: np.ndarray  # (n, 6)
    observation: (
        np.ndarray
    )  # (n, slots, 2, 5): x/z and y/z of both ends, and 1/sigma, or zero if unseen
    chi2: np.ndarray  # (n, slots, 2)


class LineFactors(Factors):
    """Lines are hosted by the first camera, and seen by it and its partner."""

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        first = context.optics.first
        self._T_body_cam = context.optics.poses()[[first.index, first.partner or first.index]]
        self._pinhole = context.optics.pinholes()[first.index]
        self.table = self._rows(0, context.window.layout.slots)

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        return context.settings.frontend.lines

    def __len__(self) -> int:
        return len(self.table.ids)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if len(self) and len(keyframe.rejected):
            self._remove(np.isin(self.table.ids, keyframe.rejected))
        if not len(keyframe.line_observations):
            return
        slot = self.window.keyframes[-1].slot
        new, seen = (
            self._rows(len(keyframe.lines), self.table.observation.shape[1]),
            keyframe.line_observations,
        )
        new.ids[:], new.host[:], new.line[:] = (
            keyframe.lines["id"],
            slot,
            keyframe.lines["pluecker"],
        )
        self.table = table = LineTable(*map(np.concatenate, zip(self.table, new)))
        seen, focal = seen[np.isin(seen["line"], table.ids)], self._pinhole[0]
        ends = (seen["ends"] - np.tile(self._pinhole[1:], 2)) / focal
        rows = table.ids.searchsorted(seen["line"])
        table.observation[rows, slot, seen["side"]] = np.column_stack((ends, focal / seen["sigma"]))

    def add_to(self, system: NormalEquations) -> None:
        if len(self):
            self._add(system, np.arange(len(self)))

    def marginalise_keyframe(self, system: NormalEquations, leaving: WindowKeyframe) -> None:
        if len(self):
            own = self.table.host == leaving.slot
            self._add(system, np.flatnonzero(own))
            self._remove(own)
            self.table.observation[:, leaving.slot] = self.table.chi2[:, leaving.slot] = 0.0

    def _add(self, system: NormalEquations, rows: np.ndarray) -> None:
        """The Schur complement of these rows' lines."""
        (H, g, _), poses = system, self.window.states.poses
        origin, slots = poses[self.table.host[-1], :3, 3], len(poses)
        cameras = poses[:, None] @ self._T_body_cam
        cameras[..., :3, 3] -= origin
        pairs, coupling = np.zeros((slots, slots, 6, 7)), np.zeros((len(rows), 4, POSE * slots + 1))
        own = np.tile(_DAMPING * np.eye(4), (len(rows), 1, 1))
        _linearise(self.table, rows, cameras, pairs, own, coupling)
        roots = np.linalg.inv(np.linalg.cholesky(own))
        coupling, levers = roots @ coupling, poses[:, :3, 3] - origin
        add_reduced(H, g, pairs, coupling.reshape(-1, coupling.shape[2]), levers)
        self._last = rows, roots, coupling, levers

    def follow(self, step: np.ndarray, growth: float) -> None:
        if not len(self):
            return
        rows, roots, coupling, levers = self._last
        steps = step[: POSE * len(levers)].reshape(-1, POSE).copy()
        steps[:, :3] += pluecker.cross(levers, steps[:, 3:])
        changes = -np.einsum("nji,nj->ni", roots, coupling @ np.append(steps, 1.0))
        self.table.line[rows] = pluecker.updated(self.table.line[rows], changes)

    def conclude(self, grown: float) -> tuple[int, int]:
        """Lines left with one view go too, unless one of the two newest keyframes hosts them."""
        table, young = self.table, [keyframe.slot for keyframe in self.window.keyframes[-2:]]
        table.observation[table.chi2 > _OUTLIER] = 0.0
        views = np.count_nonzero(table.observation[..., 4], axis=(1, 2))
        self._remove(views < 2 - np.isin(table.host, young))
        return 0, 0

    def _remove(self, gone: np.ndarray) -> None:
        if gone.any():
            self.table = LineTable(*(column[~gone] for column in self.table))

    def describe(self) -> dict[str, Any]:
        out, table, ids = np.empty(len(self), LINE), self.table, self.window.ids_by_slot()
        out["id"], out["host"], out["pluecker"] = table.ids, ids[table.host], table.line
        return {"lines": out}

    @staticmethod
    def _rows(n: int, slots: int) -> LineTable:
        ids, hosts = np.zeros((2, n), np.int64)
        return LineTable(
            ids, hosts, np.zeros((n, 6)), np.zeros((n, slots, 2, 5)), np.zeros((n, slots, 2))
        )


@inline
def line_residual(
    host: Pose, observer: Pose, line: np.ndarray, x: float, y: float
) -> tuple[float, Row, tuple[float, float, float, float]]:
    """The distance of (x/z, y/z) from the line's image, and its derivatives.

    They are by the observer's pose, turning about the origin, and by the orthonormal update.
    """
    n, v = vec_at(line, 0), vec_at(line, 3)
    direction, baseline = apply(host[0], v), sub(host[1], observer[1])
    image = apply_transposed(observer[0], add(apply(host[0], n), cross(baseline, direction)))
    unit = 1.0 / np.sqrt(image[0] ** 2 + image[1] ** 2 + 1e-18)
    error = unit * dot(image, (x, y, 1.0))
    a = apply(
        observer[0], scale(unit, (x - error * unit * image[0], y - error * unit * image[1], 1.0))
    )
    normal = add(apply(host[0], n), cross(host[1], direction))
    by_pose = cross(a, direction) + add(cross(a, normal), cross(direction, cross(a, observer[1])))
    by_n, by_v = apply_transposed(host[0], a), apply_transposed(host[0], cross(a, baseline))
    return error, by_pose, _by_update(n, v, by_n, by_v)


@inline
def _by_update(n: Vec, v: Vec, by_n: Vec, by_v: Vec) -> tuple[float, float, float, float]:
    w1, w2 = np.sqrt(dot(n, n)), np.sqrt(dot(v, v))
    u1, u2 = scale(1.0 / w1, n), scale(1.0 / w2, v)
    u3 = cross(u1, u2)
    return (
        w2 * dot(by_v, u3),
        -w1 * dot(by_n, u3),
        w1 * dot(by_n, u2) - w2 * dot(by_v, u1),
        w1 * dot(by_v, u2) - w2 * dot(by_n, u1),
    )


@kernel
def _linearise(
    table: LineTable,
    rows: np.ndarray,
    cameras: np.ndarray,
    pairs: np.ndarray,
    own: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """`coupling` gets each line's Hessian with the poses, and its gradient behind that."""
    for k, row in enumerate(rows):
        home, line = table.host[row], table.line[row]
        for view in range(2 * len(cameras)):
            slot, observation = view // 2, table.observation[row, view // 2, view % 2]
            if observation[4] == 0:
                continue
            host, observer = pose_of(cameras[home, 0]), pose_of(cameras[slot, view % 2])
            ends = (
                line_residual(host, observer, line, observation[0], observation[1]),
                line_residual(host, observer, line, observation[2], observation[3]),
            )
            size = observation[4] ** 2 * (ends[0][0] ** 2 + ends[1][0] ** 2)
            table.chi2[row, slot, view % 2] = size
            weight = observation[4] ** 2 * _CAUCHY / (_CAUCHY + size)
            for error, by_pose, by_line in ends:
                for i in range(4):
                    coupling[k, i, -1] += weight * by_line[i] * error
                    for j in range(4):
                        own[k, i, j] += weight * by_line[i] * by_line[j]
                    for j in range(6):
                        coupling[k, i, 6 * slot + j] += weight * by_line[i] * by_pose[j]
                        coupling[k, i, 6 * home + j] -= weight * by_line[i] * by_pose[j]
                if slot != home:
                    add_row(pairs[home, slot], by_pose, error, weight)
