"""Each analytic Jacobian against central differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lumivo_ros.backend.factors.imu import Cut, calibrated_imu_residual
from lumivo_ros.backend.factors.relative_pose import relative_pose_residual
from lumivo_ros.backend.factors.reprojection import point_residual
from lumivo_ros.frontend import egomotion
from lumivo_ros.geometry.poses import pose_step
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion, imu_residual, preintegrate, propagate
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.tracker.points import refinement
from lumivo_ros.tracker.points.landmarks import TRACK

CAMERA = RectifiedCamera(752, 480, 430.0, 370.0, 245.0, 0.11)
NOISE = Densities(2e-4, 2e-3, 2e-5, 3e-3)


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def assert_jacobian(analytic, function, tolerance=1e-6):
    """`function` maps a step to the residual."""
    analytic = np.array(analytic)
    steps = 1e-6 * np.eye(analytic.shape[1])
    numeric = np.transpose([np.subtract(function(h), function(-h)) / 2e-6 for h in steps])
    np.testing.assert_allclose(analytic, numeric, atol=tolerance * np.abs(numeric).max())


def random_pose(rng, size=1.0):
    return pose_step(rng.normal(0, size, 6))


def as_tuples(T):
    return tuple(map(tuple, T[:3, :3])), tuple(T[:3, 3])


def nudged(T, step):
    """The window's step: the position moves, and the body turns about fixed axes through it."""
    moved = T.copy()
    moved[:3, :3] = Rotation.from_rotvec(step[3:6]).as_matrix() @ T[:3, :3]
    moved[:3, 3] += step[:3]
    return moved


def nudged_motion(motion, step):
    T, velocity, bias = motion
    return Motion(nudged(T, step), velocity + step[6:9], bias + step[9:15])


def random_motion(rng):
    return Motion(random_pose(rng), rng.normal(0, 1, 3), rng.normal(0, 0.05, 6))


def random_samples(rng):
    samples = np.zeros(60, IMU_SAMPLE)
    samples["t_ns"] = np.arange(60) * 5_000_000
    samples["gyro"] = rng.normal(0, 1, 3) + rng.normal(0, 0.2, (60, 3))
    samples["accel"] = rng.normal(0, 6, 3) + rng.normal(0, 1, (60, 3))
    return samples


def test_imu_residual(rng):
    samples, i = random_samples(rng), random_motion(rng)
    end = propagate(i, np.eye(15), preintegrate(samples, i.bias, NOISE))[0]
    j = nudged_motion(end, rng.normal(0, 0.1, 15))
    measured = preintegrate(samples, i.bias + rng.normal(0, 0.05, 6), NOISE)

    def evaluate(step):
        residual, J = np.zeros(15), np.zeros((15, 30))
        imu_residual(measured, nudged_motion(i, step), nudged_motion(j, step[15:]), residual, J)
        return residual, J

    assert_jacobian(evaluate(np.zeros(30))[1], lambda step: evaluate(step)[0])


@pytest.mark.parametrize("cut_s", [0.004, 0.0])
def test_imu_residual_with_time_offset_and_rotation(rng, cut_s):
    samples, i = random_samples(rng), random_motion(rng)
    end = propagate(i, np.eye(15), preintegrate(samples, i.bias, NOISE))[0]
    j = nudged_motion(end, rng.normal(0, 0.1, 15))
    measured = preintegrate(samples, i.bias, NOISE)
    calibration = np.array([0.004, 0.02, -0.01, 0.03])
    cuts = Cut(cut_s, (0.5, -0.2, 0.1)), Cut(0.004, (-0.3, 0.4, 0.2))
    # The gyro's bias also enters the carrying, by a few thousandths; the window lets that be.
    free = np.setdiff1d(np.arange(34), [9, 10, 11, 24, 25, 26] if cut_s == 0 else [])

    def evaluate(free_step):
        step = np.zeros(34)
        step[free] = free_step
        ends = nudged_motion(i, step), nudged_motion(j, step[15:])
        return calibrated_imu_residual(measured, *ends, cuts, calibration + step[30:])

    assert_jacobian(evaluate(0.0)[1][:, free], lambda step: evaluate(step)[0], tolerance=1e-5)


def test_preintegration_by_bias(rng):
    samples, bias = random_samples(rng), rng.normal(0, 0.05, 6)
    measured = preintegrate(samples, bias, NOISE)

    def change(step):
        T, velocity, _ = preintegrate(samples, bias + step, NOISE).delta
        turn = Rotation.from_matrix(T[:3, :3] @ measured.delta.T_odom_body[:3, :3].T)
        return np.concatenate([T[:3, 3], turn.as_rotvec(), velocity])

    assert_jacobian(measured.by_bias, change, tolerance=1e-4)


def test_relative_pose_residual(rng):
    i, j = random_pose(rng), random_pose(rng)
    measured = np.linalg.inv(i) @ j @ random_pose(rng, 0.2)

    def evaluate(step):
        residual, J = np.zeros(6), np.zeros((6, 12))
        relative_pose_residual(measured, nudged(i, step), nudged(j, step[6:]), residual, J)
        return residual, J

    assert_jacobian(evaluate(np.zeros(12))[1], lambda step: evaluate(step)[0])


@pytest.mark.parametrize("inverse_depth", [0.0, 0.4])
def test_point_residual(rng, inverse_depth):
    host = random_pose(rng)
    observer, point = host @ random_pose(rng, 0.15), np.array([0.2, -0.1, inverse_depth])
    sight = np.array([0.15, -0.05, 900.0, -200.0, 700.0], np.float32)

    def evaluate(host_step=(0,) * 6, observer_step=(0,) * 6, point_step=0.0):
        """Here rotations pivot on the origin."""
        poses = (
            as_tuples(pose_step(np.array(step, float)) @ T)
            for step, T in ((host_step, host), (observer_step, observer))
        )
        return point_residual(*poses, tuple(point + point_step), sight)

    _, by_pose, by_point = evaluate()
    assert_jacobian(by_pose, lambda step: evaluate(observer_step=step)[0])
    assert_jacobian(np.negative(by_pose), lambda step: evaluate(host_step=step)[0])
    assert_jacobian(by_point, lambda step: evaluate(point_step=step)[0])


def test_the_frontends_reprojection(rng):
    T_before_now = random_pose(rng, 0.1)
    match = np.array([300.0, 200.0, 15.0, 310.0, 190.0, 16.0]) + rng.normal(0, 2, 6)

    def evaluate(step):
        T_now_before = np.linalg.inv(T_before_now @ pose_step(step))
        return egomotion.reprojection(CAMERA, as_tuples(T_now_before), match)

    assert_jacobian(evaluate(np.zeros(6))[1], lambda step: evaluate(step)[0])


def test_the_trackers_reprojection(rng):
    T_host_cam, tracks = random_pose(rng, 0.1), np.zeros(1, TRACK)
    # The depth is certain: the Jacobian holds the error bar fixed, and so must the differences.
    tracks["point"], tracks["pixel"] = (0.2, -0.1, 0.4), (440.0, 210.0)
    tracks["covariance"] = 0.09, 0.03, 0.05

    def evaluate(step):
        T_cam_host = np.linalg.inv(T_host_cam @ pose_step(step))
        return refinement.reprojection(CAMERA, tracks[0], as_tuples(T_cam_host), 0.1)

    assert_jacobian(evaluate(np.zeros(6))[1], lambda step: evaluate(step)[0])
