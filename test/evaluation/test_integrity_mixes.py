"""A few mixes like the benchmark's, with the status judged while the fault lasts."""

import pytest

from lumivo_ros.evaluation.integrity import Mix, fly_mix, shares
from lumivo_ros.sim.faults import SensorFault

MIXES = [
    Mix(101, "square", "steady", ("gloss",), SensorFault("frozen_cameras", 3.0, 1.2), seconds=6),
    Mix(102, "wander", "switched", (), SensorFault("dead_cameras", 3.2, 1.2), seconds=6),
    Mix(103, "eight", "headlamp", (), SensorFault("frozen_imu", 3.5, 1.0), seconds=6),
    Mix(104, "circle", "steady", (), SensorFault("frozen_cameras", 3.5, 1.0), "mono,imu", 6),
]


@pytest.mark.parametrize("mix", MIXES, ids=str)
def test_the_alarm_comes_soon_and_stays_while_the_fault_lasts(mix):
    trial, fault = fly_mix(mix), mix.fault
    assert trial.alarm_s() < 0.5
    for reading in trial.readings:
        if fault.start_s + 0.5 <= reading.t < fault.start_s + fault.seconds:
            if fault.name == "frozen_imu":
                assert ("IMU", "frozen") in reading.set_aside
            else:
                assert not reading.sure
    assert shares([trial]).misled == 0
    assert trial.readings[-1].sure


@pytest.mark.parametrize("step_s", [-2.0, 3600.013])
def test_a_step_of_the_clock_is_ridden_through(step_s):
    mix = Mix(105, "eight", fault=SensorFault("clock_step", 3.0, step_s=step_s), seconds=5)
    found = shares([fly_mix(mix)])
    assert found.misled == 0
    assert found.withheld_during_faults < 0.25


@pytest.mark.parametrize(
    "mix",
    [
        Mix(4014, fault=SensorFault("frozen_cameras", 4.07, 1.03), sensors="mono,imu,thermal"),
        Mix(4037, "corridor", hazards=("crowd",), fault=SensorFault("dead_cameras", 3.6)),
    ],
    ids=["one camera starts with a poor scale", "it starts on a load"],
)
def test_an_error_that_no_test_can_find_yet_is_covered_by_the_sigma(mix):
    verdicts = fly_mix(mix).verdicts()
    assert len(verdicts) > 60
    assert not verdicts["misled"].any()
