"""The mapper stage: keyframes in, the correction from odom to map out."""

import logging
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.alignment import Matcher
from lumivo_ros.mapper.atlas import Atlas
from lumivo_ros.mapper.graph import Edge, Kind, Node, PoseGraph
from lumivo_ros.mapper.history import History
from lumivo_ros.mapper.joins import Claim, Joins
from lumivo_ros.mapper.learned import LearnedPlaces
from lumivo_ros.mapper.odometry import KeyframeQueue, Settled
from lumivo_ros.mapper.recognition import Recogniser, Recognition
from lumivo_ros.mapper.results import LOOP, FinalMap, MapUpdate
from lumivo_ros.mapper.storage import MapError, check_writable, load_map, save_map
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.mapper.warm_up import warm_up
from lumivo_ros.messages import Keyframe, WindowState

log = logging.getLogger(__name__)

_RECENT_NS = 4_000_000_000
_EAGER_KEYFRAMES = 12  # after a start, so many are all looked at until the drone is located
_SAME_VIEW, _LOOKS_PER_VIEW = 1.0, 3  # places this alike are kept only for their different light
_WELL_COVERED = 0.5  # a view that finds this share of a place's landmarks adds nothing
_NOTICEABLE = 0.005  # a loop that is off by this share of the depth is worth optimising for
_OPTIMISING_NS = 1_000_000_000  # but no more often than this
_TAIL, _LONGEST_TAIL = 20, 60  # nodes that are no places
_SHOWN_LOOPS = 256


class Mapper:
    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        *,
        keep_history: bool = False,
        matcher: Matcher | None = None,
    ) -> None:
        """`finish` needs the history. `matcher` gets a try where ORB finds no pose."""
        self._settings = own = settings.mapper
        if own.save:
            check_writable(Path(own.save).expanduser())
        warm_up()
        self._atlas = load_map(Path(own.load).expanduser()) if own.load else Atlas(PoseGraph())
        self._graph = self._atlas.graph
        optics = rectify(rig, settings.sync.max_pixels, settings.sync.max_thermal_pixels)
        inertial = settings.rig_in_use(rig).imu is not None
        scaleless = (
            not inertial and sum(c is not None for c in (rig.left, rig.right, rig.thermal)) < 2
        )
        self._freedoms = 4 if inertial else 7 if scaleless else 6
        self._odometry = KeyframeQueue(optics.first.rectified, inertial, scaleless)
        wanted = "learned" in (own.points, settings.frontend.points)
        learned = LearnedPlaces(settings.frontend) if wanted else None
        self._recogniser = Recogniser(self._atlas, own, matcher, learned)
        self._joins = Joins(self._atlas, self._recogniser)
        self._history = (
            History(self._atlas, optics, settings.backend, own.adjust) if keep_history else None
        )
        self._first = self._next = len(self._graph.nodes)  # numbers of this flight's nodes
        self._pieces = int(self._atlas.pieces().max(initial=-1)) + 1
        self._T_odom_cam = np.eye(4)  # of the newest node
        self._S_map_odom = np.eye(4)
        self._unjoined: dict[Claim, np.ndarray] = {}  # what that was before each join
        self._epoch, self._piece_start = -1, self._next
        self._newest_landmarks: dict[int, int] = {}  # by place; ids rise with time
        self._looked_ns = self._optimised_ns = -(1 << 62)
        self._strained = self._full = False
        self._loops: deque[Recognition] = deque(maxlen=_SHOWN_LOOPS)
        self._loop_count = 0
        self._drawing: tuple[np.ndarray, np.ndarray] | None = None  # until the map changes

    def process(self, keyframe: Keyframe, window: WindowState) -> MapUpdate:
        """Take a keyframe and the backend's answer to it. The map runs two keyframes behind."""
        for entry in self._odometry.push(keyframe, window):
            self._take(entry)
        joined = self._next > self._first and self._epoch == keyframe.epoch and self._located()
        self._drawing = self._drawing or self._draw()
        return MapUpdate(
            keyframe.t_ns,
            sim.rigid(self._S_map_odom),
            round(float(sim.scale_of(self._S_map_odom)), 9),
            joined or not self._atlas.places,
            self._loop_count,
            *self._drawing,
        )

    def save(self, path: str | Path | None = None) -> Path:
        """Write the map, by default to `mapper.save`."""
        if not (path := path or self._settings.save):
            raise MapError("nowhere to save the map: set mapper.save")
        if self._strained:
            self._optimise(thorough=True)
        save_map(path := Path(path).expanduser(), self._atlas)
        return path

    def finish(self, keyframes: dict[int, np.ndarray], points: np.ndarray) -> FinalMap:
        """Optimise over all keyframes, and move the window's last poses and the points to map."""
        assert self._history is not None, "finish needs keep_history"
        for entry in self._odometry.flush():
            self._take(entry)
        if self._loop_count:
            self._optimise(thorough=True)
        if self._first and not self._joined_loaded_map():
            log.warning("%s: no place of this map was seen", self._settings.load)
        return self._history.finish(keyframes, points)

    def _take(self, entry: Settled) -> None:
        number, t_ns = self._add_node(entry), entry.keyframe.t_ns
        eager = number < self._piece_start + _EAGER_KEYFRAMES and not self._located()
        due = eager or abs(t_ns - self._looked_ns) >= 0.99e9 * self._settings.interval_s
        if due and (view := self._odometry.view(entry)):
            self._looked_ns = t_ns
            self._look(number, view, sorted(entry.ids))
        crowded = len(self._graph.nodes) - len(self._atlas.places) > _LONGEST_TAIL
        if self._strained and (crowded or abs(t_ns - self._optimised_ns) >= _OPTIMISING_NS):
            self._optimised_ns = t_ns
            self._optimise()
        if crowded:
            kept = {*self._atlas.places, *range(number - _TAIL, number + 1)}
            self._graph.reduce_to(kept, [claim.nodes for claim in self._joins.made])

    def _add_node(self, entry: Settled) -> int:
        number, self._next, edge = self._next, self._next + 1, None
        node = Node(self._S_map_odom @ entry.T_odom_cam, self._freedoms, self._pieces)
        if number > self._first:
            before, kind = (
                self._graph.nodes[number - 1],
                Kind.ODOMETRY if entry.follows else Kind.GAP,
            )
            edge = Edge(number - 1, number, entry.S_previous_cam, entry.covariance, kind)
            self._graph.edges.append(edge)
            node.freedoms = before.freedoms
            if entry.follows:
                node.piece = before.piece
            else:
                node.pose[:3, :3] *= sim.scale_of(entry.S_previous_cam)
        self._graph.nodes[number], self._T_odom_cam = node, entry.T_odom_cam
        if not entry.follows:
            self._pieces, self._piece_start = self._pieces + 1, number
            self._epoch = entry.keyframe.epoch
            self._joins, self._unjoined = Joins(self._atlas, self._recogniser), {}
            if self._freedoms == 7 and edge:
                self._follow_newest_node()
        if self._history:
            self._history.add_keyframe(number, node, entry, edge)
        return number

    def _look(self, number: int, view: KeyframeView, landmarks: list[int]) -> None:
        places = self._atlas.places
        differences = self._atlas.differences(number, view)
        recent = self._still_tracked(view.t_ns, landmarks[len(landmarks) // 2])
        recognition = self._recogniser.search(number, view, differences, ~recent)
        alike = differences < _SAME_VIEW
        believed = self._act_on(recognition, number, view)
        if recognition and believed and (recognition.overlap > _WELL_COVERED or alike.any()):
            return
        if (alike & recent).any() or alike.sum() >= _LOOKS_PER_VIEW:
            return
        if len(places) < self._settings.max_places:
            self._recogniser.prepare(view)
            self._atlas.add_place(number, view)
            self._newest_landmarks[number], self._drawing = landmarks[-1], None
        elif not self._full:
            self._full = True
            log.warning("the map has %d places and stops growing (mapper.max_places)", len(places))

    def _act_on(self, recognition: Recognition | None, number: int, view: KeyframeView) -> bool:
        """Make or undo joins, and close loops. True if the recognition is still believed."""
        nodes = self._graph.nodes
        ruling = self._joins.weigh(number, view, self._T_odom_cam, recognition)
        for undone in ruling.undo:
            self._undo(undone)
        if claim := ruling.join:
            claim.before, self._unjoined[claim] = self._graph.copy(), self._S_map_odom
            for sighting in claim.sightings:
                self._close(sighting, view)
            return recognition in claim.sightings
        if recognition is None or ruling.undo or not recognition.possible:
            return False
        if nodes[recognition.edge.a].piece != nodes[number].piece:
            return self._joins.favours(recognition)
        for confirmed in self._recogniser.confirm(recognition, view):
            self._close(confirmed, view)
        return True

    def _undo(self, claim: Claim) -> None:
        def wrong(edge: Edge) -> bool:
            return edge.kind is Kind.LOOP and edge.b >= self._piece_start and edge.a in claim.places

        log.warning("a place only looked like one in the map, so that join is undone")
        before, claim.before = claim.before, None
        assert before is not None
        move = self._unjoined.pop(claim) @ sim.inverse(self._S_map_odom)
        self._graph.separate(before, before.nodes[claim.anchor].piece, move)
        if self._history:
            self._history.drop_loops(wrong)
        self._forget_loops(wrong)
        self._optimise(thorough=True)

    def _still_tracked(self, t_ns: int, middle_landmark: int) -> np.ndarray:
        """Which places are the odometry's business: young, or with their landmarks still in use."""
        flags = [
            k >= self._piece_start
            and (t_ns - place.t_ns < _RECENT_NS or middle_landmark <= self._newest_landmarks[k])
            for k, place in self._atlas.places.items()
        ]
        return np.array(flags, bool)

    def _close(self, recognition: Recognition, view: KeyframeView) -> None:
        edge, nodes = recognition.edge, self._graph.nodes
        joins = nodes[edge.a].piece != nodes[edge.b].piece
        self._graph.add_loop(edge)
        if self._history:
            self._history.add_loop(edge)
        self._loops.append(recognition)
        self._loop_count, self._drawing = self._loop_count + 1, None
        if joins:
            self._follow_newest_node()
        error = sim.error_of(sim.inverse(self._graph.relative(edge.a, edge.b)) @ edge.S_a_b)
        self._strained |= bool(np.linalg.norm(error[:3]) > _NOTICEABLE * view.depth)

    def _optimise(self, thorough: bool = False) -> None:
        false = self._graph.optimise() if thorough else self._graph.optimise(6, 3.0)
        gone = {id(edge) for edge in false}
        self._forget_loops(lambda edge: id(edge) in gone)
        self._strained = False
        self._follow_newest_node()

    def _forget_loops(self, wrong: Callable[[Edge], bool]) -> None:
        kept = deque((s for s in self._loops if not wrong(s.edge)), _SHOWN_LOOPS)
        self._loop_count -= len(self._loops) - len(kept)
        self._loops, self._drawing = kept, None

    def _follow_newest_node(self) -> None:
        pose = self._graph.nodes[self._next - 1].pose
        self._S_map_odom = sim.tidied(pose @ sim.inverse(self._T_odom_cam))

    def _located(self) -> bool:
        """Whether the newest node is in the oldest piece that has a place."""
        piece = self._graph.nodes[self._next - 1].piece
        return bool(piece <= self._atlas.pieces().min(initial=piece))

    def _joined_loaded_map(self) -> bool:
        nodes = self._graph.nodes
        loaded = {nodes[k].piece for k in range(self._first)}
        return any(node.piece in loaded for k, node in nodes.items() if k >= self._first)

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        """The newest loops, and the places' positions."""
        edges = [recognition.edge for recognition in self._loops]
        loops, poses = np.empty(len(edges), LOOP), self._graph.poses(edge.a for edge in edges)
        loops["t_ns"] = [recognition.t_ns for recognition in self._loops]
        loops["place_t_ns"] = [self._atlas.places[edge.a].t_ns for edge in edges]
        loops["position"] = (poses @ np.reshape([e.S_a_b for e in edges], (-1, 4, 4)))[:, :3, 3]
        loops["place_position"] = poses[:, :3, 3]
        return loops, self._graph.poses(self._atlas.places)[:, :3, 3]
