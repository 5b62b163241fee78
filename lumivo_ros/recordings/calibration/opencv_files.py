"""The YAML files of ROS's camera_calibration and of OpenCV's calibration samples."""

import re
from collections.abc import Sequence

import cv2
import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.recordings.calibration.camera_info import CameraInfo
from lumivo_ros.recordings.calibration.values import CalibrationFile, Chain, Entry, Size
from lumivo_ros.recordings.streams import sounds_thermal

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K", "M")
_DISTORTION_KEYS = ("distortion_coefficients", "distCoeffs", "dist_coeffs", "D")
_SUFFIXES = (("1", "_left", "Left", "L", "_1"), ("2", "_right", "Right", "R", "_2"))
PAIR_KEYS = (*(key + suffix for key in MATRIX_KEYS for suffix in _SUFFIXES[0]), "T")


def read_single_cameras(files: Sequence[CalibrationFile], size: Size | None) -> Chain:
    """One camera, or the two of a pair, whose projection matrices hold the baseline."""
    infos = [_info(file, _stated_size([file], size), ("",)) for file in files]
    sides = [_side(file) for file in files]
    if sorted(sides) == [-1, 1]:  # an OAK has the baseline on its left camera
        infos = infos[:: sides[-1]]
    else:
        infos.sort(key=lambda info: info.has_baseline)
    if len(infos) > 2:
        raise CalibrationError(f"{files[2].path}: a third camera needs a Kalibr chain")
    if len(infos) == 2 and not infos[1].baseline_from(infos[0]).any():
        raise CalibrationError(
            f"{files[1].path}: projection_matrix: holds no baseline; calibrate the two as a pair"
        )
    thermal = len(files) == 1 and sounds_thermal(files[0].text("camera_name"))
    entries = [
        Entry(info.camera(info.pose_from(infos[0]), False), f"cam{n}", info.where, 0, thermal)
        for n, info in enumerate(infos)
    ]
    return Chain(entries)


def read_pair(files: Sequence[CalibrationFile], size: Size | None) -> Chain:
    """The result of stereoCalibrate, in one file or as intrinsics and extrinsics in two."""
    inner = next((file for file in files if file.first(*PAIR_KEYS[:-1])), files[0])
    outer = next((file for file in files if file.has("T")), files[0])
    left, right = (_info(inner, _stated_size(files, size), suffixes) for suffixes in _SUFFIXES)
    R = outer.numbers("R", 9, 3)
    T_right_left = outer.pose("R", R if len(R) == 9 else cv2.Rodrigues(R)[0], outer.numbers("T", 3))
    cameras = left.camera(np.eye(4), False), right.camera(np.linalg.inv(T_right_left), False)
    return Chain([Entry(camera, f"cam{n}", f"{outer.path}: T") for n, camera in enumerate(cameras)])


def _side(file: CalibrationFile) -> int:
    """-1 or 1 if the camera's name, or else the file's, says left or right."""
    for name in (file.text("camera_name"), file.path.stem):
        words = set(re.findall("left|right", name.lower()))
        if len(words) == 1:
            return 1 if "right" in words else -1
    return 0


def _info(file: CalibrationFile, size: Size, suffixes: Sequence[str]) -> CameraInfo:
    keys = []
    for names in (_DISTORTION_KEYS, MATRIX_KEYS):
        spellings = [name + suffix for name in names for suffix in suffixes]
        keys.append(file.first(*spellings) or names[0] + suffixes[0])
    is_fisheye = file.number("fisheye_model", 0) != 0
    model = "fisheye" if is_fisheye else file.text("distortion_model").lower()
    keys += ["rectification_matrix", "projection_matrix"]
    return CameraInfo.from_file(file, size, keys, model)


def _stated_size(files: Sequence[CalibrationFile], recorded: Size | None) -> Size:
    for file in files:
        if key := file.first("image_size", "imageSize", "size", "resolution"):
            return file.image_size(key)
        for prefix in ("image_", "image", ""):
            if file.has(f"{prefix}width"):
                return file.image_size(f"{prefix}width", f"{prefix}height")
    if recorded is None:
        files[0].refuse("image_width", "the key is missing; add it and image_height")
    return recorded
