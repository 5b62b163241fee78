"""In flight the stages are processes: the backend may be late, and either may start afresh."""

import pytest
from flights import Run, fly

from lumivo_ros.backend.stage import Backend
from lumivo_ros.config import Settings
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Step
from lumivo_ros.tracker.stage import Tracker

HALFWAY = 60


def replay(run, new_tracker_at=None, new_backend_at=None, backend_down=()):
    """Feed a run's frames and priors to a tracker and a backend, by frame number."""
    rig, settings = run.rendered.flight.rig, Settings()
    tracker, backend = Tracker(rig, settings), Backend(rig, settings)
    latched, steps = None, []
    for index, step in enumerate(run.steps):
        if index == new_tracker_at:
            tracker = Tracker(rig, settings)
        if index == new_backend_at:
            backend = Backend(rig, settings)
        if latched is not None:
            tracker.adopt(latched)
        tracked, window = tracker.process(step.frame, step.prior), None
        if tracked.keyframe and index not in backend_down:
            latched = window = backend.process(tracked.keyframe)
        steps.append(Step(step.frame, step.prior, tracked, window, {}))
    return Run(run.rendered, steps)


def assert_unbroken(run):
    assert set(run.between(0.5).statuses) == {Status.TRACKING}
    assert run.states[-1].resets == 0
    assert run.errors.ate_m() < 0.025
    assert run.errors.jump_m() < 0.02


@pytest.mark.parametrize("frames", [4, 12])
def test_a_late_backend_costs_little(cruise, frames):
    assert_unbroken(fly(cruise, f"backend.delay_frames={frames}"))


@pytest.mark.parametrize("down_frames", [0, 30])
def test_a_restarted_backend_goes_on_from_the_next_keyframe(cruise_run, down_frames):
    down = range(HALFWAY - down_frames, HALFWAY)
    run = replay(cruise_run, new_backend_at=HALFWAY, backend_down=down)
    assert_unbroken(run)
    windows = [step.window for step in run.steps[HALFWAY:] if step.window]
    assert len(windows[0].keyframes) == 1
    assert len(windows[-1].keyframes) > 5
    assert all(window.healthy for window in windows)


def test_a_restarted_tracker_goes_on_from_the_backends_state(cruise_run):
    run = replay(cruise_run, new_tracker_at=HALFWAY)
    assert run.states[-1].resets == 1
    assert set(run.between(3.5).statuses) == {Status.TRACKING}
    assert run.between(4.0).errors.ate_m() < 0.015
    # It can lose the motion since the last keyframe, but does not return to the origin.
    assert run.errors.drift_m()[-1] < 0.4 < run.errors.truth.length_m / 5
