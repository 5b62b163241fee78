import shutil

import numpy as np
import pytest
import tiny_recordings as tiny
from numpy.testing import assert_allclose
from tiny_recordings import T_BASE_LEFT, T_LEFT_RIGHT, edit_lines, edit_yaml, matrix_entry

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import ImuNoise
from lumivo_ros.recordings import load_rig


def refusal(folder):
    with pytest.raises(CalibrationError) as caught:
        load_rig(folder)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_the_imu_is_the_body(euroc):
    rig = load_rig(euroc)
    assert_allclose(tiny.T_BASE_IMU @ rig.right.T_body_cam, T_BASE_LEFT @ T_LEFT_RIGHT, atol=1e-12)
    assert_allclose(rig.left.K, [[50, 0, 31], [0, 51, 23], [0, 0, 1]])
    assert (rig.left.lens, rig.left.distortion) == ("radtan", (-0.2, 0.05, 0, 0))
    assert rig.imu == ImuNoise(
        gyro_density=1e-4, gyro_walk=2e-5, accel_density=3e-3, accel_walk=4e-3
    )


def test_without_an_imu_the_left_camera_is_the_body(euroc):
    shutil.rmtree(euroc / "mav0/imu0")
    rig = load_rig(euroc)
    assert rig.imu is None
    assert_allclose(rig.left.T_body_cam, np.eye(4), atol=1e-12)
    assert_allclose(rig.right.T_body_cam, T_LEFT_RIGHT, atol=1e-12)


def test_rounded_rotations_and_opencvs_header_are_accepted(euroc):
    path = euroc / "mav0/cam0/sensor.yaml"
    edit_yaml(path, matrix_entry(T_BASE_LEFT.round(3)))
    path.write_text("%YAML:1.0\n" + path.read_text())
    R = load_rig(euroc).left.T_body_cam[:3, :3]
    assert_allclose(R @ R.T, np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("sensor", "change", "message"),
    [
        ("cam0", {"intrinsics": None}, "intrinsics: the key is missing"),
        ("cam0", {"intrinsics": [50, 50, 31]}, "intrinsics: has 3 numbers, expected 4"),
        ("cam0", {"intrinsics": [50, "wide", 31, 23]}, "intrinsics: holds something that is not"),
        ("cam0", {"intrinsics": [50, np.inf, 31, 23]}, "intrinsics: holds a number that is not"),
        ("cam0", {"intrinsics": [0, 50, 31, 23]}, "intrinsics: focal lengths must be positive"),
        ("cam0", {"intrinsics": [50, 50, 310, 23]}, "intrinsics: the principal point lies outside"),
        ("cam0", {"resolution": [0, 48]}, "resolution: width and height must be whole numbers"),
        ("cam0", {"camera_model": "ortho"}, "camera_model: 'ortho' is not one of pinhole"),
        ("cam0", {"distortion_model": "odd"}, "distortion_model: 'odd' is not one of"),
        ("cam0", {"T_BS": [1, 2]}, "T_BS: has 2 numbers, expected 16"),
        ("cam0", matrix_entry(T_BASE_LEFT.T), "T_BS: not a rigid transform"),
        ("cam0", matrix_entry(np.diag([1.1, 1, 1, 1])), "T_BS: not a rigid transform"),
        ("cam0", matrix_entry(np.diag([-1, 1, 1, 1])), "T_BS: not a rigid transform"),
        ("cam1", matrix_entry(T_BASE_LEFT), "T_BS: the baseline is zero"),
        (
            "cam1",
            matrix_entry(T_BASE_LEFT @ tiny.transform([0, 0, 0], [0.01, 0, 0.1])),
            "T_BS: the right camera is not beside the left one",
        ),
        ("imu0", {"gyroscope_random_walk": 0}, "gyroscope_random_walk: must be positive"),
    ],
)
def test_a_broken_value_names_file_and_key(euroc, sensor, change, message):
    path = euroc / "mav0" / sensor / "sensor.yaml"
    edit_yaml(path, change)
    assert refusal(euroc).startswith(f"{path}: {message}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, ": No such file"),
        (b"", ": expected lines of the form"),
        (b"a: 1\nb: c: d\n", ", line 2: not valid YAML"),
        (b"\x80\x00", ": not valid YAML"),
    ],
)
def test_a_broken_file_is_named(euroc, content, message):
    path = euroc / "mav0/cam1/sensor.yaml"
    path.unlink() if content is None else path.write_bytes(content)
    assert refusal(euroc).startswith(f"{path}{message}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (None, "the key is missing"),
        ("P1: 50 0 31", "expected 12 columns, found 3"),
        ("P1: 50 0 31 nan 0 50 23 0 0 0 1 0", "'nan' is not a finite number"),
        ("P1: 0 0 31 -27 0 50 23 0 0 0 1 0", "focal lengths must be positive"),
        ("P1: 50 0 31 0 0 50 23 0 0 0 1 0", "the baseline is zero"),
    ],
)
def test_a_broken_kitti_calibration(tmp_path, line, message):
    tiny.write_kitti(tmp_path, tmp_path / "poses.txt")
    edit_lines(tmp_path / "calib.txt", {2: line})
    assert refusal(tmp_path).startswith(f"{tmp_path / 'calib.txt'}: P1: {message}")
