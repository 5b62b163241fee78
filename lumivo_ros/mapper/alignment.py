"""The geometric check: a rough pose from matched corners, then a fine one from aligned patches."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pose_solver import add_row, clear, pose_row, take_step
from lumivo_ros.geometry.poses import inverse, pose_matrix, rotation_matrix
from lumivo_ros.geometry.rigid import Pose, invert, move_point, pose_of, put_pose
from lumivo_ros.geometry.small import Vec, add, dot, scale, transpose, vec_at
from lumivo_ros.imaging.pyramid import Pyramid, build_pyramid, inside, level_of
from lumivo_ros.imaging.resection import resect
from lumivo_ros.imaging.template import MARGIN, Template, align, new_template, warp_template
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.view import KeyframeView

Matcher = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From two 8-bit images to the (n, 2) pixels that match in each."""

_FEWEST_MATCHES, _RANSAC_PX, _RANSAC_TRIES = 10, 3.0, 150
_FEWEST_PATCHES, _LEAST_SHARE = 25, 0.4  # of the place's landmarks that should be in view
_MIN_CORRELATION = 0.8
_SHARED_NOISE = 5.0  # pixels of a smoothed image that share one draw of its noise
_FLOOR_PX = 0.1  # the error of a perfect match, whose surface's slope is not known
_WIDEST_PX = 0.7  # a patch that is placed no better than this is no evidence
_INLIER = 9.0  # squared standard deviations
_OVERCONFIDENCE = 4.0  # landmarks share errors, so the pose varies more than its Hessian says
_LOOSEST_RAD, _LOOSEST_MATCHED_RAD = 0.01, 0.03  # from patches, and from matches alone
_MATCH_PX = 1.0  # a learned point lies on a whole pixel, in each of the two images
_BORROWED_DEPTH = 0.02  # its error as a share, to which the angle to the landmark is added
_BESIDE_RAD = 0.12  # about the spacing of fifty matches in an image
_KNOWN_SCALE_SIGMA = 1e-3
_NEIGHBOUR_RAD = 0.05  # landmarks this close in the image mostly lie on one surface
_SAME_DEPTH = 0.15  # as a share; a view's depths are known to a tenth

# Columns of an observation: the ray, its covariance, and its chi2 in squared standard deviations.
_X, _Y, _XX, _XY, _YY, _CHI2 = range(6)


class Alignment(NamedTuple):
    S_place_view: np.ndarray
    covariance: np.ndarray  # 7x7, along the view's axes
    overlap: float  # the share of the place's landmarks that were found
    likeness: float  # the same, of those that should be in view
    found: np.ndarray  # a mask over the place's landmarks
    rays: np.ndarray  # of their patches in the view: x/z, y/z, and the covariance's xx, xy and yy


def rough_pose(
    place: KeyframeView, view: KeyframeView, place_pixels: np.ndarray, view_pixels: np.ndarray
) -> np.ndarray | None:
    """T_place_view by three-point RANSAC. A corner borrows its depth from the nearest landmark."""
    if len(place_pixels) < _FEWEST_MATCHES:
        return None
    rays = place.rays(place_pixels)
    positions = np.c_[rays, np.ones(len(rays))] / place.inverse_depths(rays)[0][:, None]
    found = resect(
        positions,
        view.rays(view_pixels),
        np.eye(3),
        _FEWEST_MATCHES,
        iterationsCount=_RANSAC_TRIES,
        reprojectionError=_RANSAC_PX / view.pinhole[0],
        flags=cv2.SOLVEPNP_AP3P,
    )
    if found is None:
        return None
    return inverse(pose_matrix(rotation_matrix(found.turn.ravel()), found.shift.ravel()))


class Aligner:
    def __init__(self) -> None:
        self._template = new_template()

    def align(
        self,
        place: KeyframeView,
        view: KeyframeView,
        T_guess: np.ndarray,
        images: tuple[Pyramid, Pyramid] | None = None,
    ) -> Alignment | None:
        """Find the place's landmarks in the view, starting a few pixels from where they are."""
        images = images or (build_pyramid(place.image), build_pyramid(view.image))
        pinholes, T = np.array([place.pinhole, view.pinhole]), np.array(T_guess, order="C")
        observations, systems = np.empty((len(place.points), 6)), np.empty((2, 6, 7))
        for level, needed in ((1, _FEWEST_PATCHES // 2), (0, _FEWEST_PATCHES)):
            tried = _find_patches(
                place.points, images, pinholes, T, level, self._template, observations
            )
            if not _fit_pose(place.points, observations, T, systems):
                return None
            spread = np.sqrt(observations[:, _XX] + observations[:, _YY]) * view.pinhole[0]
            good = (observations[:, _CHI2] < _INLIER) & (spread < _WIDEST_PX * (1 + level))
            if good.sum() < max(needed, _LEAST_SHARE * tried / (1 + level)):
                return None
        if (fitted := _as_similarity(place, view, T, systems[0], good, _LOOSEST_RAD)) is None:
            return None
        shares = float(good.mean()), float(good.sum() / tried)
        return Alignment(*fitted, *shares, good, observations[:, :_CHI2])


def fit_matches(
    place: KeyframeView, view: KeyframeView, place_pixels: np.ndarray, view_pixels: np.ndarray
) -> Alignment | None:
    """A pose from matches alone, for light in which patches do not align. The depths must fit.

    A landmark counts as found if a match that fits the pose lies beside it. It counts as in view
    only beside a landmark of the view: what is too dark or too bright to track is no evidence.
    """
    if (T := rough_pose(place, view, place_pixels, view_pixels)) is None:
        return None
    rays, focal = place.rays(place_pixels), view.pinhole[0]
    inverse_depths, distances = place.inverse_depths(rays)
    sigmas = inverse_depths * (_BORROWED_DEPTH + distances / place.pinhole[0])
    points, systems = np.c_[rays, inverse_depths, sigmas], np.empty((2, 6, 7))
    observations = np.c_[view.rays(view_pixels), np.zeros((len(rays), 4))]
    for _ in range(2):  # an error of depth shifts a match along the baseline, which is found too
        baseline = inverse(T)[:3, 3]
        px, py = (baseline[:2] - baseline[2] * observations[:, :2]).T * sigmas
        floor = (_MATCH_PX / focal) ** 2
        observations[:, _XX:_CHI2] = np.c_[px * px + floor, px * py, py * py + floor]
        if not _fit_pose(points, observations, T, systems):
            return None
    good = observations[:, _CHI2] < _INLIER
    if good.sum() < max(_FEWEST_PATCHES, _LEAST_SHARE * len(good)):
        return None
    P = _moved(place.points, T)
    in_view = view.inverse_depths(P[:, :2] / np.maximum(P[:, 2:], 1e-6))[1] < _NEIGHBOUR_RAD * focal
    gaps = np.linalg.norm(place.points[:, None, :2] - rays[good], axis=2).min(1)
    found = in_view & (gaps < _BESIDE_RAD)
    if found.sum() < max(_FEWEST_PATCHES, _LEAST_SHARE * in_view.sum()):
        return None
    fitted = _as_similarity(place, view, T, systems[0], found, _LOOSEST_MATCHED_RAD)
    if fitted is None or not same_shape(place, view, fitted[0]):
        return None
    shares = float(found.mean()), float(found.sum() / in_view.sum())
    return Alignment(*fitted, *shares, found, np.zeros((0, _CHI2)))


def _as_similarity(
    place: KeyframeView,
    view: KeyframeView,
    T_place_view: np.ndarray,
    system: np.ndarray,
    found: np.ndarray,
    loosest_rad: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A fitted pose with its scale, and the covariance. None if its rotation is too uncertain."""
    S, covariance = T_place_view.copy(), np.zeros((sim.SIZE, sim.SIZE))
    covariance[:6, :6] = _OVERCONFIDENCE * np.linalg.inv(system[:, :6])
    if covariance[3:6, 3:6].trace() > loosest_rad**2:
        return None
    ratio, sigma = 1.0, _KNOWN_SCALE_SIGMA
    if not (place.metric and view.metric):
        ratio, sigma = _unit_ratio(place.points[found], view, T_place_view)
    S[:3, :3] *= ratio
    covariance[:3] /= ratio
    covariance[:, :3] /= ratio
    covariance[6, 6] = sigma**2
    return S, covariance


def _moved(points: np.ndarray, S_place_view: np.ndarray) -> np.ndarray:
    """A place's points in the view, each times its inverse depth in the place."""
    homogeneous = np.c_[points[:, :2], np.ones(len(points)), points[:, 2]]
    return homogeneous @ sim.inverse(S_place_view)[:3].T


def same_shape(place: KeyframeView, view: KeyframeView, S_place_view: np.ndarray) -> bool | None:
    """Whether the two see the same depths, which no light changes. None if too few are shared."""
    points, P = place.points, _moved(place.points, S_place_view)
    ahead = P[:, 2] > 1e-6
    inverse_depths, distances = view.inverse_depths(P[ahead, :2] / P[ahead, 2:])
    near = distances < _NEIGHBOUR_RAD * view.pinhole[0]
    if near.sum() < _FEWEST_PATCHES:
        return None
    logs = np.log(inverse_depths * P[ahead, 2] / points[ahead, 2])[near]
    return bool(np.median(np.abs(logs)) < _SAME_DEPTH)


def _unit_ratio(
    points: np.ndarray, view: KeyframeView, T_place_view: np.ndarray
) -> tuple[float, float]:
    """The view's unit of length in the place's, and its relative standard deviation."""
    P = _moved(points, T_place_view)
    inverse_depths, distances = view.inverse_depths(P[:, :2] / P[:, 2:])
    near = distances <= np.median(distances)
    logs = np.log(inverse_depths * P[:, 2] / points[:, 2])[near]
    middle = np.median(logs)
    spread = 3.0 * np.median(np.abs(logs - middle)) / np.sqrt(len(logs))
    return float(np.exp(middle)), float(np.hypot(spread, 0.003))


@inline
def _ray_jacobian(P: Vec) -> tuple[Vec, Vec]:
    s = 1.0 / P[2]
    return (s, 0.0, -s * s * P[0]), (0.0, s, -s * s * P[1])


@inline
def _warp(T_view_place: Pose, P: Vec, zoom: float) -> tuple[float, float, float, float]:
    """From offsets in the view to offsets in the place, for a patch that faces the place."""
    (by_x, by_y), axes = _ray_jacobian(P), transpose(T_view_place[0])
    a, b, c, d = dot(by_x, axes[0]), dot(by_x, axes[1]), dot(by_y, axes[0]), dot(by_y, axes[1])
    k = 1.0 / (zoom * (a * d - b * c))
    return k * d, -k * b, -k * c, k * a


@kernel
def _find_patches(
    points: np.ndarray,
    images: tuple[Pyramid, Pyramid],
    pinholes: np.ndarray,
    T_place_view: np.ndarray,
    index: int,
    template: Template,
    observations: np.ndarray,
) -> int:
    """Fill `observations`, with infinite variance where none is found. Returns the count tried."""
    T_view_place, shrink, tried = invert(pose_of(T_place_view)), 1.0 / (1 << index), 0
    source, target = level_of(images[0], index), level_of(images[1], index)
    f0, cx0, cy0 = scale(shrink, vec_at(pinholes[0], 0))
    f, cx, cy = scale(shrink, vec_at(pinholes[1], 0))
    for k in range(len(points)):
        observation, P = observations[k], move_point(T_view_place, vec_at(points[k], 0))
        observation[_XX] = observation[_YY] = observation[_CHI2] = np.inf
        x0, y0 = f0 * points[k, 0] + cx0, f0 * points[k, 1] + cy0
        x, y = f * P[0] / P[2] + cx, f * P[1] / P[2] + cy
        if not (0.4 < P[2] < 2.5 and inside(source, x0, y0, 5.0) and inside(target, x, y, MARGIN)):
            continue
        tried += 1
        warp_template(template, images[0].pixels, source, x0, y0, _warp(T_view_place, P, f / f0))
        match = align(template, images[1].pixels, target, x, y)
        if match.correlation > _MIN_CORRELATION:
            noise = _SHARED_NOISE * match.variance / (match.xx * match.yy - match.xy**2) / f**2
            by_x, by_y = _ray_jacobian(P)
            parallax = scale(points[k, 3], T_view_place[1])  # of one standard deviation of depth
            px, py, floor = dot(by_x, parallax), dot(by_y, parallax), (_FLOOR_PX / f) ** 2
            observation[_X], observation[_Y] = (match.x - cx) / f, (match.y - cy) / f
            observation[_XX] = noise * match.yy + px * px + floor
            observation[_XY] = -noise * match.xy + px * py
            observation[_YY] = noise * match.xx + py * py + floor
    return tried


@kernel
def _fit_pose(
    points: np.ndarray, observations: np.ndarray, T_place_view: np.ndarray, systems: np.ndarray
) -> bool:
    """Gauss-Newton under a Cauchy loss that narrows. `systems[0]` keeps the last Hessian."""
    pose = pose_of(T_place_view)
    for width in (400.0, 100.0, 25.0, 9.0, 9.0, 9.0, 9.0):
        clear(systems[0])
        T_view_place = invert(pose)
        for k in range(len(points)):
            observation = observations[k]
            if observation[_XX] == np.inf:
                continue
            P = move_point(T_view_place, vec_at(points[k], 0))
            (by_x, by_y), lean = _ray_jacobian(P), observation[_XY] / observation[_XX]
            rx = P[0] / P[2] - observation[_X]
            ry = P[1] / P[2] - observation[_Y] - lean * rx  # the part that rx does not explain
            wx, wy = 1.0 / observation[_XX], 1.0 / (observation[_YY] - lean * observation[_XY])
            observation[_CHI2] = wx * rx * rx + wy * ry * ry
            weight = 1.0 / (1.0 + observation[_CHI2] / width)
            add_row(systems[0], pose_row(by_x, P, points[k, 2]), rx, weight * wx)
            across = add(by_y, scale(-lean, by_x))
            add_row(systems[0], pose_row(across, P, points[k, 2]), ry, weight * wy)
        for i in range(6):
            for j in range(7):
                systems[1, i, j] = systems[0, i, j]
        pose, size = take_step(systems[1], pose)
        if size < 0:
            return False
    put_pose(T_place_view, pose)
    return True
