"""Closed-loop flights that the further sensors save."""

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.onboard import fly
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.faults import parse_fault
from lumivo_ros.sim.rigs import half_resolution, simulated_rig


def flown(sensors, seconds, fault, *settings, **plan):
    plan = Plan(seconds=seconds, faults=(parse_fault(fault),), **plan)
    settings = load_settings(overrides=["mapper.enabled=false", *settings])
    return fly(plan, half_resolution(simulated_rig(sensors)), settings)


def test_with_the_pair_dazzled_for_ten_seconds_it_holds_its_course_on_a_further_camera():
    flight = flown("stereo,imu,extra", 11, "dazzled_cameras@3")
    frames = flight.outcome.frames
    assert np.count_nonzero(frames["landmarks"] == 0) > 190
    assert flight.ending is Ending.FINISHED
    assert flight.summary["tracking_rmse_m"] < 0.05


def test_with_all_cameras_dead_it_comes_down_softly_from_a_height():
    high = "control.limits.take_off_m=6", "control.failsafe.fence_max_m=[10, 10, 10]"
    flight = flown("stereo,imu,baro,range", 8, "dead_cameras@8", *high, path="hover")
    truth = flight.paths.truth
    heights_m = truth.positions[:, 2] - truth.positions[0, 2]
    climbs = np.gradient(heights_m, truth.t_ns / 1e9)[heights_m.argmax() :]
    assert flight.ending is Ending.FAILSAFE_DESCENT
    assert heights_m.max() > 5.5 and abs(heights_m[-1]) < 0.05
    assert -0.65 < climbs.min() < -0.4
