"""The controller and the real link under the model of each autopilot, on a modelled estimate."""

import numpy as np
import pytest
from random_flights import RandomFlight
from vehicle_states import vehicle_state

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.control.authority import STANDBY_S
from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.model_autopilot import ModelMode
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.vehicle.airframe import heading
from lumivo_ros.vehicle.commands import AutopilotStatus, Fault, Goal, Mode, Refused, Request

ALOFT = {"connected": True, "armed": True, "on_ground": False}


def fly_for(loop, seconds):
    for _ in range(round(200 * seconds)):
        loop.tick()
    assert not loop.world.crashed


def hovering(model, hand_back="none", hover_share=1.0):
    settings = load_settings(overrides={"link.autopilot.hand_back": hand_back})
    loop, estimator = modelled_loop(Plan("hover", autopilot=True, model=model), settings)
    loop.autopilot.model.hover_throttle *= hover_share
    while loop.world.vehicle.motion.position[2] < 1.0:
        fly_for(loop, 0.1)
    return loop, estimator


@pytest.mark.parametrize("seed", range(10))
def test_the_invariants_hold_in_drawn_flights(seed):
    RandomFlight(seed).run()


def test_after_a_gap_copter_hears_no_heartbeat_until_it_leaves_guided():
    loop, _ = hovering("copter")
    autopilot, heard = loop.autopilot, []
    autopilot.cable.cut_up = True
    fly_for(loop, 0.7)
    autopilot.cable.cut_up = False
    send = autopilot.cable.write
    autopilot.cable.write = lambda packet: (heard.append(packet[7:10] == bytes(3)), send(packet))
    fly_for(loop, 1.2)
    assert heard and not any(heard)
    autopilot.model.select(ModelMode.ALTITUDE)
    fly_for(loop, 1.2)
    assert any(heard)


@pytest.mark.parametrize("model", ["px4", "copter"])
def test_a_gap_on_the_cable_ends_the_lease_until_a_person_engages(model):
    loop, _ = hovering(model)
    loop.autopilot.cable.cut_up = True
    fly_for(loop, 0.7)
    loop.autopilot.cable.cut_up = False
    fly_for(loop, 0.7)
    assert (loop.command, loop.controller.fault) == (None, Fault.AUTHORITY_LOST)
    with pytest.raises(Refused, match="in the air"):
        loop.controller.request(Request.TAKE_OFF, loop.world.t_ns)
    loop.controller.request(Request.ENGAGE, loop.world.t_ns)
    fly_for(loop, 0.7)
    assert loop.controller.mode is Mode.FLYING and loop.autopilot.model.following


@pytest.mark.parametrize(
    ("model", "hand_back", "pilot", "mode"),
    [
        ("copter", "land", False, ModelMode.LAND),
        ("copter", "none", False, ModelMode.OFFBOARD),
        ("px4", "altitude", False, ModelMode.ALTITUDE),
        ("px4", "land", True, ModelMode.ALTITUDE),
    ],
)
def test_a_dead_controller_is_handed_back_but_not_against_the_pilot(model, hand_back, pilot, mode):
    loop, _ = hovering(model, hand_back)
    loop.controller.request(Request.DISENGAGE, loop.world.t_ns)
    fly_for(loop, 0.25)
    if pilot:
        loop.autopilot.model.select(ModelMode.ALTITUDE)
    fly_for(loop, 0.5)
    assert loop.autopilot.model.selected is mode


def test_a_lost_estimate_is_handed_back_and_px4s_reset_of_yaw_turns_nothing():
    loop, estimator = hovering("px4", "land")
    estimator.silent, north = True, loop.autopilot.model.north_rad
    assert loop.run() is Ending.HANDED_BACK and loop.controller.fault is Fault.ESTIMATE_STALE
    assert loop.world.vehicle.on_ground and abs(loop.autopilot.model.north_rad - north) > 1
    assert max(abs(heading(T)) for T in loop.log.ticks()["T_world_vehicle"]) < 0.15


def test_the_hover_throttle_is_learned_and_copter_idles_until_it_has_landed_itself():
    loop, _ = hovering("copter", "land", hover_share=0.75)
    model = loop.autopilot.model
    fly_for(loop, 1)
    loop.controller.request(Request.LAND, loop.world.t_ns)
    assert loop.run() is Ending.FAILSAFE_LANDING
    fly_for(loop, 2)
    assert 0 < model.throttle < 0.09 and not model.landed
    fly_for(loop, 2.6)
    assert model.landed and loop.autopilot.link.hover_throttle == pytest.approx(0.375, rel=0.03)


def test_a_false_touch_down_is_taken_back():
    loop, _ = hovering("px4")
    loop.controller._failsafe.mode = Mode.LANDED
    fly_for(loop, 0.6)
    motion = loop.world.vehicle.motion
    assert loop.controller.mode is Mode.LANDING and motion.position[2] > 0.6


@pytest.mark.parametrize(
    ("model", "seconds", "fault"),
    [("px4", 0.2, Fault.PILOT_TOOK_OVER), ("copter", 5.1, Fault.TAKE_OFF_FAILED)],
)
def test_under_the_kill_switch_a_take_off_ends_and_does_not_go_on_later(model, seconds, fault):
    loop, _ = modelled_loop(Plan("hover", autopilot=True, model=model), Settings())
    while loop.controller.mode is not Mode.TAKING_OFF:
        loop.tick()
    loop.autopilot.model.killed = True
    fly_for(loop, seconds)
    loop.autopilot.model.killed = False
    fly_for(loop, 1.5)
    assert loop.controller.fault is fault and loop.world.vehicle.on_ground


def engaged(**status):
    """A controller that has been asked to engage, and a function that lets time pass."""
    controller, ticks = (
        Controller(euroc_rig(), Settings(), True),
        iter(range(0, 10**12, 50_000_000)),
    )
    controller.push_autopilot(AutopilotStatus(**ALOFT | status))

    def wait(seconds, position=(0, 0, 1)):
        for _, t_ns in zip(range(round(20 * seconds)), ticks):
            if position:
                controller.push_state(vehicle_state(t_ns, position))
            controller.step(t_ns)
        return t_ns

    controller.request(Request.ENGAGE, wait(1))
    return controller, wait


def test_engage_is_refused_on_the_ground():
    with pytest.raises(Refused, match="on the ground"):
        engaged(on_ground=True)


def test_standby_expires():
    controller, wait = engaged()
    wait(STANDBY_S - 1)
    assert controller.mode is Mode.STANDBY
    wait(2)
    assert (controller.mode, controller.fault) == (Mode.IDLE, Fault.STANDBY_EXPIRED)


@pytest.mark.parametrize("offboard", [False, True])
def test_a_problem_counts_after_the_request_too(offboard):
    controller, wait = engaged(offboard=offboard)
    wait(0.2)
    controller.push_autopilot(AutopilotStatus(**ALOFT, offboard=offboard, problem="tilt differs"))
    wait(0.05)
    assert (controller.mode, controller.fault) == (Mode.IDLE, Fault.NOT_READY)


def test_with_no_rate_of_climb_at_all_it_lets_go_after_a_second():
    controller, wait = engaged(offboard=True, obeyed=True)
    wait(0.2)
    wait(1.25, position=None)
    assert (controller.mode, controller.fault) == (Mode.IDLE, Fault.ESTIMATE_STALE)


def test_the_fence_stays_when_the_vehicle_has_moved_during_a_gap_in_the_estimate():
    controller, wait = engaged(offboard=True, obeyed=True, climb_m_s=0.01)
    wait(0.2)
    wait(0.8, position=None)
    t_ns = wait(0.2, position=(2, 0, 1))
    with pytest.raises(Refused, match="geofence"):
        controller.push_goal(Goal(np.array([11.0, 0, 1])), t_ns)
