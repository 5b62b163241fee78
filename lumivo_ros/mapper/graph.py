"""The pose graph: cameras in map, tied by odometry and loops, in pieces that loops join."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.solver import Problem, solve

_FALSE_LOOP = 200.0  # squared standard deviations that remain after optimising
_TILT_SIGMA = 0.003  # rad: how far two nodes that are held level may disagree about gravity


class Kind(IntEnum):
    """Two edges in a row are of the later kind in this list."""

    ODOMETRY = 0
    LOOP = 1
    GAP = 2  # a guess at the motion during a loss


@dataclass(eq=False)
class Node:
    pose: np.ndarray  # S_map_camera
    freedoms: int  # 4, 6 or 7
    piece: int  # nodes of one piece are tied by more than guesses; older pieces come first


class Edge(NamedTuple):
    a: int
    b: int
    S_a_b: np.ndarray
    covariance: np.ndarray  # 7x7, along b's axes
    kind: Kind

    def starting_at(self, node: int) -> "Edge":
        if node == self.a:
            return self
        covariance = sim.carried(self.covariance, self.S_a_b)
        return Edge(self.b, self.a, sim.inverse(self.S_a_b), covariance, self.kind)

    def then(self, other: "Edge") -> "Edge":
        covariance = sim.carried(self.covariance, sim.inverse(other.S_a_b)) + other.covariance
        kind = max(self.kind, other.kind)
        return Edge(self.a, other.b, self.S_a_b @ other.S_a_b, covariance, kind)

    def fused(self, other: "Edge") -> "Edge":
        """One edge for two between the same nodes."""
        if Kind.GAP in (self.kind, other.kind):
            return min(self, other, key=lambda edge: edge.kind)
        other = other.starting_at(self.a)
        gain = np.linalg.solve(self.covariance + other.covariance, self.covariance).T
        step = gain @ sim.error_of(sim.inverse(self.S_a_b) @ other.S_a_b)
        covariance = gain @ other.covariance
        S_a_b, kind = sim.tidied(self.S_a_b @ sim.from_step(step)), min(self.kind, other.kind)
        return Edge(self.a, self.b, S_a_b, (covariance + covariance.T) / 2, kind)


class PoseGraph:
    def __init__(self, nodes: dict[int, Node] | None = None, edges: Iterable[Edge] = ()) -> None:
        self.nodes = nodes or {}  # by rising number
        self.edges = list(edges)

    def copy(self) -> "PoseGraph":
        nodes = {k: Node(node.pose, node.freedoms, node.piece) for k, node in self.nodes.items()}
        return PoseGraph(nodes, self.edges)

    def poses(self, numbers: Iterable[int]) -> np.ndarray:
        return np.array([self.nodes[k].pose for k in numbers]).reshape(-1, 4, 4)

    def relative(self, a: int, b: int) -> np.ndarray:
        return sim.inverse(self.nodes[a].pose) @ self.nodes[b].pose

    def add_loop(self, edge: Edge) -> None:
        """If it joins two pieces, the younger one moves to where the loop puts it."""
        self.edges.append(edge)
        if self.nodes[edge.a].piece == self.nodes[edge.b].piece:
            return
        edge = edge.starting_at(min(edge.a, edge.b, key=lambda k: self.nodes[k].piece))
        old, young = self.nodes[edge.a], self.nodes[edge.b]
        parts = dict(zip(self.nodes, connected_components(self._matrix(self.edges[:-1]), False)[1]))
        level = old.freedoms == young.freedoms == 4
        move = _move(young.pose, old.pose @ edge.S_a_b, level)
        # Pieces that hang on the younger one by guesses alone come along to a map that is new.
        apart, piece = parts[edge.a] != parts[edge.b], young.piece
        for k, node in self.nodes.items():
            if parts[k] == parts[edge.b] if apart else node.piece == piece:
                node.pose, node.freedoms = move @ node.pose, max(node.freedoms, old.freedoms)
            if node.piece == piece:
                node.piece = old.piece

    def separate(self, before: "PoseGraph", piece: int, move: np.ndarray) -> None:
        """Undo the join with this piece of the graph as it was `before`. Later nodes `move`."""
        other = {k for k, node in before.nodes.items() if node.piece == piece}
        self.edges = [
            e for e in self.edges if e.kind is not Kind.LOOP or (e.a in other) == (e.b in other)
        ]
        newest = before.nodes[max(before.nodes)]
        for k, node in self.nodes.items():
            then = before.nodes.get(k, newest)
            pose = then.pose if k in before.nodes else sim.tidied(move @ node.pose)
            node.pose = pose if then.freedoms == 7 else sim.rigid(pose)
            node.freedoms, node.piece = then.freedoms, then.piece

    def settle(self, chosen: Callable[[Edge], bool]) -> None:
        """These edges take the present poses as their measurement."""
        self.edges = [
            edge._replace(S_a_b=sim.tidied(self.relative(edge.a, edge.b))) if chosen(edge) else edge
            for edge in self.edges
        ]

    def spread_from(self, reduced: "PoseGraph") -> None:
        """Nodes that a reduced graph has take its poses. Others follow, best by odometry."""
        numbers, between = list(self.nodes), {frozenset(edge[:2]): edge for edge in self.edges}
        edges = list(between.values())
        lengths = self._matrix(edges, [float(len(numbers)) ** edge.kind for edge in edges])
        starts = self._rows(list(reduced.nodes))
        distances, before, _ = dijkstra(lengths, False, starts, True, min_only=True)
        for row in np.argsort(distances, kind="stable").tolist():
            node = self.nodes[numbers[row]]
            if source := reduced.nodes.get(numbers[row]):
                node.pose, node.freedoms = source.pose, source.freedoms
            elif before[row] >= 0:
                source = self.nodes[start := numbers[before[row]]]
                edge = between[frozenset((start, numbers[row]))].starting_at(start)
                node.pose, node.freedoms = sim.tidied(source.pose @ edge.S_a_b), source.freedoms

    def drift(self, a: int, b: int) -> tuple[np.ndarray, float] | None:
        """The covariance of b as seen from a along the surest path, and that path's length.

        None if nothing connects them.
        """
        start, end = self._rows([a, b])
        before = dijkstra(self._matrix(self.edges), False, start, return_predecessors=True)[1]
        if before[end] < 0:
            return None
        numbers, path = list(self.nodes), []
        between = {frozenset(edge[:2]): edge for edge in self.edges}
        while end != start:
            path.append(between[frozenset((numbers[end], numbers[before[end]]))])
            end = before[end]
        S_b_ends = sim.inverse(self.nodes[b].pose) @ self.poses(edge.b for edge in path)
        covariance = sim.carried(np.array([edge.covariance for edge in path]), S_b_ends).sum(0)
        steps = np.array([edge.S_a_b[:3, 3] for edge in path])
        lengths = np.linalg.norm(steps, axis=1) * sim.scale_of(S_b_ends)
        return covariance, float(lengths.sum())

    def optimise(
        self, iterations: int = 30, tolerance: float = 1e-3, tilts: dict[int, float] | None = None
    ) -> list[Edge]:
        """Returns the loops that the rest of the graph contradicts; they are taken out.

        `tilts` lets nodes of four freedoms tilt too, with these standard deviations.
        """
        plumbs = np.zeros((len(self.nodes), 3))
        for row, (k, node) in enumerate(self.nodes.items() if tilts else ()):
            if tilts and node.freedoms == 4:
                plumbs[row] = node.pose[2, :3] / tilts[k]
        false: list[Edge] = []
        while self.edges:
            problem = self._problem(plumbs)
            poses, chi2s = solve(problem, self.poses(self.nodes), iterations, tolerance)
            for node, pose in zip(self.nodes.values(), poses):
                node.pose = pose
            bad = [e.kind is Kind.LOOP and m > _FALSE_LOOP for e, m in zip(self.edges, chi2s)]
            if not any(bad):
                break
            false += [edge for edge, gone in zip(self.edges, bad) if gone]
            self.edges = [edge for edge, gone in zip(self.edges, bad) if not gone]
        return false

    def reduce_to(self, kept: Collection[int], sides: Collection[Collection[int]] = ()) -> None:
        """Each other node hands its edges to the neighbour that it is tied to most tightly.

        It prefers one that is in the same ones of the `sides`, so that those can still be cut off.
        """
        around: dict[int, dict[int, Edge]] = defaultdict(dict)

        def put(edge: Edge) -> None:
            twin = around[edge.a].get(edge.b)
            around[edge.a][edge.b] = around[edge.b][edge.a] = twin.fused(edge) if twin else edge

        for edge in self.edges:
            put(edge)
        for number in [k for k in self.nodes if k not in kept]:
            del self.nodes[number]
            ties = around.pop(number, {})
            for neighbour in ties:
                del around[neighbour][number]
            if ties:
                across = {k: any((k in s) != (number in s) for s in sides) for k in ties}
                heir = min(ties, key=lambda k: (across[k], _looseness(ties[k])))
                bridge = ties.pop(heir).starting_at(heir)
                for edge in ties.values():
                    put(bridge.then(edge.starting_at(number)))
        self.edges = [edge for k, ties in around.items() for edge in ties.values() if edge.a == k]

    def _problem(self, plumbs: np.ndarray) -> Problem:
        ends = self._rows([edge[:2] for edge in self.edges])
        freedoms = np.array([node.freedoms for node in self.nodes.values()])
        freedoms[plumbs.any(1)] = 6
        covariances = np.array([edge.covariance for edge in self.edges])
        # Tilt that the nodes may not take up must not be forced into position and yaw.
        level = (freedoms[ends] == 4).all(1)
        up = self.poses(self.nodes)[ends[level, 1], 2, :3]
        covariances[level, 3:6, 3:6] += _TILT_SIGMA**2 * (np.eye(3) - up[:, None] * up[..., None])
        parts = connected_components(self._matrix(self.edges), False)[1]
        anchors = np.unique(parts, return_index=True)[1]
        freedoms[anchors] = 2 * plumbs[anchors].any(1)
        S_a_b = np.array([edge.S_a_b for edge in self.edges])
        doubtful = np.array([edge.kind is not Kind.ODOMETRY for edge in self.edges])
        return Problem(freedoms, ends, S_a_b, np.linalg.inv(covariances), doubtful, plumbs)

    def _rows(self, numbers: list) -> np.ndarray:
        return np.searchsorted(np.fromiter(self.nodes, np.int64), numbers)

    def _matrix(self, edges: list[Edge], weights: list[float] | None = None) -> sparse.csr_matrix:
        a, b = self._rows([edge[:2] for edge in edges]).reshape(-1, 2).T.astype(np.int32)
        weights = weights or [_looseness(edge) for edge in edges]
        return sparse.csr_matrix((weights, (a, b)), (len(self.nodes),) * 2, np.float64)


def _looseness(edge: Edge) -> float:
    """The variance of the rotation, which unlike that of position has no unit to differ in."""
    return edge.covariance[3, 3] + edge.covariance[4, 4] + edge.covariance[5, 5]


def _move(pose: np.ndarray, wanted: np.ndarray, level: bool) -> np.ndarray:
    """What takes a pose to the wanted one; if `level`, without tilting it."""
    move = sim.tidied(wanted @ sim.inverse(pose))
    if level:
        yaw = np.arctan2(move[1, 0] - move[0, 1], move[0, 0] + move[1, 1])
        move = sim.from_step(np.array([0, 0, 0, 0, 0, yaw, 0]))
        move[:3, 3] = wanted[:3, 3] - move[:3, :3] @ pose[:3, 3]
    return move
