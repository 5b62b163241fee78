"""evo gives the second opinion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from tiny_recordings import transform

from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare, fit_points

RATE_HZ = 20
T_NS = 1_400_000_000_000_000_001 + np.arange(200) * (10**9 // RATE_HZ)


@pytest.fixture
def truth():
    t = np.arange(len(T_NS)) / RATE_HZ
    positions = np.column_stack([2 * np.sin(t), np.cos(0.7 * t), 0.2 * t])
    return Trajectory.from_parts(T_NS, positions, Rotation.from_rotvec(positions / 2).as_quat())


@pytest.fixture
def estimate(truth):
    drift = np.random.default_rng(0).normal(0, 0.004, (len(truth), 2, 3)).cumsum(0)
    poses = transform([1, -2, 0.5], [5, 6, 7]) @ truth.poses @ [transform(*row) for row in drift]
    poses[:, :3, 3] *= 1.1
    return Trajectory(T_NS, poses)


def paths(*trajectories):
    kind = pytest.importorskip("evo.core.trajectory").PosePath3D
    return [kind(poses_se3=list(trajectory.poses.copy())) for trajectory in trajectories]


def evo_errors(name, reference, path, **options):
    metrics = pytest.importorskip("evo.core.metrics")
    metric = getattr(metrics, name)(metrics.PoseRelation.translation_part, **options)
    metric.process_data((reference, path))
    return metric.error


@pytest.mark.parametrize("fit_scale", [False, True])
def test_ate_rpe_and_jump_agree_with_evo(estimate, truth, fit_scale):
    ours = compare(estimate, truth, fit_scale)
    reference, path = paths(truth, estimate)
    *_, scale = path.align(reference, correct_scale=fit_scale)
    absolute = evo_errors("APE", reference, path)
    second, step = (
        evo_errors("RPE", reference, path, delta=frames, all_pairs=True) for frames in (RATE_HZ, 1)
    )
    assert ours.scale == pytest.approx(scale)
    assert_allclose(ours.position_errors_m(), absolute, atol=1e-9)
    assert ours.ate_m() == pytest.approx(np.sqrt(np.mean(absolute**2)))
    assert ours.rpe_m() == pytest.approx(np.sqrt(np.mean(second**2)))
    assert ours.jump_m() == pytest.approx(step.max())


def test_drift_agrees_with_evo(estimate, truth):
    reference, path = paths(truth, estimate)
    path.align_origin(reference)
    expected = evo_errors("APE", reference, path)
    assert_allclose(compare(estimate, truth).drift_m(), expected, atol=1e-9)


def test_tilt_ignores_yaw(truth):
    T = transform([0, 0, 2], [1, 2, 3]) @ transform([np.radians(3), 0, 0], [0, 0, 0])
    assert compare(Trajectory(T_NS, T @ truth.poses), truth).tilt_deg() == pytest.approx(3)


def test_a_mirror_image_is_not_fitted_by_a_reflection(truth):
    T, _ = fit_points(truth.positions * [1, 1, -1], truth.positions, fit_scale=False)
    assert np.linalg.det(T) == pytest.approx(1)


def test_the_truth_is_interpolated_but_not_across_gaps_or_past_its_ends(truth):
    known = np.r_[10:41:2, 150:191:2]
    comparison = compare(truth, Trajectory(T_NS[known], truth.poses[known]))
    assert comparison.estimate.t_ns.tolist() == T_NS[np.r_[10:41, 150:191]].tolist()
    assert_allclose(comparison.truth.poses, comparison.estimate.poses, atol=3e-3)


def test_too_little_overlap(truth):
    assert compare(Trajectory(T_NS + 10**12, truth.poses), truth) is None
    assert compare(Trajectory(T_NS[:5], truth.poses[:5]), truth).rpe_m() is None
