"""LighterGlue, a LightGlue (Lindenberger et al. 2023) with one head, as an ONNX graph."""

import numpy as np

from lumivo_ros.frontend.weights.checkpoint import Tensors
from lumivo_ros.frontend.weights.graph import Graph

_LAYERS, _WIDTH = 6, 96


def lighterglue_model(tensors: Tensors) -> bytes:
    """From two sets of keypoints in -1 to 1, with descriptors, to each pair's log probability."""
    g = Graph(kpts0=[1, "m", 2], kpts1=[1, "n", 2], desc0=[1, "m", 64], desc1=[1, "n", 64])
    net = _Layers(g, {name.removeprefix("matcher."): value for name, value in tensors.items()})
    turns = [net.turns(points) for points in ("kpts0", "kpts1")]
    states = [net.linear(descriptors, "input_proj") for descriptors in ("desc0", "desc1")]
    for k in range(_LAYERS):
        name = f"transformers.{k}"
        states = [net.look_within(x, turn, f"{name}.self_attn") for x, turn in zip(states, turns)]
        states = net.look_across(states, f"{name}.cross_attn")
    scores = net.assign(states, f"log_assignment.{_LAYERS - 1}")
    return g.model("lighterglue", log_assignment=(scores, [1, "m", "n"]))


class _Layers:
    def __init__(self, graph: Graph, weights: Tensors) -> None:
        self._g, self._weights = graph, weights

    def linear(self, x: str, name: str, rows: slice = slice(None), scale: float = 1.0) -> str:
        matrix, bias = (
            scale * self._weights[f"{name}.{part}"][rows] for part in ("weight", "bias")
        )
        return self._g("Add", self._g("MatMul", x, matrix.T), bias)

    def turns(self, points: str) -> tuple[str, str]:
        """The rotary encoding: each pair of channels turns by an angle linear in the position."""
        frequencies = np.repeat(self._weights["posenc.Wr.weight"].T, 2, axis=1)
        angles = self._g("MatMul", points, frequencies)
        return self._g("Cos", angles), self._g("Sin", angles)

    def look_within(self, x: str, turn: tuple[str, str], name: str) -> str:
        g, quarter_turn = self._g, np.kron(np.eye(_WIDTH // 2), [[0.0, 1.0], [-1.0, 0.0]])
        queries, keys, values = (
            self.linear(x, f"{name}.Wqkv", slice(k, None, 3), scale)
            for k, scale in enumerate((_WIDTH**-0.5, 1.0, 1.0))
        )
        queries, keys = (
            g("Add", g("Mul", y, turn[0]), g("Mul", g("MatMul", y, quarter_turn), turn[1]))
            for y in (queries, keys)
        )
        message = self._gather(self._similarity(queries, keys), values)
        return self._update(x, self.linear(message, f"{name}.out_proj"), name)

    def look_across(self, states: list[str], name: str) -> list[str]:
        keys = [self.linear(x, f"{name}.to_qk", scale=_WIDTH**-0.25) for x in states]
        values = [self.linear(x, f"{name}.to_v") for x in states]
        forward = self._similarity(*keys)
        messages = self._gather(forward, values[1]), self._gather(self._flip(forward), values[0])
        return [
            self._update(x, self.linear(message, f"{name}.to_out"), name)
            for x, message in zip(states, messages)
        ]

    def assign(self, states: list[str], name: str) -> str:
        g = self._g
        keys = [self.linear(x, f"{name}.final_proj", scale=_WIDTH**-0.25) for x in states]
        similarity = self._similarity(*keys)
        mutual = g("Add", *(g("LogSoftmax", similarity, axis=axis) for axis in (1, 2)))
        unmatched = [
            g("Softplus", self.linear(x, f"{name}.matchability", scale=-1.0)) for x in states
        ]
        return g("Sub", g("Sub", mutual, unmatched[0]), self._flip(unmatched[1]))

    def _flip(self, x: str) -> str:
        return self._g("Transpose", x, perm=[0, 2, 1])

    def _similarity(self, a: str, b: str) -> str:
        return self._g("MatMul", a, self._flip(b))

    def _gather(self, similarity: str, values: str) -> str:
        return self._g("MatMul", self._g("Softmax", similarity, axis=2), values)

    def _update(self, x: str, message: str, name: str) -> str:
        g = self._g
        y = self.linear(g("Concat", x, message, axis=2), f"{name}.ffn.0")
        scale, bias = (self._weights[f"{name}.ffn.1.{part}"] for part in ("weight", "bias"))
        y = g("LayerNormalization", y, scale, bias)
        gate = g("Add", g("Erf", g("Div", y, np.array(2**0.5))), np.array(1.0))
        gelu = g("Mul", g("Mul", y, gate), np.array(0.5))
        return g("Add", x, self.linear(gelu, f"{name}.ffn.3"))
