"""Finds the place that a view shows, and lets it count only after every check."""

import itertools
from dataclasses import dataclass

import numpy as np

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.alignment import Aligner, Alignment, Matcher, fit_matches, rough_pose
from lumivo_ros.mapper.atlas import Atlas
from lumivo_ros.mapper.features import OrbFeatures, find_features
from lumivo_ros.mapper.graph import Edge, Kind
from lumivo_ros.mapper.learned import LearnedPlaces
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.mapper.words import match_descriptors
from lumivo_ros.settings.mapper import MapperSettings

_NEAR = 1.5  # a place that differs less from the view is tried where the graph expects it
EXPECTED = 1.0  # and one that differs less than this should be recognised
_CANDIDATES, _RIVAL_SHARE = 3, 0.6  # of the index; each needs this share of the best score
_CHANCE_MATCHES = 0.09  # of the corners match between unrelated images
_JOINING_LIKENESS = 0.7  # a look-alike shelf has other things round it
_GRAVITY_RAD = 0.05
_DRIFT_SIGMAS = 10.0
_DRIFT_PER_LENGTH = (0.02, 0.1)  # of the path between them: with a known scale, and without
_AGREEMENT = (0.03, 0.02, 0.05)  # share of the scene's depth, rad, and log scale
CONFIRMATION_NS = 3_000_000_000


@dataclass(eq=False)
class Recognition:
    """A place seen again."""

    edge: Edge  # from the place to the view
    t_ns: int
    overlap: float
    likeness: float
    possible: bool  # the odometry can have drifted so far
    counted: bool = False

    @property
    def is_close(self) -> bool:
        return self.likeness > _JOINING_LIKENESS


class Recogniser:
    def __init__(
        self,
        atlas: Atlas,
        settings: MapperSettings,
        matcher: Matcher | None,
        learned: LearnedPlaces | None,
    ) -> None:
        self._atlas, self._settings, self._matcher = atlas, settings, matcher
        self._aligner, self._learned = Aligner(), learned
        for place in atlas.places.values():
            self.prepare(place)
        self._recent: list[Recognition] = []

    def prepare(self, place: KeyframeView) -> None:
        """Give it all that a search needs, so that no search has to describe a whole map."""
        self.describe(place)
        if self._learned:
            self._learned.describe(place)

    def describe(self, view: KeyframeView) -> OrbFeatures:
        if view.features is None:
            settings = self._settings
            view.features = find_features(view.image, settings.corners, settings.screening)
        return view.features

    def search(
        self, number: int, view: KeyframeView, differences: np.ndarray, allowed: np.ndarray
    ) -> Recognition | None:
        """The arrays have a value for each place. One in another piece is preferred."""
        if not allowed.any():
            return None
        elsewhere = allowed & np.isinf(differences)
        found = self._by_words(number, view, allowed, elsewhere, True)
        if found := found or self._by_learned_points(number, view, elsewhere):
            return found
        nearest = int(np.argmin(np.where(allowed, differences, np.inf)))
        place = list(self._atlas.places)[nearest]
        if near := allowed[nearest] and differences[nearest] < _NEAR:
            guess = sim.rigid(self._atlas.graph.relative(place, number))
            if found := self._verify(place, number, view, guess):
                return found
        found = self._by_words(number, view, allowed, allowed & ~elsewhere, False)
        if found is None and near and differences[nearest] < EXPECTED:
            found = self._by_networks(place, number, view)
            return found if found and found.possible else None
        return found

    def check(
        self, place: int, number: int, view: KeyframeView, S_place_view: np.ndarray
    ) -> Recognition | None:
        """Look for one place, first where it is expected."""
        found = self._verify(place, number, view, sim.rigid(S_place_view))
        found = found or self._by_corners(place, number, view)
        if found and found.is_close:
            return found
        return self._by_networks(place, number, view) or found

    def confirm(self, recognition: Recognition, view: KeyframeView) -> list[Recognition]:
        """The recognitions that now count: this one and an earlier one, if the two agree."""
        nodes = self._atlas.graph.nodes
        self._recent = [
            earlier
            for earlier in self._recent
            if abs(recognition.t_ns - earlier.t_ns) <= CONFIRMATION_NS and earlier.edge.b in nodes
        ]
        agreeing = (s for s in self._recent[::-1] if self._agree(s.edge, recognition.edge, view))
        confirming = next(agreeing, None)
        self._recent.append(recognition)
        if confirming is None:
            return []
        confirmed = [recognition] if confirming.counted else [confirming, recognition]
        confirming.counted = recognition.counted = True
        return confirmed

    def _by_words(
        self,
        number: int,
        view: KeyframeView,
        allowed: np.ndarray,
        wanted: np.ndarray,
        joining: bool,
    ) -> Recognition | None:
        """Drift says little between pieces, so there a recognition must be without a rival."""
        if not wanted.any():
            return None
        scores = self._atlas.index.scores(self.describe(view).descriptors) * allowed
        best = np.argsort(-scores, kind="stable")[: _CANDIDATES if joining else 1]
        best = best[wanted[best] & (scores[best] > _RIVAL_SHARE * scores.max())]
        numbers, nodes = list(self._atlas.places), self._atlas.graph.nodes
        found = [s for k in best if (s := self._by_corners(numbers[k], number, view))]
        # Only a close likeness may contradict the odometry, and then it questions a join.
        found = [s for s in found if s.possible or (not joining and s.is_close)]
        for rival in found[1:]:
            comparable = nodes[rival.edge.a].piece == nodes[found[0].edge.a].piece
            if comparable and not self._agree(rival.edge, found[0].edge, view):
                return None
        found = [s for s in found if not joining or self._convincing(s, view)]
        return min(found, key=lambda s: (nodes[s.edge.a].piece, -s.overlap), default=None)

    def _by_learned_points(
        self, number: int, view: KeyframeView, wanted: np.ndarray
    ) -> Recognition | None:
        """A search in other pieces, which gives the matcher network one place."""
        if self._learned is None or not wanted.any():
            return None
        places = dict(itertools.compress(self._atlas.places.items(), wanted))
        found = self._by_networks(self._learned.likeliest(places, view), number, view)
        return found if found and found.possible and self._convincing(found, view) else None

    def _by_networks(self, place: int, number: int, view: KeyframeView) -> Recognition | None:
        """The matches judge the likeness. Patches give the finer pose, if they align."""
        if self._learned is None:
            return None
        known = self._atlas.places[place]
        if (matched := fit_matches(known, view, *self._learned.matches(known, view))) is None:
            return None
        if fine := self._aligner.align(known, view, sim.rigid(matched.S_place_view)):
            matched = fine._replace(likeness=max(fine.likeness, matched.likeness))
        else:  # the view is worth keeping as a place, since patches cannot use the old one
            matched = matched._replace(overlap=0.0)
        return self._judge(place, number, view, matched)

    def _convincing(self, recognition: Recognition, view: KeyframeView) -> bool:
        """A poor likeness will do if the guess across a loss points to the same spot."""
        if recognition.is_close:
            return True
        graph, edge = self._atlas.graph, recognition.edge
        off = (sim.inverse(edge.S_a_b) @ graph.relative(edge.a, edge.b))[:3, 3]
        return bool(np.linalg.norm(off) < view.depth) and graph.drift(edge.a, edge.b) is not None

    def _by_corners(self, place: int, number: int, view: KeyframeView) -> Recognition | None:
        known = self._atlas.places[place]
        old, new = self.describe(known), self.describe(view)
        rows = match_descriptors(old.descriptors, new.descriptors)
        guess = None
        if len(rows[0]) > _CHANCE_MATCHES * min(len(old.pixels), len(new.pixels)):
            guess = rough_pose(known, view, old.pixels[rows[0]], new.pixels[rows[1]])
        if guess is None and self._matcher is not None:
            guess = rough_pose(known, view, *self._matcher(known.image, view.image))
        return None if guess is None else self._verify(place, number, view, guess)

    def _verify(
        self, place: int, number: int, view: KeyframeView, guess: np.ndarray
    ) -> Recognition | None:
        aligned = self._aligner.align(self._atlas.places[place], view, guess)
        return self._judge(place, number, view, aligned) if aligned else None

    def _judge(
        self, place: int, number: int, view: KeyframeView, aligned: Alignment
    ) -> Recognition | None:
        known = self._atlas.places[place]
        edge = Edge(place, number, aligned.S_place_view, aligned.covariance, Kind.LOOP)
        if known.up.any() and view.up.any():
            tilt = np.linalg.norm(sim.rigid(edge.S_a_b)[:3, :3] @ view.up - known.up)
            if tilt > _GRAVITY_RAD:
                return None
        possible = self._possible(edge, view)
        return Recognition(edge, view.t_ns, aligned.overlap, aligned.likeness, possible)

    def _possible(self, edge: Edge, view: KeyframeView) -> bool:
        """Whether the odometry can have drifted as far as the loop says."""
        graph = self._atlas.graph
        error = sim.error_of(sim.inverse(graph.relative(edge.a, edge.b)) @ edge.S_a_b)
        if is_small(error, view) or (drift := graph.drift(edge.a, edge.b)) is None:
            return True
        covariance, length = drift
        share = _DRIFT_PER_LENGTH[not view.metric]
        slack = [3 * _AGREEMENT[0] * view.depth + share * length] * 3 + [0.2] * 3 + [3 * share]
        # A guess across a loss is wide already; widened too, it would let anything pass.
        widened = np.minimum(_DRIFT_SIGMAS**2 * covariance.diagonal(), np.square(slack))
        allowance = 16 * covariance + np.diag(widened + np.square(slack))
        return bool(error @ np.linalg.solve(allowance, error) < 1.0)

    def _agree(self, first: Edge, second: Edge, view: KeyframeView) -> bool:
        """Whether two loops, the graph between their places and the odometry form a circle."""
        graph = self._atlas.graph
        for one, other in zip(first[:2], second[:2]):
            if graph.nodes[one].piece != graph.nodes[other].piece:
                return False
        by_first = graph.nodes[first.a].pose @ first.S_a_b @ graph.relative(first.b, second.b)
        by_second = graph.nodes[second.a].pose @ second.S_a_b
        return is_small(sim.error_of(sim.inverse(by_first) @ by_second), view, first, second)


def is_small(error: np.ndarray, view: KeyframeView, *loops: Edge) -> bool:
    """Beyond two standard deviations of the `loops` that it stems from."""
    sigmas = np.sqrt(sum(loop.covariance.diagonal() for loop in loops))
    error = np.maximum(np.abs(error) - 2 * sigmas, 0.0)
    sizes = (np.linalg.norm(error[:3]) / view.depth, np.linalg.norm(error[3:6]), abs(error[6]))
    return all(size < limit for size, limit in zip(sizes, _AGREEMENT))
