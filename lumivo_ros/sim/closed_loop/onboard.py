"""A flight on the real estimator, from take-off to the figures."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.report.keeper import Keeper
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.stamps import ClockSteps
from lumivo_ros.sim.closed_loop.log import MODES, FlightLog, Paths, chatter, rms
from lumivo_ros.sim.closed_loop.loop import ClosedLoop, Ending
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.timeline import LoggedEvent
from lumivo_ros.sim.closed_loop.world import Readings, World
from lumivo_ros.sim.faults import FaultInjector
from lumivo_ros.sync.images import sensor_messages
from lumivo_ros.vehicle.commands import Fault

SHORTEST_S = 0.5  # an interrupted flight still needs some frames to report on


class PipelineEstimator:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.keeper = Keeper(rig, settings)
        self.cpu_s = 0.0

    def estimate(self, readings: Readings) -> State | None:
        pipeline, start_s = self.keeper.pipeline, time.process_time()
        t_ns, left, right = readings.pair or (0, None, None)
        messages = sensor_messages(t_ns, left, right, readings.imu, readings.thermal)
        self.keeper.keep(pipeline.feed([*readings.further, *messages]))
        state = pipeline.state()
        self.cpu_s += time.process_time() - start_s
        return state


@dataclass(frozen=True, eq=False)
class Flown:
    plan: Plan
    ending: Ending
    fault: Fault
    ticks: np.ndarray  # TICK
    paths: Paths
    blackouts: list[tuple[float, float]]
    outcome: Outcome  # of the estimator
    timeline: tuple[LoggedEvent, ...] = ()
    firmware: str | None = None  # its name and version

    @property
    def summary(self) -> dict[str, Any]:
        """The entry `flight` of summary.json. No error in it is measured after any fitting."""
        plan, ticks, tracking = self.plan, self.ticks, self.paths.tracking_errors_m
        changes = ticks[np.flatnonzero(np.diff(ticks["mode"], prepend=-1))]
        return {
            "ending": self.ending.value,
            "fault": self.fault.value,
            "path": plan.path,
            "light": plan.light,
            "hazards": list(plan.hazards),
            "faults": [str(fault) for fault in plan.faults],
            "seed": plan.seed,
            "mass_error": plan.mass_error,
            "gust_m_s": plan.gust_m_s,
            "blackouts_s": self.blackouts,
            "flown_m": self.paths.truth.length_m,
            "estimate_rmse_m": rms(self.paths.estimate_errors_m(self.outcome.live)),
            "tracking_rmse_m": rms(tracking),
            "tracking_max_m": float(tracking.max()) if len(tracking) else None,
            "chatter": chatter(ticks),
            "modes": [[int(t["t_ns"]) / 1e9, MODES[t["mode"]].value] for t in changes],
            "firmware": self.firmware,
            "timeline": [list(entry) for entry in self.timeline],
        }


def fly(
    plan: Plan, rig: Rig, settings: Settings, go_on: Callable[[float], bool] = lambda seconds: True
) -> Flown:
    rig = settings.rig_in_use(rig)
    world, estimator = World(plan, rig, settings), PipelineEstimator(rig, settings)
    loop = ClosedLoop(plan, rig, settings, world, estimator)
    ending = loop.run(lambda seconds: go_on(seconds) or seconds < SHORTEST_S)
    return flown(plan, ending, loop.controller.fault, loop.log, world, estimator)


def flown(
    plan: Plan,
    ending: Ending,
    fault: Fault,
    log: FlightLog,
    world: World,
    estimator: PipelineEstimator,
) -> Flown:
    """What is kept of a flight that has ended."""
    name = f"simulated flight: {plan.path}, light {plan.light}"
    outcome = estimator.keeper.outcome(name, estimator.cpu_s, ending is Ending.INTERRUPTED, None)
    outcome = _on_true_time(outcome, world.faults)
    live = outcome.live
    first = (int(live.t_ns[0]), live.poses[0]) if len(live) else (0, world.mount.T_vehicle_body)
    paths = log.paths(*first)
    outcome = replace(outcome, truth=paths.truth)
    blackouts = [spell for spell in world.lighting.blackouts if spell[0] * 1e9 < world.t_ns]
    return Flown(plan, ending, fault, log.ticks(), paths, blackouts, outcome)


def _on_true_time(outcome: Outcome, faults: FaultInjector) -> Outcome:
    """Only the simulator knows it: the estimator takes a short step ahead for a pause."""

    def true_ns(t_ns: np.ndarray) -> np.ndarray:
        return faults.true_ns(outcome.clock_steps.stamps(t_ns)[0])

    frames = outcome.frames.copy()
    frames["t_ns"] = true_ns(frames["t_ns"])
    final = Trajectory(true_ns(outcome.final.t_ns), outcome.final.poses)
    return replace(outcome, frames=frames, final=final, clock_steps=ClockSteps())
