"""The doctor beside a running tracker."""

import dataclasses

import numpy as np
import pytest
from flights import Run
from planted_faults import with_dots
from tiny_recordings import transform

from lumivo_ros.config import load_settings
from lumivo_ros.doctor import stage
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sync.images import sensor_messages


def tracked(rendered, rig=None, change=lambda number, image: image):
    pipeline, steps = Pipeline(rig or rendered.flight.rig, load_settings("fast")), []
    for number, shot in enumerate(rendered.shots):
        pair = (change(number, image) for image in (shot.left, shot.right))
        steps += pipeline.feed(sensor_messages(shot.t_ns, *pair, shot.imu))
    return Run(rendered, steps + pipeline.finish()), pipeline


def test_a_sound_rig_is_never_examined(cruise, monkeypatch, caplog):
    monkeypatch.setattr(stage, "examine_motion", pytest.fail)
    run, _ = tracked(cruise)
    assert not run.states[-1].reason and not caplog.messages


def test_a_turned_imu_is_named_in_the_reason(cruise, caplog):
    rig, T = cruise.flight.rig, transform([0, 0, np.pi / 2], [0, 0, 0])
    pair = {side: getattr(rig, side) for side in ("left", "right")}
    turned = {s: dataclasses.replace(c, T_body_cam=T @ c.T_body_cam) for s, c in pair.items()}
    run, pipeline = tracked(cruise, dataclasses.replace(rig, **turned))
    for state in (run.states[-1], pipeline.state()):
        assert "camera to IMU: the " in state.reason
    assert sum("R_imu_cam" in message for message in caplog.messages) == 1


def test_a_projector_is_named_with_the_drivers_setting(cruise, caplog):
    run, _ = tracked(cruise, change=lambda _, image: with_dots(image))
    assert "left camera: a projector is on" in run.states[-1].reason
    assert "depth_module.emitter_enabled = 0" in caplog.text


def test_a_projector_on_every_second_frame_costs_no_pose(cruise):
    run, _ = tracked(cruise, change=lambda k, image: image // 2 if k % 2 else with_dots(image))
    assert all(step.frame.left is None for step in run.steps[2::2])
    assert set(run.statuses[15:]) == {Status.TRACKING} and not run.states[-1].reason
    assert run.between(0.5).errors.ate_m() < 0.03
