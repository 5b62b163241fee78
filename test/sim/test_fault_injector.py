"""Faults of cameras, the IMU and the clock, on a flight's shots and in the closed loop."""

import numpy as np
import pytest

from lumivo_ros.cli.main import main
from lumivo_ros.config import Settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.sim.faults import FaultInjector, SensorFault
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.rigs import half_resolution, simulated_rig

RIG = half_resolution(simulated_rig("stereo,imu,thermal"))


@pytest.fixture(scope="module")
def shots():
    return list(Flight("dash", 0.5, rig=RIG))


def spoiled(shots, *faults):
    return list(FaultInjector(faults, RIG).shots(shots))


def samples(shots):
    return np.concatenate([shot.imu for shot in shots])


def test_frozen_cameras_repeat_the_last_pair_under_new_stamps(shots):
    frozen = spoiled(shots, SensorFault("frozen_cameras", 0.12, 0.2))
    for shot, sound, source in zip(frozen, shots, [0, 1, 2, 2, 2, 2, 2, 7, 8, 9], strict=True):
        assert np.array_equal([shot.left, shot.right], [shots[source].left, shots[source].right])
        assert shot.t_ns == sound.t_ns and np.array_equal(shot.imu, sound.imu)


def test_dead_cameras_leave_the_other_sensors(shots):
    dead = spoiled(shots, SensorFault("dead_cameras", 0.22))
    assert [shot.left is None and shot.right is None for shot in dead] == [False] * 5 + [True] * 5
    assert np.array_equal(samples(dead), samples(shots))
    assert [len(shot.thermal) for shot in dead] == [len(shot.thermal) for shot in shots]


def test_a_frozen_imu_repeats_its_last_reading_and_the_sound_data_stays(shots):
    sound = samples(shots)
    frozen = samples(spoiled(shots, SensorFault("frozen_imu", 0.102, 0.1)))
    assert np.array_equal(samples(shots), sound) and np.array_equal(frozen["t_ns"], sound["t_ns"])
    assert np.flatnonzero(frozen != sound).tolist() == list(range(21, 41))
    assert all((frozen[name][21:41] == sound[name][20]).all() for name in ("gyro", "accel"))


@pytest.mark.parametrize("step_s", [3600.013, 0.5, -0.15, -2.013])
@pytest.mark.parametrize("seconds", [0.15, np.inf])
def test_a_clock_steps_for_all_sensors_and_can_be_undone(shots, step_s, seconds):
    def stamps(shots):
        thermal = [t_ns + RIG.thermal_to_imu_ns for shot in shots for t_ns, _ in shot.thermal]
        return np.array([shot.t_ns for shot in shots]), samples(shots)["t_ns"], np.array(thermal)

    faults = FaultInjector([SensorFault("clock_step", 0.222, seconds, step_s)], RIG)
    for stepped, true in zip(stamps(list(faults.shots(shots))), stamps(shots)):
        during = (true / 1e9 >= 0.222) & (true / 1e9 < 0.222 + seconds)
        assert np.array_equal(stepped, true + during * round(step_s * 1e9))
        assert np.array_equal(faults.true_ns(stepped), true)


def test_in_the_closed_loop_faults_are_timed_from_take_off():
    faults = SensorFault("clock_step", 0.1), SensorFault("dead_cameras", 0.2)
    world, pairs_s = World(Plan(faults=faults), half_resolution(), Settings()), []
    for tick in range(200):
        readings = world.advance(np.full(6, 650.0) if tick >= 80 else None)
        assert readings.imu["t_ns"][0] == world.clock_ns
        assert (world.faults.zero_ns is None) == world.vehicle.on_ground
        pairs_s += [readings.pair[0] / 1e9] if readings.pair else []
    assert world.faults.zero_ns == 465_000_000 and world.t_ns == 10**9
    assert pairs_s[-3:] == pytest.approx([0.55, 3600.613, 3600.663])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--fault fire@3", "'fire' is not one of frozen_cameras"),
        ("--fault dead_cameras", "is not NAME@S"),
        ("--fault dead_cameras@soon", "is not NAME@S"),
        ("--fault frozen_imu@2 --fault clock_step@-1", "clock_step@-1 must start after 0 or more"),
        ("--fault clock_step@nan", "must start after 0 or more"),
        ("--fault clock_step@90", "after the end of a flight of 30 s"),
        ("--fault frozen_imu@2 --sensors stereo", "needs imu"),
        ("--fault frozen_cameras@2 --sensors thermal,imu", "needs stereo or mono"),
    ],
)
def test_a_bad_fault_gets_one_line(tmp_path, capsys, arguments, cause):
    assert main(["fly", "--out", str(tmp_path), *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize("values", [{"seconds": 0.0}, {"seconds": np.nan}, {"step_s": np.inf}])
def test_a_bad_duration_or_step_is_refused(values):
    with pytest.raises(SettingsError, match="clock_step@1 must"):
        SensorFault("clock_step", 1.0, **values)
