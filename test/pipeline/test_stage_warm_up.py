"""A stage that was warmed up alone has all its own kernels, and no other stage's code."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace

import pytest
from flights import fly, render, under_way

from lumivo_ros.config import Settings
from lumivo_ros.pipeline import stage_warm_up
from lumivo_ros.pipeline.stages import STAGES

ALONE = """
import pickle, sys
from loaded_kernels import loaded
from lumivo_ros.config import Settings
from lumivo_ros.pipeline.stage_warm_up import StageInputs, read_flights, warm_up_stage

warm_up_stage(sys.argv[1], Settings(), False, read_flights(Settings(), False))
ready, (rig, steps) = loaded(), pickle.load(sys.stdin.buffer)
warm_up_stage(sys.argv[1], Settings(), False, [(rig, [StageInputs(*step) for step in steps])])
print(sorted(loaded() - ready))
print(*(name for name in sys.modules if name.startswith("lumivo_ros") and name.endswith(".stage")))
"""


@pytest.fixture(scope="module")
def flown():
    if stage_warm_up.read_flights(Settings(), False) is None:
        stage_warm_up.record_flights(Settings(), False)
    flight = render(under_way("eight"), 2.0, sensors="stereo,imu")
    steps = fly(flight).steps
    inputs = [(replace(s.frame, cache={}), s.prior, s.tracked.keyframe, s.window) for s in steps]
    return pickle.dumps((flight.flight.rig, inputs))


@pytest.mark.parametrize("stage", STAGES[1:])
def test_a_flight_needs_no_further_kernel(flown, stage):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", ALONE, stage]
    said = subprocess.check_output(command, input=flown, env=environment).decode()
    late, modules = said.splitlines()
    assert late == "[]"
    assert {name.split(".")[1] for name in modules.split()} & set(STAGES) == {stage}


def test_a_damaged_recording_is_not_read(tmp_path, monkeypatch):
    path = tmp_path / "warm_up.pickle"
    path.write_bytes(pickle.dumps([1, 2, 3])[:-3])
    monkeypatch.setattr(stage_warm_up, "_path", lambda *_: path)
    assert stage_warm_up.read_flights(Settings(), False) is None
