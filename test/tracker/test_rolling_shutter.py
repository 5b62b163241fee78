"""A readout time is taken from the calibration or found, and a global shutter is left alone."""

import copy
import dataclasses

import numpy as np
import pytest
from flights import fly, render, under_way


def rolling():
    return render(under_way("dash", 1), 6.0, seed=1, hazards="rolling")


def calibrated(rendered, **changes):
    flight, rig = copy.copy(rendered.flight), rendered.flight.rig
    cameras = {r: dataclasses.replace(c, **changes) for r, c in rig.cameras().items()}
    flight.rig = dataclasses.replace(rig, **cameras)
    return dataclasses.replace(rendered, flight=flight)


def last_shutter(run):
    return [step.window for step in run.steps if step.window][-1].shutters[0]


def test_the_readout_time_is_found_in_flight():
    run = fly(rolling())
    assert last_shutter(run)["readout_s"] == pytest.approx(0.025, abs=0.002)
    assert not run.verdicts["misled"].any()
    assert run.between(2.0).errors.ate_m() < 0.012


def test_a_calibrated_readout_time_is_used_as_it_is():
    ignored, used = (fly(calibrated(rolling(), readout_s=s)).between(2.0) for s in (0.0, 0.025))
    assert last_shutter(used)["readout_s"] == 0.025
    assert used.errors.ate_m() < min(0.012, ignored.errors.ate_m() / 3)


def test_a_global_shutter_is_recognised_and_no_pose_changes(cruise):
    searched, known = fly(cruise), fly(calibrated(cruise, readout_s=0.0))
    assert last_shutter(searched)["readout_s"] == 0.0
    assert abs(last_shutter(searched)["estimate_s"]) < 0.003
    assert np.array_equal(
        *([state.T_odom_body for state in run.states] for run in (searched, known))
    )


def test_a_second_camera_with_a_wrong_focal_length_and_row_keeps_the_scale():
    rendered = render(under_way("dash", 1), 6.0, seed=1)
    flight, right = copy.copy(rendered.flight), rendered.flight.rig.right
    wrong = dataclasses.replace(right, fx=1.003 * right.fx, fy=1.003 * right.fy, cy=right.cy + 0.3)
    flight.rig = dataclasses.replace(flight.rig, right=wrong)
    wrongly = dataclasses.replace(rendered, flight=flight)
    refined, held = (fly(wrongly, f"backend.calibrate={on}").errors.ate_m() for on in (True, False))
    assert refined < min(0.01, 0.7 * held)
