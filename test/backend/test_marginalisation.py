"""No sensor measures position or yaw, so the window must never come to know them."""

import numpy as np
import pytest
from flights import fly

from lumivo_ros.backend.window import Window
from lumivo_ros.config import load_settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.inertial.noise import Densities

NOISE = Densities(1e-3, 2e-2, 4e-5, 6e-3)
X, Y, Z = np.eye(3)


class SteadiedWindow(Window):
    """Damps the oldest pose's steps, lest rounding send the window off; the prior is spared."""

    def linearise(self, *arguments):
        H, g = super().linearise(*arguments)
        held = self.entries(self.keyframes[0])[[0, 1, 2, 5] if self.inertial else slice(6)]
        H[held, held] += 1e6
        return H, g


def slid_window(run, inertial, calibrate):
    """A small window, begun with no information on where it is, after all of a run's keyframes."""
    backend = {"keyframes": 5, "inertial_keyframes": 3, "calibrate": calibrate}
    settings = load_settings(overrides={"backend": backend})
    first, *later = (step.tracked.keyframe for step in run.steps if step.tracked.keyframe)
    optics = rectify(run.rendered.flight.rig, settings.sync.max_pixels, max_thermal_pixels=0)
    window = SteadiedWindow(optics, settings, inertial)
    window.start(first, np.diag([0.0] * 9 + [100.0] * 6) if inertial else np.zeros((6, 6)))
    for count, keyframe in enumerate(later):
        window.extend(keyframe, NOISE if inertial else None)
        window.optimise()
        window.slide(oldest_first=count % 2 == 1)
    assert len(later) > 3 * len(window.keyframes)
    assert window.prior.linearise(window.states)[0].max() > 1e5  # landmarks have gone into it
    return window


def whole_window_step(window, shift=(0, 0, 0), turn=(0, 0, 0)):
    step = np.zeros(window.layout.size)
    for keyframe in window.keyframes:
        T, velocity, _ = window.motion(keyframe)
        own = np.r_[shift + np.cross(turn, T[:3, 3]), turn, np.cross(turn, velocity), np.zeros(6)]
        entries = window.entries(keyframe)
        step[entries] = own[: len(entries)]
    return step


def information(H, step):
    """Along a step, as a share of what its entries hold one by one."""
    return abs(step @ H @ step) / (step**2 @ H.diagonal())


@pytest.mark.parametrize(
    ("inertial", "calibrate"),
    [(False, False), (True, False), (True, True)],
)
def test_marginalisation_leaves_position_and_yaw_unobservable(cruise, inertial, calibrate):
    run = fly(cruise, f"backend.calibrate={calibrate}")
    window = slid_window(run, inertial, calibrate)
    shifts = [whole_window_step(window, shift=axis) for axis in (X, Y, Z)]
    roll, pitch, yaw = (whole_window_step(window, turn=axis) for axis in (X, Y, Z))
    for H, _ in (window.prior.linearise(window.states), Window.linearise(window)):
        for step in (*shifts, yaw):
            assert information(H, step) < 1e-10
        for step in (roll, pitch):  # gravity shows these, but only to an IMU
            assert information(H, step) > 1e-7 if inertial else information(H, step) < 1e-10
