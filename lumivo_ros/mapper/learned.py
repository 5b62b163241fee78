"""Finds places by learned points (Xu et al. 2022), which outlast a change of light.

They are computed from the places' images, so any saved map serves.
"""

import functools

import numpy as np

from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.networks.detector import Keypoints
from lumivo_ros.networks.loading import load_networks
from lumivo_ros.settings.frontend import FrontendSettings

_STRONGEST, _SHORTLIST = 128, 8  # points that rank all places, and places that all points rank
_CHANCE = 0.7  # the similarity that mutually nearest descriptors of unrelated images reach


class LearnedPlaces:
    def __init__(self, settings: FrontendSettings) -> None:
        self._detect, self._match = load_networks(settings)
        self.matches = functools.lru_cache(4)(self._matches)  # a look may ask for a pair twice

    def describe(self, view: KeyframeView) -> Keypoints:
        if view.keypoints is None:
            view.keypoints = self._detect(view.image)
        return view.keypoints

    def likeliest(self, places: dict[int, KeyframeView], view: KeyframeView) -> int:
        """The place whose descriptors are most like the view's."""

        def score(number: int, count: int | None = None) -> float:
            a, b = (self.describe(each).descriptors[:count] for each in (places[number], view))
            return _similarity(a, b)

        return max(sorted(places, key=lambda k: -score(k, _STRONGEST))[:_SHORTLIST], key=score)

    def _matches(self, place: KeyframeView, view: KeyframeView) -> tuple[np.ndarray, np.ndarray]:
        old, new = self.describe(place), self.describe(view)
        rows = self._match(old, new)
        return old.pixels[rows[:, 0]], new.pixels[rows[:, 1]]


def _similarity(a: np.ndarray, b: np.ndarray) -> float:
    """Summed over the mutually nearest descriptors, beyond what chance gives."""
    if not (len(a) and len(b)):
        return 0.0
    products = a @ b.T
    best = products.max(1)
    mutual = best >= products.max(0)[products.argmax(1)]
    return float(np.maximum(best[mutual] - _CHANCE, 0.0).sum())
