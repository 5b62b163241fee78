"""The doctor beside a running tracker: it puts the causes that it finds into the state's reason.

The stamps and a few views are always watched, which costs next to nothing. The motion is examined
only while the tracker shows trouble, and never again once the sensors have been seen to agree.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.doctor import clocks, images
from lumivo_ros.doctor.examination import examine_motion
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.doctor.motion_watch import MotionWatch
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import Frame, State, Tracked

log = logging.getLogger(__name__)

Check = Callable[[], list[Finding]]
Submit = Callable[[Check, Callable[[list[Finding]], None]], object]

_STAMPS = 100  # at a time; their jitter is then known to a tenth
_VIEW_EVERY_NS = 400_000_000  # a hand or a drone has changed the view by then
_VIEWS_AGAIN_NS = 20_000_000_000  # a projector is rarely switched in flight


def _at_once(check: Check, done: Callable[[list[Finding]], None]) -> None:
    done(check())


class Checkup:
    def __init__(self, rig: Rig, settings: Settings, submit: Submit = _at_once) -> None:
        """`submit` runs a check and hands on its result. One of the motion takes half a second."""
        self._rig, self._settings, self._submit = settings.rig_in_use(rig), settings, submit
        self._faults: dict[str, list[str]] = {}  # by what was watched
        self._told: set[str] = set()
        self._stamps: list[int] = []
        self._views, self._view_ns, self._last_ns = images.DistinctViews(), 0, 0
        self._motion = MotionWatch(self._rig, settings) if rig.left else None

    def process(self, frame: Frame, tracked: Tracked) -> Tracked:
        if self._motion is not None:
            if frame.t_ns <= self._last_ns:  # a new sync has begun a new time line
                self._stamps, self._view_ns = [], 0
            self._last_ns = frame.t_ns
            if frame.left is not None:
                self._watch_stamps(frame.t_ns)
                self._watch_views(frame.t_ns, frame.left, self._motion)
            if evidence := self._motion.follow(frame, tracked.state):
                self._submit(partial(examine_motion, evidence), self._adopt_motion)
        return replace(tracked, state=self.explain(tracked.state)) if self._faults else tracked

    def explain(self, state: State) -> State:
        """The tracker's state, with the known faults after its own reason."""
        if not self._faults:
            return state
        causes = [cause for found in self._faults.values() for cause in found]
        return replace(state, reason="; ".join(filter(None, (state.reason, *causes))))

    def _watch_stamps(self, t_ns: int) -> None:
        self._stamps.append(t_ns)
        if len(self._stamps) == _STAMPS:
            stamps, self._stamps = self._stamps, []
            self._adopt("stamps", clocks.uneven_stamps(self._rig, "left", stamps))

    def _watch_views(self, t_ns: int, left: np.ndarray, motion: MotionWatch) -> None:
        if t_ns < self._view_ns:
            return
        self._views.add(motion.shrunk(left))
        self._view_ns = t_ns + _VIEW_EVERY_NS
        if len(views := self._views.images) >= images.LEAST_VIEWS:
            self._views, self._view_ns = images.DistinctViews(), t_ns + _VIEWS_AGAIN_NS
            self._adopt("views", images.projector_dots(views, self._settings.driver))

    def _adopt_motion(self, findings: list[Finding]) -> None:
        assert self._motion is not None
        self._motion.conclude(findings)
        # Dots that move with the camera mislead the optical flow as well.
        self._adopt("motion", [] if "views" in self._faults else findings)

    def _adopt(self, watched: str, findings: list[Finding]) -> None:
        faults = [finding for finding in findings if finding.level >= Severity.FAULT]
        self._faults.pop(watched, None)
        if faults:
            self._faults[watched] = [fault.headline for fault in faults]
        for fault in faults:
            if fault.headline not in self._told:
                self._told.add(fault.headline)
                log.warning("%s", fault, extra={"always": True})
