"""Lens models, rectification and resampling."""

import dataclasses

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.ndimage import map_coordinates
from tiny_recordings import transform

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry import lenses
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rectification import RectifiedRig, Rectifier
from lumivo_ros.geometry.resampling import Resampler
from lumivo_ros.geometry.rig import Camera, Rig

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)


def within(*ranges):
    return st.tuples(*(st.floats(low, high) for low, high in ranges))


SMALL = (-2e-3, 2e-3)
COEFFICIENTS = {
    "radtan": within((-0.2, 0.1), (0.03, 0.1), SMALL, SMALL, SMALL, (0, 0.05), SMALL, SMALL),
    "equidistant": within((-0.05, 0.05), (-0.01, 0.01), SMALL, (-1e-4, 1e-4)),
    "unified": within((0, 2), (-0.2, 0.1), (0.03, 0.1), SMALL, SMALL),
    "extended_unified": within((0, 0.8), (0.5, 1.5)),
    "double_sphere": within((-0.4, 0.4), (0, 0.8)),
    "fov": within((0, 1.2)),
}


def camera(lens, k, focal=300.0):
    return Camera(640, 480, focal, 1.01 * focal, 322.0, 236.0, np.eye(4), lens, tuple(k))


def rays(widest_deg):
    rng = np.random.default_rng(0)
    angle, turn = np.radians(np.linspace(0, widest_deg, 200)), rng.uniform(0, 7, 200)
    return np.c_[np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn), np.cos(angle)]


@pytest.mark.parametrize("lens", COEFFICIENTS)
@SEEDED
@given(data=st.data())
def test_projecting_and_unprojecting_undo_each_other(lens, data):
    model = camera(lens, data.draw(COEFFICIENTS[lens]))
    directions = rays(45)
    pixels = lenses.project(model, 3.7 * directions)
    assert_allclose(lenses.unproject(model, pixels), directions, atol=1e-7)

    anywhere = np.random.default_rng(1).uniform(0, (640, 480), (200, 2))
    found = lenses.unproject(model, anywhere)
    seen = np.isfinite(found[:, 0])
    assert seen.any()
    assert_allclose(lenses.project(model, found[seen]), anywhere[seen], atol=1e-5)

    step = lenses.project(model, np.array([[1e-6, 0, 1]]))[0, 0] - model.cx
    assert lenses.central_focal(model) == pytest.approx(step / 1e-6, rel=1e-5)


@SEEDED
@given(COEFFICIENTS["radtan"], within(*[SMALL] * 4), COEFFICIENTS["equidistant"])
def test_opencv_projects_alike(rational, prism, fisheye):
    zero, model = np.zeros(3), camera("radtan", rational + prism)
    theirs = cv2.projectPoints(rays(45), zero, zero, model.K, np.array(model.distortion))[0]
    assert_allclose(lenses.project(model, rays(45)), theirs[:, 0], atol=1e-8)
    theirs = cv2.fisheye.projectPoints(rays(80)[None], zero, zero, model.K, np.array(fisheye))[0]
    ours = lenses.project(camera("equidistant", fisheye), rays(80))
    assert_allclose(ours, theirs.reshape(-1, 2), atol=1e-8)


@pytest.mark.parametrize(
    ("lens", "k", "radius"),
    [  # the papers' formulas, worked for the point (3, 0, 4) at distance 5
        ("unified", (0.8, 0.1, 0, 0, 0), 3 / 8 * (1 + 0.1 * 9 / 64)),
        ("extended_unified", (0.6, 1.2), 3 / (0.6 * 26.8**0.5 + 0.4 * 4)),
        ("double_sphere", (-0.2, 0.6), 3 / (0.6 * 18**0.5 + 0.4 * 3)),
        ("fov", (0.9,), np.arctan(1.5 * np.tan(0.45)) / 0.9),
    ],
)
def test_worked_examples(lens, k, radius):
    pixel = lenses.project(camera(lens, k), np.array([[3.0, 0.0, 4.0]]))
    assert_allclose(pixel, [[322 + 300 * radius, 236]])


def test_a_fisheye_sees_behind_itself_and_a_folded_polynomial_nothing():
    fisheye = camera("double_sphere", (-0.2, 0.58))
    assert_allclose(
        lenses.unproject(fisheye, lenses.project(fisheye, rays(100))), rays(100), 0, 1e-7
    )
    folded = camera("radtan", (-0.3, 0, 0, 0))
    assert np.isnan(lenses.project(folded, np.array([[1.7, 0, 1], [0.1, 0, -1]]))).all()
    assert np.isnan(lenses.unproject(folded, np.array([[630.0, 236.0]]))).all()


def moved(model, rotation, translation):
    return dataclasses.replace(model, T_body_cam=transform(rotation, translation))


def spot_in_rectified(rectified, raw, point):
    """Where a bright spot at a point of the body frame ends up."""
    u, v = lenses.project(raw, (np.linalg.inv(raw.T_body_cam) @ [*point, 1])[None, :3])[0]
    y, x = np.mgrid[: raw.height, : raw.width]
    image = Rectifier(rectified, raw)(np.uint8(250 * np.exp(-((x - u) ** 2 + (y - v) ** 2) / 6)))
    moments = cv2.moments(image)
    return moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]


@pytest.mark.parametrize(
    ("lens", "k", "focal", "rotation", "translation", "max_pixels", "size"),
    [
        ("radtan", (-0.28, 0.07, 0, 0), 400, [0.01, -0.02, 0.01], [0.1, 0, 0], 1e6, (640, 480)),
        ("radtan", (-0.28, 0.07, 0, 0), 400, [0.01, -0.02, 0.01], [0.1, 0, 0], 1e5, (320, 240)),
        ("equidistant", (0, 0, 0, 0), 160, [0, 0.03, 0], [0.1, 0, 0.003], 1e6, (640, 480)),
        ("unified", (1.8, 0, 0, 0, 0), 800, [0, 0, 0], [-0.1, 0, 0], 1e6, (640, 480)),
        ("double_sphere", (-0.2, 0.6), 250, [0, 0, np.pi], [0.1, 0, 0], 1e6, (640, 480)),
        ("fov", (0.9,), 350, [0, 0, 0], [0, 0.1, 0], 1e6, (480, 640)),
    ],
    ids=["plain", "shrunk", "fisheye", "upside down", "one upside down", "on end"],
)
def test_a_point_lands_on_one_row_at_its_disparity(
    lens, k, focal, rotation, translation, max_pixels, size
):
    left, point = camera(lens, k, focal), [0.3, -0.2, 2.0]
    right = moved(left, rotation, translation)
    rectified = RectifiedRig(Rig(left, right), max_pixels)
    ideal = rectified.camera
    assert (ideal.width, ideal.height) == size
    x, y, z, _ = np.linalg.inv(rectified.T_body_cam) @ [*point, 1]
    for raw, shift in ((left, 0), (right, ideal.baseline_m)):
        expected = ideal.focal * (x - shift) / z + ideal.cx, ideal.focal * y / z + ideal.cy
        assert_allclose(spot_in_rectified(rectified, raw, point), expected, atol=0.05)


def test_one_camera_is_undistorted_and_keeps_its_depth():
    raw = euroc_rig().left
    rectified = RectifiedRig(Rig(raw), 100_000)
    assert rectified.camera.baseline_m == 0
    assert_allclose(rectified.T_body_cam, raw.T_body_cam)
    for kind, value in ((np.uint8, 255), (np.uint16, 40_001), (np.float32, 0.25)):
        image = Rectifier(rectified, raw)(np.full((480, 752), value, kind))
        assert (image.dtype, image.shape) == (kind, (240, 376))
        assert_allclose(image, value, rtol=1e-6)


@pytest.mark.parametrize(
    ("rotation", "translation", "message"),
    [([0, 0, 0], [0, 0, 0.1], "not beside"), ([0, 3, 0], [0.1, 0, 0], "different directions")],
)
def test_a_pair_that_cannot_be_rectified(rotation, translation, message):
    left = camera("radtan", (0, 0, 0, 0))
    with pytest.raises(CalibrationError, match=message):
        RectifiedRig(Rig(left, moved(left, rotation, translation)), 1e6)


@SEEDED
@given(
    st.integers(3, 60), st.integers(16, 90), within((0.5, 2.2), (-0.3, 0.3), (-5, 5)), st.booleans()
)
def test_resampling_is_exact_to_a_64th_of_a_pixel(height, width, warp, mirrored):
    scale, shear, shift = warp
    y, x = np.mgrid[:41, :53]
    x, y = scale * (x[:, ::-1] if mirrored else x) + shift, y + shear * x + shift
    image = np.random.default_rng(0).integers(0, 65, (height, width), np.uint8) + np.uint8(191)
    exact = map_coordinates(image.astype(float), [y, x], order=1, mode="nearest")
    error = Resampler(np.dstack([x, y]), image.shape)(image) - exact
    assert np.abs(error).max() <= 0.55 + 64 * (1 / 32 + 1 / 64)  # at the rim a whole step
    inner = (x < width - 1.02) & (y < height - 1.04)
    assert np.abs(error[inner]).max(initial=0) <= 0.55 + 64 * (1 / 64 + 1 / 64)
