"""The public API, by the lines that the docs show."""

import re
from pathlib import Path

import numpy as np
import pytest
from flights import fly, push

from lumivo_ros.api import LumivoError, Odometry, Status
from lumivo_ros.config import Settings
from lumivo_ros.pipeline.runner import Pipeline

DOC = Path(__file__).parents[1] / "docs" / "python.md"


def test_the_documented_lines_track_a_flight(capsys):
    names = {}
    exec(re.search(r"```python\n(.*?)```", DOC.read_text(), re.S)[1], names)
    assert "tracking" in capsys.readouterr().out
    flight, state = names["flight"], names["odometry"].state()
    travelled = np.linalg.norm(flight.truth(state.t_ns)[:3, 3] - flight.truth(0)[:3, 3])
    assert state.status is Status.TRACKING
    assert np.linalg.norm(state.position) == pytest.approx(travelled, abs=0.02)


def test_bad_input_is_refused_by_name_and_changes_nothing(cruise):
    odometry, shot = Odometry(cruise.flight.rig, settings={"sync.use_imu": False}), cruise.shots[0]
    with pytest.raises(LumivoError, match="three rates"):
        odometry.push_imu(0, (0.0, 0.0), (0.0, 0.0, 9.8))
    with pytest.raises(LumivoError, match="left image is 10x10"):
        odometry.push_images(shot.t_ns, shot.left[:10, :10], shot.right)
    with pytest.raises(LumivoError, match="no thermal camera"):
        odometry.push_thermal(shot.t_ns, shot.left)
    (state,) = odometry.push_images(shot.t_ns, shot.left, shot.right)
    assert state.status is Status.TRACKING


def test_overlapping_stages_give_the_same_steps(cruise):
    pipeline = Pipeline(cruise.flight.rig, Settings(), overlap=True)
    steps = [step for shot in cruise.shots for step in push(pipeline, shot)] + pipeline.finish()
    for ours, theirs in zip(steps, fly(cruise, "mapper.enabled=true").steps, strict=True):
        assert (
            ours.tracked.state.T_odom_body.tobytes() == theirs.tracked.state.T_odom_body.tobytes()
        )
        assert (ours.window is None, ours.mapped is None) == (
            theirs.window is None,
            theirs.mapped is None,
        )
