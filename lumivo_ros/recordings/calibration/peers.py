"""The calibrations in the settings files of VINS-Fusion, ORB-SLAM3, Basalt and DSO."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import Camera, Lens
from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.recordings import tables
from lumivo_ros.recordings.calibration.camera_info import CameraInfo
from lumivo_ros.recordings.calibration.values import CalibrationFile, Chain, Entry, make_camera

_VINS_MODELS: dict[str, tuple[Lens, str, str]] = {  # the keys of the pinhole and the coefficients
    "pinhole": ("radtan", "fx fy cx cy", "k1 k2 p1 p2"),
    "pinhole_full": ("radtan", "fx fy cx cy", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "mei": ("unified", "gamma1 gamma2 u0 v0", "k1 k2 p1 p2"),
    "kannala_brandt": ("equidistant", "mu mv u0 v0", "k2 k3 k4 k5"),
}
_BASALT_MODELS: dict[str, tuple[Lens, str, list[float]]] = {  # the keys, then fixed coefficients
    "pinhole": ("radtan", "", [0.0] * 4),
    "pinhole-radtan8": ("radtan", "k1 k2 p1 p2 k3 k4 k5 k6", []),
    "kb4": ("equidistant", "k1 k2 k3 k4", []),
    "ucm": ("extended_unified", "alpha", [1.0]),
    "eucm": ("extended_unified", "alpha beta", []),
    "ds": ("double_sphere", "xi alpha", []),
    "fov": ("fov", "w", []),
}
_DSO_MODELS: dict[str, Lens] = {
    "pinhole": "fov",  # with w = 0
    "fov": "fov",
    "radtan": "radtan",
    "equidistant": "equidistant",
    "kannalabrandt": "equidistant",
}


def read_vins(file: CalibrationFile) -> Chain:
    """Its noise figures are weights per sample, tuned for that estimator, and are left aside."""
    entries, shift = [], file.offset_ns("td")
    if file.has("model_type"):  # a camera's own file, or the settings of VINS-Mono
        T, placed = np.eye(4), file.has("extrinsicRotation")
        if placed:
            R, t = file.numbers("extrinsicRotation", 9), file.numbers("extrinsicTranslation", 3)
            T = file.pose("extrinsicRotation", R, t)
        camera = _vins_camera(file, T, file.text("image_topic"))
        entries = [Entry(_with_vins_shutter(file, camera), "cam0", "", shift)]
        return Chain(entries, placed, imu_stream=file.text("imu_topic"))
    for n in range(1 if file.number("num_of_cam", 1 + file.has("cam1_calib")) == 1 else 2):
        T, topic = file.transform(f"body_T_cam{n}"), file.text(f"image{n}_topic")
        camera = _with_vins_shutter(file, _vins_camera(file.beside(f"cam{n}_calib"), T, topic))
        entries.append(Entry(camera, f"cam{n}", f"{file.path}: body_T_cam{n}", shift))
    # With estimate_extrinsic 2 the file says that it does not know where the IMU is.
    placed = file.number("imu", 1) != 0 and file.number("estimate_extrinsic", 0) != 2
    return Chain(entries, placed, imu_stream=file.text("imu_topic"))


def read_orbslam(file: CalibrationFile) -> Chain:
    """File version 1.0, and the older keys that ORB-SLAM2 has too."""
    mounting = file.first("IMU.T_b_c1", "Tbc")
    T = np.eye(4) if mounting is None else file.transform(mounting)
    cameras = _orbslam_raw_pair(file, T) if file.has("LEFT.K") else _orbslam_cameras(file, T)
    noise = None
    if file.has("IMU.NoiseGyro"):
        noise = file.noise("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")
    entries = [Entry(camera, f"cam{n}", str(file.path)) for n, camera in enumerate(cameras)]
    return Chain(entries, mounting is not None, noise)


def read_basalt(file: CalibrationFile) -> Chain:
    entries, shift = [], file.offset_ns("value0.cam_time_offset_ns", 1)
    for n in itertools.takewhile(lambda n: file.has(f"value0.intrinsics.{n}"), itertools.count()):
        key, pose_key = f"value0.intrinsics.{n}", f"value0.T_imu_cam.{n}"
        pose = np.array(file.named(f"{pose_key}.", "px py pz qx qy qz qw"))
        if abs(np.linalg.norm(pose[3:]) - 1) > 0.01:
            file.refuse(pose_key, "the quaternion's length is not 1")
        T = file.pose(pose_key, scipy_rotation().from_quat(pose[3:]).as_matrix(), pose[:3])
        lens, names, fixed = _BASALT_MODELS[file.choice(f"{key}.camera_type", _BASALT_MODELS)]
        numbers = file.named(f"{key}.intrinsics.", f"fx fy cx cy {names}") + fixed
        size = file.image_size(f"value0.resolution.{n}")
        camera = make_camera(f"{file.path}: {key}", size, numbers[:4], T, lens, numbers[4:])
        entries.append(Entry(camera, f"cam{n}", f"{file.path}: {pose_key}", shift))
    noise = None
    if file.has("value0.gyro_noise_std"):
        names_in_order = ("gyro_noise", "accel_noise", "gyro_bias", "accel_bias")
        noise = file.noise(*(f"value0.{name}_std" for name in names_in_order))
    for sensor, count in (
        ("accel", 9),
        ("gyro", 12),
    ):  # three biases, which are learned, come first
        key = f"value0.calib_{sensor}_bias"
        if file.has(key) and np.abs(file.numbers(key, count)[3:]).max() > 0:
            file.warn(key, "this correction of the IMU's scale or axes is not applied")
    # Its camera-only calibration puts the first camera at the origin.
    placed = bool(entries) and not np.allclose(entries[0].camera.T_body_cam, np.eye(4), atol=1e-9)
    return Chain(entries, placed, noise)


def read_dso(path: Path) -> Chain:
    """camera.txt of DSO and TUM monoVO: a line for the lens, then the raw image's size."""
    lines = [fields for _, fields in itertools.islice(tables.read_rows(path, list), 2)]
    try:
        if len(lines) < 2:
            raise ValueError("expected a line for the lens and one for the image's size")
        named = lines[0][0].lower() in _DSO_MODELS
        numbers = tables.parse_numbers(lines[0][named:])
        tables.require_columns(numbers, 5)
        tables.require_columns(lines[1], 2)
        width, height = map(int, tables.parse_numbers(lines[1][:2]))
    except ValueError as error:
        raise CalibrationError(f"{path}: {error}") from None
    lens = _DSO_MODELS[lines[0][0].lower() if named else "fov" if len(numbers) == 5 else "radtan"]
    (fx, fy, cx, cy), k = numbers[:4], numbers[4:]
    if cx < 1 and cy < 1:  # as shares of the image, from its corner and not its first pixel
        fx, fy, cx, cy = fx * width, fy * height, cx * width - 0.5, cy * height - 0.5
    if k == [0.0]:
        lens, k = "radtan", [0.0] * 4
    camera = make_camera(str(path), (width, height), (fx, fy, cx, cy), np.eye(4), lens, k)
    return Chain([Entry(camera, "cam0", str(path))])


def _vins_camera(file: CalibrationFile, T: np.ndarray, topic: str) -> Camera:
    lens, pinhole, names = _VINS_MODELS[file.choice("model_type", _VINS_MODELS)]
    section = "projection_parameters." if lens == "equidistant" else "distortion_parameters."
    k = file.named("mirror_parameters.", "xi" * (lens == "unified")) + file.named(section, names)
    size = file.image_size("image_width", "image_height")
    numbers = file.named("projection_parameters.", pinhole)
    return make_camera(f"{file.path}: projection_parameters", size, numbers, T, lens, k, topic)


def _with_vins_shutter(settings: CalibrationFile, camera: Camera) -> Camera:
    """Its sample files all say "global", so only "rolling" is a statement."""
    if not (settings.is_on("rolling_shutter") and settings.number("rolling_shutter_tr", 0.0)):
        return camera
    return dataclasses.replace(camera, readout_s=settings.readout_s("rolling_shutter_tr", 1.0))


def _orbslam_cameras(file: CalibrationFile, T: np.ndarray) -> list[Camera]:
    kind = "pinhole"
    if file.has("Camera.type"):
        kind = file.choice("Camera.type", ("pinhole", "rectified", "kannalabrandt8"))
    size = file.image_size("Camera.width", "Camera.height")

    def camera(name: str, pose: np.ndarray) -> Camera:
        lens: Lens = "equidistant" if kind == "kannalabrandt8" else "radtan"
        keys = "k1 k2 k3 k4" if lens == "equidistant" else "k1 k2 p1 p2 k3"
        k = [0.0 if kind == "rectified" else file.number(f"{name}.{n}", 0.0) for n in keys.split()]
        pinhole = file.named(f"{name}.", "fx fy cx cy")
        return make_camera(f"{file.path}: {name}", size, pinhole, pose, lens, k if k[-1] else k[:4])

    first = "Camera1" if file.has("Camera1.fx") else "Camera"
    left = camera(first, T)
    if key := file.first("Stereo.T_c1_c2", "Tlr"):
        return [left, camera("Camera2", T @ file.transform(key))]
    key = file.first("Stereo.b", "Camera.bf")
    if key is None or file.number(key) == 0:
        return [left]
    if file.first("DepthMapFactor", "RGBD.DepthMapFactor"):
        file.warn(key, "a depth camera's baseline is only virtual; the file gives one camera")
        return [left]
    T_left_right = np.eye(4)
    T_left_right[0, 3] = file.positive(key) / (left.fx if key == "Camera.bf" else 1.0)
    if key == "Camera.bf":  # files for one camera carry it too, with any value
        file.warn(
            key,
            f"taken for a rectified pair with a baseline of {T_left_right[0, 3]:.3f} m;"
            " if the file is for one camera, choose mono with --sensors",
        )
    return [left, camera(first, T @ T_left_right)]


def _orbslam_raw_pair(file: CalibrationFile, T: np.ndarray) -> list[Camera]:
    left, right = (
        CameraInfo.from_file(
            file,
            file.image_size(f"{side}.width", f"{side}.height"),
            [f"{side}.{matrix}" for matrix in "DKRP"],
        )
        for side in ("LEFT", "RIGHT")
    )
    return [left.camera(T, False), right.camera(T @ right.pose_from(left), False)]
