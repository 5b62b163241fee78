"""Finds landmarks again by aligning each one's warped patch from its host (Forster 2014)."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.rigid import Pose, compose, invert, move_point, pose_of
from lumivo_ros.geometry.small import add, dot, scale, transpose, vec_at
from lumivo_ros.geometry.stereo import RectifiedCamera, project, projection_jacobian
from lumivo_ros.imaging.pyramid import Level, Pyramid, inside, level_of
from lumivo_ros.imaging.shutter import rolls, skew_at
from lumivo_ros.imaging.template import MARGIN, Affine, Template, align, scan_line, warp_template
from lumivo_ros.tracker.points.depth_filter import HOPELESS
from lumivo_ros.tracker.points.landmarks import MATCHED, MISSED, UNTRIED, Hosts
from lumivo_ros.tracker.points.surface import refine_slope, slope_matters

PER_CELL = 2  # landmarks are spread over a grid
_MAX_MISSES = 3  # after so many a landmark is only tried now and then
_MIN_CORRELATION = 0.75
_SHARED_NOISE = 5.0  # pixels of a smoothed image that share one draw of its noise
_FLOOR_PX = 0.08  # the error of a perfect match: interpolation, calibration, curved surfaces
_ROW_INFLATION = 4.0
_REACH_PX = 2.5  # an alignment finds its way over this distance
_LONGEST_SCAN = 0.05  # of the image's width, each way
_SHARP_PX = 0.35  # a match this good needs no second try on a coarser level


class PixelMatch(NamedTuple):
    """Where a landmark is, in full-size pixels."""

    u: float
    v: float
    uu: float  # the covariance; infinite if the landmark was not found
    uv: float
    vv: float


class PredictedView(NamedTuple):
    """How a landmark should look from a camera."""

    u: float
    v: float
    warp: Affine  # from offsets in this image to offsets in the host's
    by_depth: tuple[float, float]  # the pixels that it moves by per unit of 1/z
    visible: bool


@inline
def predict_view(camera: RectifiedCamera, track: np.record, T_cam_host: Pose) -> PredictedView:
    P = move_point(T_cam_host, vec_at(track.point, 0))
    if not P[2] > 0.2:
        return PredictedView(0.0, 0.0, (1.0, 0.0, 0.0, 1.0), (0.0, 0.0), False)
    (u, v), (by_u, by_v) = project(camera, P), projection_jacobian(camera, P)
    axes, shift = transpose(T_cam_host[0]), scale(track.point[2], T_cam_host[1])
    along_x = scale(1.0 / camera.focal, add(axes[0], scale(track.slope[0], shift)))
    along_y = scale(1.0 / camera.focal, add(axes[1], scale(track.slope[1], shift)))
    a, b, c, d = dot(by_u, along_x), dot(by_u, along_y), dot(by_v, along_x), dot(by_v, along_y)
    area = a * d - b * c
    warp = (d / area, -b / area, -c / area, a / area)
    visible = 0.12 < area < 8.0 and a * a + b * b + c * c + d * d < 3.4 * area
    visible &= inside(Level(0, camera.width, camera.height), u, v, MARGIN)
    return PredictedView(u, v, warp, (dot(by_u, T_cam_host[1]), dot(by_v, T_cam_host[1])), visible)


@kernel
def align_on_level(
    template: Template,
    host: Pyramid,
    image: Pyramid,
    index: int,
    track: np.record,
    warp: Affine,
    u: float,
    v: float,
) -> PixelMatch:
    area = warp[0] * warp[3] - warp[1] * warp[2]
    index = max(index, int(area < 0.4))  # both patches come from levels of about the same scale
    source = max(index + int(area > 2.5) - int(area < 0.4), 0)
    size, shrink = 1 << index, 1.0 / (1 << source)
    s = size * shrink
    x, y, level = track.anchor[0] * shrink, track.anchor[1] * shrink, level_of(host, source)
    if inside(level, x, y, 5.0):
        scaled = (s * warp[0], s * warp[1], s * warp[2], s * warp[3])
        warp_template(template, host.pixels, level, x, y, scaled)
        match = align(template, image.pixels, level_of(image, index), u / size, v / size)
        if match.correlation > _MIN_CORRELATION:
            k = _SHARED_NOISE * match.variance * size**2 / (match.xx * match.yy - match.xy**2)
            floor = (_FLOOR_PX * size) ** 2
            uu, vv = k * match.yy + floor, k * match.xx + floor
            return PixelMatch(match.x * size, match.y * size, uu, -k * match.xy, vv)
    return PixelMatch(u, v, np.inf, 0.0, np.inf)


@kernel
def find_landmark(
    template: Template,
    host: Pyramid,
    image: Pyramid,
    track: np.record,
    view: PredictedView,
    coarsest: int,
) -> PixelMatch:
    """Try the level that suited it last, then the other of the finest two if that is poor."""
    u, v = view.u, view.v
    for index in range(coarsest, 1, -1):
        u, v = align_on_level(template, host, image, index, track, view.warp, u, v)[:2]
    first = 1 if coarsest > 0 else track.level
    best = align_on_level(template, host, image, first, track, view.warp, u, v)
    track.level = first
    if (first == 1 and (coarsest > 0 or best.uu + best.vv < _SHARP_PX**2)) or (
        best.uu + best.vv > 2 * _SHARP_PX**2 and (first == 0 or best.uu == np.inf)
    ):
        other = align_on_level(template, host, image, 1 - first, track, view.warp, best.u, best.v)
        if other.uu + other.vv < best.uu + best.vv:
            best, track.level = other, 1 - first
    return best


@kernel
def _find_on_epipolar_line(
    camera: RectifiedCamera,
    template: Template,
    host: Pyramid,
    image: Pyramid,
    track: np.record,
    view: PredictedView,
    coarsest: int,
) -> PixelMatch:
    """Search as far as the depth filter's inflation reaches."""
    du, dv = view.by_depth
    rate = np.hypot(du, dv)
    if 2.0 * track.sigma * rate > _REACH_PX:
        index = 1 if camera.height >= 300 else 0
        shrink, limit = 1.0 / (1 << index), _LONGEST_SCAN * camera.width / rate
        far, near = min(2.0 * track.sigma, track.point[2], limit), min(2.0 * track.sigma, limit)
        ends = (view.u - far * du, view.v - far * dv, view.u + near * du, view.v + near * dv)
        x, y = track.anchor[0] * shrink, track.anchor[1] * shrink
        warp_template(template, host.pixels, level_of(host, index), x, y, view.warp)
        line = (ends[0] * shrink, ends[1] * shrink, ends[2] * shrink, ends[3] * shrink)
        x, y, unique = scan_line(template, image.pixels, level_of(image, index), line)
        if not unique:
            return PixelMatch(view.u, view.v, np.inf, 0.0, np.inf)
        view = PredictedView(x / shrink, y / shrink, view.warp, view.by_depth, True)
    return find_landmark(template, host, image, track, view, coarsest)


@inline
def _host(camera: RectifiedCamera, hosts: Hosts, track: np.record) -> tuple[Pyramid, Pose]:
    image = Pyramid(hosts.pyramids[track.slot], camera.width, camera.height)
    return image, pose_of(hosts.T_odom_cam[track.slot])


@inline
def _skewed(
    camera: RectifiedCamera,
    track: np.record,
    view: PredictedView,
    T_cam_host: Pose,
    sweep: np.ndarray,
) -> PredictedView:
    """The shift depends on the row that the point ends up in, so it is found by iteration."""
    inverse_depth = track.point[2] / move_point(T_cam_host, vec_at(track.point, 0))[2]
    x, y, dx, dy = (
        (view.u - camera.cx) / camera.focal,
        (view.v - camera.cy) / camera.focal,
        0.0,
        0.0,
    )
    for _ in range(3):
        dx, dy = skew_at(sweep, x + dx, y + dy, inverse_depth, 1.0)
    track.skew[0], track.skew[1] = dx * camera.focal, dy * camera.focal
    u, v = view.u + track.skew[0], view.v + track.skew[1]
    visible = inside(Level(0, camera.width, camera.height), u, v, MARGIN)
    return PredictedView(u, v, view.warp, view.by_depth, visible)


@kernel
def unskew(camera: RectifiedCamera, born: np.ndarray, sweep: np.ndarray) -> None:
    """Put new landmarks where they were at the instant of their host."""
    for track in born:
        dx, dy = skew_at(sweep, track.point[0], track.point[1], track.point[2], 1.0)
        track.point[0], track.point[1] = track.point[0] - dx, track.point[1] - dy
        track.skew[0], track.skew[1] = dx * camera.focal, dy * camera.focal


@kernel
def find_landmarks(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    hosts: Hosts,
    image: Pyramid,
    T_odom_cam: np.ndarray,
    effort: tuple[int, int, int],
    cell: int,
    crowd: np.ndarray,
    template: Template,
    sweep: np.ndarray,
) -> int:
    """Search for the oldest landmarks first, and return how many were tried.

    `effort` is the most to find, the coarsest level, and a count that picks which of the often
    missed ones get their turn: all of them if it is negative.
    """
    most, coarsest, turn = effort
    T_cam_odom, tried, found = invert(pose_of(T_odom_cam)), 0, 0
    for track in tracks:
        track.found, track.outcome = 0, UNTRIED
        resting = track.misses >= _MAX_MISSES and turn >= 0 and (track.id + turn) % 8 != 0
        if resting or found >= most:
            continue
        host, T_odom_host = _host(camera, hosts, track)
        T_cam_host = compose(T_cam_odom, T_odom_host)
        view = predict_view(camera, track, T_cam_host)
        if view.visible and rolls(sweep):
            view = _skewed(camera, track, view, T_cam_host, sweep)
        if not view.visible or crowd[int(view.v) // cell, int(view.u) // cell] >= PER_CELL:
            continue
        if track.span > 0:
            if track.counts[0] < HOPELESS * (track.counts[0] + track.counts[1]):
                continue
            match = _find_on_epipolar_line(camera, template, host, image, track, view, coarsest)
            track.counts[1] += match.uu == np.inf
        else:
            match = find_landmark(template, host, image, track, view, coarsest)
        if track.misses < _MAX_MISSES:
            track.outcome, track.pixel[0], track.pixel[1] = MISSED, view.u, view.v
        tried, track.misses = tried + (track.misses < _MAX_MISSES), track.misses + 1
        if match.uu < np.inf:
            track.found, track.outcome, found = 1, MATCHED, found + 1
            track.pixel[0], track.pixel[1] = match.u, match.v
            track.covariance[0], track.covariance[1], track.covariance[2] = match[2:]
            crowd[int(view.v) // cell, int(view.u) // cell] += 1
    return tried


@kernel
def observe(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    hosts: Hosts,
    image: Pyramid,
    T_odom_cam: np.ndarray,
    index: int,
    second: bool,
    template: Template,
    out: np.ndarray,
) -> int:
    """A keyframe's OBSERVATION rows of the found landmarks in the camera `index`.

    They are aligned anew in the `second` of a pair; in any other their slopes are refined.
    """
    T_cam_odom, count = invert(pose_of(T_odom_cam)), 0
    for track in tracks:
        if not track.found:
            continue
        host, T_odom_host = _host(camera, hosts, track)
        view = predict_view(camera, track, compose(T_cam_odom, T_odom_host))
        # Without its depth, an alignment in the second camera may end on the wrong tile.
        if not view.visible or (second and track.sigma * np.hypot(*view.by_depth) > _REACH_PX):
            continue
        u, v = view.u + track.skew[0], view.v + track.skew[1]
        if not second:
            u, v = track.pixel[0], track.pixel[1]
        parallax = (view.by_depth[0] * track.point[2], view.by_depth[1] * track.point[2])
        tilting = not second and track.span == 0 and slope_matters(track, parallax, camera.focal)
        match = PixelMatch(u, v, track.covariance[0], track.covariance[1], track.covariance[2])
        if tilting or second:
            match = align_on_level(template, host, image, track.level, track, view.warp, u, v)
        tilting &= match.uu < np.inf
        if tilting and refine_slope(template, track, view.warp, parallax, camera.focal):
            view = predict_view(camera, track, compose(T_cam_odom, T_odom_host))
            u, v = match.u, match.v
            match = align_on_level(template, host, image, track.level, track, view.warp, u, v)
        if match.uu < np.inf and max(abs(match.u - u), abs(match.v - v)) < 3.0:
            match = off_its_row(match, track.pixel[1]) if second else match
            put_observation(out[count], track.id, index, match)
            count += 1
    return count


@inline
def off_its_row(right: PixelMatch, left_v: float) -> PixelMatch:
    """Where the rectification misses the row, it is likely to miss the disparity as well."""
    inflation = _ROW_INFLATION * max((right.v - left_v) ** 2 - 2.0 * right.vv, 0.0)
    return PixelMatch(right.u, right.v, right.uu + inflation, right.uv, right.vv + inflation)


@inline
def put_observation(out: np.record, landmark: int, camera: int, match: PixelMatch) -> None:
    out.landmark, out.camera = landmark, camera
    out.pixel[0], out.pixel[1] = match.u, match.v
    out.covariance[0], out.covariance[1], out.covariance[2] = match[2:]


@kernel
def follow(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    host: Pyramid,
    image: Pyramid,
    turn: np.ndarray,
    guesses: np.ndarray,
    template: Template,
) -> None:
    """Find points of unknown depth near their guesses; `turn` is a 4x4 rotation from the host."""
    for k, track in enumerate(tracks):
        warp = predict_view(camera, track, pose_of(turn)).warp
        view = PredictedView(guesses[k, 0], guesses[k, 1], warp, (0.0, 0.0), True)
        match = find_landmark(template, host, image, track, view, 2 + int(camera.height >= 300))
        track.found = match.uu + match.vv < 1.0
        track.pixel[0], track.pixel[1] = match.u, match.v
