"""Pairs two sets of keypoints, with LighterGlue or a user's export of LightGlue or SuperGlue."""

import numpy as np

from lumivo_ros.networks.detector import Keypoints
from lumivo_ros.networks.runtime import Model

_LIGHTGLUE = {"kpts0", "kpts1", "desc0", "desc1"}
_SUPERGLUE = {f"{name}_{k}" for name in ("keypoints", "scores", "descriptors") for k in (0, 1)}
_LEAST_PROBABILITY = 0.1


class LearnedMatcher:
    def __init__(self, model: Model) -> None:
        self._model = model
        gives_matches = {"log_assignment", "scores", "matches0"} & {*model.outputs}
        if {*model.inputs} not in (_LIGHTGLUE, _SUPERGLUE) or not gives_matches:
            raise model.unknown("matcher")

    def __call__(self, a: Keypoints, b: Keypoints) -> np.ndarray:
        """Rows of an index into `a` and one into `b`."""
        if min(len(a.pixels), len(b.pixels)) < 2:
            return np.zeros((0, 2), int)
        out = self._model(_inputs(a, 0) | _inputs(b, 1))
        if "matches0" not in out:
            scores = out.get("log_assignment", out.get("scores"))
            assert scores is not None
            return _mutual_best(scores[0, : len(a.pixels), : len(b.pixels)])  # without the dustbins
        matches = out["matches0"].astype(int)
        if "matches1" not in out and matches.shape[1:] == (2,):
            return matches
        partners = matches.ravel()  # one for each of a's keypoints, or -1
        return np.c_[np.flatnonzero(partners >= 0), partners[partners >= 0]]


def _inputs(points: Keypoints, k: int) -> dict[str, np.ndarray]:
    """Under the names of both kinds of matcher; each was trained with its own unit of length."""
    centred = (points.pixels - np.array(points.size) / 2) / max(points.size)
    return {
        f"kpts{k}": centred / 0.5,
        f"desc{k}": points.descriptors,
        f"keypoints_{k}": centred / 0.7,
        f"scores_{k}": points.scores,
        f"descriptors_{k}": points.descriptors.T,
    }


def _mutual_best(log_probabilities: np.ndarray) -> np.ndarray:
    rows, partners = np.arange(len(log_probabilities)), log_probabilities.argmax(1)
    likely = log_probabilities[rows, partners] > np.log(_LEAST_PROBABILITY)
    return np.c_[rows, partners][likely & (log_probabilities.argmax(0)[partners] == rows)]
