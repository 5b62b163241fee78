"""Drivers that fail in flight: the status during the fault, and the way back from it."""

import itertools

import numpy as np
import pytest
from flights import Rendered, Run, during, fly, push, render, under_way

from lumivo_ros.config import Settings
from lumivo_ros.geometry.poses import rotation_vector
from lumivo_ros.geometry.rig import ImuNoise
from lumivo_ros.messages import IMU_SAMPLE, SetAside, Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sim.faults import FaultInjector, SensorFault
from lumivo_ros.tracker.integrity.imu_health import ImuHealth


def with_fault(flight, name, start_s, seconds):
    return FaultInjector([SensorFault(name, start_s, seconds)], flight.flight.rig).shot


def test_a_sound_flight_sets_nothing_aside(cruise_run):
    assert not cruise_run.set_aside
    assert not cruise_run.between(1.0).verdicts["withheld"].any()


def test_a_pair_that_freezes_under_new_stamps_is_named_at_once_and_taken_back(cruise):
    run = fly(cruise, change=with_fault(cruise, "frozen_cameras", 3.0, 1.0))
    frozen = run.between(3.05, 4.0)
    assert set(frozen.statuses) == {Status.PREDICTED}
    assert all("camera: frozen" in state.reason for state in frozen.states)
    assert set(run.between(4.3).statuses) == {Status.TRACKING}
    assert run.errors.ate_m() < 0.03


def test_an_imu_that_repeats_itself_is_named_and_the_cameras_go_on(cruise):
    run = fly(cruise, change=with_fault(cruise, "frozen_imu", 3.0, 1.0))
    for state in run.between(3.1, 4.0).states:
        assert (state.status, state.set_aside) == (Status.TRACKING, (SetAside("IMU", "frozen"),))
    assert not run.between(4.5).set_aside
    assert run.errors.ate_m() < 0.02


@pytest.mark.parametrize(
    ("column", "sensor", "limit"), [("gyro", "gyro", 4.36), ("accel", "accelerometer", 19.6)]
)
def test_clipping_is_judged_on_the_raw_sample(column, sensor, limit):
    health, rng = ImuHealth(ImuNoise(2e-4, 2e-3), Settings().imu), np.random.default_rng(0)
    samples = np.zeros(201, IMU_SAMPLE)
    samples["t_ns"] = 5_000_000 * np.arange(201)
    samples["gyro"], samples["accel"] = rng.normal(0, 0.01, (2, 201, 3))
    samples[column][:, 1] += 1.3 * limit * np.sin(np.linspace(0, np.pi, 201))
    np.clip(samples[column], -limit, limit, out=samples[column])
    reports = [health.check(samples[k : k + 11]) for k in range(0, 200, 10)]
    named = [report.set_aside == [SetAside(sensor, "clipping")] for report in reports]
    assert named == [False] * 5 + [True] * 10 + [False] * 5
    assert getattr(reports[10].noise, column) > 100 * getattr(reports[0].noise, column)


def test_a_gyro_that_clips_is_named_though_the_rig_is_turned_against_it():
    def spin(t):
        position, yaw = under_way("hover")(t)
        turned = np.clip((t - 2.0) / 1.6, 0, 1)
        return position, yaw + 2 * np.pi * (turned - np.sin(2 * np.pi * turned) / (2 * np.pi)) / 2

    def clipped(shot):
        samples = shot.imu.copy()
        samples["gyro"] = samples["gyro"].clip(-2.6, 2.6)
        return shot._replace(imu=samples)

    run = fly(render(spin, 5.0), change=clipped)
    assert SetAside("gyro", "clipping") in run.between(2.6, 3.0).set_aside
    assert run.between(1.0).errors.drift_m().max() < 0.1
    assert run.between(4.0).errors.tilt_deg() < 2.0
    assert run.states[-1].status is Status.TRACKING


@pytest.mark.parametrize(
    ("delay_s", "drift", "found_s"), [(0.15, 0.0, (0.148, 0.152)), (0.0, 0.002, (0.006, 0.016))]
)
def test_a_late_camera_is_found_and_a_fast_drift_of_its_clock_does_no_harm(delay_s, drift, found_s):
    flight = render(under_way("dash", 1), 8.0, seed=1)

    def late(shot):
        return shot._replace(t_ns=round(shot.t_ns * (1 + drift) + delay_s * 1e9))

    last = fly(flight, change=late).steps[-1]
    assert found_s[0] < -last.frame.time_offset_ns / 1e9 < found_s[1]
    assert last.tracked.state.status is Status.TRACKING
    speed = np.linalg.norm(flight.flight.motion(flight.shots[-1].t_ns).velocity)
    assert np.linalg.norm(last.tracked.state.velocity) == pytest.approx(speed, abs=0.1)


def test_after_a_pause_of_all_sensors_no_pose_is_surer_than_it_is_right(cruise):
    run = fly(Rendered(cruise.flight, cruise.shots[:50] + cruise.shots[80:]))
    errors = Run(cruise, run.steps[40:]).errors.drift_m()
    assert (errors < 0.03 + 4 * np.array([state.sigma_m for state in run.states[40:]])).all()
    assert set(run.between(5.0).statuses) == {Status.TRACKING}
    assert run.between(5.0).errors.ate_m() < 0.02


def test_a_restart_keeps_velocity_bias_and_covariance_and_odom_does_not_jump(cruise):
    pipeline, steps = Pipeline(cruise.flight.rig, Settings()), []
    for index, shot in enumerate(cruise.shots[:80]):
        if index == 60:
            pipeline.reset()
        steps += push(pipeline, shot)
    run = Run(cruise, steps).between(2.5)
    before = next(state for state in run.states[::-1] if state.resets == 0)
    for state in run.between(3.0).states:
        true = cruise.flight.motion(state.t_ns)
        in_body = state.velocity @ state.T_odom_body[:3, :3]
        np.testing.assert_allclose(in_body, true.velocity @ true.T_world_body[:3, :3], atol=0.05)
        np.testing.assert_allclose(state.gyro_bias, before.gyro_bias, atol=0.003)
        assert state.sigma_m >= 0.9 * before.sigma_m
    assert run.states[-1].resets == 1
    assert run.errors.jump_m() < 0.01
    assert largest_turn_error(run) < 0.003


def largest_turn_error(run):
    truth = run.rendered.flight.truth
    R = [state.T_odom_body[:3, :3] @ truth(state.t_ns)[:3, :3].T for state in run.states]
    return max(np.linalg.norm(rotation_vector(a @ b.T)) for a, b in itertools.pairwise(R))


def test_odom_is_levelled_again_without_a_jump_after_a_gyro_has_lied_in_the_dark(cruise):
    def lying(shot):
        samples = shot.imu.copy()
        samples["gyro"][:, 1] += 0.5
        return shot._replace(left=0 * shot.left, right=0 * shot.right, imu=samples)

    run = fly(cruise, change=during(1.5, 2.5, lying))
    assert largest_turn_error(run.between(2.6)) < 0.1, "half a radian is worked off"
    assert not run.verdicts["misled"].any()


def test_a_touch_down_costs_about_as_much_certainty_as_it_changes_the_velocity():
    health, rng = ImuHealth(ImuNoise(2e-4, 2e-3), Settings().imu), np.random.default_rng(0)
    samples = np.zeros(211, IMU_SAMPLE)
    samples["t_ns"] = 5_000_000 * np.arange(211)
    samples["gyro"] = rng.normal(0, 0.003, (211, 3))
    samples["accel"] = rng.normal((0, 0, 9.81), 0.03, (211, 3))
    samples["accel"][204:207, 2] += (40, 30, 20)  # 0.45 m/s
    *_, report = (health.check(samples[k : k + 11]) for k in range(0, 201, 10))
    assert [why for _, why in report.set_aside] == ["a shock"]
    assert 0.2 < report.noise.accel * 0.05**0.5 < 0.45
