"""Photometric residuals of points in the spectrum that does not host them: Dai (6) to (8).

A point is projected into the other camera in its host and in a later keyframe, and the brightness
round the two places is compared, under that camera's affine pair in each keyframe. At each step
of the window these residuals are linearised anew. Sixteen pixels move with one projection, so they
reduce to a target and a whitener, and are solved and marginalised with the other observations.
"""

from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors
from lumivo_ros.backend.factors.points import PointFactors
from lumivo_ros.backend.factors.reprojection import PointTable
from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rigid import Pose, compose, invert, move_point, pose_of
from lumivo_ros.geometry.small import Vec, scale, vec_at
from lumivo_ros.imaging.lanes import WIDTH, Lanes, floor, maximum, ramp, total
from lumivo_ros.imaging.pyramid import Level, inside, sample
from lumivo_ros.messages import Keyframe

_SPACING_PX = 2.0  # of the 4x4 pattern
_MARGIN_PX = 8.0
_KNOWN_DEPTH = 0.1  # only a point whose sigma is below this share lands where it should
_SHARED_NOISE = 8.0  # pixels of a pattern that share one error, of their offset above all
_FLOOR_PX = 0.2
_CHOSEN_AT = 3  # points are chosen when their host is the third newest, and their depths are known
_LEARNING = 0.3  # share of each measurement of a spectrum's noise


class Spectra(NamedTuple):
    """Arrays whose first index is 0 for the visible camera and 1 for the thermal one."""

    images: np.ndarray  # (2, slots, pixels) float32
    present: np.ndarray  # (2, slots) bool
    affine: np.ndarray  # (2, slots, 2): gain and offset to a brightness that keyframes share
    lenses: np.ndarray  # (2, 5): focal length, centre, width and height
    variance: np.ndarray  # (2,): of a residual, as measured
    camera: np.ndarray  # (2,): its index in the rig


class CrossSpectralFactors(Factors):
    """They become observations of the points, which add them to the window with their own."""

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._points = points = next(f for f in context.earlier if isinstance(f, PointFactors))
        self._most, slots = context.settings.backend.cross_points, context.window.layout.slots
        visible, thermal = context.optics.first, next(c for c in context.optics.leads if c.thermal)
        a, b = visible.pinhole, thermal.pinhole
        lenses = np.array(
            [
                (a.focal / 2, a.cx / 2, a.cy / 2, (a.width + 1) // 2, (a.height + 1) // 2),
                (b.focal, b.cx, b.cy, b.width, b.height),
            ]
        )
        pixels = int(lenses[:, 3:].prod(1).max()) + WIDTH
        self._spectra = Spectra(
            np.zeros((2, slots, pixels), np.float32),
            np.zeros((2, slots), np.bool_),
            np.zeros((2, slots, 2)),
            lenses,
            np.full(2, 25.0),
            np.array([visible.index, thermal.index]),
        )
        self._chosen = np.zeros(len(points.table.point), np.bool_)

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        roles = {camera.role for camera in context.optics.leads}
        return {"left", "thermal"} <= roles and context.settings.backend.cross_points > 0

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._keep_images(self.window.keyframes[-1].slot, keyframe)
        if len(self.window.keyframes) >= _CHOSEN_AT:
            self.choose(self.window.keyframes[-_CHOSEN_AT].slot)

    def _keep_images(self, slot: int, keyframe: Keyframe) -> None:
        spectra, points = self._spectra, self._points
        self._chosen[points.rows[points.hosts() == slot]] = False
        grey, heat = (keyframe.images[camera].pixels for camera in spectra.camera)
        lit = grey is not None and (keyframe.observations["camera"] == spectra.camera[0]).any()
        for index, image in enumerate((cv2.pyrDown(grey) if lit else None, heat)):
            spectra.present[index, slot] = image is not None
            if image is not None:
                image = cv2.GaussianBlur(image.astype(np.float32), (3, 3), 0)
                spectra.images[index, slot, : image.size] = image.ravel() - image[::8, ::8].mean()
                spectra.affine[index, slot] = 1.0, 0.0

    def choose(self, slot: int) -> None:
        """Of a keyframe's points, follow those that land on most contrast in the other camera."""
        points, scores = self._points, np.zeros(len(self._points.rows))
        cameras = points.cameras(self.window.states.poses)
        _score(points.table, points.rows, slot, cameras, self._spectra, scores)
        best = np.argsort(-scores, kind="stable")[: self._most]
        self._chosen[points.rows[best[scores[best] > 0]]] = True

    def prepare(self) -> None:
        poses, newest = self.window.states.poses, self.window.keyframes[-1].slot
        points, spectra = self._points, self._spectra
        rows, cameras = points.rows[self._chosen[points.rows]], points.cameras(poses)
        moments = np.zeros((len(rows), 4))
        _measure_newest(points.table, rows, newest, cameras, spectra, moments)
        for index in range(2):
            _fit_affine(spectra, index, newest, moments[moments[:, 0] == index + 1, 1:])
        _linearise(points.table, rows, cameras, spectra)


def _fit_affine(spectra: Spectra, index: int, slot: int, rows: np.ndarray) -> None:
    """`rows` hold each pattern's shared brightness, its raw one here, and its variance."""
    if len(rows) < 8:
        return
    shared, raw, variances = rows.T
    weights = np.ones(len(rows))
    for _ in range(3):
        weights /= weights.sum()
        a, b = shared - weights @ shared, raw - weights @ raw
        gain = float(np.sqrt((weights @ a**2 + 1e-6) / (weights @ b**2 + 1e-6)))
        errors = (a - gain * b) ** 2
        typical = float(np.sort(errors + variances)[len(rows) // 2])
        offset, weights = (
            weights @ (shared - gain * raw),
            1.0 / (1.0 + errors / (4 * typical + 1e-9)),
        )
    spectra.affine[index, slot] = gain, offset
    spectra.variance[index] += _LEARNING * (1.5 * typical + 1e-3 - spectra.variance[index])


@inline
def _other(table: PointTable, row: int, spectra: Spectra) -> tuple[int, int]:
    """The camera that does not host a row, and its index among the spectra."""
    index = int(table.host[row, 1] != spectra.camera[1])
    return spectra.camera[index], index


@inline
def _in_other_camera(table: PointTable, row: int, cameras: np.ndarray, camera: int) -> Vec:
    """Dai (7), as x/z, y/z and 1/z."""
    home, point = cameras[table.host[row, 0]], vec_at(table.point[row], 0)
    motion = compose(invert(pose_of(home[camera])), pose_of(home[table.host[row, 1]]))
    P = move_point(motion, point)
    return scale(1.0 / max(P[2], 1e-3), (P[0], P[1], point[2]))


@kernel
def _pattern(
    spectra: Spectra, index: int, slot: int, point: Vec, motion: Pose
) -> tuple[bool, Lanes, Lanes, Lanes]:
    """Dai (8): whether a keyframe shows the pattern round a point, its values and slopes."""
    lens, (R, t) = spectra.lenses[index], motion
    level, row = Level(0, int(lens[3]), int(lens[4])), floor(ramp() * 0.25)
    x = point[0] + (ramp() - 4.0 * row - 1.5) * (_SPACING_PX / lens[0])
    y = point[1] + (row - 1.5) * (_SPACING_PX / lens[0])
    near = lens[0] / maximum(R[2][0] * x + R[2][1] * y + (R[2][2] + t[2] * point[2]), 0.1)
    u = (R[0][0] * x + R[0][1] * y + (R[0][2] + t[0] * point[2])) * near + lens[1]
    v = (R[1][0] * x + R[1][1] * y + (R[1][2] + t[1] * point[2])) * near + lens[2]
    shown = spectra.present[index, slot] and inside(
        level, total(u) / WIDTH, total(v) / WIDTH, _MARGIN_PX
    )
    values, along_x, along_y = sample(spectra.images[index, slot], level, u, v)
    return shown, values, along_x, along_y


@inline
def _motion(cameras: np.ndarray, camera: int, home: int, slot: int) -> Pose:
    return compose(invert(pose_of(cameras[slot, camera])), pose_of(cameras[home, camera]))


@inline
def _reference(
    table: PointTable, row: int, cameras: np.ndarray, spectra: Spectra
) -> tuple[bool, Vec, Lanes]:
    """The point in the other camera of its host, and the shared brightness round it."""
    (camera, index), home = _other(table, row, spectra), table.host[row, 0]
    point = _in_other_camera(table, row, cameras, camera)
    shown, values, _, _ = _pattern(
        spectra, index, home, point, _motion(cameras, camera, home, home)
    )
    shared = spectra.affine[index, home, 0] * values + spectra.affine[index, home, 1]
    return shown and table.point[row, 2] > 0.02, point, shared


@inline
def _spread(values: Lanes) -> float:
    centred = values - total(values) / WIDTH
    return total(centred * centred) / WIDTH


@kernel
def _score(
    table: PointTable,
    rows: np.ndarray,
    slot: int,
    cameras: np.ndarray,
    spectra: Spectra,
    scores: np.ndarray,
) -> None:
    for k, row in enumerate(rows):
        ours = table.host[row, 1] == spectra.camera[0] or table.host[row, 1] == spectra.camera[1]
        if (
            ours
            and table.host[row, 0] == slot
            and table.sigma[row] < _KNOWN_DEPTH * table.point[row, 2]
        ):
            shown, _, values = _reference(table, row, cameras, spectra)
            scores[k] = shown * _spread(values) / spectra.variance[_other(table, row, spectra)[1]]


@kernel
def _measure_newest(
    table: PointTable,
    rows: np.ndarray,
    slot: int,
    cameras: np.ndarray,
    spectra: Spectra,
    moments: np.ndarray,
) -> None:
    """For `_fit_affine`, behind the spectrum's index plus one."""
    for k, row in enumerate(rows):
        (camera, index), home = _other(table, row, spectra), table.host[row, 0]
        if table.seen[row, slot, table.host[row, 1]]:
            shown, point, shared = _reference(table, row, cameras, spectra)
            motion = _motion(cameras, camera, home, slot)
            also, raw, _, _ = _pattern(spectra, index, slot, point, motion)
            if shown and also:
                gain = np.sqrt((_spread(shared) + 1e-6) / (_spread(raw) + 1e-6))
                moments[k, 0], moments[k, 1] = index + 1, total(shared) / WIDTH
                moments[k, 2], moments[k, 3] = total(raw) / WIDTH, _spread(shared - gain * raw)


@kernel
def _linearise(table: PointTable, rows: np.ndarray, cameras: np.ndarray, spectra: Spectra) -> None:
    for row in rows:
        (camera, index), home = _other(table, row, spectra), table.host[row, 0]
        shown, point, shared = _reference(table, row, cameras, spectra)
        for slot in range(len(cameras)):
            table.seen[row, slot, camera] = False
            # Its own camera found it in that keyframe, so nothing hides it.
            if not (shown and slot != home and table.seen[row, slot, table.host[row, 1]]):
                continue
            motion = _motion(cameras, camera, home, slot)
            also, raw, along_x, along_y = _pattern(spectra, index, slot, point, motion)
            if also:
                gain, focal = spectra.affine[index, slot, 0], spectra.lenses[index, 0]
                residual = gain * raw + spectra.affine[index, slot, 1] - shared  # Dai (6)
                chi2 = max(spectra.variance[index], total(residual * residual) / WIDTH)
                root = 1.0 / np.sqrt(_SHARED_NOISE * chi2)
                slopes = (root * gain * along_x, root * gain * along_y)
                P, observation = move_point(motion, point), table.observation[row, slot, camera]
                _reduce(slopes, root * residual, (P[0] / P[2], P[1] / P[2]), focal, observation)
                table.seen[row, slot, camera] = True


@inline
def _reduce(
    slopes: tuple[Lanes, Lanes],
    residual: Lanes,
    at: tuple[float, float],
    focal: float,
    observation: np.ndarray,
) -> None:
    """The observation whose cost has the pattern's gradient and Hessian."""
    gx, gy = slopes
    xx, xy, yy = total(gx * gx) + 1e-3, np.float64(total(gx * gy)), total(gy * gy) + 1e-3
    bx, by, determinant = total(gx * residual), total(gy * residual), xx * yy - xy * xy
    observation[0] = at[0] - (yy * bx - xy * by) / (determinant * focal)
    observation[1] = at[1] - (xx * by - xy * bx) / (determinant * focal)
    size = focal / np.sqrt(1.0 + _FLOOR_PX**2 * (xx + yy))
    observation[2], observation[3] = size * np.sqrt(determinant / yy), size * xy / np.sqrt(yy)
    observation[4] = size * np.sqrt(yy)
