"""The image kernels against plain NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy import ndimage

from lumivo_ros.imaging import corners, template
from lumivo_ros.imaging.columns import column_dot, remove_component
from lumivo_ros.imaging.disparity import NO_MATCH, find_disparity, new_scores
from lumivo_ros.imaging.lanes import WIDTH, load, store
from lumivo_ros.imaging.pyramid import (
    LEVELS,
    Level,
    build_pyramid,
    level_view,
    noise_level,
    sample,
)

LEVEL = Level(0, 200, 120)


def texture(shift=(0.0, 0.0), gain=1.0, offset=0.0):
    """A pyramid of a smooth random picture, moved by (x, y) pixels."""
    picture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120, 200)), 2.0)
    moved = ndimage.shift(picture / picture.std(), shift[::-1], mode="reflect")
    return build_pyramid(np.round(gain * (120 + 30 * moved) + offset).astype(np.uint8))


def separable(image, weights):
    for axis in (0, 1):
        image = ndimage.correlate1d(image, np.divide(weights, sum(weights)), axis, mode="nearest")
    return image


@pytest.mark.parametrize("shape", [(96, 96), (97, 131), (240, 376), (370, 1226)])
def test_the_pyramid_blurs_and_halves(shape):
    image = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    pyramid, expected = build_pyramid(image), separable(image.astype(float), [1, 2, 1])
    for index in range(LEVELS):
        np.testing.assert_allclose(level_view(pyramid, index), expected, atol=1e-3)
        expected = separable(expected, [1, 2, 1])[::2, ::2]


def test_sampling_is_bilinear_and_stays_inside():
    @numba.njit
    def sampled(pixels, points, out):
        value, along_x, along_y = sample(pixels, LEVEL, load(points, 0), load(points, WIDTH))
        store(out, 0, value)
        store(out, WIDTH, along_x)
        store(out, 2 * WIDTH, along_y)

    pyramid, rng = texture(), np.random.default_rng(1)
    points = (rng.integers(0, 118, (2, WIDTH)) + rng.uniform(0.1, 0.9, (2, WIDTH))).astype("f4")
    points[:, :3] = [[-50, 1e9, np.nan], [1e9, -50, np.nan]]
    out = np.zeros((3, WIDTH), np.float32)
    sampled(pyramid.pixels, points, out)

    def expected(dx=0.0, dy=0.0):
        x, y = points[:, 3:].astype(float)
        image = level_view(pyramid, 0).astype(float)
        return ndimage.map_coordinates(image, [y + dy, x + dx], order=1)

    slopes = [(expected(*step) - expected()) / 0.01 for step in 0.01 * np.eye(2)]
    np.testing.assert_allclose(out[:, 3:], [expected(), *slopes], atol=1e-3)
    np.testing.assert_allclose(out[0, :3], level_view(pyramid, 0)[[-1, 0, 0], [0, -1, 0]], atol=0.3)


@pytest.mark.parametrize("sigma", [1.0, 4.0, 12.0])
def test_the_noise_level_ignores_a_smooth_picture(sigma):
    picture = 120 + 50 * np.sin(np.indices((480, 752)).sum(0) / 40)
    noisy = np.round(np.random.default_rng(0).normal(picture, sigma)).astype(np.uint8)
    assert noise_level(noisy) == pytest.approx(sigma, rel=0.1)


def test_columns_are_multiplied_and_made_orthogonal():
    columns = np.random.default_rng(0).normal(size=(3, 4 * WIDTH)).astype(np.float32)
    count = 3 * WIDTH
    a, b = columns[:2, :count].astype(float)
    assert column_dot(columns, 0, 1, count) == pytest.approx(a @ b, abs=1e-4)
    assert remove_component(columns, 0, 1, b @ b, count) == pytest.approx(a @ b / (b @ b), abs=1e-5)
    np.testing.assert_allclose(columns[0, :count], a - b * (a @ b) / (b @ b), atol=1e-5)


@pytest.mark.parametrize(("left", "top"), [(0, 0), (48, 32), (101, 77), (184, 104)])
def test_the_best_corner_has_the_largest_smaller_eigenvalue(left, top):
    pyramid = texture()
    gy, gx = np.gradient(level_view(pyramid, 0).astype(float))
    tensor = np.array([[separable(a * b, [1, 2, 2, 2, 1]) for a in (gx, gy)] for b in (gx, gy)])
    scores = np.sqrt(np.abs(np.linalg.eigvalsh(tensor.transpose(2, 3, 0, 1))[..., 0]))
    inside, cell = np.zeros((2, *scores.shape), bool)
    inside[corners.BORDER : -corners.BORDER, corners.BORDER : -corners.BORDER] = True
    cell[top : top + WIDTH, left : left + WIDTH] = True
    x, y, score = corners.best_corner(pyramid.pixels, LEVEL, left, top, corners.new_scratch())
    assert (y, x) == np.unravel_index(np.argmax(scores * inside * cell), scores.shape)
    assert score == pytest.approx(scores[y, x], rel=1e-3)


@pytest.mark.parametrize("disparity", [0.0, 7.3, 31.5])
def test_disparity_is_found_whatever_the_exposure(disparity):
    left, right = texture(), texture((-disparity, 0), gain=0.6, offset=20)
    places = [(x, y) for x in range(60, 180, 15) for y in range(15, 110, 15)]
    found = np.array([find_disparity(left, right, LEVEL, *p, new_scores(200)) for p in places])
    assert np.mean(found != NO_MATCH) > 0.7
    errors = np.abs(found[found != NO_MATCH] - disparity)
    assert np.median(errors) < 0.1
    assert errors.max() < 0.5


def test_stripes_and_blank_walls_have_no_disparity():
    for row in (120 + 60 * np.sin(np.arange(200) * np.pi / 5), np.full(200, 120)):
        image = build_pyramid(np.tile(row, (120, 1)).astype(np.uint8))
        assert find_disparity(image, image, LEVEL, 100, 60, new_scores(200)) == NO_MATCH


def test_a_template_is_warped_as_scipy_warps():
    pyramid, patch, warp = texture(), template.new_template(), (1.1, 0.2, -0.15, 0.9)
    template.warp_template(patch, pyramid.pixels, LEVEL, 80.3, 50.6, warp)
    dy, dx = np.indices(patch.tile.shape) - (template.RADIUS + 1)
    places = [50.6 + warp[2] * dx + warp[3] * dy, 80.3 + warp[0] * dx + warp[1] * dy]
    expected = ndimage.map_coordinates(level_view(pyramid, 0), places, order=1)
    np.testing.assert_allclose(patch.tile, expected, atol=1e-2)


@pytest.mark.parametrize(("gain", "offset"), [(1.0, 0.0), (0.25, 40.0)])
def test_a_template_is_found_with_its_gain(gain, offset):
    patch, moved = template.new_template(), texture((1.3, -0.8), gain, offset)
    template.copy_template(patch, texture().pixels, LEVEL, 80, 50)
    match = template.align(patch, moved.pixels, LEVEL, 80.0, 50.0)
    assert (match.x, match.y) == pytest.approx((81.3, 49.2), abs=0.05)
    assert match.gain == pytest.approx(gain, rel=0.05)
    assert match.correlation > 0.99
    for x in (2.0, np.nan):
        assert template.align(patch, moved.pixels, LEVEL, x, 50.0).correlation == 0
