"""Adjusts a whole flight. A long one is taken in spans, which bounds the memory."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.bundle.inertial import MOTION, with_gyro_rate
from lumivo_ros.mapper.bundle.landmarks import BundleLandmarks
from lumivo_ros.mapper.bundle.records import KeyframeRecord, Records
from lumivo_ros.mapper.bundle.revisits import RevisitFinder, Surveyed
from lumivo_ros.mapper.bundle.span import BundleState, Holds, Span
from lumivo_ros.mapper.graph import Edge, Kind
from lumivo_ros.mapper.solver import Problem
from lumivo_ros.mapper.view import FEWEST_POINTS, well_known

SPAN = 400  # keyframes; the memory for their poses' system grows with the square of this
_MARGIN = 12  # keyframes on each side that are held still, and hold the landmarks that they share
_EDGE_WEIGHT = 0.01  # of odometry that came from the same landmarks; where those are few it is 1
_STILL, _LOOSE = 1e12, 1e-2  # information on a pose
# Patches on slanted surfaces mimic a disparity offset of this size, and fitting that would spoil
# the scale. So the pair's calibration is refined only if the window found a larger one.
_PATCH_BIAS_PX = 0.04
# Of the pair's offsets in x/z and y/z, of its zoom, and of the IMU's rotation in rad.
_CALIBRATION_SIGMAS = np.array([1e-3, 1e-3, 2e-3, 0.02, 0.02, 0.02])


class BundleAdjustment:
    def __init__(self, records: Records, poses: np.ndarray, calibrate: bool) -> None:
        """`poses` are by node, and level if there is an IMU."""
        self._records, self._calibrate, window = records, calibrate, records.window
        assert window is not None
        off = abs(window.disparity_offset_px) > _PATCH_BIAS_PX
        self._calibration_holds = np.where(
            calibrate & np.repeat((off, True), 3), _CALIBRATION_SIGMAS**-2, _STILL * _STILL
        )
        disparity = off * window.disparity_offset_px / records.optics.first.pinhole.focal
        calibration = np.array([disparity, 0.0, 0.0, *window.imu_rotation])
        self._state = BundleState(poses, np.zeros((len(poses), MOTION)), calibration)
        self._holds = np.full((len(poses), 6), _LOOSE)
        T_cam_body, inertial = sim.inverse(records.optics.first.T_body_cam), False
        for k in records.numbers:
            record, R = records[k], (sim.rigid(poses[k]) @ T_cam_body)[:3, :3]
            self._state.motions[k] = np.concatenate((R @ record.twist[:3], record.motion))
            self._holds[k, 2] += 1 / record.height_variance
            inertial |= len(record.imu) > 1
        self._holds[records.numbers.start, [0, 1, 2, 5] if inertial else slice(6)] = _STILL

    def run(self, edges: list[Edge]) -> np.ndarray:
        """The adjusted poses. Each span starts from the one before, and overlaps it by half."""
        self._find_revisits()
        for free in _spans(self._records.numbers, overlap=True):
            self._adjust(free, edges)
        return self._state.poses

    def _find_revisits(self) -> None:
        records, depths = self._records, {}
        for number, surveyed in self.survey():
            records.spool["surveyed", number] = surveyed
            depths[number] = 1 / float(np.median(surveyed.points[:, 2]))
        finder = RevisitFinder(records, self._state.poses, depths)
        for number in records.numbers:
            records.spool["revisits", number] = finder.find(number)
        finder.forget()

    def survey(self) -> Iterator[tuple[int, Surveyed]]:
        """The landmarks of good depth in each keyframe that has enough, in the map's unit."""
        poses, _, calibration = self._state
        for free in _spans(self._records.numbers, overlap=False):
            landmarks = BundleLandmarks(self._records, self._read(free), free, {})
            if not len(landmarks.keys):
                continue
            sigmas = landmarks.triangulate(poses, calibration)
            for number, seen in landmarks.seen_from_left(poses, calibration, sigmas).items():
                good = well_known(seen[2])
                if number in free and good.sum() >= FEWEST_POINTS:
                    yield number, Surveyed(*(part[good] for part in seen))

    def _adjust(self, free: range, edges: list[Edge]) -> None:
        records = self._records
        revisits = {k: records.spool["revisits", k] for k in free}
        keyframes = self._read(free, (k for sources, _ in revisits.values() for k in sources))
        landmarks = BundleLandmarks(
            records, keyframes, free, {k: v[1] for k, v in revisits.items()}
        )
        edges = [edge for edge in edges if edge.a in free or edge.b in free]
        if not (len(landmarks.keys) and edges):
            return
        repeated = [
            e.kind is Kind.ODOMETRY and all(("surveyed", k) in records.spool for k in e[:2])
            for e in edges
        ]
        weights = np.where(repeated, _EDGE_WEIGHT, 1.0)
        problem = Problem(
            np.full(len(self._holds), 6),
            np.array([edge[:2] for edge in edges]),
            np.array([edge.S_a_b for edge in edges]),
            np.linalg.inv([edge.covariance for edge in edges]) * weights[:, None, None],
            np.ones(len(edges), bool),
            np.zeros((len(self._holds), 3)),
        )
        motions = np.append(np.ones(MOTION - 1), 1.0 if self._calibrate else _STILL)
        holds = Holds(self._holds, self._calibration_holds, motions)
        span = Span(free, keyframes, landmarks, problem, records.optics.first.T_body_cam)
        self._state = span.adjust(self._state, holds)

    def _read(self, free: range, others: Iterable[int] = ()) -> dict[int, KeyframeRecord]:
        near = range(free.start - _MARGIN, free.stop + _MARGIN)
        numbers = sorted(k for k in {*near, *others} if k in self._records.numbers)
        read = {k: self._records[k] for k in numbers}
        return {k: with_gyro_rate(record, read.get(k + 1)) for k, record in read.items()}


def _spans(numbers: range, overlap: bool) -> Iterator[range]:
    count = math.ceil(len(numbers) / SPAN)
    marks = np.linspace(0, len(numbers), 2 * count + 1).astype(int).tolist()
    for k in range(0, 2 * count - 1, 1 if overlap else 2):
        yield numbers[marks[k] : marks[k + 2]]
