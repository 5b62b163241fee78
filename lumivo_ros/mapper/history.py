"""Every keyframe and edge of a run, which the live graph forgets, for the final optimisation."""

import dataclasses
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.optics import Optics
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.atlas import Atlas
from lumivo_ros.mapper.bundle.adjustment import BundleAdjustment
from lumivo_ros.mapper.bundle.records import Records
from lumivo_ros.mapper.graph import Edge, Kind, Node
from lumivo_ros.mapper.odometry import Settled
from lumivo_ros.mapper.results import LOOP, FinalMap
from lumivo_ros.settings.estimator import BackendSettings

log = logging.getLogger(__name__)

_SHARED_TILT = 10.0  # widens each tilt's deviation: about a hundred keyframes share its error
_LOADED_TILT = 0.005  # rad


class _Row(NamedTuple):
    node: int
    id: int
    newest_landmark: int  # landmarks' ids rise, so this tells which keyframe first saw one


class History:
    def __init__(
        self, atlas: Atlas, optics: Optics, backend: BackendSettings, adjust: bool
    ) -> None:
        """It starts from a loaded map. Without `adjust`, the pose graph has the last word."""
        self._atlas, self._graph, self._optics = atlas, atlas.graph.copy(), optics
        self._stamps = {number: view.t_ns for number, view in atlas.places.items()}
        self._first, self._first_edge = len(self._graph.nodes), len(self._graph.edges)
        self._rows: list[_Row] = []
        self._tilts = dict.fromkeys(self._graph.nodes, _LOADED_TILT)
        self._T_odom_first = np.eye(4)
        self._adjusts, self._calibrates = adjust, backend.calibrate
        self._records: Records | None = None

    def add_keyframe(self, number: int, node: Node, entry: Settled, edge: Edge | None) -> None:
        keyframe, self._tilts[number] = entry.keyframe, _SHARED_TILT * entry.tilt_sigma
        self._graph.nodes[number] = Node(node.pose, node.freedoms, node.piece)
        self._graph.edges += [edge] if edge else []
        self._stamps[number] = keyframe.t_ns
        if not self._rows:
            self._T_odom_first = entry.T_odom_cam
        before = self._rows[-1].newest_landmark if self._rows else -1
        newest = int(keyframe.observations["landmark"].max(initial=before))
        self._rows.append(_Row(number, keyframe.id, newest))
        if self._adjusts:
            try:
                self._records = self._records or Records(self._optics)
                self._records.add(number, entry)
            except OSError as error:
                self._give_up(error)

    def add_loop(self, edge: Edge) -> None:
        self._graph.edges.append(edge)

    def drop_loops(self, wrong: Callable[[Edge], bool]) -> None:
        self._graph.edges = [edge for edge in self._graph.edges if not wrong(edge)]

    def finish(self, keyframes: dict[int, np.ndarray], points: np.ndarray) -> FinalMap:
        """`keyframes` and `points` are in odom, as the window left them.

        The live map takes the result, so that it is in the same frame when it is saved.
        """
        graph, rows = self._graph, [row for row in self._rows if row.id in keyframes]
        looped = any(edge.kind is Kind.LOOP for edge in graph.edges[self._first_edge :])
        if not rows or not (looped or self._records):
            return FinalMap(keyframes, points, np.zeros(0, LOOP))
        graph.spread_from(self._atlas.graph)
        graph.optimise(tilts=self._tilts)
        if self._records:
            try:
                self._adjust(self._records)
            except (OSError, MemoryError, np.linalg.LinAlgError) as error:
                self._give_up(error)
        self._update_live_map()
        numbers, ids, landmarks = np.array(rows).T
        T_body_cam = self._optics.first.T_body_cam
        T_odom_cams = np.array([keyframes[id_] for id_ in ids.tolist()]) @ T_body_cam
        S_map_odoms = graph.poses(numbers.tolist()) @ sim.inverse(T_odom_cams)

        def correction(marks: np.ndarray, values: np.ndarray) -> np.ndarray:
            return S_map_odoms[marks.searchsorted(values).clip(max=len(marks) - 1)]

        poses = correction(ids, np.array(list(keyframes))) @ np.array(list(keyframes.values()))
        S, moved = correction(landmarks, points["id"]), points.copy()
        moved["position"] = (S[:, :3, :3] @ points["position"][..., None])[..., 0] + S[:, :3, 3]
        return FinalMap(dict(zip(keyframes, poses)), moved, self._loops())

    def _adjust(self, records: Records) -> None:
        """The flight is adjusted alone, level and in its own unit, which a loaded map need not be.

        The pose graph then fits it to that map.
        """
        graph, first, places = self._graph, self._first, self._atlas.places
        S_own_map = (
            self._T_odom_first @ sim.inverse(graph.nodes[first].pose) if first else np.eye(4)
        )
        poses = S_own_map @ graph.poses(graph.nodes)
        if records.window and records.window.metric:
            poses = sim.rigid(poses)
        adjustment = BundleAdjustment(records, poses, self._calibrates)
        poses = adjustment.run([edge for edge in graph.edges if min(edge[:2]) >= first])
        for number, surveyed in adjustment.survey() if places else ():
            if number in places:
                points = surveyed.points.copy()
                points[:, 2:] *= sim.scale_of(poses[number])
                up = sim.rigid(poses[number])[2, :3] * places[number].up.any()
                places[number] = dataclasses.replace(places[number], points=points, up=up)
        for number in records.numbers:
            graph.nodes[number].pose = sim.tidied(sim.inverse(S_own_map) @ poses[number])
        if any(min(edge[:2]) < first <= max(edge[:2]) for edge in graph.edges):
            graph.settle(lambda edge: min(edge[:2]) >= first)
            graph.optimise(tilts=self._tilts)

    def _update_live_map(self) -> None:
        """Its edges follow too, or a later flight's optimisation would pull the places back."""
        live = self._atlas.graph
        for k, node in live.nodes.items():
            node.pose = self._graph.nodes[k].pose
        live.settle(lambda edge: max(edge[:2]) >= self._first)

    def _give_up(self, error: BaseException) -> None:
        cause = getattr(error, "strerror", None) or str(error) or "out of memory"
        log.warning("no bundle adjustment (%s); the pose graph gives the final trajectory", cause)
        if self._records:
            self._records.spool.close()
        self._adjusts, self._records = False, None

    def _loops(self) -> np.ndarray:
        nodes, stamps, first = self._graph.nodes, self._stamps, self._rows[0].node
        rows = [
            (stamps[b], stamps[a], nodes[b].pose[:3, 3], nodes[a].pose[:3, 3])
            for a, b, _, _, kind in self._graph.edges
            if kind is Kind.LOOP and min(a, b) in stamps and b >= first
        ]
        return np.array(rows, LOOP)
