"""With nothing to predict the pose, the landmarks are found by their looks after a blackout."""

import numpy as np
import pytest
from flights import during, fly, render

from lumivo_ros.messages import Status
from lumivo_ros.sim.paths import START


def dark(shot):
    return shot._replace(left=np.zeros_like(shot.left), right=np.zeros_like(shot.right))


def darting(turn_rad):
    """It drifts, and in the half second from 1 s on it darts aside and turns."""

    def path(t):
        share = 0.5 - 0.5 * np.cos(np.pi * np.clip(2 * (t - 1), 0, 1))
        return START + [0.0, 0.1 * t + 0.4 * share, 0.0], turn_rad * share

    return render(path, 3.0, sensors="stereo", rotors=False)


def test_the_old_landmarks_are_found_again_after_a_turn_in_the_dark():
    run = fly(darting(0.5), "frontend.prior=false", change=during(1.0, 1.5, dark))
    assert run.states[-1].resets == 0
    assert set(run.between(1.55).statuses) == {Status.TRACKING}
    moved = run.states[-1].position - run.states[0].position
    assert np.linalg.norm(moved) == pytest.approx(0.695, abs=0.06)


def test_after_a_restart_the_last_second_still_holds_the_blind_stretch():
    run = fly(darting(2.5), change=during(1.0, 1.5, dark))
    assert run.states[-1].resets == 1
    assert not run.verdicts["misled"].any()
    assert run.states[-1].motion_sigma_m < 0.02
