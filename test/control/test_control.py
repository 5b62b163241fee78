"""The controller's parts, and flights on a modelled estimate."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from vehicle_states import vehicle_state

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.control.attitude import attitude_for, limited_thrust
from lumivo_ros.control.mixer import Mixer, effectiveness
from lumivo_ros.control.sliding import SlidingMode
from lumivo_ros.control.stage import Controller
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import Status
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.vehicle.airframe import Mount, about_z, heading, tilt
from lumivo_ros.vehicle.commands import (
    AutopilotStatus,
    Fault,
    Goal,
    Mode,
    Refused,
    Request,
    Route,
)

SETTINGS = Settings()
CONTROL, DT = SETTINGS.control, 0.01
VEHICLES = Path(__file__).resolve().parents[2] / "config" / "vehicles"


def wrench(speeds):
    return effectiveness(CONTROL.vehicle) @ (CONTROL.vehicle.thrust_n_s2 * speeds**2)


def test_mixer_signs_worked_out_on_paper():
    mixer, hover = Mixer(CONTROL.vehicle), math.sqrt(15 / 6 / 8.54858e-6)
    assert mixer.speeds(15, np.zeros(3)) == pytest.approx([hover] * 6)
    # Left up is a positive roll, tail up a positive pitch; clockwise rotors turn the nose left.
    faster = [(mixer.speeds(15, 0.05 * axis) > hover + 1).tolist() for axis in np.eye(3)]
    assert faster == [[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 1, 0, 1, 0, 1]]


def test_saturated_mixer_gives_up_yaw_then_thrust():
    mixer = Mixer(CONTROL.vehicle)
    thrust, roll, pitch, yaw = wrench(mixer.speeds(15, np.array([0.5, -0.3, 5.0])))
    assert (thrust, roll, pitch) == pytest.approx((15, 0.5, -0.3)) and 0 < yaw < 0.3
    thrust, roll, pitch, _ = wrench(mixer.speeds(40, np.array([1.0, 0.0, 0.1])))
    assert (roll, pitch) == pytest.approx((1, 0)) and 25 < thrust < 36
    rng = np.random.default_rng(0)
    for _ in range(300):
        torque = 3 * rng.standard_normal(3)
        speeds = mixer.speeds(rng.uniform(0.1, 50), torque)
        assert speeds.min() > 0 and speeds.max() <= 838 + 1e-9
        given = wrench(speeds)[1:3]
        assert given[0] * torque[1] == pytest.approx(given[1] * torque[0], abs=1e-6)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("control.vehicle.mass_kg=4", "cannot fly"),
        ("control.vehicle.rotor_spins=[1, -1]", "an angle and a spin"),
        ("control.vehicle.rotor_angles_deg=[0, 10, 20, 30, 40, 50]", "cannot hover"),
        ("control.failsafe.fence_max_m=[1, 1, -2]", "below fence_max_m"),
        ("control.limits.tilt_deg=5", "more tilt"),
    ],
)
def test_impossible_settings_are_named(override, cause):
    with pytest.raises(SettingsError, match=cause):
        Controller(euroc_rig(), load_settings(overrides=[override]))


def test_the_fireflys_file_holds_the_defaults():
    assert load_settings(config=VEHICLES / "firefly.yaml").control == CONTROL


def test_thrust_keeps_to_the_tilt_limit_and_to_its_height():
    thrust = limited_thrust(np.array([30.0, -40.0, 1.0]), CONTROL)
    R = attitude_for(thrust, 2.0)
    assert thrust[2] == pytest.approx(10.81) and thrust[1] / thrust[0] == pytest.approx(-4 / 3)
    assert (math.degrees(tilt(R)), heading(R)) == pytest.approx((30, 2))
    assert pytest.approx(np.eye(3)) == R @ R.T


@pytest.mark.parametrize("disturbance", [lambda t: 2.9, lambda t: 2.9 * np.sign(np.sin(1.3 * t))])
def test_sliding_mode_keeps_the_bound_of_the_docs(disturbance):
    law, error, rate, worst = SlidingMode(CONTROL.gains), np.zeros(3), np.zeros(3), 0.0
    for t in np.arange(0, 15, DT):
        rate = rate + DT * (law.correction(error, rate, DT) + disturbance(t))
        error = error + DT * rate
        worst = max(worst, abs(error[0]))
    gains = CONTROL.gains
    assert 0.1 < worst < 2 * gains.layer_m_s[0] / (math.e * gains.surface_rad_s[0])
    assert disturbance(3) < 0 or np.abs(error).max() < 1e-3


def watched(controller, seconds=1.0, start_s=0.0, **state):
    for t_ns in range(round(start_s * 1e9), round((start_s + seconds) * 1e9), 10**7):
        controller.push_state(vehicle_state(t_ns, **state))
        command = controller.step(t_ns)
    return t_ns, command


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"status": Status.STARTING}, "no estimate"),
        ({"status": Status.SCALE_UNKNOWN}, "scale unknown"),
        ({"status": Status.LOST}, "estimate lost"),
        ({"status": Status.PREDICTED}, "tracking for under"),
        ({"sigma": 0.2}, "estimate uncertain"),
        ({"sigma": 1.0}, "estimate lost"),
        ({"position": (np.nan, 0, 0)}, "no estimate"),
        ({"position": (11, 0, 0)}, "outside the geofence"),
        ({"R": Rotation.from_euler("x", 90, degrees=True).as_matrix()}, "body_rpy_deg"),
    ],
)
def test_it_does_not_engage_on_a_poor_estimate(state, cause):
    controller = Controller(euroc_rig(), SETTINGS)
    t_ns, _ = watched(controller, **state)
    for request in (Request.ENGAGE, Request.TAKE_OFF):
        with pytest.raises(Refused, match=cause):
            controller.request(request, t_ns)
    assert controller.step(t_ns) is None


def test_a_take_off_waits_for_the_estimate_to_settle_and_a_take_over_does_not():
    on_ground, in_air = Controller(euroc_rig(), SETTINGS), Controller(euroc_rig(), SETTINGS)
    in_air.request(Request.ENGAGE, watched(in_air, sigma=0.1)[0])
    assert in_air.mode is Mode.STANDBY
    watched(on_ground, sigma=0.1)
    with pytest.raises(Refused, match="not settled"):
        on_ground.request(Request.TAKE_OFF, watched(on_ground, 0.3, start_s=1.0)[0])
    on_ground.request(Request.TAKE_OFF, watched(on_ground, 0.3, start_s=1.3)[0])
    assert on_ground.mode is Mode.STANDBY


def test_it_commands_nothing_until_asked_and_nothing_after_disengaging():
    controller = Controller(euroc_rig(), SETTINGS)
    t_ns, command = watched(controller)
    assert command is None
    with pytest.raises(Refused, match="idle"):
        controller.push_goal(Goal(np.ones(3)), t_ns)
    with pytest.raises(Refused, match="stale"):
        controller.request(Request.ENGAGE, t_ns + 10**9)
    controller.request(Request.ENGAGE, t_ns)
    assert controller.step(t_ns).thrust_n == pytest.approx(1.568 * 9.81)
    controller.request(Request.DISENGAGE, t_ns)
    assert controller.step(t_ns) is None


def test_a_fault_before_lift_off_stops_the_motors():
    controller = Controller(euroc_rig(), SETTINGS)
    controller.request(Request.TAKE_OFF, watched(controller)[0])
    assert 0 < watched(controller, 0.2, 1.0)[1].thrust_n < 8
    _, command = watched(controller, 0.1, 1.2, status=Status.LOST)
    assert (controller.mode, controller.fault) == (Mode.LANDED, Fault.ESTIMATE_LOST)
    assert not command.motors_rad_s.any()


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        (Goal(np.array([np.nan, 0, 1])), "not finite"),
        (Goal(np.ones(3), yaw=np.inf), "not finite"),
        (Goal(np.ones(3), velocity=np.full(3, 1e30)), "out of range"),
        (Goal(np.ones(2)), "shape"),
        (Goal(np.ones(3), frame="base_link"), "'base_link' is neither"),
        (Goal(np.ones(3), frame="map"), "not known yet"),
        (Goal(np.array([0.0, 0, 3.1])), "outside the geofence"),
        (Route(np.zeros(0), np.zeros((0, 3))), "no points"),
        (Route(np.zeros(2), np.ones((2, 3))), "times must increase"),
        (Route(np.array([0, np.nan]), np.ones((2, 3))), "times must increase"),
        (Route(np.arange(2.0), np.array([[0, 0, 1], [20, 0, 1]])), "leaves the geofence"),
    ],
)
def test_bad_goals_are_refused_and_the_old_one_stands(order, cause):
    controller = Controller(euroc_rig(), SETTINGS)
    t_ns, _ = watched(controller, 0.6)
    controller.request(Request.ENGAGE, t_ns)
    controller.push_goal(Goal(np.array([-1.0, 0.0, 0.0])), t_ns)
    with pytest.raises(Refused, match=cause):
        (controller.push_goal if isinstance(order, Goal) else controller.push_route)(order, t_ns)
    watched(controller, 0.5, 0.6)
    assert controller.reference.velocity[0] < -0.3


def test_a_take_off_never_cuts_the_thrust_of_a_vehicle_that_the_pilot_has_flown_up():
    controller = Controller(euroc_rig(), SETTINGS, under_autopilot=True)
    controller.push_autopilot(AutopilotStatus(connected=True, armed=True, on_ground=True))
    controller.request(Request.TAKE_OFF, watched(controller)[0])
    controller.push_autopilot(AutopilotStatus(connected=True, armed=True, on_ground=False))
    for step in range(5):
        t_ns, command = watched(controller, 0.1, 1 + step / 10, position=(0, 0, step / 5))
    assert controller.mode is Mode.STANDBY and command.thrust_n == pytest.approx(15.38, abs=0.1)
    with pytest.raises(Refused, match="in the air"):
        controller.request(Request.TAKE_OFF, t_ns)


def test_a_jump_that_is_not_announced_is_a_reset_too():
    controller = Controller(euroc_rig(), SETTINGS)
    controller.request(Request.ENGAGE, watched(controller)[0])
    watched(controller, 0.1, 1.0)
    _, command = watched(controller, 0.1, 1.1, position=(3, 0, 0), R=about_z(1))
    assert command.R_odom_vehicle == pytest.approx(about_z(1), abs=1e-6)
    assert controller.fault is Fault.ESTIMATOR_RESET


def test_the_mount_takes_out_the_lever_arm():
    vehicle = CONTROL.vehicle.model_copy(update={"body_position_m": (0.1, 0, 0)})
    state = vehicle_state(0, (0.1, 0, 1), velocity=(0, 0.2, 0), rate=(0, 0, 2))
    motion = Mount(euroc_rig(), vehicle).motion(state)
    assert motion.position == pytest.approx([0, 0, 1]) and motion.velocity == pytest.approx([0] * 3)


def test_with_no_imu_the_first_pose_counts_as_level():
    rig = Rig(euroc_rig().left, euroc_rig().right)
    state = vehicle_state(0)
    state.T_odom_body[:] = pose_matrix(np.eye(3), np.array([1.0, 0.0, 2.0]))
    motion = Mount(rig, CONTROL.vehicle).motion(state)
    assert motion.position == pytest.approx([2, 0, 1])  # EuRoC's x is up and its z is forward
    assert motion.R_odom_vehicle == pytest.approx(np.eye(3))


@pytest.mark.parametrize(
    ("vehicle", "path", "mass_error", "autopilot"),
    [
        ("firefly", "eight", 0.2, False),
        ("firefly", "circle", -0.2, True),
        ("x500", "square", 0.2, False),
    ],
)
def test_wrong_mass_and_gusts(vehicle, path, mass_error, autopilot):
    plan = Plan(path, 10, "switched", 3, mass_error, gust_m_s=3, autopilot=autopilot)
    loop, estimator = modelled_loop(plan, load_settings(config=VEHICLES / f"{vehicle}.yaml"))
    assert loop.run() is Ending.FINISHED
    paths = loop.log.paths(*estimator.first_pose)
    assert paths.truth.length_m > 6 and paths.tracking_errors_m.max() < 0.15


def test_commands_may_reach_the_autopilot_70_ms_late(monkeypatch):
    monkeypatch.setattr("lumivo_ros.sim.closed_loop.loop._WIRE_TICKS", 14)
    plan = Plan("circle", 8, mass_error=-0.2, gust_m_s=3, autopilot=True)
    loop, estimator = modelled_loop(plan, SETTINGS)
    assert loop.run() is Ending.FINISHED
    assert loop.log.paths(*estimator.first_pose).tracking_errors_m.max() < 0.15


def test_it_flies_rotorpys_hummingbird():
    multirotor = pytest.importorskip("rotorpy.vehicles.multirotor")
    from rotorpy.vehicles.hummingbird_params import quad_params as quad

    vehicle = {
        "mass_kg": quad["mass"],
        "inertia_kg_m2": [quad["Ixx"], quad["Iyy"], quad["Izz"]],
        "arm_m": float(np.linalg.norm(quad["rotor_pos"]["r1"])),
        "rotor_angles_deg": [
            math.degrees(math.atan2(y, x)) for x, y, _ in quad["rotor_pos"].values()
        ],
        "rotor_spins": (-quad["rotor_directions"]).tolist(),  # theirs is the sign of the torque
        "thrust_n_s2": quad["k_eta"],
        "moment_m": quad["k_m"] / quad["k_eta"],
        "max_rotor_rad_s": quad["rotor_speed_max"],
    }
    controller = Controller(euroc_rig(), load_settings(overrides={"control.vehicle": vehicle}))
    zero, start = np.zeros(3), np.array([0.0, 0.0, 1.0])
    state = {"x": start, "v": zero, "q": np.array([0.0, 0, 0, 1]), "w": zero}
    state |= {"wind": np.array([1.0, -1.0, 0.0]), "rotor_speeds": np.full(4, 469.0)}
    dynamics, route = multirotor.Multirotor(quad, state), Plan("circle", 8).route(start)
    t_ns, _ = watched(controller, position=start)
    controller.request(Request.ENGAGE, t_ns)
    controller.push_route(route, t_ns)
    flown = []
    for now_ns in range(t_ns, t_ns + 8_010_000_000, 10**7):
        R = Rotation.from_quat(state["q"]).as_matrix()
        controller.push_state(vehicle_state(now_ns, state["x"], R, state["v"], state["w"]))
        flown.append(state["x"])
        motors = {"cmd_motor_speeds": controller.step(now_ns).motors_rad_s}
        state = dynamics.step(state, motors, DT)
    errors = np.linalg.norm(np.array(flown)[::10] - route.positions, axis=1)
    assert errors.max() < 0.1 and abs(math.remainder(heading(R) - route.yaws[-1], math.tau)) < 0.1
