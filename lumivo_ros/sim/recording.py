"""Writes a simulated flight in EuRoC's folder layout."""

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig, extra_role
from lumivo_ros.sim import paths
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight
from lumivo_ros.sim.further import EXTRA_HZ
from lumivo_ros.sim.imu import IMU_PERIOD_NS
from lumivo_ros.sim.lighting import Light
from lumivo_ros.sim.thermal import ThermalTiming
from lumivo_ros.sync.images import RawReading, time_by_imu

_MARK = "simulated by Lumivo"
_IMU_COLUMNS = [f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"] + [
    f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"
]
_TRUTH_COLUMNS = [
    *(f"p_RS_R_{axis} [m]" for axis in "xyz"),
    *(f"q_RS_{axis} []" for axis in "wxyz"),
    *(f"v_RS_R_{axis} [m s^-1]" for axis in "xyz"),
    *(f"b_w_RS_S_{axis} [rad s^-1]" for axis in "xyz"),
    *(f"b_a_RS_S_{axis} [m s^-2]" for axis in "xyz"),
]


def write_recording(
    folder: Path | str,
    *,
    seconds: float = 30.0,
    light: Light = "steady",
    seed: int = 0,
    path: str | paths.Path = "eight",
    progress: Callable[[int, int], None] | None = None,
    rig: Rig | None = None,
    thermal: ThermalTiming | None = None,
    hazards: str | Iterable[str] = (),
) -> None:
    """Write `folder`/mav0, all stamped by the IMU's clock. `progress` gets frames done and due."""
    flight = Flight(path, seconds, light, seed, rig, thermal=thermal, hazards=hazards)
    root = Path(folder) / "mav0"
    try:
        _clear(root)
        _write_truth_and_imu(root, flight)
        _write_cameras(root, flight, progress)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot write: {error.strerror}") from error


def _clear(root: Path) -> None:
    """Remove the sensors of an earlier simulation, but never a recording of another origin."""
    folders = [path for path in root.glob("*") if path.is_dir() and any(path.iterdir())]
    for folder in folders:
        sensor = folder / "sensor.yaml"
        if not sensor.is_file() or _MARK.encode() not in sensor.read_bytes():
            raise InputError(
                f"{root.parent}: holds a recording that was not simulated; choose another folder"
            )
    for folder in folders:
        shutil.rmtree(folder)


def _write_cameras(root: Path, flight: Flight, progress: Callable[[int, int], None] | None) -> None:
    rig, visible_hz = flight.rig, 1e9 / FRAME_PERIOD_NS
    left = _ImageFolder(root / "cam0", rig.left, visible_hz)
    right = _ImageFolder(root / "cam1", rig.right, visible_hz)
    thermal_name = f"cam{bool(rig.left) + bool(rig.right)}"
    thermal = _ImageFolder(root / thermal_name, rig.thermal, flight.thermal_timing.rate_hz)
    first = len(rig.cameras()) - len(rig.extra)
    extras = {
        extra_role(k): _ImageFolder(root / f"cam{first + k}", camera, EXTRA_HZ)
        for k, camera in enumerate(rig.extra)
    }
    readings: list[RawReading] = []
    for done, (shot, further) in enumerate(flight.with_further(), 1):
        for message in further:
            if isinstance(message, RawReading):
                readings.append(message)
            else:
                extras[message.camera].add(time_by_imu(message, rig.shifts_ns()), message.decode())
        left.add(shot.t_ns + rig.camera_to_imu_ns, shot.left)
        right.add(shot.t_ns + rig.camera_to_imu_ns, shot.right)
        for t_ns, image in shot.thermal:
            thermal.add(t_ns + rig.thermal_to_imu_ns, image)
        if progress:
            progress(done, len(flight))
    # The lists come last, so that an interrupted recording cannot pass for a whole one.
    _write_heights(root, rig, readings)
    for folder in (left, right, thermal, *extras.values()):
        folder.write_list()


def _write_heights(root: Path, rig: Rig, readings: list[RawReading]) -> None:
    for role, column in (("baro", "pressure [Pa]"), ("range", "range [m]")):
        if sensor := getattr(rig, role):
            folder = root / f"{role}0"
            _write_sensor(
                folder, getattr(sensor, "T_body_sensor", np.eye(4)), {"sensor_type": role}
            )
            _write_table(
                folder, [column], (f"{r.t_ns},{r.value:.4f}" for r in readings if r.sensor == role)
            )


class _ImageFolder:
    """One camera's files; it writes nothing for a camera that the rig lacks."""

    def __init__(self, folder: Path, camera: Camera | None, rate_hz: float) -> None:
        self._folder = folder
        self._rows: list[str] = []
        if camera:
            _write_sensor(folder, camera.T_body_cam, _camera_fields(camera, rate_hz))
            (folder / "data").mkdir()

    def add(self, t_ns: int, image: np.ndarray | None) -> None:
        if image is not None:
            png = cv2.imencode(".png", image)[1]  # the defaults are OpenCV's fastest that compress
            (self._folder / "data" / f"{t_ns}.png").write_bytes(png.tobytes())
            self._rows.append(f"{t_ns},{t_ns}.png")

    def write_list(self) -> None:
        if self._rows:
            _write_table(self._folder, ["filename"], self._rows)


def _write_truth_and_imu(root: Path, flight: Flight) -> None:
    stamps = np.arange(0, (len(flight) - 1) * FRAME_PERIOD_NS + 1, IMU_PERIOD_NS)
    biases = np.zeros((len(stamps), 6))
    if flight.rig.imu:
        samples, biases = (np.concatenate(part) for part in zip(*flight.inertial(), strict=True))
        values = np.hstack([samples["gyro"], samples["accel"]])
        _write_sensor(root / "imu0", np.eye(4), _imu_fields(flight.rig.imu))
        _write_table(root / "imu0", _IMU_COLUMNS, _lines(stamps, values))
    poses = flight.trajectory.poses(stamps / 1e9)
    q_wxyz = np.roll(Rotation.from_matrix(poses[:, :3, :3]).as_quat(), 1, axis=1)
    values = np.hstack(
        [poses[:, :3, 3], q_wxyz, flight.trajectory.velocities(stamps / 1e9), biases]
    )
    folder = root / "state_groundtruth_estimate0"
    _write_sensor(folder, np.eye(4), {"sensor_type": "visual-inertial"})
    _write_table(folder, _TRUTH_COLUMNS, _lines(stamps, values))


def _camera_fields(camera: Camera, rate_hz: float) -> dict:
    return {
        "sensor_type": "camera",
        "rate_hz": rate_hz,
        "resolution": [camera.width, camera.height],
        "camera_model": "pinhole",
        "intrinsics": [float(value) for value in (camera.fx, camera.fy, camera.cx, camera.cy)],
        "distortion_model": "radial-tangential" if camera.lens == "radtan" else camera.lens,
        "distortion_coefficients": [float(value) for value in camera.distortion],
    }


def _imu_fields(noise: ImuNoise) -> dict:
    return {
        "sensor_type": "imu",
        "rate_hz": 10**9 // IMU_PERIOD_NS,
        "gyroscope_noise_density": noise.gyro_density,
        "gyroscope_random_walk": noise.gyro_walk,
        "accelerometer_noise_density": noise.accel_density,
        "accelerometer_random_walk": noise.accel_walk,
    }


def _write_sensor(folder: Path, T_body_sensor: np.ndarray, fields: dict) -> None:
    pose = {"cols": 4, "rows": 4, "data": T_body_sensor.ravel().tolist()}
    sensor = {**fields, "comment": _MARK, "T_BS": pose}
    text = yaml.safe_dump(sensor, default_flow_style=None, sort_keys=False)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sensor.yaml").write_text(text)


def _lines(stamps: np.ndarray, values: np.ndarray) -> Iterable[str]:
    for t_ns, row in zip(stamps, values, strict=True):
        yield ",".join([str(t_ns), *(f"{value:.9f}" for value in row)])


def _write_table(folder: Path, columns: list[str], lines: Iterable[str]) -> None:
    header = ",".join(["#timestamp [ns]", *columns])
    (folder / "data.csv").write_text("\n".join([header, *lines, ""]))
