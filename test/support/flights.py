"""Simulated half-size flights, rendered once, and what the estimator makes of them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.evaluation.integrity import Mix, Reading, Trial
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.paths import START, named_path, with_turbulence
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sync.images import sensor_messages


@dataclass(frozen=True, eq=False, repr=False)
class Rendered:
    """Tests share these, and must not change the images."""

    flight: Flight
    shots: list
    further: Sequence = ()  # for each shot, the messages of any further sensors

    def truth(self, t_ns):
        return Trajectory(t_ns, self.flight.trajectory.poses(t_ns / 1e9))


@functools.cache
def render(path, seconds, light="steady", seed=0, sensors="stereo,imu", **options):
    rig = half_resolution(simulated_rig(sensors))
    flight = Flight(path, seconds, light, seed, rig, **options)
    return Rendered(flight, *map(list, zip(*flight.with_further())))


def at_rest(t):
    return START, 0.0


@functools.cache
def under_way(name, seed=0):
    """A named path, joined when it is up to speed."""
    path = with_turbulence(named_path(name, seed), seed)
    return lambda t: path(t + 4.0)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    rendered: Rendered
    steps: list

    @functools.cached_property
    def states(self):
        return [step.tracked.state for step in self.steps]

    @property
    def statuses(self):
        return [state.status for state in self.states]

    def between(self, start_s, end_s=np.inf):
        return Run(self.rendered, [s for s in self.steps if start_s <= s.frame.t_ns / 1e9 < end_s])

    @functools.cached_property
    def errors(self):
        posed = [state for state in self.states if state.status is not Status.STARTING]
        t_ns = np.array([state.t_ns for state in posed])
        estimate = Trajectory(t_ns, np.array([state.T_odom_body for state in posed]))
        return compare(estimate, self.rendered.truth(t_ns))

    @property
    def verdicts(self):
        """Which poses mislead, and which are withheld, as the integrity benchmark judges them."""
        truth, posed = self.rendered.flight.truth, self.states
        posed = [state for state in posed if state.status is not Status.STARTING]
        readings = [Reading(s.t_ns / 1e9, s, False, truth(s.t_ns), s.set_aside) for s in posed]
        return Trial(Mix(0), readings).verdicts()

    @property
    def set_aside(self):
        return {entry for state in self.states for entry in state.set_aside}

    @property
    def travel_m(self):
        return max(np.linalg.norm(s.position - self.states[0].position) for s in self.states)


def during(start_s, end_s, change):
    return lambda shot: change(shot) if start_s <= shot.t_ns / 1e9 < end_s else shot


def push(pipeline, shot):
    return pipeline.feed(sensor_messages(*shot))


def fly(rendered, *overrides, change=lambda shot: shot, change_further=lambda message: message):
    """Track a flight with "key=value" settings; `change` may replace each shot.

    `change_further` may replace the message of a further sensor, or drop it by giving None.

    The mapper moves no live pose, so it is off unless asked for.
    """
    settings = load_settings(overrides=["mapper.enabled=false", *overrides])
    pipeline = Pipeline(rendered.flight.rig, settings)
    steps = []
    for shot, further in itertools.zip_longest(rendered.shots, rendered.further, fillvalue=()):
        steps += pipeline.feed(filter(None, map(change_further, further)))
        steps += push(pipeline, change(shot))
    return Run(rendered, steps + pipeline.finish())
