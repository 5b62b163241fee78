"""Each format, written from one rig, must give that rig back."""

import json

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from tiny_recordings import kalibr_chain, write_yaml

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry import lenses
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import ImuNoise
from lumivo_ros.recordings import Choice, load_rig

RIG = euroc_rig()
CAMERAS = (RIG.left, RIG.right)
T_LEFT_RIGHT = np.linalg.inv(RIG.left.T_body_cam) @ RIG.right.T_body_cam
NOISE = {
    "gyroscope_noise_density": 1.6968e-4,
    "gyroscope_random_walk": 1.9393e-5,
    "accelerometer_noise_density": 2e-3,
    "accelerometer_random_walk": 3e-3,
}


def assert_is_euroc(rig, has_imu=True, atol=1e-8):
    T_imu_body = np.eye(4) if has_imu else RIG.left.T_body_cam
    assert (rig.imu is not None) == has_imu
    for ours, theirs in zip((rig.left, rig.right), CAMERAS):
        assert (ours.width, ours.height, ours.lens) == (752, 480, "radtan")
        assert_allclose(ours.K, theirs.K, atol=1e-9)
        assert_allclose(np.trim_zeros(ours.distortion, "b"), theirs.distortion, atol=1e-9)
        assert_allclose(T_imu_body @ ours.T_body_cam, theirs.T_body_cam, atol=atol)


def opencv_file(path, entries):
    """Written by OpenCV itself, but for the dots, which it refuses in keys."""
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in entries.items():
        storage.write(key.replace(".", "DOT"), np.array(value) if np.ndim(value) else value)
    storage.release()
    path.write_text(path.read_text().replace("DOT", "."))
    return path


@pytest.mark.parametrize(
    ("files", "has_imu"),
    [
        (["kalibr/euroc-camchain-imucam.yaml"], True),
        (["orbslam3/EuRoC.yaml"], True),
        (["camera_info/euroc_right.yaml", "camera_info/euroc_left.yaml"], False),
        (["camera_info"], False),
        (["../euroc-mh01"], True),
        ([f"../euroc-mh01/mav0/{name}/sensor.yaml" for name in ("cam0", "cam1", "imu0")], True),
    ],
)
def test_real_files_for_euroc_give_its_cameras(shared_data, files, has_imu):
    assert_is_euroc(load_rig(*(shared_data / "calibrations" / f for f in files)), has_imu, 1e-6)


def test_other_real_files(shared_data):
    folder = shared_data / "calibrations"
    tum = load_rig(*(folder / "kalibr").glob("tum_vi*"))
    assert (tum.right.lens, tum.imu.accel_walk, tum.imu_stream) == ("equidistant", 0.00086, "/imu0")
    d455 = load_rig(*(folder / "kalibr").glob("rs_d455*"))
    assert (d455.right, d455.camera_to_imu_ns) == (None, 2_524_378)
    both = load_rig(folder / "kalibr/visible-thermal-camchain.yaml")
    assert (round(both.left.fx), round(both.thermal.fx), both.imu) == (678, 514, None)
    assert_allclose(both.thermal.T_body_cam[:3, 3], [0.025, 0.0005, -0.0022], atol=1e-4)
    # Another calibration of EuRoC's rig, with another lens model.
    vins, rays = load_rig(folder / "vins_fusion"), np.array([[0, 0, 1], [0.5, 0.3, 1]])
    for ours, theirs in zip((vins.left, vins.right), CAMERAS):
        spans = [np.diff(lenses.project(camera, rays), axis=0) for camera in (ours, theirs)]
        assert_allclose(*spans, atol=1.5)


def test_the_shipped_figures():
    assert_is_euroc(load_rig("euroc"))
    assert load_rig("euroc").imu == RIG.imu


def test_kalibr_and_openvins(tmp_path):
    chain = kalibr_chain(RIG)
    chain["cam0"]["timeshift_cam_imu"] = -0.0125
    path = write_yaml(tmp_path / "chain.yaml", chain)
    assert (load_rig(path).imu, load_rig(path).camera_to_imu_ns) == (ImuNoise(), -12_500_000)
    assert load_rig(write_yaml(tmp_path / "imu.yaml", NOISE), path).imu == RIG.imu

    for entry in chain.values():
        entry["T_imu_cam"] = np.linalg.inv(entry.pop("T_cam_imu")).tolist()
    write_yaml(path, chain)
    names = {"relative_config_imu": "imu.yaml", "relative_config_imucam": "chain.yaml"}
    for given in (write_yaml(tmp_path / "estimator_config.yaml", names), tmp_path):
        assert_is_euroc(load_rig(given))
        assert load_rig(given).imu == RIG.imu

    del chain["cam0"]["T_imu_cam"], chain["cam1"]["T_imu_cam"]
    chain["cam1"]["T_cn_cnm1"] = np.linalg.inv(T_LEFT_RIGHT).tolist()
    assert_is_euroc(load_rig(write_yaml(path, chain)), has_imu=False)


@pytest.mark.parametrize(
    ("model", "leading", "distortion", "k", "lens", "coefficients"),
    [
        ("omni", [1.7], "radtan", [0.1, 0.2, 0, 0], "unified", (1.7, 0.1, 0.2, 0, 0)),
        ("omni", [1.7], "none", [], "unified", (1.7, 0, 0, 0, 0)),
        ("ds", [-0.2, 0.6], "none", [], "double_sphere", (-0.2, 0.6)),
        ("eucm", [0.6, 1.1], "none", [], "extended_unified", (0.6, 1.1)),
        ("pinhole", [], "fov", [0.9], "fov", (0.9,)),
    ],
)
def test_kalibrs_lenses(tmp_path, model, leading, distortion, k, lens, coefficients):
    entry = kalibr_chain(RIG)["cam0"]
    entry |= {"camera_model": model, "distortion_model": distortion, "distortion_coeffs": k}
    entry["intrinsics"][:0] = leading
    camera = load_rig(write_yaml(tmp_path / "chain.yaml", {"cam0": entry})).left
    assert (camera.lens, camera.distortion, camera.cy) == (lens, coefficients, RIG.left.cy)


def test_one_pair_of_two_is_chosen(tmp_path):
    other = kalibr_chain(RIG, ["/cam2/image_raw", "/cam3/image_raw"])
    paths = (
        write_yaml(tmp_path / "a.yaml", kalibr_chain(RIG)),
        write_yaml(tmp_path / "b.yaml", other),
    )
    assert load_rig(*paths).right.stream == "/cam1/image_raw"
    assert load_rig(*paths, choice=Choice("cam2", "cam3")).right.stream == "/cam3/image_raw"


def test_vins_fusion(tmp_path):
    settings = {"imu": 1, "num_of_cam": 2, "td": 0.004, "image1_topic": "/right"}
    for n, c in enumerate(CAMERAS):
        camera = {"model_type": "PINHOLE", "image_width": 752, "image_height": 480}
        camera["distortion_parameters"] = dict(zip(("k1", "k2", "p1", "p2"), c.distortion))
        camera["projection_parameters"] = {"fx": c.fx, "fy": c.fy, "cx": c.cx, "cy": c.cy}
        settings[f"cam{n}_calib"] = write_yaml(tmp_path / f"{n}.yaml", camera).name
        settings[f"body_T_cam{n}"] = c.T_body_cam
    rig = load_rig(opencv_file(tmp_path / "vins.yaml", settings))
    assert_is_euroc(rig)
    assert (rig.camera_to_imu_ns, rig.right.stream) == (4_000_000, "/right")
    assert load_rig(opencv_file(tmp_path / "vins.yaml", settings | {"imu": 0})).imu is None


def test_orbslam(tmp_path):
    settings = {"Camera.type": "PinHole", "Camera.width": 752, "Camera.height": 480}
    for n, c in enumerate(CAMERAS, 1):
        values = (c.fx, c.fy, c.cx, c.cy, *c.distortion)
        names = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2")
        settings |= {f"Camera{n}.{name}": value for name, value in zip(names, values)}
    poses = {"Stereo.T_c1_c2": T_LEFT_RIGHT, "IMU.T_b_c1": RIG.left.T_body_cam}
    assert_is_euroc(load_rig(opencv_file(tmp_path / "orb.yaml", settings | poses)))
    rectified = settings | {"Camera.type": "Rectified", "Stereo.b": 0.54}
    right = load_rig(opencv_file(tmp_path / "orb.yaml", rectified)).right
    assert (right.T_body_cam[0, 3], right.fx, any(right.distortion)) == (0.54, RIG.left.fx, False)


def test_basalt(tmp_path):
    tree = {"T_imu_cam": [], "intrinsics": [], "resolution": [[752, 480]] * 2}
    for c in CAMERAS:
        pose = [*c.T_body_cam[:3, 3], *Rotation.from_matrix(c.T_body_cam[:3, :3]).as_quat()]
        tree["T_imu_cam"].append(dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), pose)))
        names = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
        numbers = dict(zip(names, (c.fx, c.fy, c.cx, c.cy, *c.distortion, 0, 0, 0, 0)))
        tree["intrinsics"].append({"camera_type": "pinhole-radtan8", "intrinsics": numbers})
    for name, value in zip(
        ("gyro_noise", "gyro_bias", "accel_noise", "accel_bias"), NOISE.values()
    ):
        tree[f"{name}_std"] = [value] * 3
    (tmp_path / "calib.json").write_text(json.dumps({"value0": tree}, indent="\t"))
    assert_is_euroc(load_rig(tmp_path / "calib.json"))
    assert load_rig(tmp_path / "calib.json").imu == RIG.imu


def test_opencv(tmp_path):
    T, inner = np.linalg.inv(T_LEFT_RIGHT), {}
    for n, camera in enumerate(CAMERAS, 1):
        inner |= {f"M{n}": camera.K, f"D{n}": [[*camera.distortion, *[0.0] * 10]]}
    outer = {"R": T[:3, :3], "T": T[:3, 3:]}
    paths = opencv_file(tmp_path / "in.yml", inner), opencv_file(tmp_path / "ex.yml", outer)
    assert_is_euroc(load_rig(*paths, size=(752, 480)), has_imu=False)
    with pytest.raises(CalibrationError, match="image_width: the key is missing"):
        load_rig(*paths)
    single = {"image_width": 752, "image_height": 480, "fisheye_model": 1}
    single |= {"camera_matrix": RIG.left.K, "distortion_coefficients": [[0.1, 0, 0, 0]]}
    assert load_rig(opencv_file(tmp_path / "one.yml", single)).left.lens == "equidistant"


@pytest.mark.parametrize(
    ("trees", "cause"),
    [
        ([{"colour": "red"}], "not a calibration of Kalibr"),
        ([NOISE], "holds no camera's calibration"),
        (
            [{"cam0": {k: v for k, v in kalibr_chain(RIG)["cam0"].items() if k[0] != "T"}}] * 2,
            "sit",
        ),
    ],
)
def test_files_that_make_no_rig(tmp_path, trees, cause):
    with pytest.raises(CalibrationError, match=cause):
        load_rig(*(write_yaml(tmp_path / f"{n}.yaml", tree) for n, tree in enumerate(trees)))


def test_older_keys_of_orbslam_and_vins(tmp_path):
    T, size = np.linalg.inv(T_LEFT_RIGHT), (752, 480)
    lenses_in_turn = [m for c in CAMERAS for m in (c.K, np.array(c.distortion))]
    R1, R2, P1, P2, *_ = cv2.stereoRectify(
        *lenses_in_turn, size, T[:3, :3].copy(), T[:3, 3:].copy()
    )
    settings = {"Camera.fx": 435.2, "Tbc": RIG.left.T_body_cam}
    for side, c, R, P in (("LEFT", RIG.left, R1, P1), ("RIGHT", RIG.right, R2, P2)):
        entries = {"width": 752, "height": 480, "K": c.K, "D": [c.distortion], "R": R, "P": P}
        settings |= {f"{side}.{key}": value for key, value in entries.items()}
    assert_is_euroc(load_rig(opencv_file(tmp_path / "orb.yaml", settings)))

    mono = {"model_type": "KANNALA_BRANDT", "image_width": 752, "image_height": 480}
    names = ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")
    mono["projection_parameters"] = dict(zip(names, (300, 301, 370, 240, 0.1, 0.2, 0.3, 0.4)))
    mono["extrinsicRotation"] = RIG.left.T_body_cam[:3, :3].tolist()
    mono["extrinsicTranslation"] = RIG.left.T_body_cam[:3, 3].tolist()
    camera = load_rig(write_yaml(tmp_path / "vins.yaml", mono)).left
    assert (camera.lens, camera.fy, camera.distortion) == ("equidistant", 301, (0.1, 0.2, 0.3, 0.4))
    assert_allclose(camera.T_body_cam, RIG.left.T_body_cam, atol=1e-9)
