"""Calibration files as their own programs accept them, and what must not be dropped in silence."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny_recordings import kalibr_chain, write_yaml

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.recordings import load_rig

RIG = euroc_rig()
NOISE = {
    f"{sensor}_{kind}": 1e-3
    for sensor in ("gyroscope", "accelerometer")
    for kind in ("noise_density", "random_walk")
}
ONE_CAMERA = """%YAML:1.0
Camera.fx:400.0
Camera.fy: 400.0
Camera.cx: 320.0
Camera.cy: 240.0
Camera.width: 640
Camera.height: 480
Viewer.PointSize:2
Tbc: !!opencv-matrix
   rows: 4
   cols: 4
   dt: f
   data:[1, 0, 0, 0.5, 0, 1, 0, 0,
         0, 0, 1, 0, 0, 0, 0, 1]
"""


def saved(path, text):
    path.write_text(text)
    return path


def test_opencv_needs_no_space_after_a_colon(tmp_path, caplog):
    path = saved(tmp_path / "orb.yaml", ONE_CAMERA)
    assert cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ).getNode("Camera.fx").real() == 400
    rig = load_rig(path)
    assert (rig.left.fx, rig.left.T_body_cam[0, 3], rig.right) == (400, 0.5, None)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("lines", "is_pair", "words"),
    [
        ("Camera.bf: 40.0", True, "a baseline of 0.100 m; if the file is for one camera"),
        ("Camera.bf: 40.0\nDepthMapFactor: 1000.0", False, "only virtual"),
    ],
)
def test_what_becomes_of_camera_bf_is_said(tmp_path, caplog, lines, is_pair, words):
    rig = load_rig(saved(tmp_path / "orb.yaml", ONE_CAMERA + lines))
    assert (rig.right is not None) == is_pair
    assert "Camera.bf" in caplog.text and words in caplog.text


def test_the_readout_time(tmp_path):
    chain = kalibr_chain(RIG)
    assert load_rig(write_yaml(tmp_path / "a.yaml", chain)).left.readout_s is None
    chain["cam0"]["line_delay"], chain["cam1"]["line_delay_nanoseconds"] = 4e-5, 20_000
    rig = load_rig(write_yaml(tmp_path / "a.yaml", chain))
    assert_allclose([rig.left.readout_s, rig.right.readout_s], [479 * 4e-5, 479 * 2e-5])
    chain["cam0"]["line_delay"] = 40
    with pytest.raises(CalibrationError, match=r"cam0\.line_delay: .* check its unit"):
        load_rig(write_yaml(tmp_path / "a.yaml", chain))

    vins = {"model_type": "PINHOLE", "image_width": 752, "image_height": 480}
    vins["projection_parameters"] = {"fx": 400, "fy": 400, "cx": 376, "cy": 240}
    vins["distortion_parameters"] = dict.fromkeys(("k1", "k2", "p1", "p2"), 0)
    for flag, readout_s in ((1, 0.033), (0, None)):
        vins |= {"rolling_shutter": flag, "rolling_shutter_tr": 0.033}
        assert load_rig(write_yaml(tmp_path / "vins.yaml", vins)).left.readout_s == readout_s


def test_the_mask_of_openvins_hides_what_is_white(tmp_path, caplog):
    write_yaml(tmp_path / "chain.yaml", kalibr_chain(RIG))
    write_yaml(tmp_path / "imu.yaml", NOISE)
    settings = {"relative_config_imu": "imu.yaml", "relative_config_imucam": "chain.yaml"}
    settings |= {"use_mask": True, "mask0": "left.png", "mask1": "right.png"}
    path = write_yaml(tmp_path / "estimator_config.yaml", settings)
    assert not load_rig(path).left.mask_file and "there is no left.png" in caplog.text
    cv2.imwrite(str(tmp_path / "left.png"), np.uint8(255 * (np.indices((480, 752))[0] > 400)))
    rig = load_rig(path)
    hidden = load_mask("", rig.left, RectifiedRig(rig, 500_000))
    assert hidden[-1, 376] and not hidden[:350].any()
    assert "mask1: only the first camera's mask is applied" in caplog.text
    assert not load_rig(write_yaml(path, settings | {"use_mask": False})).left.mask_file


def test_what_is_not_applied_is_named(tmp_path, caplog):
    chain, imu = kalibr_chain(RIG), NOISE | {"Tw": np.eye(3).tolist(), "time_offset": 0.0}
    paths = write_yaml(tmp_path / "chain.yaml", chain), write_yaml(tmp_path / "imu.yaml", imu)
    load_rig(*paths)
    assert not caplog.messages
    chain["cam1"]["timeshift_cam_imu"] = 0.02
    imu["accelerometers"] = {"M": (1.04 * np.eye(3)).tolist()}
    load_rig(write_yaml(paths[0], chain), write_yaml(paths[1], imu))
    named = [message.split(": ")[1] for message in caplog.messages]
    assert named == ["cam1.timeshift_cam_imu", "accelerometers.M"]


def info_file(path, fx, tx, **more):
    K = [fx, 0, 320, 0, fx, 240, 0, 0, 1]
    tree = {"image_width": 640, "image_height": 480, "camera_matrix": {"data": K}}
    tree["distortion_coefficients"] = {"data": [0] * 5}
    tree["projection_matrix"] = {"data": [400, 0, 320, tx, 0, 400, 240, 0, 0, 0, 1, 0]}
    return write_yaml(path, tree | more)


@pytest.mark.parametrize("tx", [(0, -30), (0, 30), (-30, 0), (30, 0), (-30, -30)])
@pytest.mark.parametrize("order", [1, -1])
def test_the_baseline_may_be_in_either_file_with_either_sign(tmp_path, tx, order):
    left = info_file(tmp_path / "left.yaml", 401, tx[0])
    right = info_file(tmp_path / "b.yaml", 402, tx[1], camera_name="oak_right")
    rig = load_rig(*[left, right][::order])
    assert (rig.left.fx, rig.right.fx) == (401, 402)
    assert_allclose(rig.right.T_body_cam[:3, 3], [0.075, 0, 0])


def test_binning_and_the_region_of_a_file(tmp_path):
    more = {"binning_x": 2, "binning_y": 2, "roi": {"x_offset": 40, "width": 560, "height": 480}}
    camera = load_rig(info_file(tmp_path / "a.yaml", 400, 0, **more)).left
    assert (camera.width, camera.height, camera.fx, camera.cx) == (280, 240, 200, 139.75)
