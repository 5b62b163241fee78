"""The controller flies on when the computer's clock is set."""

import functools
from collections import deque

import numpy as np
import pytest

from lumivo_ros.config import Settings
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.faults import SensorFault
from lumivo_ros.vehicle.clock import SteadyClock
from lumivo_ros.vehicle.commands import Fault, Mode

STEPS_S = [3600.013, 0.4, -0.06, -0.4, -2.013]
STEP_AT_S = 4.0  # after take-off: on the circle, at half a metre a second


def flown(step_s, late_ticks=0, seconds=5.5):
    faults = (SensorFault("clock_step", STEP_AT_S, step_s=step_s),)
    loop, estimator = modelled_loop(Plan("circle", faults=faults), Settings())
    estimate, on_the_way = estimator.estimate, deque(maxlen=late_ticks + 1)
    estimator.estimate = lambda readings: on_the_way.append(estimate(readings)) or on_the_way[0]
    while loop.world.t_ns < seconds * 1e9:
        loop.tick()
    return loop, estimator


@functools.cache
def with_a_sound_clock(late_ticks):
    return flown(0.0, late_ticks)[0].log.ticks()


@pytest.mark.parametrize(
    ("step_s", "late_ticks"), [(step_s, 0) for step_s in STEPS_S] + [(3600.013, 3), (-0.4, 3)]
)
def test_a_step_changes_nothing(step_s, late_ticks):
    loop, _ = flown(step_s, late_ticks)
    assert loop.world.clock_ns - loop.world.t_ns == round(step_s * 1e9)
    assert loop.command.t_ns == loop.world.clock_ns
    assert (loop.controller.mode, loop.controller.fault) == (Mode.FLYING, Fault.NONE)
    ticks, sound = loop.log.ticks(), with_a_sound_clock(late_ticks)
    assert np.array_equal(ticks[["t_ns", "mode"]], sound[["t_ns", "mode"]])
    for pose in ("T_level_wanted", "T_world_vehicle"):
        assert np.abs(ticks[pose] - sound[pose])[:, :3, 3].max() < 1e-3


def test_a_step_back_does_not_make_an_old_estimate_fresh_or_a_silent_ground_heard():
    for silent, fault in (("estimator", Fault.ESTIMATE_STALE), ("ground", Fault.LINK_LOST)):
        loop, estimator = flown(-2.013, seconds=STEP_AT_S + 0.9)
        assert loop.world.clock_ns == loop.world.t_ns
        estimator.silent, loop.ground = (
            silent == "estimator",
            loop.ground if silent != "ground" else None,
        )
        modes = []
        for _ in range(600):
            loop.tick()
            modes.append(loop.controller.mode)
        assert loop.world.clock_ns < loop.world.t_ns and loop.controller.fault is fault
        assert Mode.FLYING not in modes[modes.index(Mode.HOLDING) :]


def test_a_slow_or_uneven_loop_is_no_step():
    clock = SteadyClock(stale_s=0.15)
    for t_ms in (7000, 7200, 7400, 7405, 7405, 7490, 7495):
        clock.advance(t_ms * 10**6)
        assert clock.of_now(t_ms * 10**6) == t_ms * 10**6
