"""Keeps what a pipeline produces, and makes an Outcome of it at the end."""

import logging
from dataclasses import replace

import numpy as np

from lumivo_ros.backend.smoothing import Smoother
from lumivo_ros.config import Settings
from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper.results import LOOP, FinalMap
from lumivo_ros.pipeline.runner import Pipeline, Step
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.report.cloud import Scenery
from lumivo_ros.report.journal import Journal
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.stamps import ClockSteps

log = logging.getLogger(__name__)


class Keeper:
    def __init__(self, rig: Rig, settings: Settings, overlap: bool = False) -> None:
        self._rig, self._settings = settings.rig_in_use(rig), settings
        self._steps = ClockSteps()
        self.pipeline = Pipeline(rig, settings, keep_history=True, overlap=overlap)
        self.journal, self._smoother, self._scenery = Journal(), Smoother(), Scenery()

    def keep(self, steps: list[Step]) -> None:
        """All is kept on the continuous time line; only the result files use the sensors' clock."""
        for step in steps:
            self._steps.add(step.frame.t_ns, step.frame.clock_offset_ns)
            if step.frame.clock_offset_ns:
                state = replace(step.tracked.state, t_ns=step.frame.t_ns)
                step = replace(step, tracked=replace(step.tracked, state=state))
            self.journal.add(step)
            self._smoother.add(step.tracked, step.window)
            self._scenery.add(step.tracked, step.window)

    def outcome(
        self, name: str, cpu_s: float, interrupted: bool, truth: Trajectory | None
    ) -> Outcome:
        """It needs at least one step. The map is finished, and saved if the settings say so."""
        final, frames = self._finish_map(), self.journal.frames()
        if repeats := len(frames) - int(self._steps.stamps(frames["t_ns"])[1].sum()):
            log.warning(
                "the clock stepped back, so the trajectory files and frames.csv leave out %d frames"
                " whose stamps would repeat an earlier span",
                repeats,
            )
        return Outcome(
            recording=name,
            rig=self._rig,
            settings=self._settings,
            frames=frames,
            final=Trajectory(*self._smoother.trajectory(final.keyframes)),
            points=np.concatenate((final.points, self._scenery.points(final.keyframes))),
            lines=self._scenery.lines(final.keyframes),
            snapshots=self.journal.snapshots(),
            cpu_s=cpu_s,
            interrupted=interrupted,
            truth=None if truth is None else self._steps.on_time_line(truth),
            clock_steps=self._steps,
            loops=final.loops,
            remarks=self.journal.remarks(),
            window=self.journal.window,
            photometric=self.pipeline.photometric_calibration(),
        )

    def _finish_map(self) -> FinalMap:
        mapper, keyframes = self.pipeline.mapper, self._smoother.keyframes
        if mapper is None:
            if self._settings.mapper.load or self._settings.mapper.save:
                log.warning("no map was loaded or saved: the mapper or the backend is off")
            return FinalMap(keyframes, self.journal.cloud.points(), np.zeros(0, LOOP))
        final = mapper.finish(keyframes, self.journal.cloud.points())
        if self._settings.mapper.save:
            try:
                mapper.save()
            except LumivoError as error:  # the other results are still worth writing
                log.warning("%s", error)
        return final
