"""From goals and routes to a smooth reference."""

import numpy as np
import pytest

from lumivo_ros.config import Settings
from lumivo_ros.control.fence import Fence
from lumivo_ros.control.guidance import Guidance
from lumivo_ros.control.shaping import Shaper, Target
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.vehicle.airframe import about_z
from lumivo_ros.vehicle.commands import (
    Goal,
    Reference,
    Route,
)

SETTINGS = Settings()
CONTROL, DT = SETTINGS.control, 0.01


def shaped(guidance, shaper, seconds, start_s=0.0, each=lambda t: None):
    references = []
    for t in start_s + np.arange(round(seconds / DT)) * DT:
        each(t)
        references.append(shaper.advance(guidance.target(t, shaper.reference), DT))
    return references


def peak(references, name):
    return max(np.linalg.norm(getattr(reference, name)) for reference in references)


def assert_smooth(references):
    limits = CONTROL.limits
    assert peak(references, "velocity") <= 1.01 * limits.speed_m_s
    assert peak(references, "yaw_rate") <= limits.yaw_rate_rad_s
    positions = np.array([reference.position for reference in references])
    for order, limit in ((2, limits.acceleration_m_s2), (3, limits.jerk_m_s3)):
        assert (
            np.linalg.norm(np.diff(positions, order, axis=0), axis=1).max()
            <= 1.001 * limit * DT**order
        )


@pytest.fixture
def guide():
    fence = Fence(CONTROL.failsafe)
    shaper = Shaper(CONTROL.limits, fence)
    shaper.reference = Reference(np.array([0.0, 0.0, 1.0]))
    return Guidance(CONTROL.limits, fence), shaper


def test_a_far_goal_is_reached_smoothly_without_overshoot(guide):
    guidance, shaper = guide
    guidance.set_goal(Goal(np.array([8.0, -4.0, 2.0]), yaw=-3.0), 0, shaper.reference)
    references = shaped(guidance, shaper, 12)
    assert_smooth(references)
    assert max(reference.position[0] for reference in references) < 8.001
    assert references[-1].position == pytest.approx([8, -4, 2], abs=1e-3)
    assert references[-1].yaw == pytest.approx(-3)


def test_goals_that_jump_about_give_a_smooth_reference(guide):
    (guidance, shaper), rng = guide, np.random.default_rng(1)

    def jump(t):
        if rng.random() < 0.02:
            guidance.set_goal(Goal(rng.uniform(0.1, 3, 3), rng.uniform(-9, 9)), t, shaper.reference)

    assert_smooth(shaped(guidance, shaper, 20, each=jump))


def test_a_goal_from_rviz_keeps_the_height(guide):
    guidance, shaper = guide
    guidance.set_goal(Goal(np.array([1.0, 1.0, 0.0])), 0, shaper.reference)
    assert shaped(guidance, shaper, 6)[-1].position == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_stream_of_positions_at_40_hz_is_followed_without_lag_and_stops_at_the_fence(guide):
    guidance, shaper = guide

    def stream(t):
        if round(t / DT) % 5 in (0, 2) and t < 10:
            guidance.set_goal(Goal(np.array([t, 0.0, 1.0])), t, shaper.reference)

    references = shaped(guidance, shaper, 14, each=stream)
    assert references[600].position[0] == pytest.approx(6.0, abs=0.02)
    assert max(reference.position[0] for reference in references) <= 10
    assert references[-1].position[0] == pytest.approx(9.97, abs=0.01)


def test_a_route_within_the_limits_passes_unchanged(guide):
    guidance, shaper = guide
    route = Plan("eight", 10).route(shaper.reference.position)
    guidance.set_route(route, 0, shaper.reference)
    positions = [reference.position for reference in shaped(guidance, shaper, 10)]
    assert np.abs(np.array(positions)[::10] - route.positions[:-1]).max() < 0.005


def test_a_route_that_is_too_fast_keeps_its_shape_and_starts_at_its_start(guide):
    guidance, shaper = guide
    angles = np.linspace(0, 2 * np.pi, 13)
    ring = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), np.ones(13)])
    guidance.set_route(Route(angles / 3, ring), 0, shaper.reference)
    references = shaped(guidance, shaper, 20)
    assert_smooth(references)
    radii = [np.linalg.norm(reference.position[:2]) for reference in references[400:]]
    assert np.abs(np.array(radii) - 2).max() < 0.1
    assert not guidance.busy and references[-1].position == pytest.approx(ring[-1], abs=0.01)


def test_a_dense_route_that_starts_and_ends_in_motion_is_eased_into_and_out_of(guide):
    guidance, shaper = guide
    times = np.arange(60) / 10
    guidance.set_route(Route(times, np.outer(times, [1, 0, 0]) + (0, 0, 1)), 0, shaper.reference)
    references = shaped(guidance, shaper, 9)
    assert references[400].position == pytest.approx([3.5, 0, 1], abs=0.02)  # 1 s at 1 m/s^2
    assert 5.89 < max(reference.position[0] for reference in references) < 5.95


def test_a_route_that_begins_later_starts_from_the_reference(guide):
    guidance, shaper = guide
    guidance.set_route(Route(np.array([4.0]), np.array([[2.0, 0, 1]])), 0, shaper.reference)
    assert shaped(guidance, shaper, 4)[200].position == pytest.approx([1, 0, 1], abs=0.02)


def test_a_goal_in_map_follows_a_correction_smoothly(guide):
    guidance, shaper = guide
    guidance.T_odom_map = np.eye(4)
    guidance.set_goal(Goal(np.array([2.0, 0.0, 1.0]), 0.0, "map"), 0, shaper.reference)
    references = shaped(guidance, shaper, 2)
    guidance.T_odom_map = pose_matrix(about_z(np.pi / 2), np.array([0.5, 0.0, 0.2]))
    references += shaped(guidance, shaper, 8, start_s=2)
    assert_smooth(references)
    assert references[-1].position == pytest.approx([0.5, 2, 1.2], abs=1e-3)
    assert references[-1].yaw == pytest.approx(np.pi / 2)


def test_a_slow_caller_gets_a_stable_reference(guide):
    for _ in range(80):
        reference = guide[1].advance(Target(np.array([2.0, 0.0, 1.0])), 0.1)
    assert reference.position == pytest.approx([2, 0, 1], abs=1e-3)
