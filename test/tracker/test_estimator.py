"""The whole estimator on simulated flights: start, rest, darkness, loss and bad data."""

import cv2
import numpy as np
import pytest
from flights import Rendered, Run, at_rest, fly, push, render, under_way

from lumivo_ros.config import Settings
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sim.paths import START

WITH_AND_WITHOUT_IMU = pytest.mark.parametrize("imu", ["sync.use_imu=true", "sync.use_imu=false"])


def creeping(t):
    return START + [0.0, 0.03 * t, 0.0], 0.0


def blinded(start_s, end_s):
    def change(shot):
        if not start_s <= shot.t_ns / 1e9 < end_s:
            return shot
        return shot._replace(left=np.zeros_like(shot.left), right=np.zeros_like(shot.right))

    return change


def numbers(state):
    vectors = state.velocity, state.angular_velocity, state.gyro_bias, state.accel_bias
    matrices = state.T_odom_body, state.covariance, state.motion_covariance
    return np.concatenate([part.ravel() for part in vectors + matrices])


def assert_sound(states):
    for state in states:
        assert np.isfinite(numbers(state)).all()
        R = state.T_odom_body[:3, :3]
        np.testing.assert_allclose(R @ R.T, np.eye(3), atol=1e-6)
        assert np.linalg.eigvalsh(state.covariance).min() > -1e-9


def test_a_flight_is_tracked_with_velocity_gravity_and_bias(cruise, cruise_run):
    assert cruise_run.errors.ate_m() < 0.015
    assert cruise_run.between(3).errors.tilt_deg() < 1.5
    assert_sound(cruise_run.states)
    last = cruise_run.states[-1]
    true = cruise.flight.motion(last.t_ns)
    in_body = last.velocity @ last.T_odom_body[:3, :3]
    np.testing.assert_allclose(in_body, true.velocity @ true.T_world_body[:3, :3], atol=0.05)
    bias = list(cruise.flight.inertial())[-1][1][-1]
    np.testing.assert_allclose(last.gyro_bias, bias[:3], atol=0.004)


@pytest.mark.parametrize("part_off", ["sync.use_imu", "frontend.prior", "tracker.direct"])
def test_no_one_part_is_indispensable(cruise, part_off):
    run = fly(cruise, f"{part_off}=false")
    assert set(run.between(0.5).statuses) == {Status.TRACKING}
    assert run.errors.ate_m() < 0.03


def test_fast_flight_through_switching_lamps():
    run = fly(render(under_way("dash", 1), 8.0, "switched", seed=1))
    assert run.states[-1].resets == 0
    assert Status.PREDICTED in run.statuses
    assert run.errors.ate_m() < 0.06


def test_two_runs_are_identical(cruise, cruise_run):
    for first, second in zip(cruise_run.states, fly(cruise).states, strict=True):
        assert numbers(first).tobytes() == numbers(second).tobytes()


def test_the_first_pose_comes_within_half_a_second_in_motion(cruise_run):
    assert set(cruise_run.between(0.5).statuses) == {Status.TRACKING}


@WITH_AND_WITHOUT_IMU
def test_a_rig_at_rest_starts_and_does_not_drift(imu):
    run = fly(render(at_rest, 6.0, rotors=False), imu).between(0.5)
    assert set(run.statuses) == {Status.TRACKING}
    positions = np.array([state.position for state in run.states])
    assert np.linalg.norm(positions - positions[0], axis=1).max() < 0.005
    assert np.linalg.norm(run.states[-1].velocity) < 0.02


@WITH_AND_WITHOUT_IMU
def test_creeping_is_not_taken_for_rest(imu):
    run = fly(render(creeping, 5.0, rotors=False), imu).between(0.5)
    first, last = run.states[0], run.states[-1]
    speed = np.linalg.norm(last.position - first.position) / ((last.t_ns - first.t_ns) / 1e9)
    assert speed == pytest.approx(0.03, rel=0.1)
    velocity = np.mean([state.velocity for state in run.between(3).states], axis=0)
    assert np.linalg.norm(velocity) == pytest.approx(0.03, rel=0.25)


@pytest.fixture(scope="module")
def blackout_run():
    return fly(render(under_way("eight"), 6.0, ((3.0, 4.0),)))


def test_in_a_blackout_the_imu_carries_a_pose_of_growing_covariance(blackout_run):
    dark = blackout_run.between(3.0, 4.0)
    assert set(dark.statuses) == {Status.PREDICTED}
    sigmas = [state.sigma_m for state in dark.states]
    assert np.all(np.diff(sigmas[3:]) > 0)
    assert sigmas[-1] > 2 * sigmas[0]
    assert blackout_run.between(2.9, 4.0).errors.drift_m()[-1] < min(0.1, 3 * sigmas[-1])


def test_after_a_blackout_old_landmarks_take_the_error_back_with_no_step(blackout_run):
    assert set(blackout_run.between(4.5).statuses) == {Status.TRACKING}
    assert blackout_run.states[-1].resets == 0
    errors = blackout_run.between(2.5).errors
    worst_m = errors.drift_m().max()
    assert errors.jump_m() < max(worst_m / 3, 0.01)
    assert errors.drift_m()[-1] < max(worst_m / 3, 0.01)
    before, after = (
        [step.tracked.keyframe for step in part.steps if step.tracked.keyframe]
        for part in (blackout_run.between(0, 3.0), blackout_run.between(4.0))
    )
    old = np.concatenate([keyframe.landmarks["id"] for keyframe in before])
    assert max(np.isin(old, k.observations["landmark"]).sum() for k in after) >= 20


@pytest.fixture(scope="module")
def lost_run(cruise):
    """With no IMU, the rig is carried blindfold into another room."""
    elsewhere = render(at_rest, 6.0, seed=2, rotors=False)
    carried_off = Rendered(elsewhere.flight, cruise.shots[:30] + elsewhere.shots[30:])
    return fly(carried_off, "sync.use_imu=false", change=blinded(1.5, 5.0))


def test_a_loss_is_told_and_tracking_starts_again_from_the_last_pose(lost_run):
    assert lost_run.between(1.5, 5.0).statuses[-1] is Status.LOST
    assert set(lost_run.between(5.4).statuses) == {Status.TRACKING}
    positions = np.array([state.position for state in lost_run.between(4.9).states])
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.05
    assert_sound(lost_run.states)


def test_a_restart_after_a_loss_is_counted_and_stays_uncertain(lost_run):
    assert lost_run.states[-1].resets == 1
    assert lost_run.states[-1].sigma_m > 1.0
    assert lost_run.between(5.4).errors.drift_m().max() < 0.02


def test_a_reset_on_request_is_counted_and_keeps_the_place(cruise):
    pipeline, steps = Pipeline(cruise.flight.rig, Settings()), []
    for index, shot in enumerate(cruise.shots):
        if index == 50:
            pipeline.reset()
        steps += push(pipeline, shot)
    run = Run(cruise, steps)
    assert run.states[-1].resets == 1
    assert set(run.between(3.1).statuses) == {Status.TRACKING}
    assert run.errors.jump_m() < 0.1
    assert run.between(3.5).errors.ate_m() < 0.015


def test_the_state_between_frames_follows_the_imu(cruise):
    pipeline = Pipeline(cruise.flight.rig, Settings())
    assert pipeline.state() is None
    for shot in cruise.shots[:60]:
        push(pipeline, shot)
    before, ahead = pipeline.state(), cruise.shots[60].imu[:7]
    pipeline.feed([ahead])
    after = pipeline.state()
    assert after.t_ns == ahead["t_ns"][-1]
    moved = np.linalg.inv(before.T_odom_body) @ after.T_odom_body
    truly = np.linalg.inv(cruise.flight.truth(before.t_ns)) @ cruise.flight.truth(after.t_ns)
    np.testing.assert_allclose(moved, truly, atol=0.003)


def with_images(make):
    return lambda shot, rng: shot._replace(left=make(shot.left, rng), right=make(shot.right, rng))


def with_imu(column, value):
    def change(shot, rng):
        samples = shot.imu.copy()
        samples[column] = value
        return shot._replace(imu=samples)

    return change


FAULTS = {
    "white images": with_images(lambda image, rng: np.full_like(image, 255)),
    "noise": with_images(lambda image, rng: rng.integers(0, 256, image.shape, np.uint8)),
    "images upside down": with_images(lambda image, rng: image[::-1]),
    "cameras swapped": lambda shot, rng: shot._replace(left=shot.right, right=shot.left),
    "one image twice": lambda shot, rng: shot._replace(right=shot.left),
    "no right image": lambda shot, rng: shot._replace(right=None),
    "no images": lambda shot, rng: shot._replace(left=None, right=None),
    "silent IMU": lambda shot, rng: shot._replace(imu=shot.imu[:0]),
    "NaN rates": with_imu("gyro", np.nan),
    "infinite forces": with_imu("accel", np.inf),
    "saturated gyro": with_imu("gyro", 35.0),
    "no forces": with_imu("accel", 0.0),
    "IMU stamps of zero": with_imu("t_ns", 0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_at_the_start_and_in_flight_gives_no_nan_and_passes(cruise, fault):
    rng = np.random.default_rng(0)

    def change(shot):
        t = shot.t_ns / 1e9
        return FAULTS[fault](shot, rng) if t < 0.3 or 1.5 <= t < 2.0 else shot

    run = fly(Rendered(cruise.flight, cruise.shots[:100]), "mapper.enabled=true", change=change)
    assert_sound(run.states)
    assert set(run.between(4.0).statuses) == {Status.TRACKING}
    assert run.between(4.0).errors.ate_m() < 0.03


@pytest.mark.parametrize("error_px", [-0.5, 0.0, 0.5])
def test_an_offset_in_all_disparities_is_found(cruise, error_px):
    """As when the bar between the cameras has bent by a tenth of a degree."""

    def bent(shot):
        shift = np.array([[1.0, 0.0, error_px], [0.0, 1.0, 0.0]])
        size, edge = shot.right.shape[::-1], cv2.BORDER_REPLICATE
        return shot._replace(right=cv2.warpAffine(shot.right, shift, size, borderMode=edge))

    run = fly(cruise, "sync.use_imu=false", change=bent)
    found = [step.window for step in run.steps if step.window][-1].disparity_offset_px
    assert found == pytest.approx(error_px, abs=0.1)
    if error_px:
        uncorrected = fly(cruise, "sync.use_imu=false", "backend.calibrate=false", change=bent)
        assert run.errors.ate_m() < 0.5 * uncorrected.errors.ate_m()
