"""The reported exposure, with no photometric calibration."""

import cv2
import numpy as np
from flights import during, fly, render, under_way

from lumivo_ros.sim.camera import AutoExposure


def test_it_follows_the_gain_and_does_not_drift():
    def gain(t_ns):
        return 0.8 + 0.2 * np.cos(t_ns / 5e8)

    def dimmed(shot):
        left, right = (np.uint8(gain(shot.t_ns) * image + 0.5) for image in (shot.left, shot.right))
        return shot._replace(left=left, right=right)

    flight = render(under_way("eight"), 6.0)
    plain, changed = (
        np.array([step.tracked.exposure for step in run.steps])
        for run in (fly(flight), fly(flight, change=dimmed))
    )
    gains = np.array([gain(shot.t_ns) for shot in flight.shots])
    np.testing.assert_allclose(changed / plain, gains, rtol=0.03)


def blurred(shot):
    return shot._replace(left=cv2.blur(shot.left, (5, 1)), right=cv2.blur(shot.right, (5, 1)))


def test_neither_a_pan_nor_a_blur_passes_for_a_change(monkeypatch):
    monkeypatch.setattr(AutoExposure, "advance", lambda *_: None)
    run = fly(render.__wrapped__(under_way("eight"), 6.0), change=during(2.0, 4.0, blurred))
    np.testing.assert_allclose([step.tracked.exposure for step in run.steps], 1.0, rtol=0.06)
