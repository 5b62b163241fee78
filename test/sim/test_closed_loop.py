"""The simulated vehicle, and `lumivo fly` on rendered images."""

import json

import numpy as np
import pytest
from manual import documented

from lumivo_ros.cli.main import main
from lumivo_ros.config import Settings, load_settings
from lumivo_ros.recordings.trajectory import read_tum
from lumivo_ros.sim.closed_loop.dynamics import LEG_M, Multirotor
from lumivo_ros.sim.closed_loop.onboard import fly
from lumivo_ros.sim.closed_loop.plan import PATHS, Plan
from lumivo_ros.sim.closed_loop.wind import Wind
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.sim.faults import SensorFault
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.vehicle.commands import Fault

STILL = np.zeros(3)


@pytest.mark.parametrize("height_m", [0.1, 0.13, 0.14, 0.15, 0.16])
def test_a_drop_is_a_crash_by_its_speed_before_the_legs_brake(height_m):
    world = World(Plan(gust_m_s=0.0), half_resolution(), Settings(), render=False)
    world.vehicle.motion.position[2] = LEG_M + height_m
    while not world.vehicle.on_ground:
        speed_m_s = -world.vehicle.motion.velocity[2]
        world.advance(None)
    assert world.crashed == (speed_m_s > 1.5)


def airborne(mass_error=0.0):
    vehicle = Multirotor(Settings().control.vehicle, mass_error)
    vehicle.motion.position[2] = 50.0
    vehicle.rotors_rad_s[:] = hover = np.sqrt(1.568 * 9.81 / 6 / 8.54858e-6)
    return vehicle, np.full(6, hover)


def test_the_vehicle_has_the_fireflys_mass_lag_and_drag():
    vehicle, hover = airborne(mass_error=0.2)
    vehicle.advance(hover, STILL, 0.005)
    assert vehicle.specific_force == pytest.approx([0, 0, 9.81 / 1.2], abs=1e-4)
    for step, lag_s in ((100, 0.0125), (-100, 0.025)):
        vehicle, hover = airborne()
        vehicle.advance(hover + step, STILL, lag_s)
        assert vehicle.rotors_rad_s == pytest.approx(hover + step * (1 - np.exp(-1)))
    vehicle, hover = airborne()
    vehicle.advance(hover, np.array([3.0, 0, 0]), 0.001)
    drag_n = 8.06428e-5 * hover.sum() * 3 + 0.6 * 0.05 * 9
    assert vehicle.specific_force[0] == pytest.approx(drag_n / 1.568, rel=0.01)


def test_gusts_reach_their_peak():
    wind = Wind(3.0, seed=0)
    speeds = np.linalg.norm([wind.advance(0.005) for _ in range(6000)], axis=1)
    assert 3 < speeds.max() < 4.5 and np.mean(speeds > 2.5) > 0.15


@pytest.mark.parametrize("path", PATHS)
def test_paths_are_long_enough_and_clear_of_the_walls(path):
    world = World(Plan(path, light="switched"), simulated_rig(), Settings(), render=False)
    places = Plan(path).route(np.array([0.0, 0.0, 1.2])).positions
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    assert (path == "hover" or steps.sum() > 15) and steps.max() < 0.1 and steps[-1] < 1e-3
    room = world.scene.room
    assert min((places - room.low)[:, :2].min(), (room.high - places)[:, :2].min()) >= 2
    assert sum(end < 30 for _, end in world.lighting.blackouts) >= 3


def test_a_fall_and_a_wall_are_crashes():
    for place, velocity in (((0, 0, 1), (0, 0, 0)), ((0, 0, 3), (40, 0, 0))):
        world = World(Plan(), simulated_rig(), Settings(), render=False)
        world.vehicle.motion.position[:], world.vehicle.motion.velocity[:] = place, velocity
        while not world.crashed:
            world.advance(None)
            assert world.t_ns < 5e8


def test_images_arrive_40_ms_late_and_the_imu_feels_the_floor():
    rig = half_resolution(simulated_rig("mono,imu,thermal"))
    settings = load_settings(overrides=["control.vehicle.body_position_m=[0.1, 0, 0]"])
    world, pairs, heat = World(Plan(), rig, settings), [], []
    for _ in range(30):
        readings = world.advance(None)
        pairs += [world.t_ns - readings.pair[0]] if readings.pair else []
        heat += [world.t_ns - t_ns - rig.thermal_to_imu_ns for t_ns, _ in readings.thermal]
    assert pairs == [40_000_000] * 2 and heat == [42_000_000] * 3
    assert readings.imu["accel"][0] == pytest.approx([9.81, 0, 0], abs=0.3)


def test_the_controller_hears_from_the_estimator_that_the_cameras_are_dead():
    plan = Plan("hover", faults=(SensorFault("dead_cameras", 0.5),))
    flown = fly(plan, half_resolution(), Settings(), go_on=lambda seconds: seconds < 3)
    assert flown.fault is Fault.CAMERAS_FAILED and flown.summary["faults"] == ["dead_cameras@0.5"]


@pytest.mark.parametrize("step_s", [3600.013, -1.013])
def test_a_step_of_the_clock_is_no_fault_and_the_results_are_on_true_time(step_s):
    plan = Plan("hover", faults=(SensorFault("clock_step", 0.5, step_s=step_s),))
    flown = fly(plan, half_resolution(), Settings(), go_on=lambda seconds: seconds < 3)
    assert flown.fault is Fault.NONE and flown.summary["estimate_rmse_m"] < 0.03
    stamps = flown.outcome.stamped_frames()["t_ns"]
    assert np.array_equal(stamps, flown.paths.truth.t_ns[: len(stamps)]) and len(stamps) > 55


def test_a_short_flight_through_a_blackout(tmp_path, capsys):
    assert main(["fly", "--out", str(tmp_path), "--light", "switched", "--seconds", "5"]) == 0
    assert capsys.readouterr().out.startswith("finished: ")
    flight = json.loads((tmp_path / "summary.json").read_text())["flight"]
    assert set(flight) == set(documented("outputs.md", "flight"))
    assert flight["blackouts_s"] and flight["flown_m"] > 3.5
    truth = read_tum(tmp_path / "truth.tum")
    for file, key, limit in (("trajectory", "estimate", 0.03), ("reference", "tracking", 0.08)):
        track = read_tum(tmp_path / f"{file}.tum")
        true = np.column_stack([np.interp(track.t_ns, truth.t_ns, x) for x in truth.positions.T])
        errors = np.linalg.norm(track.positions - true, axis=1)
        assert len(errors) > 180 and errors[0] < (1e-6 if key == "estimate" else 0.02)
        assert flight[f"{key}_rmse_m"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-6)
        assert flight[f"{key}_rmse_m"] < limit
    page = (tmp_path / "report.html").read_text()
    assert all(f"Plot: {name}" in page for name in ("paths from above", "light", "thrust", "gains"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--path spiral", "not one of hover"),
        ("--light disco", "not one of steady"),
        ("--sensors imu", "name a camera"),
        ("--gust nan", "gust: must be"),
        ("--mass-error -1", "mass error: must be"),
        ("--set control.failsafe.fence_max_m=[1,1,3]", "does not fit inside the geofence"),
    ],
)
def test_bad_arguments_get_one_line(tmp_path, capsys, arguments, cause):
    assert main(["fly", "--out", str(tmp_path), *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
