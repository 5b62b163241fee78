"""The tracker's lines: followed along their edges in each frame, detected at keyframes (Xu)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry import pluecker
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rigid import invert, pose_of
from lumivo_ros.geometry.small import add, apply, put_vec, scale, sub, vec_at
from lumivo_ros.geometry.stereo import RectifiedCamera, project
from lumivo_ros.imaging.disparity import new_scores
from lumivo_ros.imaging.edges import fit_edges
from lumivo_ros.imaging.pyramid import Pyramid
from lumivo_ros.imaging.segments import detect_segments
from lumivo_ros.messages import LINE, LINE_OBSERVATION, MAP_LINE
from lumivo_ros.tracker.lines import depth as line_depth
from lumivo_ros.tracker.lines.matching import (
    NO_MATCH,
    match_by_points,
    match_by_position,
    points_on,
)
from lumivo_ros.tracker.lines.trust import KNOWN, judge_lines, weights

MOST_LINES = 60  # in view
_DETECTION_INTERVAL = 3  # keyframes, unless half of the lines are lost sooner
_SHORTEST_PX = 15.0
_MAP_ERROR_PX = 0.3  # of a line's place, when a pose is fitted to it
_LEFT, _RIGHT = 0, 1  # an observation's `side`


@dataclass(frozen=True, eq=False)
class KeyframeSegments:
    """A keyframe's segments and points, for the next keyframe to match against."""

    T_odom_cam: np.ndarray
    segments: np.ndarray
    line_ids: np.ndarray  # NO_MATCH for a segment that could not be placed yet
    point_ids: np.ndarray
    points: np.ndarray  # u, v and inverse depth, which is zero if it is not known


@dataclass(frozen=True, eq=False)
class KeyframeLines:
    detected: KeyframeSegments | None  # None where lines were only followed
    known: np.ndarray  # the lines as they are to be kept, the new ones last
    born: np.ndarray  # LINE
    observations: np.ndarray  # LINE_OBSERVATION

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.observations["side"] == _LEFT))


class LineTracker:
    def __init__(self, camera: RectifiedCamera, level: int) -> None:
        self._camera, self._level = camera, level
        self._scratch = new_scores(camera.width >> level), line_depth.new_probes()
        self.clear()

    def clear(self) -> None:
        self._known = np.zeros(0, KNOWN)
        self._detected: KeyframeSegments | None = None
        self._undetected, self._too_few = _DETECTION_INTERVAL, 0

    def __len__(self) -> int:
        return len(self._known)

    def find(self, image: Pyramid, noise: float, T_odom_cam: np.ndarray, reach: int) -> np.ndarray:
        """Rows for `refine_pose`, as `trust.NONE_FOUND` describes them."""
        ends, segments, sigmas = self._follow(self._known, image, noise, T_odom_cam, reach)
        seen = np.flatnonzero(sigmas < np.inf)
        sigmas, weight = np.hypot(sigmas[seen], _MAP_ERROR_PX), weights(self._known[seen])
        return np.column_stack((ends[seen].reshape(-1, 6), segments[seen], sigmas, weight, seen))

    def judge(self, found: np.ndarray, T_odom_cam: np.ndarray, seconds: float) -> list[int]:
        """After a frame whose pose was accepted. Returns the ids of the lines that move."""
        known, rejected = self._known, np.zeros(len(self._known), np.bool_)
        judge_lines(self._camera, known, found, T_odom_cam, seconds, rejected)
        if rejected.any():
            self._known = known[~rejected]
        return known["id"][rejected].tolist()

    def keyframe_lines(
        self,
        images: tuple[Pyramid, Pyramid | None],
        noise: float,
        T_odom_cam: np.ndarray,
        points: tuple[np.ndarray, np.ndarray],
        first_id: int,
        is_barred: Callable[[np.ndarray], np.ndarray],
    ) -> KeyframeLines:
        """`points` are the ids of the landmarks in view, and their rows as in KeyframeSegments.

        No new line has its middle at a pixel that `is_barred`.
        """
        (left, right), known = images, self._known.copy()
        _, followed, errors = self._follow(known, left, noise, T_odom_cam, 2)
        self._undetected += 1
        if self._undetected < _DETECTION_INTERVAL and (errors < np.inf).sum() > self._too_few:
            seen = self._observe(known, (followed, errors), right, noise, T_odom_cam)
            return KeyframeLines(None, known, np.zeros(0, LINE), np.concatenate(seen))
        segments, sigmas = detect_segments(left, self._level, noise, 2 * MOST_LINES)
        detected = KeyframeSegments(T_odom_cam, segments, np.full(len(segments), NO_MATCH), *points)
        earlier = self._match_last_keyframe(detected)
        rows = self._identify(detected, earlier, np.where(errors[:, None] < np.inf, followed, 0.0))
        matched = np.flatnonzero(rows != NO_MATCH)
        regained = matched[errors[rows[matched]] == np.inf]
        followed[rows[regained]], errors[rows[regained]] = segments[regained], sigmas[regained]
        known["ends"][rows[matched]] = self._extents(
            known[rows[matched]], segments[matched], T_odom_cam
        )
        seen = self._observe(known, (followed, errors), right, noise, T_odom_cam)
        middles = 0.5 * (segments[:, :2] + segments[:, 2:])
        fresh = np.flatnonzero((rows == NO_MATCH) & ~is_barred(middles))
        fresh = fresh[self._unexplained(segments[fresh], followed[errors < np.inf])]
        fresh = fresh[: max(MOST_LINES - len(seen[0]), 0)]
        beside, beside_sigmas = segments[fresh], np.full(len(fresh), np.inf)
        if right is not None:
            line_depth.match_right(
                left, right, self._level, noise, self._scratch, beside, beside_sigmas
            )
        ends = self._place(detected, fresh, earlier, beside, beside_sigmas)
        placed = np.isfinite(ends[:, 0, 0])
        born, added = np.zeros(placed.sum(), LINE), np.zeros(placed.sum(), KNOWN)
        fresh, ends = fresh[placed], ends[placed]
        detected.line_ids[fresh] = born["id"] = added["id"] = first_id + np.arange(len(born))
        born["pluecker"] = pluecker.from_points(ends[:, 0], ends[:, 1])
        added["ends"] = ends @ T_odom_cam[:3, :3].T + T_odom_cam[:3, 3]
        seen.append(_observations(born["id"], _LEFT, segments[fresh], sigmas[fresh]))
        seen.append(_observations(born["id"], _RIGHT, beside[placed], beside_sigmas[placed]))
        return KeyframeLines(detected, np.concatenate((known, added)), born, np.concatenate(seen))

    def keep(self, keyframe_id: int, lines: KeyframeLines) -> None:
        lines.born["host"] = lines.known["host"][len(lines.known) - len(lines.born) :] = keyframe_id
        self._known = lines.known
        if lines.detected is not None:
            self._detected, self._undetected, self._too_few = lines.detected, 0, lines.count // 2

    def adopt(
        self, ids: np.ndarray, T_odom_cam: np.ndarray, lines: np.ndarray, correction: np.ndarray
    ) -> None:
        """Take the window's keyframes and LINE rows; later lines move by `correction`."""
        known = self._known
        known["ends"] = known["ends"] @ correction[:3, :3].T + correction[:3, 3]
        _, ours, theirs = np.intersect1d(known["id"], lines["id"], True, True)
        hosts = T_odom_cam[ids.searchsorted(lines["host"][theirs])]
        in_odom = pluecker.transformed(hosts, lines["pluecker"][theirs])
        known["ends"][ours] = pluecker.nearest_points(in_odom, known["ends"][ours])
        kept = known["host"] > ids[-1]
        kept[ours] = True
        self._known = known[kept]
        if self._detected is not None:
            self._detected.T_odom_cam[:] = correction @ self._detected.T_odom_cam

    def map_lines(self) -> np.ndarray:
        """Those that have been seen again since they were placed."""
        known = self._known[self._known["host"] < self._known["host"].max(initial=-1)]
        rows = np.empty(len(known), MAP_LINE)
        rows["id"], rows["ends"] = known["id"], known["ends"]
        return rows

    def _follow(
        self, known: np.ndarray, image: Pyramid, noise: float, T_odom_cam: np.ndarray, reach: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of each line's visible part, the edge found there, and its sigma."""
        ends, segments, sigmas = (
            known["ends"].copy(),
            np.zeros((len(known), 4)),
            np.zeros(len(known)),
        )
        _project_lines(self._camera, T_odom_cam, ends, segments, sigmas)
        fit_edges(image, segments, reach, noise, sigmas)
        return ends, segments, sigmas

    def _match_last_keyframe(self, detected: KeyframeSegments) -> np.ndarray:
        """Per segment, its index in the last keyframe."""
        last = self._detected
        if last is None:
            return np.full(len(detected.segments), NO_MATCH)
        _, old, new = np.intersect1d(last.point_ids, detected.point_ids, True, True)
        matches = match_by_points(
            last.segments, last.points[old], detected.segments, detected.points[new]
        )
        depths = last.points[last.points[:, 2] > 0, 2]
        T = inverse(detected.T_odom_cam) @ last.T_odom_cam
        rays = line_depth.rays_of(self._camera, last.segments).reshape(-1, 3) @ T[:3, :3].T
        rays += T[:3, 3] * (np.median(depths) if len(depths) else 0.0)
        pixels = self._camera.focal * rays[:, :2] / np.maximum(rays[:, 2:], 0.1)
        expected = (pixels + (self._camera.cx, self._camera.cy)).reshape(-1, 4)
        expected[last.line_ids != NO_MATCH] = 0.0  # these have a place in space to go by
        return np.where(
            matches == NO_MATCH, match_by_position(expected, detected.segments, 3.0), matches
        )

    def _identify(
        self, detected: KeyframeSegments, earlier: np.ndarray, followed: np.ndarray
    ) -> np.ndarray:
        """Per segment, its row among the known lines; their ids go into the detected."""
        ids, rows = self._known["id"], match_by_position(followed, detected.segments, 1.0)
        if self._detected is not None and len(ids):
            by_points = np.append(self._detected.line_ids, NO_MATCH)[earlier]
            places = np.minimum(ids.searchsorted(by_points), len(ids) - 1)
            rows = np.where((ids[places] == by_points) & ~np.isin(places, rows), places, rows)
        detected.line_ids[:] = np.append(ids, NO_MATCH)[rows]
        return rows

    def _unexplained(self, segments: np.ndarray, followed: np.ndarray) -> np.ndarray:
        """A second piece of a known line is no new one."""
        return points_on(followed, 0.5 * (segments[:, :2] + segments[:, 2:])).sum(0) == 0

    def _extents(
        self, known: np.ndarray, segments: np.ndarray, T_odom_cam: np.ndarray
    ) -> np.ndarray:
        """The lines' ends, moved along them to where these segments end."""
        R, t = T_odom_cam[:3, :3], T_odom_cam[:3, 3]
        lines = pluecker.from_points(*((known["ends"] - t) @ R).transpose(1, 0, 2))
        ends = line_depth.ends_on(lines, line_depth.rays_of(self._camera, segments)) @ R.T + t
        return np.where(np.isnan(ends), known["ends"], ends)

    def _observe(
        self,
        known: np.ndarray,
        in_left: tuple[np.ndarray, np.ndarray],
        right: Pyramid | None,
        noise: float,
        T_odom_cam: np.ndarray,
    ) -> list[np.ndarray]:
        seen = [_observations(known["id"], _LEFT, *in_left)]
        if right is not None:
            visible, T = known[in_left[1] < np.inf], T_odom_cam @ self._T_left_right()
            seen.append(
                _observations(visible["id"], _RIGHT, *self._follow(visible, right, noise, T, 1)[1:])
            )
        return seen

    def _place(
        self,
        detected: KeyframeSegments,
        fresh: np.ndarray,
        earlier: np.ndarray,
        beside: np.ndarray,
        beside_sigmas: np.ndarray,
    ) -> np.ndarray:
        """The ends of new segments in their camera, or NaN: by stereo, by motion, or by points."""
        camera, last = self._camera, self._detected
        rays, other = (
            line_depth.rays_of(camera, detected.segments[fresh]),
            line_depth.rays_of(camera, beside),
        )
        other[beside_sigmas == np.inf] = np.nan
        ends = line_depth.ends_from_planes(rays, self._T_left_right(), other)
        if last is not None:
            other = line_depth.rays_of(
                camera, np.vstack([last.segments, [np.nan] * 4])[earlier[fresh]]
            )
            T = inverse(detected.T_odom_cam) @ last.T_odom_cam
            ends = np.where(np.isnan(ends), line_depth.ends_from_planes(rays, T, other), ends)
        points = detected.points[detected.points[:, 2] > 0]
        in_space = line_depth.rays_of(camera, points[:, :2])[:, 0] / points[:, 2:]
        owned = points_on(detected.segments[fresh], points)
        return np.where(np.isnan(ends), line_depth.ends_from_points(rays, in_space, owned), ends)

    def _T_left_right(self) -> np.ndarray:
        T = np.eye(4)
        T[0, 3] = self._camera.baseline_m
        return T


def _observations(
    ids: np.ndarray, side: int, segments: np.ndarray, sigmas: np.ndarray
) -> np.ndarray:
    found = sigmas < np.inf
    rows = np.empty(found.sum(), LINE_OBSERVATION)
    rows["line"], rows["side"], rows["ends"], rows["sigma"] = (
        ids[found],
        side,
        segments[found],
        sigmas[found],
    )
    return rows


@kernel
def _project_lines(
    camera: RectifiedCamera,
    T_odom_cam: np.ndarray,
    ends: np.ndarray,
    segments: np.ndarray,
    sigmas: np.ndarray,
) -> None:
    """Cut the ends to the part in view, and project it; out of view, the sigma is infinite."""
    R, t = invert(pose_of(T_odom_cam))
    f, right, bottom = camera.focal, camera.width - 5 - camera.cx, camera.height - 5 - camera.cy
    walls = ((f, 0.0, camera.cx - 4), (-f, 0.0, right), (0.0, f, camera.cy - 4), (0.0, -f, bottom))
    for k in range(len(ends)):
        start, span = vec_at(ends[k, 0], 0), sub(vec_at(ends[k, 1], 0), vec_at(ends[k, 0], 0))
        P, step, first, last = add(apply(R, start), t), apply(R, span), 0.0, 1.0
        for wall in walls:
            inside = wall[0] * P[0] + wall[1] * P[1] + wall[2] * P[2]
            rate = wall[0] * step[0] + wall[1] * step[1] + wall[2] * step[2]
            if rate > 0:
                first = max(first, -inside / rate)
            else:
                last = min(last, inside / max(-rate, 1e-12))
        sigmas[k] = np.inf
        if first < last:
            s = segments[k]
            s[0], s[1] = project(camera, add(P, scale(first, step)))
            s[2], s[3] = project(camera, add(P, scale(last, step)))
            put_vec(ends[k, 0], 0, add(start, scale(first, span)))
            put_vec(ends[k, 1], 0, add(start, scale(last, span)))
            if np.hypot(s[2] - s[0], s[3] - s[1]) > _SHORTEST_PX:
                sigmas[k] = 0.0
