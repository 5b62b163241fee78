"""The map: a pose graph, some of whose nodes are places that can be recognised."""

import numpy as np

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.graph import PoseGraph
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.mapper.words import WordIndex

# Each of these alone makes two views differ by 1.
_SHIFT_PER_DEPTH, _TURN_RAD = 0.3, 0.45


class Atlas:
    def __init__(self, graph: PoseGraph) -> None:
        self.graph = graph
        self.places: dict[int, KeyframeView] = {}  # by node, in the order of the index
        self.index = WordIndex()

    def add_place(self, number: int, view: KeyframeView) -> None:
        assert view.features is not None
        self.places[number] = view
        self.index.add(view.features.descriptors)

    def pieces(self) -> np.ndarray:
        return np.array([self.graph.nodes[k].piece for k in self.places], np.int64)

    def differences(self, number: int, view: KeyframeView) -> np.ndarray:
        """How unlike each place's viewpoint is to a node's; infinite in another piece."""
        node = self.graph.nodes[number]
        S_view_places = sim.inverse(node.pose) @ self.graph.poses(self.places)
        differences = viewpoint_differences(S_view_places, view.depth)
        return np.where(self.pieces() == node.piece, differences, np.inf)


def viewpoint_differences(S_view_others: np.ndarray, depth: float) -> np.ndarray:
    shifts = np.linalg.norm(S_view_others[..., :3, 3], axis=-1) / depth
    turns = np.arccos((S_view_others[..., 2, 2] / sim.scale_of(S_view_others)).clip(-1, 1))
    return np.hypot(shifts / _SHIFT_PER_DEPTH, turns / _TURN_RAD)
