"""The thermal camera: cleaning, freezes, darkness, and scale from two spectra."""

from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from flights import fly, render, under_way

from lumivo_ros.backend.factors.cross_spectral import CrossSpectralFactors
from lumivo_ros.backend.factors.interface import FactorContext
from lumivo_ros.backend.factors.points import PointFactors
from lumivo_ros.backend.factors.reprojection import _by_depth_alone, point_residual
from lumivo_ros.backend.states import StateLayout
from lumivo_ros.backend.variables import Variables, WindowKeyframe
from lumivo_ros.config import load_settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.poses import inverse, pose_step
from lumivo_ros.geometry.rigid import pose_of
from lumivo_ros.imaging.corners import best_corner, new_scratch
from lumivo_ros.imaging.pyramid import level_of, thermal_pyramid
from lumivo_ros.imaging.template import align, new_template, warp_template
from lumivo_ros.messages import LANDMARK, OBSERVATION, RectifiedImage, Status
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.paths import START
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sim.thermal import ThermalTiming
from lumivo_ros.sync.thermal import ThermalCleaner

REAL_FRAMES = Path(__file__).parents[3] / "shared" / "data" / "thermal-raw"
PERIOD_NS = 40_000_000
ALL = "stereo,imu,thermal"


def still_scene(rng):
    return 8000 + 600 * cv2.GaussianBlur(rng.normal(0, 1, (240, 320)), (0, 0), 6)


def noisy(scene, rng):
    return np.rint(scene + rng.normal(0, 3, scene.shape)).astype(np.uint16)


def test_columns_and_dead_pixels_go_and_the_counts_stay():
    rng = np.random.default_rng(0)
    scene, columns, clean = still_scene(rng), rng.normal(0, 4, 320), ThermalCleaner()
    for k in range(6):
        image = noisy(scene + columns, rng)
        image[50, 60:62], image[100, 200] = 0, 16383
        cleaned = clean(k * PERIOD_NS, image)
    errors = cleaned - scene
    assert np.abs(errors).max() < 25
    assert np.diff(errors.mean(0)).std() < 0.2 * np.diff(columns).std()
    assert clean.noise == pytest.approx(3, rel=0.25)


def test_a_repeat_and_a_gap_are_freezes_and_rest_is_not():
    rng = np.random.default_rng(1)
    scene, clean = still_scene(rng), ThermalCleaner()
    for k in range(10):
        image = noisy(scene, rng)
        assert clean(k * PERIOD_NS, image) is not None
        assert not clean.frozen_at(k * PERIOD_NS)
    assert clean.frozen_at(13 * PERIOD_NS)
    assert clean(10 * PERIOD_NS, image) is None
    assert clean.frozen_at(10 * PERIOD_NS)
    assert clean(11 * PERIOD_NS, noisy(scene + 150, rng)) is not None
    assert not clean.frozen_at(11 * PERIOD_NS)


@pytest.mark.skipif(not REAL_FRAMES.is_dir(), reason="needs the real thermal frames")
def test_real_frames_under_known_warps_align_to_a_fifth_of_a_pixel():
    rng, template, errors = np.random.default_rng(0), new_template(), []
    for path in sorted(REAL_FRAMES.glob("*.png"))[::4]:
        raw = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
        A = cv2.getRotationMatrix2D((320, 256), rng.uniform(-4, 4), rng.uniform(0.95, 1.05))
        A[:, 2] += rng.uniform(-5, 5, 2)
        warped = cv2.warpAffine(raw.astype(np.float32), A, (640, 512), flags=cv2.INTER_LANCZOS4)
        warped = noisy(np.maximum(warped, 0) + 300, rng)
        host, image = (thermal_pyramid(ThermalCleaner()(0, counts)) for counts in (raw, warped))
        level, back = level_of(host, 0), tuple(np.linalg.inv(A[:, :2]).ravel())
        cells = [(x, y) for x in range(80, 560, 16) for y in range(64, 448, 16)]
        corners = [best_corner(host.pixels, level, x, y, new_scratch()) for x, y in cells]
        for x, y, _ in sorted(corners, key=lambda corner: -corner[2])[:100]:
            true = A @ (x, y, 1)
            warp_template(template, host.pixels, level, float(x), float(y), back)
            match = align(template, image.pixels, level, *(true + rng.uniform(-1.5, 1.5, 2)))
            errors.append(np.hypot(*(true - match[:2])) if match.correlation else np.inf)
    assert np.percentile(errors, 95) < 0.2


def in_the_dark(sensors, **timing):
    thermal = {"thermal": ThermalTiming(**timing)} if timing else {}
    return render(under_way("eight"), 7.0, ((2.5, 7.0),), sensors=sensors, **thermal)


@pytest.mark.parametrize("rate_hz", [9, 32])
def test_a_thermal_camera_out_of_step_carries_the_pose_through_darkness(rate_hz):
    rendered = in_the_dark(ALL, rate_hz=rate_hz, freezes=())
    helped = fly(rendered)
    blind = fly(rendered, change=lambda shot: shot._replace(thermal=[]))
    assert set(helped.between(0.5).statuses) == {Status.TRACKING}
    assert max(step.tracked.camera("thermal").share for step in helped.between(4.0).steps) == 1
    drift_m = helped.between(2.4).errors.drift_m()[-1]
    assert drift_m < min(0.08, blind.between(2.4).errors.drift_m()[-1] / 3)


def test_thermal_images_make_the_frames_while_the_visible_cameras_are_silent():
    def silent(shot):
        return shot._replace(left=None, right=None) if 1.0 <= shot.t_ns / 1e9 < 2.0 else shot

    run = fly(in_the_dark(ALL, rate_hz=32, freezes=()), change=silent).between(0.5, 2.5)
    assert sum(step.frame.left is None for step in run.steps) > 20
    assert set(run.statuses) == {Status.TRACKING}
    assert len(run.steps[-1].tracked.pixels) > 50
    assert run.errors.ate_m() < 0.02


@pytest.mark.parametrize("kind", ["repeat", "withhold", "repeat with new noise"])
def test_a_freeze_in_fast_motion_causes_no_jump(kind):
    rng = np.random.default_rng(0)
    timing = ThermalTiming(freeze_kind=kind.split()[0], freezes=((3.5, 4.0),))
    rendered = render(under_way("dash", 1), 5.5, ((3.0, 5.5),), 1, ALL, thermal=timing)

    def change(shot):
        return shot._replace(thermal=[(t, noisy(image, rng)) for t, image in shot.thermal])

    run = fly(rendered, change=change) if "noise" in kind else fly(rendered)
    assert np.mean([s.tracked.thermal_frozen for s in run.between(3.65, 4.0).steps]) > 0.8
    assert not any(step.tracked.thermal_frozen for step in run.between(0, 3.5).steps)
    assert run.between(2.5).errors.jump_m() < 0.03
    assert set(run.between(4.5).statuses) == {Status.TRACKING}
    assert run.states[-1].resets == 0


@pytest.fixture(scope="module")
def two_spectra():
    never = ThermalTiming(freezes=())
    return fly(render(under_way("dash", 1), 6.0, seed=1, sensors="mono,thermal", thermal=never))


def test_two_spectra_give_metric_scale(two_spectra):
    assert Status.SCALE_UNKNOWN in two_spectra.statuses
    late = two_spectra.between(4.5)
    assert set(late.statuses) == {Status.TRACKING}
    fitted = compare(late.errors.estimate, late.errors.truth, fit_scale=True)
    assert fitted.scale == pytest.approx(1, abs=0.1)


def test_the_cloud_has_grey_and_heat(two_spectra):
    steps = two_spectra.between(3.0).steps
    both = [
        after for step, after in pairwise(steps) if step.window and step.frame.thermal is not None
    ]
    cloud = np.concatenate([step.tracked.cloud for step in both])
    assert len(cloud) > 100 * len(both)
    assert np.mean((cloud["grey"] > 0) & (cloud["heat"] > 1000)) > 0.3


def test_under_a_critical_motion_the_scale_stays_unknown():
    """Dai (9): with no turn both cameras move alike, whatever the scale."""

    def sliding(t):
        return START + [0.1 * t, 0.4 * t, 0.05 * t], 0.0

    never = ThermalTiming(freezes=())
    run = fly(render(sliding, 6.0, sensors="mono,thermal", rotors=False, thermal=never))
    assert set(run.between(1.5).statuses) == {Status.SCALE_UNKNOWN}


def test_in_the_other_spectrum_depth_acts_along_that_cameras_ray():
    source, observer = pose_step(np.r_[0.1, 0.02, np.zeros(4)]), pose_step(np.full(6, 0.1))
    point, sight = np.array([0.2, -0.1, 0.4]), np.array([0.0, 0.0, 300.0, 40.0, 200.0])
    _, by_pose, _ = point_residual(pose_of(np.eye(4)), pose_of(observer), tuple(point), sight)
    analytic = _by_depth_alone(by_pose, tuple(point), source, pose_of(observer))
    in_source = point - np.r_[point[2] * source[:2, 3], 0.0]
    ahead, behind = (
        point_residual(pose_of(source), pose_of(observer), tuple(in_source + (0, 0, d)), sight)[0]
        for d in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(np.array(analytic)[:, 2], np.subtract(ahead, behind) / 2e-6, 1e-5)


def test_photometric_residuals_find_a_shift_of_the_other_spectrum():
    """A wall is seen twice, at another gain, and the second pose is half a pixel off."""
    rig = half_resolution(simulated_rig("mono,thermal"))
    optics, rng = rectify(rig, 500_000, 120_000), np.random.default_rng(0)
    (visible, thermal), window = (
        optics.cameras,
        Variables(StateLayout(2, 0, PointFactors.unknowns), False),
    )
    context = FactorContext(
        window, optics, load_settings(overrides=["backend.cross_points=60"]), []
    )
    lens, points = thermal.pinhole, PointFactors(context)
    wall = cv2.GaussianBlur(rng.normal(0, 3000, (lens.height, lens.width)), (0, 0), 3)
    born, seen = np.zeros(60, LANDMARK), np.zeros(60, OBSERVATION)
    born["id"] = seen["landmark"] = np.arange(60)
    born["point"], born["inverse_depth_sigma"] = rng.uniform(-0.2, 0.2, (60, 3)) + (0, 0, 0.5), 1e-3
    seen["covariance"] = (1.0, 0.0, 1.0)
    cross = CrossSpectralFactors(context._replace(earlier=[points]))
    for slot, counts in enumerate((8000 + wall, 7000 + 1.3 * wall)):
        keyframe = SimpleNamespace(
            landmarks=born[: 60 * (1 - slot)],
            depths=born[:0],
            rejected=born["id"][:0],
            observations=seen,
            images=(RectifiedImage("left", None), RectifiedImage("thermal", noisy(counts, rng))),
        )
        window.keyframes.append(WindowKeyframe(slot, 0, slot, 1.0, None))
        points.add_keyframe(keyframe)
        cross.add_keyframe(keyframe)
    T = thermal.T_body_cam
    window.states.poses[:] = np.array(
        [np.eye(4), T @ pose_step(np.r_[np.zeros(4), 0.5 / lens.focal, 0]) @ inverse(T)]
    )
    cross.choose(0)
    for _ in range(3):
        cross.prepare()
    used = points.rows[points.table.seen[points.rows, 1, thermal.index]]
    x, y, depth = points.table.point[used].T
    true = inverse(T) @ visible.T_body_cam @ np.array([x, y, np.ones(len(x)), depth])
    errors_px = lens.focal * (
        points.table.observation[used, 1, thermal.index, :2] - (true[:2] / true[2]).T
    )
    assert len(used) > 40
    assert np.median(np.abs(errors_px)) < 0.1
