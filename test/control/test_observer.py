"""The disturbance observer, alone and in flight beside a tuned PID."""

from dataclasses import replace

import numpy as np
import pytest
from vehicle_states import vehicle_state

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.control.attitude import attitude_for
from lumivo_ros.control.observer import DisturbanceObserver
from lumivo_ros.control.stage import Controller
from lumivo_ros.evaluation.controllers import compare_laws
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.messages import SetAside
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.sim.closed_loop.dynamics import Multirotor
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.vehicle.airframe import VehicleMotion
from lumivo_ros.vehicle.commands import Request

CONTROL, UP, ZERO, ALL = Settings().control, np.array([0.0, 0.0, GRAVITY]), np.zeros(3), np.ones(3)
HOVER_RAD_S = np.sqrt(CONTROL.vehicle.mass_kg * GRAVITY / 6 / CONTROL.vehicle.thrust_n_s2)


def watch(observer, seconds, dt=0.005, wind=ZERO, share=1.0, tilt=0.0, step=ZERO, axes=ALL):
    """A vehicle that is given a hover's thrust, and gets `share` of it. Its estimate may step."""
    R, velocity, asked = attitude_for(UP + (tilt * GRAVITY, 0, 0), 0.0), ZERO, []
    for k in range(round(seconds / dt)):
        observer.update(VehicleMotion(ZERO, R, velocity + (k > 9) * step, ZERO), dt, axes)
        observer.expect(UP)
        velocity = velocity + dt * (share * R @ UP - UP + wind)
        asked.append(observer.cancelled(ZERO))
    return np.array(asked)


@pytest.mark.parametrize("dt", [0.001, 0.005, 0.05])
@pytest.mark.parametrize("share", [0.75, 1.3])
def test_wind_and_a_wrong_mass_are_cancelled_at_any_rate(dt, share):
    observer, wind = DisturbanceObserver(CONTROL), np.array([1.0, -0.5, 0.0])
    watch(observer, 0.8, dt, wind, share, tilt=0.2)
    wanted = np.array([0.5, 0.3, -1.0])
    assert share * (observer.cancelled(wanted) + UP) - UP + wind == pytest.approx(wanted, abs=0.01)


def test_a_tilt_that_was_not_commanded_is_no_disturbance():
    assert np.abs(watch(DisturbanceObserver(CONTROL), 0.5, tilt=0.3)).max() < 1e-9


def test_a_step_of_the_estimate_is_mostly_passed_over():
    asked = watch(DisturbanceObserver(CONTROL), 1.0, step=np.array([0.5, 0.0, 0.5]))
    assert np.abs(0.005 * asked.sum(axis=0)).max() < 0.15  # the velocity that it adds


def test_it_is_bounded_and_rests_where_it_is_told_to():
    wind = np.array([9.0, 0.0, -9.0])
    asked = watch(DisturbanceObserver(CONTROL), 1.0, wind=wind, axes=np.array([0.0, 0.0, 1.0]))
    assert asked[-1] == pytest.approx([0, 0, CONTROL.gains.switching_m_s2[1]], abs=1e-3)
    assert not watch(DisturbanceObserver(CONTROL, imu=False), 0.2, wind=wind).any()


def test_it_takes_up_a_trim_without_a_step():
    observer, trim = DisturbanceObserver(CONTROL), np.array([0.4, -0.2, 2.0])
    observer.restart(trim)
    assert observer.cancelled(ZERO) == pytest.approx(trim)


@pytest.mark.parametrize(
    ("set_aside", "rests"), [((), False), ((SetAside("IMU", "frozen"),), True)]
)
def test_it_rests_while_the_imu_is_set_aside(set_aside, rests):
    """The estimate says that the vehicle falls, though it is given a hover's thrust and more."""

    def thrust_n(observer_rad_s):
        settings = load_settings(overrides={"control.gains.observer_rad_s": observer_rad_s})
        controller = Controller(euroc_rig(), settings)
        for tick in range(80):
            t_ns, falling = tick * 10**7, (0, 0, -0.01 * max(tick - 60, 0))
            controller.push_state(
                replace(vehicle_state(t_ns, velocity=falling), set_aside=set_aside)
            )
            if tick == 55:
                controller.request(Request.ENGAGE, t_ns)
            command = controller.step(t_ns)
        return command.thrust_n

    assert (thrust_n((26, 26)) == pytest.approx(thrust_n((0, 0)))) == rests


def test_a_payload_holds_the_vehicle_down_until_it_is_dropped():
    world = World(Plan(seconds=2, gust_m_s=0, payload=0.4), euroc_rig(), Settings(), render=False)
    while world.vehicle.on_ground and world.t_ns < 6e9:
        world.advance(np.full(6, 1.1 * HOVER_RAD_S))
    assert world.t_ns / 1e9 == pytest.approx(4.5, abs=0.2)


def test_a_weak_battery_takes_its_share_of_a_hover():
    vehicle = Multirotor(CONTROL.vehicle)
    vehicle.sag = 0.3
    for _ in range(100):
        vehicle.advance(np.full(6, HOVER_RAD_S / np.sqrt(0.7)), ZERO, 0.005)
    assert vehicle.rotor_speed == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("condition", "autopilot", "share"),
    [("calm", False, 1.05), ("gusts", True, 0.75)],
)
def test_it_follows_more_closely_than_a_tuned_pid(condition, autopilot, share):
    (flights,) = compare_laws([condition], [0], [autopilot])
    ours, pid = flights.sliding, flights.pid
    assert pid.largest_m < 0.2 and ours.rmse_m < share * pid.rmse_m
    assert ours.thrust_chatter_n < 0.2 and ours.tilt_chatter_deg < 0.7
