"""Further cameras, the barometer and the range finder carry on where the pair cannot."""

import dataclasses

import numpy as np
import pytest
from flights import during, fly, render, under_way

from lumivo_ros.inertial.atmosphere import altitude_m, pressure_pa
from lumivo_ros.messages import Status
from lumivo_ros.sim.paths import START
from lumivo_ros.sync.images import RawImage, RawReading, raw_image


def dazzled(shot):
    white = np.full_like(shot.left, 255)
    return shot._replace(left=white, right=white)


def dead(shot):
    return shot._replace(left=None, right=None)


def with_extra():
    return render(under_way("eight"), 6.0, sensors="stereo,imu,extra")


@pytest.mark.parametrize("fault", [dazzled, dead])
def test_a_camera_that_looks_back_at_its_own_rate_carries_on(fault):
    run = fly(with_extra(), change=during(2.0, 5.0, fault))
    assert set(run.between(2.3).statuses) == {Status.TRACKING}
    assert run.errors.ate_m() < 0.02
    assert not run.verdicts["misled"].any()
    assert run.states[-1].resets == 0
    assert len(run.steps[-1].tracked.pixels) > 50, "the pair is back"


def test_a_further_camera_that_freezes_is_set_aside_and_named():
    images = []

    def frozen(image):
        if image.t_ns < 3e9:
            images.append(image.decode())
        return raw_image(image.camera, image.t_ns, images[-1])

    run = fly(with_extra(), change_further=frozen)
    assert ("extra1 camera", "frozen") in run.between(3.0, 3.5).set_aside
    assert set(run.between(1.0).statuses) == {Status.TRACKING}
    assert run.errors.ate_m() < 0.01


@pytest.mark.parametrize("seed", [0, 1])
def test_a_further_camera_does_not_spoil_the_scale_of_a_single_one(seed):
    flight = render("eight", 7.0, seed=seed, sensors="mono,imu,extra")
    run, alone = fly(flight), fly(flight, change_further=lambda image: None)
    assert run.errors.ate_m() < alone.errors.ate_m() < 0.08
    assert not run.verdicts["misled"].any()


def with_heights():
    return render(under_way("eight"), 9.0, sensors="stereo,imu,baro,range")


def blind_and_biased(shot):
    """From the third second on; the IMU alone then ends 2 m too high."""
    if shot.t_ns < 3e9:
        return shot
    imu, up = shot.imu.copy(), with_heights().flight.truth(shot.t_ns)[2, :3]
    imu["accel"] += 0.1 * up
    return dead(shot)._replace(imu=imu)


def height_errors_m(run):
    posed = run.between(1.0)
    errors = [s.position[2] - run.rendered.flight.truth(s.t_ns)[2, 3] for s in posed.states]
    return np.abs(np.array(errors) - errors[0])


def only(role, change=lambda t, value: value):
    def changed(reading):
        value = change(reading.t_ns / 1e9, reading.value)
        return dataclasses.replace(reading, value=value) if reading.sensor == role else None

    return changed


def ground(change):
    return lambda reading: only("range", change)(reading) or reading


@pytest.mark.parametrize(
    ("change", "limit_m"),
    [
        (lambda reading: reading, 0.06),
        (only("range"), 0.06),
        (only("baro"), 0.35),
        (only("baro", lambda t, pascals: pascals / 100), 0.35),
        (ground(lambda t, m: m - 0.7 * (4 < t < 5) - 0.2 * (t > 7)), 0.1),
        (ground(lambda t, m: np.inf if 4 < t < 6 else m), 0.25),
        (ground(lambda t, m: m + 0.15 * max(t - 3.5, 0)), 0.45),
    ],
    ids=[
        "both",
        "range",
        "baro",
        "hectopascals",
        "a table and a step",
        "no return",
        "a slope of 0.8 m",
    ],
)
def test_with_dead_cameras_the_height_is_held(change, limit_m):
    run = fly(with_heights(), change=blind_and_biased, change_further=change)
    assert run.states[-1].t_ns > 8.8e9
    assert height_errors_m(run).max() < limit_m
    assert Status.TRACKING not in run.between(3.4).statuses
    assert ("cameras", "silent") in run.states[-1].set_aside


def test_while_the_cameras_see_neither_a_slope_nor_a_door_moves_the_height():
    def wrong(reading):
        t = reading.t_ns / 1e9
        if reading.sensor == "range":
            return dataclasses.replace(reading, value=reading.value + 0.1 * t)
        return dataclasses.replace(reading, value=reading.value + 30 * (t > 4))

    run = fly(with_heights(), change_further=wrong)
    assert height_errors_m(run).max() < 0.02
    assert ("barometer", "disagrees with the cameras") in run.between(4.0, 4.2).set_aside
    assert not run.between(5.3).set_aside


def test_a_pressure_in_another_unit_is_named():
    run = fly(with_heights(), change_further=only("baro", lambda t, pascals: pascals / 1000))
    assert "no pressures in pascals" in run.states[-1].reason


def climbs_steadily(t):
    return START + [0.0, 0.25 * t, 0.35 * t - 0.6], 0.0


def test_the_range_finder_gives_one_camera_the_scale_that_a_steady_motion_hides():
    flight = render(climbs_steadily, 4.0, sensors="mono,imu,range")
    assert Status.TRACKING not in fly(flight, change_further=lambda reading: None).statuses
    run = fly(flight).between(3.0)
    assert set(run.statuses) == {Status.TRACKING}
    assert np.linalg.norm(run.states[-1].velocity) == pytest.approx(0.43, rel=0.07)


def test_the_standard_atmosphere():
    assert pressure_pa(1000.0) == pytest.approx(89_875, abs=2)  # ISO 2533's table
    assert altitude_m(pressure_pa(123.0)) == pytest.approx(123.0)


def test_the_simulated_sensors_are_out_of_step_with_the_pair():
    further = [m for flight in (with_extra(), with_heights()) for ms in flight.further for m in ms]
    assert {type(message) for message in further} == {RawImage, RawReading}
    assert np.mean([message.t_ns % 50_000_000 == 0 for message in further]) < 0.1
