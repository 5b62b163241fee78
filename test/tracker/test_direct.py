"""The direct alignment on a textured wall, whose images at any pose and light are known."""

import cv2
import numpy as np
import pytest

from lumivo_ros.geometry.poses import pose_error, pose_step
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import build_pyramid
from lumivo_ros.messages import PATCH
from lumivo_ros.settings.estimator import TrackerSettings
from lumivo_ros.tracker.direct import alignment as direct
from lumivo_ros.tracker.direct.patches import PatchSelector

CAMERA = RectifiedCamera(480, 360, 300.0, 240.0, 180.0, 0.12)
K = np.array([[300.0, 0, 240], [0, 300, 180], [0, 0, 1]])
WALL = np.array([0.1, 0.05, 0.5])  # its points P have WALL . P = 1
MOTION = pose_step(np.array([0.04, -0.02, 0.05, 0.01, -0.015, 0.02]))
GAINS, OFFSETS = np.array([[0.5, 1.2], [0.8, 0.3]]), np.array([[20.0, -15.0], [0.0, 30.0]])
SETTINGS = TrackerSettings(finest_level=0)


def view(T_keyframe_camera, gains=1.0, offsets=0.0):
    """`gains` and `offsets` may be one for each quadrant."""
    texture = np.random.default_rng(0).normal(size=(360, 480)).astype(np.float32)
    texture = sum(s * cv2.GaussianBlur(texture, (0, 0), s) for s in (3, 8, 20))
    T = np.linalg.inv(T_keyframe_camera)
    homography = K @ (T[:3, :3] + np.outer(T[:3, 3], WALL)) @ np.linalg.inv(K)
    options = {"flags": cv2.INTER_CUBIC, "borderMode": cv2.BORDER_REFLECT}
    image = cv2.warpPerspective(
        110 + 25 * texture / texture.std(), homography, (480, 360), **options
    )
    gains, offsets = (np.kron(v * np.ones((2, 2)), np.ones((180, 240))) for v in (gains, offsets))
    return build_pyramid(np.clip(gains * image + offsets + 0.5, 0, 255).astype(np.uint8))


@pytest.fixture(scope="module")
def patches():
    right = view(pose_step(np.array([CAMERA.baseline_m, 0, 0, 0, 0, 0])))
    return PatchSelector(CAMERA, SETTINGS)(view(np.eye(4)), right, np.zeros((0, 3)), np.zeros(1))


def workspace():
    return direct.new_workspace(SETTINGS.patches, SETTINGS.patch_samples)


def aligned(patches, image, shared_gain=False):
    T, work, rows = np.eye(4), workspace(), np.zeros(len(patches.planes), PATCH)
    direct.align_patches(CAMERA, patches, image, (3, 0), shared_gain, T, np.eye(6), work)
    direct.describe_patches(CAMERA, patches, T, shared_gain, work, rows)
    return np.linalg.norm(pose_error(T, MOTION)), rows


def test_patches_lie_on_the_wall(patches):
    u, v, inverse_depth = patches.planes[:, :3].T
    assert len(u) > 20
    expected = WALL @ np.linalg.inv(K) @ np.array([u, v, np.ones_like(u)])
    assert np.median(np.abs(inverse_depth / expected - 1)) < 0.01


def test_pose_gains_and_offsets_are_recovered(patches):
    error, rows = aligned(patches, view(MOTION, GAINS, OFFSETS))
    assert error < 0.002
    across, down = rows["u"] - 240, rows["v"] - 180
    clear = (np.minimum(abs(across), abs(down)) > 0.6 * SETTINGS.patch_px) & (rows["used"] > 0)
    quadrant = (down[clear] > 0).astype(int), (across[clear] > 0).astype(int)
    assert len(set(zip(*quadrant))) == 4
    np.testing.assert_allclose(rows["gain"][clear], 1 / GAINS[quadrant], rtol=0.04)
    np.testing.assert_allclose(rows["offset"][clear], -(OFFSETS / GAINS)[quadrant], atol=8)


def test_one_gain_serves_even_light_but_not_quadrants(patches):
    error, rows = aligned(patches, view(MOTION, 0.6, 10.0), shared_gain=True)
    assert error < 0.002
    np.testing.assert_allclose(rows["gain"], 1 / 0.6, rtol=0.02)
    uneven = view(MOTION, GAINS, OFFSETS)
    assert aligned(patches, uneven, shared_gain=True)[0] > 3 * aligned(patches, uneven)[0]


def test_the_gain_does_not_shrink_in_dim_light(patches):
    error, rows = aligned(patches, view(MOTION, 0.1))
    assert error < 0.005
    assert np.median(rows["gain"]) == pytest.approx(10, rel=0.05)


def test_saturated_pixels_are_left_out(patches):
    error, rows = aligned(patches, view(MOTION, 2.1))
    assert error < 0.003
    assert np.median(rows["gain"][rows["used"] > 0]) == pytest.approx(1 / 2.1, rel=0.03)


def test_the_jacobian_matches_finite_differences(patches):
    """ESM's mean of two gradients is the residual's derivative where the images agree."""
    image, one = view(MOTION), patches._make(part[len(part) // 2 :][:1] for part in patches)

    def linearised(step):
        T, work = MOTION @ pose_step(step), workspace()
        pose = tuple(map(tuple, T[:3, :3])), tuple(T[:3, 3])
        direct.linearise(CAMERA, one, image, 0, False, pose, work)
        return work

    columns = linearised(np.zeros(6)).columns
    weights = columns[direct.OFFSET]
    assert np.count_nonzero(weights) > 50
    for axis, step in enumerate(1e-3 * np.eye(6)):
        ahead, behind = (linearised(h).warped[0, direct.IMAGE] for h in (step, -step))
        numeric = weights * (ahead - behind) / 2e-3
        assert np.linalg.norm(columns[axis] - numeric) < 0.12 * np.linalg.norm(numeric)


@pytest.mark.parametrize("axis", range(6))
def test_the_gradient_is_the_hessian_times_a_small_error(patches, axis):
    image, step = view(MOTION), 1e-3 * np.eye(6)[axis]
    systems = []
    for T in (MOTION @ pose_step(step), MOTION @ pose_step(-step)):
        work, pose = workspace(), (tuple(map(tuple, T[:3, :3])), tuple(T[:3, 3]))
        direct.linearise(CAMERA, patches, image, 0, False, pose, work)
        systems.append(np.linalg.solve(work.system[:, :6], work.system[:, 6]))
    np.testing.assert_allclose((systems[0] - systems[1]) / 2, step, atol=2.5e-4)
