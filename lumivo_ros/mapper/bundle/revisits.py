"""Finds a keyframe's landmarks again in keyframes that came back to its viewpoint."""

import functools
from typing import NamedTuple

import numpy as np

from lumivo_ros.imaging.pyramid import Pyramid, build_pyramid
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.alignment import Aligner
from lumivo_ros.mapper.atlas import viewpoint_differences
from lumivo_ros.mapper.bundle.records import Records
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.messages import OBSERVATION

_SOURCES, _TRIES = 2, 4  # for each keyframe
_FARTHEST = 2.5  # difference of viewpoint
_TRACKED_SHARE = 0.3  # a source with more landmarks in common has little to add
_PYRAMIDS = 8  # neighbours in time have the same sources


class Surveyed(NamedTuple):
    """The landmarks in a keyframe's left image."""

    keys: np.ndarray
    rays: np.ndarray  # x/z and y/z as they were measured
    points: np.ndarray  # those of a view


class RevisitFinder:
    def __init__(self, records: Records, poses: np.ndarray, depths: dict[int, float]) -> None:
        """`depths` are of the keyframes that have a "surveyed" entry; `poses` are by node."""
        self._spool, self._pinhole = records.spool, records.optics.pinholes()[0]
        self._depths = {k: depth for k, depth in depths.items() if ("image", k) in self._spool}
        self._numbers = np.array(list(self._depths), np.int64)
        self._poses, self._aligner = sim.rigid(poses), Aligner()
        self._load = functools.lru_cache(_PYRAMIDS)(self._read)

    def find(self, number: int) -> tuple[list[int], np.ndarray]:
        """The keyframes whose landmarks were found in this one, and those OBSERVATION rows."""
        sources, rows = list[int](), [np.zeros(0, OBSERVATION)]
        if number not in self._depths:
            return sources, rows[0]
        known, view, pyramid = self._load(number)
        T_view_sources = sim.inverse(self._poses[number]) @ self._poses[self._numbers]
        differences = viewpoint_differences(T_view_sources, self._depths[number])
        tries = 0
        for row in np.argsort(differences, kind="stable").tolist():
            if differences[row] > _FARTHEST or len(sources) == _SOURCES or tries == _TRIES:
                break
            source = int(self._numbers[row])
            new = ~np.isin(self._spool["surveyed", source].keys, known)
            if new.mean() < 1 - _TRACKED_SHARE:
                continue
            (keys, place, source_pyramid), tries = self._load(source), tries + 1
            guess = sim.inverse(T_view_sources[row])
            if aligned := self._aligner.align(place, view, guess, (source_pyramid, pyramid)):
                found = aligned.found & new
                rows.append(self._observations(keys[found], aligned.rays[found]))
                sources, known = [*sources, source], np.concatenate((known, keys))
        return sources, np.concatenate(rows)

    def forget(self) -> None:
        """Free the pyramids."""
        self._load.cache_clear()

    def _read(self, number: int) -> tuple[np.ndarray, KeyframeView, Pyramid]:
        (keys, rays, points), image = self._spool["surveyed", number], self._spool["image", number]
        points = np.c_[rays, points[:, 2:]]
        view = KeyframeView(0, image, self._pinhole, points, True, np.zeros(3))
        return keys, view, build_pyramid(image)

    def _observations(self, keys: np.ndarray, rays: np.ndarray) -> np.ndarray:
        seen, focal = np.zeros(len(keys), OBSERVATION), self._pinhole[0]
        seen["landmark"], seen["pixel"] = keys, focal * rays[:, :2] + self._pinhole[1:]
        seen["covariance"] = focal**2 * rays[:, 2:]
        return seen
