"""Weighs the evidence that the flight is in another piece of the map, before a join and after it.

A claim says where odom lies in that piece. The odometry then tells which of its places should come
into view, and each of those votes once. The votes are summed as log odds.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.alignment import same_shape
from lumivo_ros.mapper.atlas import Atlas, viewpoint_differences
from lumivo_ros.mapper.graph import PoseGraph
from lumivo_ros.mapper.recognition import (
    CONFIRMATION_NS,
    EXPECTED,
    Recogniser,
    Recognition,
    is_small,
)
from lumivo_ros.mapper.view import KeyframeView

# The assumed chance of each outcome if the claim is right, over that if the spot only looks alike.
_SEEN = math.log(0.77 / 0.3)
_OTHER_LOOK = math.log(0.2 / 0.3)  # the depths fit and the image does not, as in other light
_OTHER_SHAPE = math.log(0.03 / 0.4)
_REFUTED = math.log(1 / 20)
_TRUSTED_DEPTHS = 15.0  # of path since the last place, after which drift may hide the next
_SIGHTINGS, _LASTING_NS = 3, 500_000_000  # for a join that no guess across a loss bears out
_PAST_PLACES, _CLAIMS = 8, 3  # these bound the time of one look


@dataclass(eq=False)
class Claim:
    places: list[int]  # of the other piece
    anchor: int  # the one of them that was seen last
    S_anchor_odom: np.ndarray
    guessed: bool  # the odometry across a loss allows it
    votes: dict[int, float] = field(default_factory=dict)  # by place
    sightings: list[Recognition] = field(default_factory=list)  # recent ones, which all agree
    travelled: float = 0.0  # in scene depths, since the anchor was seen
    before: PoseGraph | None = None  # the graph before the join, once that is made

    @property
    def nodes(self) -> set[int]:
        """Those of the other piece when it was joined."""
        nodes = self.before.nodes if self.before else {}
        return {k for k, node in nodes.items() if node.piece == nodes[self.anchor].piece}

    @property
    def log_odds(self) -> float:
        return sum(self.votes.values())

    @property
    def is_ripe(self) -> bool:
        if self.before or self.log_odds <= 0:
            return False
        if self.guessed:
            return len(self.sightings) > 1
        stamps = [seen.t_ns for seen in self.sightings if seen.is_close]
        return len(stamps) >= _SIGHTINGS and abs(stamps[-1] - stamps[0]) >= _LASTING_NS


class Ruling(NamedTuple):
    undo: list[Claim]  # the newest join first
    join: Claim | None


class Joins:
    """The claims of the flight since its last loss."""

    def __init__(self, atlas: Atlas, recogniser: Recogniser) -> None:
        self._atlas, self._recogniser = atlas, recogniser
        self.made: list[Claim] = []  # in the order of their joins
        self._open: list[Claim] = []
        self._position: np.ndarray | None = None

    def weigh(
        self, number: int, view: KeyframeView, T_odom_cam: np.ndarray, seen: Recognition | None
    ) -> Ruling:
        """Take one look. `seen` is what the search found, if anything."""
        position, nodes = T_odom_cam[:3, 3], self._atlas.graph.nodes
        moved = 0.0 if self._position is None else math.dist(position, self._position)
        self._position, explained = position, False
        for claim in (*self.made, *self._open):
            claim.travelled += moved / view.depth
            claim.sightings = [
                s
                for s in claim.sightings
                if abs(view.t_ns - s.t_ns) <= CONFIRMATION_NS and s.edge.b in nodes
            ]
            S_map_view = self._S_map_odom(claim) @ T_odom_cam
            if seen and not explained and self._supports(seen, claim, S_map_view, view):
                explained = True
                self._count(claim, seen, T_odom_cam, view)
            elif found := self._probe(claim, number, view, S_map_view):
                self._count(claim, found, T_odom_cam, view)
        if seen and not explained:
            self._open_claim(seen, T_odom_cam, view)
        return self._rule()

    def favours(self, seen: Recognition) -> bool:
        """Whether it belongs to a claim that is more likely right than wrong."""
        return any(seen in claim.sightings and claim.log_odds > 0 for claim in self._open)

    def _S_map_odom(self, claim: Claim) -> np.ndarray:
        return self._atlas.graph.nodes[claim.anchor].pose @ claim.S_anchor_odom

    def _offset(self, seen: Recognition, S_map_view: np.ndarray) -> np.ndarray:
        return sim.inverse(S_map_view) @ self._atlas.graph.nodes[seen.edge.a].pose @ seen.edge.S_a_b

    def _supports(
        self, seen: Recognition, claim: Claim, S_map_view: np.ndarray, view: KeyframeView
    ) -> bool:
        if seen.edge.a not in claim.places:
            return False
        if claim.before and seen.possible:
            return True
        return bool(viewpoint_differences(self._offset(seen, S_map_view), view.depth) < EXPECTED)

    def _count(
        self, claim: Claim, seen: Recognition, T_odom_cam: np.ndarray, view: KeyframeView
    ) -> None:
        offset = self._offset(seen, self._S_map_odom(claim) @ T_odom_cam)
        agrees = is_small(
            sim.error_of(offset), view, *(s.edge for s in (*claim.sightings[-1:], seen))
        )
        claim.sightings = [*claim.sightings, seen] if agrees else [seen]
        claim.anchor, claim.S_anchor_odom = seen.edge.a, seen.edge.S_a_b @ sim.inverse(T_odom_cam)
        claim.votes[claim.anchor], claim.travelled = _SEEN, 0.0

    def _probe(
        self, claim: Claim, number: int, view: KeyframeView, S_map_view: np.ndarray
    ) -> Recognition | None:
        """Look for the place that the claim expects, and take its vote."""
        S_view_places = sim.inverse(S_map_view) @ self._atlas.graph.poses(claim.places)
        differences = viewpoint_differences(S_view_places, view.depth)
        nearest = int(np.argmin(differences))
        place, S_place_view = claim.places[nearest], sim.inverse(S_view_places[nearest])
        known = claim.votes.get(place) == _SEEN
        if differences[nearest] > EXPECTED or (known and claim.before):
            return None
        found = self._recogniser.check(place, number, view, S_place_view)
        if found and self._supports(found, claim, S_map_view, view):
            claim.votes[place] = _SEEN
            return found
        if not known and claim.travelled < _TRUSTED_DEPTHS:
            fits = same_shape(self._atlas.places[place], view, S_place_view)
            if fits is not None:
                vote = _OTHER_LOOK if fits else _OTHER_SHAPE
                claim.votes[place] = max(vote, claim.votes.get(place, vote))
        return None

    def _open_claim(self, seen: Recognition, T_odom_cam: np.ndarray, view: KeyframeView) -> None:
        """A place of another piece opens one, and so does a place that contradicts a join."""
        graph, places, (place, number) = self._atlas.graph, self._atlas.places, seen.edge[:2]
        piece, own = graph.nodes[place].piece, graph.nodes[number].piece
        rival = next((claim for claim in self.made if place in claim.places), None)
        if piece != own:
            others = [k for k in places if graph.nodes[k].piece == piece]
        elif rival and not seen.possible:
            others = rival.places
        else:
            return
        guessed = piece != own and graph.drift(place, number) is not None
        claim = Claim(others, place, seen.edge.S_a_b @ sim.inverse(T_odom_cam), guessed)
        self._count(claim, seen, T_odom_cam, view)
        # The way here must fit too.
        move = self._S_map_odom(claim) @ T_odom_cam @ sim.inverse(graph.nodes[number].pose)
        past = [k for k in places if graph.nodes[k].piece == own and k not in others]
        for k in past[-_PAST_PLACES:]:
            self._probe(claim, k, places[k], move @ graph.nodes[k].pose)
        self._open = [*sorted(self._open, key=_standing)[1 - _CLAIMS :], claim]

    def _rule(self) -> Ruling:
        best = max((claim for claim in self._open if claim.is_ripe), key=_standing, default=None)
        contenders = [*self.made, *(claim for claim in self._open if claim.sightings)]
        rivals = _rivals(best, contenders) if best else []
        if best and any(rival.log_odds >= best.log_odds for rival in rivals):
            best, rivals = None, []
        wrong = [claim.log_odds < _REFUTED or claim in rivals for claim in self.made]
        standing = wrong.index(True) if any(wrong) else len(wrong)
        self.made, undone = self.made[:standing], self.made[standing:]
        for claim in undone:  # it keeps its votes, so the same look-alike cannot renew it
            claim.sightings = []
        self._open = [claim for claim in (*self._open, *undone) if claim is not best]
        self.made += [best] if best else []
        return Ruling(undone[::-1], best)


def _standing(claim: Claim) -> tuple[bool, float]:
    """Of two claims, the one with less evidence either way is the first to be forgotten."""
    return bool(claim.sightings), abs(claim.log_odds)


def _rivals(claim: Claim, others: Iterable[Claim]) -> list[Claim]:
    return [other for other in others if other is not claim and claim.anchor in other.places]
