"""Each failsafe in closed loop, on a modelled estimate."""

import numpy as np
import pytest

from lumivo_ros.config import load_settings
from lumivo_ros.control.descent import Descent
from lumivo_ros.control.failsafe import Failsafe
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.messages import SetAside
from lumivo_ros.sim.closed_loop.log import MODES, in_mode
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.model_autopilot import ModelMode
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.vehicle.airframe import about_z, heading, tilt
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Refused, Request


def fly_for(loop, seconds):
    for _ in range(round(200 * seconds)):
        loop.tick()
        assert not loop.world.crashed


def under_way(*overrides, **conditions):
    """Three seconds into the circle, at 0.9 m/s."""
    loop, estimator = modelled_loop(
        Plan("circle", **conditions), load_settings(overrides=overrides)
    )
    fly_for(loop, 6.2)
    assert np.linalg.norm(loop.world.vehicle.motion.velocity) > 0.8
    return loop, estimator


def since(loop, t_ns):
    ticks = loop.log.ticks()
    return ticks[ticks["t_ns"] >= t_ns]


def modes(ticks):
    return [MODES[mode] for mode in ticks["mode"][np.diff(ticks["mode"], prepend=-1) != 0]]


def places(ticks):
    return ticks["T_world_vehicle"][:, :3, 3]


def assert_came_down_nearby(ticks, metres):
    """From where the failsafe first acted."""
    path = places(ticks[~in_mode(ticks, Mode.FLYING)])
    assert np.linalg.norm(path[:, :2] - path[0, :2], axis=1).max() < metres
    assert path[:, 2].max() < path[0, 2] + 0.4 and path[-1, 2] < 0.2


@pytest.mark.parametrize("mass_error", [-0.2, 0.2])
def test_cameras_dead(mass_error):
    loop, estimator = under_way(mass_error=mass_error)
    estimator.blind, t_ns = True, loop.world.t_ns
    assert loop.run() is Ending.FAILSAFE_DESCENT
    ticks = since(loop, t_ns)
    assert modes(ticks)[:3] == [Mode.FLYING, Mode.HOLDING, Mode.DESCENDING]
    assert (ticks[in_mode(ticks, Mode.DESCENDING)]["T_level_wanted"][:, 2, 2] == 1).all()
    assert_came_down_nearby(ticks, 2.0)


@pytest.mark.parametrize(
    ("aside", "seconds", "expected"),
    [
        (SetAside("left camera", "frozen"), 60.0, [Mode.LANDING, Mode.LANDED]),
        (SetAside("cameras", "silent"), 2.0, [Mode.LANDING, Mode.LANDED]),
        (SetAside("cameras", "silent"), 0.5, [Mode.LANDING, Mode.HOLDING, Mode.FLYING]),
        (SetAside("thermal camera", "frozen"), 0.7, [Mode.FLYING]),
    ],
)
def test_with_failed_cameras_it_lands_while_the_imu_can_carry_it(aside, seconds, expected):
    loop, estimator = under_way()
    estimator.set_aside, t_ns = (aside,), loop.world.t_ns
    while loop.world.t_ns < t_ns + 4e9 and loop.ending is None:
        estimator.blind = loop.world.t_ns < t_ns + seconds * 1e9
        loop.tick()
    assert modes(since(loop, t_ns + 1)) == expected
    if Mode.LANDED in expected:
        assert (loop.ending, loop.controller.fault) == (
            Ending.FAILSAFE_LANDING,
            Fault.CAMERAS_FAILED,
        )
        assert_came_down_nearby(since(loop, t_ns), 0.8)


def test_a_descent_becomes_a_landing_when_the_cameras_come_back():
    loop, estimator = under_way()
    estimator.blind, t_ns = True, loop.world.t_ns
    while loop.controller.mode is not Mode.DESCENDING:
        loop.tick()
    estimator.blind = False
    loop.run()
    assert modes(since(loop, t_ns))[-3:] == [Mode.DESCENDING, Mode.LANDING, Mode.LANDED]


@pytest.mark.parametrize("mass_error", [-0.2, 0.2])
def test_imu_dead(mass_error):
    """No estimate comes any more. The autopilot has an IMU of its own, and keeps the attitude."""
    loop, estimator = under_way(autopilot=True, mass_error=mass_error)
    estimator.silent, t_ns = True, loop.world.t_ns
    assert loop.run() is Ending.FAILSAFE_DESCENT
    ticks = since(loop, t_ns)
    assert modes(ticks) == [Mode.FLYING, Mode.HOLDING, Mode.DESCENDING]
    assert loop.controller.fault is Fault.ESTIMATE_STALE
    assert_came_down_nearby(ticks, 2.0)


@pytest.mark.parametrize("autopilot", [False, True])
def test_estimator_reset(autopilot):
    fence = "control.failsafe.fence_max_m=[3, 4, 2]"
    loop, estimator = under_way(fence, autopilot=autopilot, mass_error=0.2)
    t_ns, before = loop.world.t_ns, loop.world.vehicle.motion
    loop.ground.act = loop.controller.hear_ground  # it stays in touch, and sends nothing
    estimator.reset(np.array([30.0, -20.0, 5.0]), 2.5)
    fly_for(loop, 3)
    ticks, after = since(loop, t_ns + 1), loop.world.vehicle.motion
    assert modes(ticks) == [Mode.HOLDING, Mode.FLYING]
    # It brakes as after any hold, and stays; the fence has moved with odom.
    assert max(map(tilt, ticks["T_world_vehicle"])) < np.radians(15)
    assert np.abs(np.diff(ticks["thrust_n"])).max() < 1.0
    assert np.linalg.norm(after.position - before.position) < 0.7
    assert abs(after.position[2] - before.position[2]) < 0.1
    assert np.linalg.norm(after.velocity) < 0.1
    assert abs(heading(after.R_odom_vehicle) - heading(before.R_odom_vehicle)) < 0.4  # of 2.5
    here = loop.controller.reference.position
    loop.controller.push_goal(Goal(here + 0.1), loop.world.t_ns)
    with pytest.raises(Refused, match="geofence"):
        loop.controller.push_goal(Goal(here + np.array([0, 0, 1.5])), loop.world.t_ns)


def test_link_lost():
    loop, _ = under_way()
    loop.ground, t_ns = None, loop.world.t_ns
    assert loop.run() is Ending.FAILSAFE_LANDING and loop.controller.fault is Fault.LINK_LOST
    ticks = since(loop, t_ns)
    assert modes(ticks) == [Mode.FLYING, Mode.HOLDING, Mode.LANDING, Mode.LANDED]
    assert in_mode(ticks, Mode.HOLDING).sum() == pytest.approx(5 * 200, abs=3)
    assert_came_down_nearby(ticks, 0.6)
    assert not loop.command.motors_rad_s.any()


def test_the_path_goes_on_after_a_link_that_comes_back():
    loop, _ = under_way(seconds=7)
    ground, loop.ground = loop.ground, None
    fly_for(loop, 2.5)
    assert loop.controller.mode is Mode.HOLDING
    loop.ground = ground
    assert loop.run() is Ending.FINISHED


def hovering(*overrides):
    loop, _ = modelled_loop(Plan("circle"), load_settings(overrides=overrides))
    loop.ground = None
    fly_for(loop, 0.6)
    loop.controller.request(Request.TAKE_OFF, loop.world.t_ns)
    fly_for(loop, 3.2)
    return loop


def test_goal_outside_the_fence():
    loop = hovering("control.failsafe.fence_max_m=[1, 4, 2]")
    controller, t_ns = loop.controller, loop.world.t_ns
    controller.push_correction(np.eye(4))
    controller.push_goal(Goal(np.array([0.5, 0.2, 1.0]), frame="map"), t_ns)
    with pytest.raises(Refused, match="outside the geofence"):
        controller.push_goal(Goal(np.array([1.5, 1.0, 1.0])), t_ns)
    fly_for(loop, 4)
    assert loop.world.vehicle.motion.position == pytest.approx([0.5, 0.2, 1.2], abs=0.05)
    # A loop closure now moves the accepted goal to (1.5, 0.7): the vehicle stops at the fence.
    controller.push_correction(pose_matrix(about_z(0), np.array([-1.0, -0.5, 0.0])))
    fly_for(loop, 4)
    assert loop.world.vehicle.motion.position == pytest.approx([1.0, 0.7, 1.2], abs=0.05)
    assert places(since(loop, t_ns))[:, 0].max() < 1.05


def test_pushed_out_of_the_fence_it_lands():
    loop = hovering(
        "control.failsafe.fence_max_m=[0.2, 4, 2]", "control.failsafe.fence_margin_m=0.2"
    )
    loop.world.vehicle.motion.velocity[0] = 3.0
    assert loop.run() is Ending.FAILSAFE_LANDING and loop.controller.fault is Fault.OUTSIDE_FENCE


def test_a_hold_that_a_failsafe_would_end_at_once_is_refused():
    loop = hovering("control.failsafe.link_hold_s=0.1", "control.failsafe.link_timeout_s=0.1")
    controller = loop.controller
    controller.hear_ground(loop.world.t_ns)
    fly_for(loop, 0.3)
    with pytest.raises(Refused, match="cause lasts"):
        controller.request(Request.HOLD, loop.world.t_ns)
    controller.hear_ground(loop.world.t_ns)
    loop.tick()
    controller.request(Request.HOLD, loop.world.t_ns)
    assert controller.mode is Mode.FLYING


def test_the_pilot_hands_over_and_takes_back():
    loop, _ = modelled_loop(Plan(autopilot=True), load_settings())
    loop.ground, controller, model = None, loop.controller, loop.autopilot.model
    loop.autopilot.pilot = None
    fly_for(loop, 0.8)
    controller.request(Request.TAKE_OFF, loop.world.t_ns)
    fly_for(loop, 1)
    assert controller.mode is Mode.STANDBY and loop.command.thrust_n == 0
    model.select(ModelMode.OFFBOARD)
    fly_for(loop, 2.2)
    assert loop.world.vehicle.motion.position[2] > 0.7
    for mode in (ModelMode.ALTITUDE, ModelMode.OFFBOARD):  # switching back does not engage it
        model.select(mode)
        fly_for(loop, 0.15)
        assert loop.command is None and controller.fault is Fault.PILOT_TOOK_OVER


def test_an_estimate_that_flickers_ends_in_a_descent():
    failsafe = Failsafe(load_settings().control.failsafe)
    failsafe.enter(Mode.FLYING)
    for tick in range(1000):
        failsafe.update(Fault.ESTIMATE_STALE if tick % 40 < 20 else Fault.NONE, False, False, 0.01)
    assert failsafe.mode is Mode.DESCENDING


def test_a_descent_on_a_drifting_climb_rate_never_becomes_a_climb():
    descent, climb, height = Descent(0.5, 0.0), 0.0, 0.0
    for t in np.arange(0, 20, 0.01):
        climb += 0.01 * descent.acceleration(climb - 0.15 * t, 0.01)
        height += 0.01 * climb
        assert height < 0.01


def test_a_vehicle_that_hovers_on_half_the_thrust_is_not_taken_to_have_landed():
    """As under an autopilot whose hover throttle is half of what the settings say."""
    loop, _ = modelled_loop(Plan("hover", 3, mass_error=-0.5), load_settings())
    while not loop.world.vehicle.on_ground or loop.controller.mode is not Mode.LANDING:
        fly_for(loop, 0.05)
        assert loop.controller.mode is not Mode.LANDED
