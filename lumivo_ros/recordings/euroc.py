"""EuRoC's folder layout, which TUM-VI, UMA-VI and OIVIO follow: a folder for each sensor."""

import functools
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import RangeFinder, Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import tables
from lumivo_ros.recordings.calibration import kalibr, rigs
from lumivo_ros.recordings.calibration.values import CalibrationFile
from lumivo_ros.recordings.paths import children, find
from lumivo_ros.recordings.recording import Recording, file_shot, plausible_exposure_s, probe_files
from lumivo_ros.recordings.streams import Choice, ImageStream, Role, sounds_thermal
from lumivo_ros.recordings.trajectory import Trajectory, parse_pose
from lumivo_ros.sync.images import RawImage, RawReading

log = logging.getLogger(__name__)

_IMAGE_NAME = re.compile(r"\.[a-z]{3,4}$", re.IGNORECASE)
_CAMERA_FOLDER = re.compile(r"(cam|thermal)\d*|left|right", re.IGNORECASE)
_FULL_POSES = ("state_groundtruth_estimate0", "mocap0", "vicon0")
_IMU_COLUMNS = [
    re.compile(rf"({sensor})(.*[^a-z])?{axis}\s*([\[(].*)?")
    for sensor in ("w|g|gyro?|omega|.*angular_vel.*", "a|acc|accel|alpha|.*linear_acc.*")
    for axis in "xyz"
]


class EurocRecording(Recording):
    def __init__(self, path: Path, choice: Choice) -> None:
        super().__init__(path, choice)
        self._root = _sensor_root(path)
        # As a calibration for a bag, the folder is given a choice that names a topic.
        named = [f.name for f in children(self._root) if f.name == (choice.imu or "").strip("/")]
        self._imu_name = named[0] if named else "imu0"
        self._images = functools.cache(lambda name: _ImageList(self._root / name))
        self._samples = functools.cache(lambda name: _read_imu(find(self._root, name, "data.csv")))

    @staticmethod
    def recognises(path: Path) -> bool:
        return bool(_camera_folders(_sensor_root(path)))

    def find_cameras(self) -> list[ImageStream]:
        return [
            probe_files(folder.name, children(find(folder, "data")), _says_thermal(folder))
            for n, folder in enumerate(_camera_folders(self._root))
            if n == 0 or find(folder, "data.csv").exists()  # no other may pass for the first
        ]

    def imus(self) -> list[str]:
        """Of several, imu0 is the one that a calibration refers to."""
        folders = [f for f in children(self._root) if f.name.lower().startswith("imu")]
        names = [folder.name for folder in folders if find(folder, "data.csv").is_file()]
        return names if self.choice.imu else [n for n in names if n.lower() == "imu0"] or names

    def count(self, camera: str) -> int:
        return len(self._images(camera).rows)

    def rig(self) -> Rig:
        files = [find(folder, "sensor.yaml") for folder in _camera_folders(self._root)]
        if any(path.exists() for path in files):
            # The files of the cameras in use must be sound; any other may be uncalibrated.
            needed = 1 if self.choice.leaves_out("right") else 2
            files = files[:needed] + [path for path in files[needed:] if _is_sound(path)]
            imu = find(self._root, self._imu_name, "sensor.yaml")
            files += [imu] if imu.exists() else []
            chains = [kalibr.read_sensor_files([CalibrationFile(path) for path in files])]
        else:
            places = dict.fromkeys([self._root, self.folder, find(self.folder, "dso")])
            chains = rigs.read_files(next(filter(None, map(rigs.files_in, places)), []))
        if not chains:
            raise CalibrationError(f"{self.path}: has no calibration; give one with --calib")
        return rigs.assemble(chains, self.hints, str(self.path))

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        return self._images(stream).shots(role)

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        yield self._samples(stream)

    def height_streams(self, role: Role) -> list[str]:
        folders = [f for f in children(self._root) if re.fullmatch(rf"{role}\d*", f.name.lower())]
        return [folder.name for folder in folders if find(folder, "data.csv").is_file()]

    def readings(self, role: Role, stream: str) -> Iterator[RawReading]:
        t_ns, rows = tables.read_series(find(self._root, stream, "data.csv"), _parse_reading, 0.05)
        return map(functools.partial(RawReading, role), t_ns.tolist(), rows[:, 0].tolist())

    def range_finder(self, rig: Rig, stream: str) -> RangeFinder:
        if not find(self._root, stream, "sensor.yaml").exists():
            return RangeFinder(stream=stream)
        T_base_imu, T_base_sensor = (
            _mounting(find(self._root, n)) for n in (self._imu_name, stream)
        )
        return RangeFinder(np.linalg.inv(T_base_imu) @ T_base_sensor, stream)

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        tables_in_order = [find(self._root, name, "data.csv") for name in _FULL_POSES]
        tables_in_order.insert(1, find(self._root, "imu0_trajectory.csv"))
        path = next((path for path in tables_in_order if path.is_file()), None)
        if path is None:
            return _read_positions(find(self._root, "leica0", "data.csv"))
        t_ns, rows = tables.read_series(path, parse_pose, step_s=0.02)
        marker = Trajectory.from_parts(t_ns, rows[:, :3], rows[:, [4, 5, 6, 3]])
        body = self._imu_name
        if calibration.imu is None:
            camera = calibration.left or calibration.thermal
            body = camera.stream if camera and camera.stream.isalnum() else "cam0"
        marked = find(self._root, "imu0") if path.parent == self._root else path.parent
        T_marker_body = np.linalg.inv(_mounting(marked)) @ _mounting(find(self._root, body))
        return Trajectory(t_ns, marker.poses @ T_marker_body)


class _ImageList:
    """A camera's data.csv, in order of time: stamp, file name and, in UMA-VI, exposure in ns."""

    def __init__(self, folder: Path) -> None:
        self._folder, path = find(folder, "data"), find(folder, "data.csv")
        rows = [row for _, row in tables.read_rows(path, _parse_image)]
        t_ns = tables.to_nanoseconds(path, [row[0] for row in rows], step_s=0.05)
        self.rows = [(int(t_ns[i]), *rows[i][1:]) for i in tables.time_order(path, t_ns)]

    def shots(self, camera: Role) -> Iterator[RawImage]:
        files = {path.name.lower(): path for path in children(self._folder)}
        for t_ns, name, exposure_s in self.rows:
            yield file_shot(camera, t_ns, files.get(name.lower(), self._folder / name), exposure_s)


def _sensor_root(path: Path) -> Path:
    """The folder itself, or its mav0, husky0 or the like."""
    vehicles = [f for f in children(path) if re.fullmatch(r"[a-z]+0", f.name.lower())]
    return next((folder for folder in [path, *vehicles] if _camera_folders(folder)), path)


def _camera_folders(root: Path) -> list[Path]:
    return [f for f in children(root) if _CAMERA_FOLDER.fullmatch(f.name) and f.is_dir()]


def _is_sound(sensor_file: Path) -> bool:
    if not sensor_file.exists():
        return False
    try:
        kalibr.read_sensor_files([CalibrationFile(sensor_file)])
    except CalibrationError as error:
        log.warning("%s; going on without that camera", error)
        return False
    return True


def _says_thermal(folder: Path) -> bool:
    try:
        file = CalibrationFile(find(folder, "sensor.yaml"))
    except CalibrationError:
        return False  # it is named if the calibration is asked for
    return sounds_thermal(file.text("sensor_type") + file.text("comment"))


def _mounting(sensor: Path) -> np.ndarray:
    """T_base_sensor. A sensor without a file is taken to be the base."""
    path = find(sensor, "sensor.yaml")
    return CalibrationFile(path).transform("T_BS") if path.exists() else np.eye(4)


def _read_positions(path: Path) -> Trajectory | None:
    """A laser tracker's prism, which has no orientation."""
    if not path.is_file():
        return None
    t_ns, rows = tables.read_series(path, _row_parser([0, 1, 2, 3]), step_s=0.1)
    poses = Trajectory.from_parts(t_ns, rows, np.tile([0.0, 0.0, 0.0, 1.0], (len(rows), 1))).poses
    return Trajectory(t_ns, poses, oriented=False)


def _read_imu(path: Path) -> np.ndarray:
    """The stamp, rates, then accelerations, unless the header names them in another order."""
    header = tables.read_header(path)
    named = [[i for i, name in enumerate(header) if c.fullmatch(name)] for c in _IMU_COLUMNS]
    time = next((i for i, name in enumerate(header) if re.search(r"time|stamp|^t\b", name)), 0)
    columns = [time, *(found[0] for found in named)] if all(named) else list(range(7))
    t_ns, rows = tables.read_series(path, _row_parser(columns), step_s=0.004)
    samples = np.empty(len(t_ns), IMU_SAMPLE)
    samples["t_ns"], samples["gyro"], samples["accel"] = t_ns, rows[:, :3], rows[:, 3:]
    return samples


def _row_parser(columns: list[int]) -> Callable[[list[str]], tuple[tables.Stamp, list[float]]]:
    def parse(fields: list[str]) -> tuple[tables.Stamp, list[float]]:
        tables.require_columns(fields, max(columns) + 1)
        if len(fields) > max(columns) + 2 and all(f.lstrip("-").isdecimal() for f in fields):
            raise ValueError("commas separate both columns and decimals; save it with semicolons")
        stamp, *numbers = (fields[i] for i in columns)
        return tables.parse_stamp(stamp), tables.parse_numbers(numbers)

    return parse


def _parse_reading(fields: list[str]) -> tuple[tables.Stamp, list[float]]:
    """An empty cell, inf and nan all say that there was no return."""
    if len(fields) < 2 or re.fullmatch(r"[-+]?(inf(inity)?|nan)?", fields[1].strip().lower()):
        return tables.parse_stamp(fields[0]), [np.inf]
    return _row_parser([0, 1])(fields)


def _parse_image(fields: list[str]) -> tuple[tables.Stamp, str, float]:
    tables.require_columns(fields, 2)
    if _IMAGE_NAME.search(fields[0]):  # the name comes first
        fields = [fields[1], fields[0], *fields[2:]]
    name = re.split(r"[/\\]", fields[1])[-1]
    if not name or "\0" in name:
        raise ValueError("the second column is not a file name")
    try:
        exposure_ns = tables.parse_numbers(fields[2:3] or ["0"])[0]
    except ValueError:
        exposure_ns = 0.0
    return tables.parse_stamp(fields[0]), name, plausible_exposure_s(exposure_ns)
