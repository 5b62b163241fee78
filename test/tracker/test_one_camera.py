"""One camera: two views, depth filters, and scale from the IMU."""

import numpy as np
import pytest
from flights import fly, render, under_way
from scipy.spatial.transform import Rotation

from lumivo_ros.messages import Status
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.paths import START
from lumivo_ros.tracker.points.depth_filter import FIRST_COUNTS, update_belief
from lumivo_ros.tracker.points.two_views import best_rotation, triangulate

PIXEL = 1 / 450
TURN = Rotation.from_rotvec([0.03, -0.05, 0.02]).as_matrix()


def two_views(inverse_depth_of, shift, rng):
    first = rng.uniform(-0.7, 0.7, (150, 2))
    rays = np.c_[first, np.ones(150)] / inverse_depth_of(first)[:, None]
    moved = rays @ TURN.T + shift
    second = moved[:, :2] / moved[:, 2:] + rng.normal(0, 0.15 * PIXEL, (150, 2))
    second[:10] += rng.uniform(-0.05, 0.05, (10, 2))
    return first, second, 1 / moved[:, 2]


SCENES = {
    "room": lambda xy: 0.35 + 0.2 * np.sin(9 * xy[:, 0]) * np.cos(7 * xy[:, 1]),
    "plane": lambda xy: 0.35 + 0.2 * xy[:, 1],
}


@pytest.mark.parametrize("scene", SCENES)
def test_two_views_give_motion_and_depths(scene):
    shift = np.array([0.2, 0.03, 0.0])
    first, second, depths = two_views(SCENES[scene], shift, np.random.default_rng(0))
    found = triangulate(first, second, PIXEL)
    assert found.good[10:].mean() > 0.95
    assert found.good[:10].mean() < 0.3
    np.testing.assert_allclose(found.T_second_first[:3, :3], TURN, atol=3e-3)
    ratios = (found.inverse_depths / depths)[found.good] / np.linalg.norm(shift)
    assert np.percentile(np.abs(ratios - 1), 90) < 0.08


def test_a_rotation_explains_all_of_a_pure_turn():
    first, second, _ = two_views(SCENES["room"], np.zeros(3), np.random.default_rng(1))
    R, parallax = best_rotation(first, second)
    np.testing.assert_allclose(R, TURN, atol=3e-4)
    assert parallax < 0.5 * PIXEL


def test_it_never_starts_from_a_pure_turn():
    run = fly(render(lambda t: (START, 0.25 * t), 3.0, sensors="mono", rotors=False))
    assert set(run.statuses) == {Status.STARTING}


def test_depth_filters_converge_with_30_percent_outliers():
    rng, errors, chances = np.random.default_rng(0), [], []
    for truth in rng.uniform(0.15, 0.7, 200):
        belief = (0.4, 0.3**2, *FIRST_COUNTS)
        for step in range(40):
            sigma = 0.3 / (2 + step)  # the baseline grows
            wrong = rng.random() < 0.3
            measured = rng.uniform(0, 1.6) if wrong else rng.normal(truth, sigma)
            belief = update_belief(belief, measured, sigma**2, 1.6)
        errors.append(abs(belief[0] - truth))
        chances.append(belief[2] / (belief[2] + belief[3]))
    assert np.percentile(errors, 95) < 0.01
    assert np.median(chances) == pytest.approx(0.7, abs=0.05)


def test_one_camera_tracks_up_to_scale_and_says_so():
    run = fly(render(under_way("eight"), 5.0, sensors="mono"))
    assert set(run.between(1.0).statuses) == {Status.SCALE_UNKNOWN}
    assert compare(run.errors.estimate, run.errors.truth, fit_scale=True).ate_m() < 0.02


@pytest.mark.parametrize("sensors", ["mono,imu", "thermal,imu"])
def test_the_imu_gives_scale_and_gravity(sensors):
    run = fly(render(under_way("dash", 1), 6.0, seed=1, sensors=sensors))
    assert Status.SCALE_UNKNOWN not in run.statuses
    assert set(run.between(3.0).statuses) <= {Status.TRACKING, Status.PREDICTED}
    late = run.between(4.0).errors
    assert compare(late.estimate, late.truth, fit_scale=True).scale == pytest.approx(1, abs=0.08)
    assert late.tilt_deg() < 2.0
