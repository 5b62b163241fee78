"""The test of consistency by itself, on an IMU at rest and poses made by hand."""

import numpy as np
import pytest

from lumivo_ros.geometry.poses import pose_step
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion
from lumivo_ros.messages import IMU_SAMPLE, Frame
from lumivo_ros.tracker.integrity.innovation import between, gates, innovation
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import PoseFix

NOISE, SIGMAS = Densities(2e-3, 2e-2, 1e-5, 1e-4), np.repeat((0.002, 0.001), 3)


def innovations(frames, lie_m=lambda t: 0.0):
    """Each pose is tested and then fused, as a tracker that believed it would."""
    rng, found = np.random.default_rng(0), []
    still = Motion(np.eye(4), np.zeros(3), np.zeros(6))
    estimate = Estimate(
        Frame(0, (), np.zeros(0, IMU_SAMPLE)), still, 1e-6 * np.eye(15), NOISE, True
    )
    samples = np.zeros(10 * frames + 1, IMU_SAMPLE)
    samples["t_ns"], root_hz = 5_000_000 * np.arange(len(samples)), 200**0.5
    samples["gyro"] = rng.normal(0, NOISE.gyro * root_hz, (len(samples), 3))
    samples["accel"] = rng.normal((0, 0, 9.81), NOISE.accel * root_hz, (len(samples), 3))
    for k in range(frames):
        own = samples[10 * k : 10 * k + 11]
        estimate.predict(Frame(int(own["t_ns"][-1]), (), own), own, NOISE)
        error = rng.normal(0, SIGMAS) + np.eye(6)[0] * lie_m(0.05 * k)
        fix = PoseFix(pose_step(error), np.diag(SIGMAS**-2), np.zeros(6))
        found.append(innovation(estimate, fix, np.zeros(6)))
        estimate.fuse(fix, False, False)
    return found


def test_an_honest_camera_fails_as_often_as_the_threshold_says():
    found, (loose, _), (gate, _) = innovations(3000), gates(0.05), gates(1e-5)
    in_frame = np.array([each.in_frame for each in found])
    assert np.mean(in_frame > loose) == pytest.approx(0.05, abs=0.015)
    assert max(each.over_spans for each in found) < gate


def test_a_slow_lie_passes_each_frame_but_not_the_longer_spans():
    found, (gate, _) = innovations(100, lambda t: 0.5 * 0.17 * max(t - 3, 0) ** 2), gates(1e-5)
    assert max(each.in_frame for each in found) < gate
    assert max(each.over_spans for each in found[:60]) < gate
    assert max(each.over_spans for each in found[60:]) > max(each.in_frame for each in found[60:])


def test_two_cameras_are_compared_by_both_their_covariances():
    a = PoseFix(np.eye(4), 1e4 * np.eye(6), np.zeros(6))
    b = a._replace(T_odom_body=pose_step(np.array([0.0, 0.1, 0, 0, 0, 0])))
    apart, chi2 = between(a, b, np.zeros(6))
    np.testing.assert_allclose(apart, [0, 0.1, 0, 0, 0, 0], atol=1e-9)
    assert chi2 == pytest.approx(0.1**2 / (2 * 0.01**2), rel=1e-3)
