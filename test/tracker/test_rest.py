"""Rest, and what looks like it."""

import numpy as np
import pytest
from flights import Rendered, at_rest, during, fly, render

from lumivo_ros.messages import Status
from lumivo_ros.sim.paths import START


def blank(shot):
    rng = np.random.default_rng(shot.t_ns)
    left, right = rng.normal(120, 1.5, (2, *shot.left.shape)).astype(np.uint8)
    return shot._replace(left=left, right=right)


def creeping(t):
    return START + [0.0, 0.03 * t, 0.0], 0.0


def lifted(t):
    return START + [0.0, 0.0, 0.25 * max(t - 2.5, 0.0) ** 3 / 3], 0.0


def test_at_rest_before_a_blank_wall_the_pose_stays():
    run = fly(render(at_rest, 6.0, rotors=False), change=during(1.5, 9, blank)).between(1.5)
    assert run.travel_m < 0.01
    assert set(run.between(1.7).statuses) == {Status.PREDICTED}
    assert run.states[-1].motion_sigma_m < 0.02


def test_a_hover_before_a_blank_wall_is_not_taken_for_rest():
    run = fly(render(at_rest, 4.0), change=during(1.5, 9, blank))
    assert run.states[-1].covariance[6:, 6:].trace() > 0.03**2


@pytest.mark.parametrize(("path", "seconds"), [(creeping, 5.0), (lifted, 4.0)])
def test_a_creep_or_a_lift_before_a_blank_wall_is_not_taken_for_rest(path, seconds):
    flight = render(path, seconds, rotors=False)
    last = fly(flight, change=during(2.0, 9, blank)).states[-1]
    true = flight.flight.motion(last.t_ns)
    speed = np.linalg.norm(true.velocity)
    error = last.velocity @ last.T_odom_body[:3, :3] - true.velocity @ true.T_world_body[:3, :3]
    assert np.linalg.norm(last.velocity) > 0.5 * speed
    assert np.linalg.norm(error) < 3 * last.covariance[6:, 6:].trace() ** 0.5


def waits_and_moves(t):
    moving_s = max(t - 2.0, 0.0)
    return START + np.array([0.1, 0.3, 0.1]) * (1 - np.cos(2 * moving_s)) ** 2 / 2, 0.0


def test_one_camera_and_an_imu_give_a_pose_before_they_move_and_metres_after():
    run = fly(render(waits_and_moves, 6.0, sensors="mono,imu", rotors=False))
    assert set(run.between(1.0, 2.0).statuses) == {Status.TRACKING}
    assert run.between(1.0, 2.0).travel_m < 0.005
    assert run.errors.ate_m() < 0.04
    assert not run.verdicts["misled"].any()


def test_a_simulator_without_noise_is_no_frozen_sensor():
    rest = render(at_rest, 6.0, rotors=False)
    first, force = rest.shots[0], rest.flight.trajectory.specific_forces(np.array([1.0]))[0]

    def noiseless(shot):
        samples = shot.imu.copy()
        samples["gyro"], samples["accel"] = 0.0, force
        return first._replace(t_ns=shot.t_ns, imu=samples)

    run = fly(Rendered(rest.flight, rest.shots[:60]), change=noiseless).between(0.5)
    assert set(run.statuses) == {Status.TRACKING}
    assert not run.set_aside
    assert run.travel_m < 0.001
