"""The integrity benchmark's mixes, and its scores on made-up readings."""

import math
from collections import Counter

import numpy as np
import pytest

from lumivo_ros.evaluation.integrity import Mix, Reading, Trial, draw_mix, fly_mix, shares
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.messages import SetAside, State, Status
from lumivo_ros.sim.faults import FAULTS, SensorFault, check_faults
from lumivo_ros.sim.hazards.site import HAZARDS
from lumivo_ros.sim.rigs import simulated_rig
from lumivo_ros.vehicle.airframe import about_z

FROZEN = SensorFault("frozen_cameras", 1.98, 0.5)


def reading(t, speed=1.0, sigma_m=0.01, status=Status.TRACKING, stale=False, set_aside=()):
    """The truth goes at 1 m/s. The estimate's frame is turned against it, which is no error."""
    T, zero = pose_matrix(about_z(1.0), about_z(1.0) @ (speed * t, 0, 0)), np.zeros(3)
    motion = np.eye(3) * sigma_m**2 / 3
    state = State(round(t * 1e9), status, T, zero, zero, zero, zero, np.eye(9), motion, 0)
    return Reading(t, state, stale, pose_matrix(np.eye(3), np.array([t, 0, 0])), set_aside)


def trial(values, fault=None):
    return Trial(Mix(0, fault=fault), [reading(k / 20, **values(k / 20)) for k in range(60)])


@pytest.mark.parametrize(
    ("values", "misled", "withheld"),
    [
        ({}, 0, 0),
        ({"speed": 1.09}, 0, 0),
        ({"speed": 1.11}, 1, 0),
        ({"speed": 1.11, "sigma_m": 0.03}, 0, 0),
        ({"speed": 2.0, "status": Status.PREDICTED}, 0, 1),
        ({"speed": 2.0, "stale": True}, 0, 1),
        ({"sigma_m": 0.129}, 0, 0),
        ({"sigma_m": 0.131}, 0, 1),
        ({"speed": math.nan, "sigma_m": math.nan}, 1, 1),
    ],
)
def test_what_misleads_and_what_is_withheld(values, misled, withheld):
    assert shares([trial(lambda t: values)])[:3] == (40, misled, withheld)


def test_withholding_is_split_by_the_fault():
    flown = trial(lambda t: {"status": Status.LOST} if 2.2 <= t < 2.8 else {}, FROZEN)
    found = shares([flown])
    assert (found.withheld_during_faults, found.withheld_otherwise) == (0.6, 0.2)


@pytest.mark.parametrize(
    ("from_s", "values", "alarm_s"),
    [
        (2.2, {"status": Status.PREDICTED}, pytest.approx(0.22)),
        (2.1, {"set_aside": (SetAside("left camera", "frozen"),)}, pytest.approx(0.12)),
        (2.1, {"set_aside": (SetAside("thermal camera", "frozen"),)}, math.inf),
        (2.6, {"status": Status.PREDICTED}, math.inf),
        (1.0, {"status": Status.PREDICTED}, None),
    ],
)
def test_the_time_to_an_alarm(from_s, values, alarm_s):
    assert trial(lambda t: values if t >= from_s else {}, FROZEN).alarm_s() == alarm_s


def test_a_hundred_mixes_hold_everything_and_are_the_same_each_time():
    mixes = [draw_mix(seed) for seed in range(100)]
    assert mixes[:10] == [draw_mix(seed) for seed in range(10)]
    faults = [mix.fault for mix in mixes if mix.fault]
    counts = Counter([name for mix in mixes for name in mix.hazards] + [f.name for f in faults])
    assert min(counts[name] for name in HAZARDS + FAULTS) >= 10
    assert {fault.step_s > 0 for fault in faults} == {False, True}
    for mix in mixes:
        assert "imu" in mix.sensors
        check_faults([mix.fault] if mix.fault else [], simulated_rig(mix.sensors))


def test_a_sound_flight_neither_misleads_nor_withholds():
    found = shares([fly_mix(Mix(0, "dash", seconds=2.5))])
    assert found.poses >= 20 and (found.misled, found.withheld) == (0, 0)
