"""A sequence of KITTI's odometry benchmark: rectified pairs, times.txt and calib.txt."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.recordings import tables
from lumivo_ros.recordings.calibration.values import check_baseline, check_intrinsics, is_rigid
from lumivo_ros.recordings.paths import children, find
from lumivo_ros.recordings.recording import Recording, file_shot, probe_files
from lumivo_ros.recordings.streams import ImageStream, Role
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sync.images import RawImage


class KittiRecording(Recording):
    @staticmethod
    def recognises(path: Path) -> bool:
        return any(find(path, name).is_dir() for name in ("image_0", "image_2"))

    def find_cameras(self) -> list[ImageStream]:
        folders = [find(self.folder, f"image_{n}") for n in range(4)]
        return [probe_files(f.name, children(f)) for f in folders if f.is_dir()]

    def count(self, camera: str) -> int:
        return len(self._stamps)

    def rig(self) -> Rig:
        """The body is the first grey camera, as in the ground truth."""
        path = find(self.folder, "calib.txt")
        streams, sizes = self.assign(None), {camera.name: camera.size for camera in self.cameras}
        if "left" not in streams or (size := sizes[streams["left"]]) is None:
            raise InputError(f"{self.folder / self.cameras[0].name}: no readable image")
        left = _read_camera(path, streams["left"], size)
        if "right" not in streams:
            return Rig(left)
        right = _read_camera(path, streams["right"], size)
        check_baseline(left, right, f"{path}: P{right.stream[-1]}")
        return Rig(left, right)

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        for number, t_ns in self._stamps.items():
            yield file_shot(role, t_ns, self.folder / stream / f"{number:06d}.png")

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        sequence = self.folder.resolve()
        places = [sequence / "poses.txt", sequence.parent.parent / "poses" / f"{sequence.name}.txt"]
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            return None
        poses = dict(tables.read_rows(path, _parse_pose))
        known = [number for number in self._stamps if number in poses]
        if not known:
            raise InputError(f"{path}: no usable line")
        T_world_left = np.array([poses[number] for number in known])
        t_ns = np.array([self._stamps[number] for number in known], np.int64)
        T_left_body = np.eye(4)
        if calibration.imu is not None and calibration.left is not None:
            T_left_body = np.linalg.inv(calibration.left.T_body_cam)
        return Trajectory(t_ns, T_world_left @ T_left_body)

    @cached_property
    def _stamps(self) -> dict[int, int]:
        """By image number, which is the line's place in times.txt."""
        path = find(self.folder, "times.txt")
        rows = list(tables.read_rows(path, lambda row: tables.parse_stamp(row[0])))
        t_ns = tables.to_nanoseconds(path, [stamp for _, stamp in rows], step_s=0.1)
        return {rows[i][0]: int(t_ns[i]) for i in tables.time_order(path, t_ns)}


def _read_camera(path: Path, stream: str, size: tuple[int, int]) -> Camera:
    key = f"P{stream[-1]}"
    lines = {row[0].rstrip(":").upper(): row[1:] for _, row in tables.read_rows(path, list)}
    if key not in lines:
        raise CalibrationError(f"{path}: {key}: the key is missing")
    try:
        P = _parse_3x4(lines[key])
    except ValueError as error:
        raise CalibrationError(f"{path}: {key}: {error}") from None
    fx, fy, cx, cy = P[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()
    camera = Camera(*size, fx, fy, cx, cy, np.eye(4), stream=stream)
    check_intrinsics(camera, f"{path}: {key}")
    camera.T_body_cam[:3, 3] = -np.linalg.solve(camera.K, P[:, 3])  # P = K [I | -position]
    return camera


def _parse_3x4(fields: list[str]) -> np.ndarray:
    tables.require_columns(fields, 12)
    return np.reshape(tables.parse_numbers(fields[:12]), (3, 4))


def _parse_pose(fields: list[str]) -> np.ndarray:
    T = np.vstack([_parse_3x4(fields), (0, 0, 0, 1)])
    if not is_rigid(T):
        raise ValueError("not a rigid transform")
    return T
