"""Tells calibration files apart by their keys, joins them, and gives the cameras their roles."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig, extra_role
from lumivo_ros.recordings.calibration import kalibr, opencv_files, peers
from lumivo_ros.recordings.calibration.values import (
    CalibrationFile,
    Chain,
    Entry,
    Size,
    check_baseline,
)
from lumivo_ros.recordings.paths import children
from lumivo_ros.recordings.streams import Choice, same_stream

_MAX_FILES_IN_FOLDER = 64
_SIGNS = {  # the first format with one of its keys in the file
    "OpenVINS": ("relative_config_imucam",),
    "VINS-Fusion": ("cam0_calib",),
    "VINS camera": ("model_type",),
    "ORB-SLAM3": ("Camera1.fx", "Camera.fx"),
    "Basalt": ("value0.intrinsics",),
    "Kalibr": ("cam0",),
    "sensor.yaml": ("T_BS",),
    "Kalibr IMU": ("gyroscope_noise_density", "imu0.gyroscope_noise_density"),
    "camera_info": opencv_files.MATRIX_KEYS,
    "OpenCV": opencv_files.PAIR_KEYS,
}
_ONE_FILE_READERS: dict[str, Callable[[CalibrationFile], Chain]] = {
    "OpenVINS": kalibr.read_openvins,
    "VINS-Fusion": peers.read_vins,
    "VINS camera": peers.read_vins,
    "ORB-SLAM3": peers.read_orbslam,
    "Basalt": peers.read_basalt,
    "Kalibr": kalibr.read_chain,
    "Kalibr IMU": kalibr.read_imu,
}


def read_files(paths: Sequence[Path], size: Size | None = None) -> list[Chain]:
    """`size` is that of the images, for OpenCV's files, which may not state it."""
    chains, groups = [], dict[str, list[CalibrationFile]]()
    for path in paths:
        if path.suffix.lower() == ".txt" and "camera" in path.name.lower():
            chains.append(peers.read_dso(path))
            continue
        file = CalibrationFile(path)
        kind = _format(file)
        if kind is None:
            raise CalibrationError(
                f"{path}: not a calibration of Kalibr, EuRoC, camera_info, OpenCV, OpenVINS,"
                " VINS-Fusion, ORB-SLAM3 or Basalt"
            )
        if kind in _ONE_FILE_READERS:
            chains.append(_ONE_FILE_READERS[kind](file))
        else:
            groups.setdefault(kind, []).append(file)
    if "sensor.yaml" in groups:
        chains.append(kalibr.read_sensor_files(groups["sensor.yaml"]))
    if "camera_info" in groups:
        chains.append(opencv_files.read_single_cameras(groups["camera_info"], size))
    if "OpenCV" in groups:
        chains.append(opencv_files.read_pair(groups["OpenCV"], size))
    return chains


def files_in(folder: Path) -> list[Path]:
    """A folder's calibration files. A settings file stands for those that it names."""
    paths = [p for p in children(folder) if p.suffix.lower() in (".yaml", ".yml", ".json")]
    kinds = {path: _format(CalibrationFile(path)) for path in paths[:_MAX_FILES_IN_FOLDER]}
    settings = [path for path, kind in kinds.items() if kind in ("OpenVINS", "VINS-Fusion")]
    return settings or [path for path, kind in kinds.items() if kind]


def chain_of(rig: Rig, where: str) -> Chain:
    cameras = (rig.left, rig.right, rig.thermal, *rig.extra)
    roles = ("left", "right", "thermal", *map(extra_role, range(len(rig.extra))))
    shifts = [rig.shifts_ns().get(role, 0) for role in roles]
    entries = [
        Entry(camera, f"cam{n}", where, shifts[n], thermal=n == 2)
        for n, camera in enumerate(cameras)
        if camera is not None
    ]
    return Chain(entries, rig.imu is not None, rig.imu, rig.imu_stream)


def assemble(chains: Sequence[Chain], choice: Choice, where: str) -> Rig:
    """The first two visible cameras are left and right, unless `choice` names others."""
    with_cameras = [chain for chain in chains if chain.entries]
    if not with_cameras:
        raise CalibrationError(f"{where}: holds no camera's calibration")
    if len(with_cameras) > 1 and not all(chain.in_imu_frame for chain in with_cameras):
        raise CalibrationError(
            f"{where}: several files describe cameras, and nothing says how those sit to each"
            " other; give one chain, or chains that all hold the pose of the IMU"
        )
    entries = [entry for chain in with_cameras for entry in chain.entries]
    left, right, thermal = _roles(entries.copy(), choice)
    extra = [e for e in entries if e not in (left, right, thermal) and not e.thermal]
    if left and right and not choice.leaves_out("right"):
        check_baseline(left.camera, right.camera, right.where)
    first = left or thermal or with_cameras[0].entries[0]
    has_imu = with_cameras[0].in_imu_frame
    T_body_frame = np.eye(4) if has_imu else np.linalg.inv(first.camera.T_body_cam)

    def placed(entry: Entry | None) -> Camera | None:
        if entry is None:
            return None
        return dataclasses.replace(entry.camera, T_body_cam=T_body_frame @ entry.camera.T_body_cam)

    imu_files_first = sorted(chains, key=lambda chain: bool(chain.entries))
    noise = next((chain.noise for chain in imu_files_first if chain.noise), ImuNoise())
    return Rig(
        placed(left),
        placed(right),
        noise if has_imu else None,
        camera_to_imu_ns=left.to_imu_ns if left else 0,
        thermal=placed(thermal),
        thermal_to_imu_ns=thermal.to_imu_ns if thermal else 0,
        imu_stream=next((chain.imu_stream for chain in imu_files_first if chain.imu_stream), ""),
        extra=tuple(filter(None, map(placed, extra))),
        extra_to_imu_ns=tuple(entry.to_imu_ns for entry in extra),
    )


def _format(file: CalibrationFile) -> str | None:
    return next((kind for kind, keys in _SIGNS.items() if file.first(*keys)), None)


def _roles(entries: list[Entry], choice: Choice) -> tuple[Entry | None, Entry | None, Entry | None]:
    def take(stream: str | None, by_key: bool) -> Entry | None:
        found = [e for e in entries if stream and same_stream(stream, e.camera.stream)]
        found = found or [e for e in entries if stream and by_key and same_stream(stream, e.key)]
        return entries.pop(entries.index(found[0])) if found else None

    thermal = take(choice.thermal, by_key=not any(entry.thermal for entry in entries))
    if thermal is None:
        thermal = next((entry for entry in entries if entry.thermal), None)
    if thermal is None and choice.thermal and len(entries) == 3:
        thermal = entries.pop()
    entries = [entry for entry in entries if not entry.thermal]
    # The keys of a mere pair say nothing about topics: its cam0 is the left camera by any name.
    by_key = len(entries) > 2
    in_order = entries.copy()
    left, right = take(choice.left, by_key), take(choice.right, by_key)
    if by_key and (only := left or right) and not (left and right):
        mate = in_order.index(only) ^ 1  # the pairs are cam0 and cam1, cam2 and cam3, and so on
        entries = in_order[mate : mate + 1]
    if left and right and not by_key:  # so that --left and --right can mend swapped images
        x = (
            left.camera.T_body_cam[:3, 0]
            @ (right.camera.T_body_cam - left.camera.T_body_cam)[:3, 3]
        )
        left, right = (right, left) if x < 0 else (left, right)
    if left is None and entries:
        left = entries.pop(0)
    if right is None and entries:
        right = entries.pop(0)
    return left, right, thermal
