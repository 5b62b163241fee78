"""Preintegration against GTSAM's, and against the simulator's true motion."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion, preintegrate, propagate
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.sim.flight import Flight

NOISE = Densities(gyro=1e-3, accel=1e-2, gyro_walk=0.0, accel_walk=0.0)
BIAS = np.array([0.02, -0.05, 0.03, 0.1, -0.2, 0.15])


@pytest.fixture(scope="module")
def flight():
    return Flight("dash", 6.0)


@pytest.fixture(scope="module")
def samples(flight):
    """One second of hard flight, with a bias and no noise."""
    samples = np.zeros(201, IMU_SAMPLE)
    samples["t_ns"] = 4 * 10**9 + np.arange(201) * 5_000_000
    samples["gyro"] = flight.trajectory.rates(samples["t_ns"] / 1e9) + BIAS[:3]
    samples["accel"] = flight.trajectory.specific_forces(samples["t_ns"] / 1e9) + BIAS[3:]
    return samples


def test_propagation_follows_the_true_motion(flight, samples):
    start, end = (flight.motion(t_ns) for t_ns in samples["t_ns"][[0, -1]])
    first = Motion(start.T_world_body, start.velocity, BIAS)
    found = propagate(first, np.zeros((15, 15)), preintegrate(samples, BIAS, NOISE))[0]
    np.testing.assert_allclose(found.T_odom_body, end.T_world_body, atol=2e-4)
    np.testing.assert_allclose(found.velocity, end.velocity, atol=4e-4)


def test_motion_and_covariance_agree_with_gtsam(samples):
    gtsam = pytest.importorskip("gtsam")
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(NOISE.gyro**2 * np.eye(3))
    parameters.setAccelerometerCovariance(NOISE.accel**2 * np.eye(3))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    bias = gtsam.imuBias.ConstantBias(BIAS[3:], BIAS[:3])
    theirs = gtsam.PreintegratedImuMeasurements(parameters, bias)
    pieces = 40  # GTSAM takes Euler steps, which near the midpoint rule as they shrink
    for a, b in itertools.pairwise(samples):
        accel, gyro = ((a[name] + b[name]) / 2 for name in ("accel", "gyro"))
        for _ in range(pieces):
            theirs.integrateMeasurement(accel, gyro, 0.005 / pieces)

    ours = preintegrate(samples, BIAS, NOISE)
    assert ours.seconds == pytest.approx(theirs.deltaTij())
    R = theirs.deltaRij().matrix()
    np.testing.assert_allclose(ours.delta.T_odom_body[:3, :3], R, atol=1e-4)
    np.testing.assert_allclose(ours.delta.T_odom_body[:3, 3], theirs.deltaPij(), atol=5e-4)
    np.testing.assert_allclose(ours.delta.velocity, theirs.deltaVij(), atol=1e-3)

    # Theirs is of the rotation vector, position and velocity; ours turns about the first axes.
    turn, log, exp = theirs.deltaRij(), gtsam.Rot3.Logmap, gtsam.Rot3.Expmap
    nudged = [exp(log(turn) + step).compose(turn.inverse()) for step in 1e-5 * np.eye(3)]
    left_jacobian = np.transpose([log(change) for change in nudged]) / 1e-5
    to_ours = block_diag(left_jacobian, np.eye(6))[[3, 4, 5, 0, 1, 2, 6, 7, 8]]
    expected = to_ours @ theirs.preintMeasCov() @ to_ours.T
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(ours.covariance[:9, :9] / scale, expected / scale, atol=0.01)
