"""Kalibr's chain and IMU files, and their kin: EuRoC's sensor.yaml and OpenVINS's settings."""

import dataclasses
import itertools
import logging
from collections.abc import Sequence

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Lens
from lumivo_ros.recordings.calibration.values import CalibrationFile, Chain, Entry, make_camera
from lumivo_ros.recordings.streams import sounds_thermal

log = logging.getLogger(__name__)

_DISTORTIONS: dict[str, Lens] = {
    **dict.fromkeys(("radial-tangential", "radtan", "plumb_bob", "none"), "radtan"),
    "rational_polynomial": "radtan",
    **dict.fromkeys(("equidistant", "equi", "fisheye"), "equidistant"),
    "fov": "fov",
}
_MODELS: dict[str, tuple[Lens, int]] = {  # with how many numbers come before fu, fv, pu and pv
    "pinhole": ("radtan", 0),
    "omni": ("unified", 1),
    "ds": ("double_sphere", 2),
    "eucm": ("extended_unified", 2),
}
_LINE_DELAYS = {"line_delay": 1.0, "line_delay_nanoseconds": 1e-9}  # with their units in seconds
_IMU_CORRECTIONS = {  # Kalibr's, then OpenVINS's, with the values that change nothing
    **dict.fromkeys(("accelerometers.M", "gyroscopes.M", "gyroscopes.C_gyro_i"), np.eye(3)),
    **dict.fromkeys(("Ta", "Tw", "R_IMUtoACC", "R_IMUtoGYRO"), np.eye(3)),
    **dict.fromkeys(("gyroscopes.A", "Tg"), np.zeros(9)),
}
_SAME_SHIFT_NS = 2_000_000  # Kalibr's shifts for two cameras on one trigger differ by less


def read_chain(file: CalibrationFile) -> Chain:
    in_imu_frame = file.first("cam0.T_cam_imu", "cam0.T_imu_cam") is not None
    entries: list[Entry] = []
    for key in itertools.takewhile(file.has, (f"cam{n}" for n in itertools.count())):
        try:
            T = _chain_pose(file, key, entries[-1].camera if entries else None, in_imu_frame)
            camera = _camera(file, f"{key}.", T, file.text(f"{key}.rostopic"))
        except CalibrationError as error:
            if len(entries) < 2:
                raise
            log.warning("%s; going on without %s and any after it", error, key)
            break
        shift = file.offset_ns(f"{key}.timeshift_cam_imu")
        if entries and not file.has(f"{key}.timeshift_cam_imu"):
            shift = entries[0].to_imu_ns
        if key == "cam1" and abs(shift - entries[0].to_imu_ns) > _SAME_SHIFT_NS:
            _warn_of_two_shifts(file, camera)
        where = f"{file.path}: {key}"
        entries.append(Entry(camera, key, where, shift, sounds_thermal(camera.stream)))
    imu = read_imu(file) if file.has("imu0.gyroscope_noise_density") else Chain()
    return Chain(entries, in_imu_frame, imu.noise, imu.imu_stream)


def read_imu(file: CalibrationFile) -> Chain:
    """Kalibr takes the figures at the top level, and writes them back under imu0."""
    prefix = "imu0." if file.has("imu0") else ""
    for key, neutral in _IMU_CORRECTIONS.items():
        file.warn_unless(prefix + key, neutral, "this correction of the IMU's scale or axes")
    file.warn_unless(f"{prefix}T_i_b", np.eye(4), "this pose against another IMU")
    file.warn_unless(f"{prefix}time_offset", np.zeros(1), "this shift of the IMU's stamps")
    return Chain(noise=_noise(file, prefix), imu_stream=file.text(f"{prefix}rostopic"))


def read_openvins(file: CalibrationFile) -> Chain:
    chain = read_chain(file.beside("relative_config_imucam"))
    imu = read_imu(file.beside("relative_config_imu"))
    if not chain.entries:
        file.refuse("relative_config_imucam", "that file has no cam0")
    entries = chain.entries
    if file.is_on("use_mask"):
        entries = [_with_mask(file, f"mask{n}", entry) for n, entry in enumerate(entries)]
    return Chain(entries, chain.in_imu_frame, imu.noise, imu.imu_stream)


def read_sensor_files(files: Sequence[CalibrationFile]) -> Chain:
    """EuRoC's files, one for each sensor, with T_BS into a common base."""
    imus = [file for file in files if file.has("gyroscope_noise_density")]
    if len(imus) > 1:
        raise CalibrationError(f"{imus[1].path}: a second IMU, after {imus[0].path}")
    T_body_base = np.linalg.inv(imus[0].transform("T_BS")) if imus else np.eye(4)
    entries = []
    for file in (file for file in files if file not in imus):
        is_in_place = file.path.stem.lower() == "sensor"
        name = file.path.parent.name if is_in_place else file.path.stem
        T = T_body_base @ file.transform("T_BS")
        camera = _camera(file, "", T, name if is_in_place else "")
        thermal = sounds_thermal(name + file.text("sensor_type") + file.text("comment"))
        shift = file.offset_ns("timeshift_cam_imu")
        entries.append(Entry(camera, name, f"{file.path}: T_BS", shift, thermal))
    return Chain(entries, bool(imus), _noise(imus[0], "") if imus else None)


def _with_mask(file: CalibrationFile, key: str, entry: Entry) -> Entry:
    if not file.has(key):
        return entry
    path = file.path.parent / file.text(key)
    if key != "mask0":
        file.warn(key, "only the first camera's mask is applied")
    elif "\0" in path.name or not path.is_file():
        file.warn(key, f"use_mask is on, but there is no {path.name}; going on without a mask")
    else:
        camera = dataclasses.replace(entry.camera, mask_file=str(path.resolve()))
        return dataclasses.replace(entry, camera=camera)
    return entry


def _warn_of_two_shifts(file: CalibrationFile, second: Camera) -> None:
    if not sounds_thermal(file.text("cam0.rostopic") + second.stream):
        file.warn("cam1.timeshift_cam_imu", "differs from cam0's, which counts for both of a pair")


def _chain_pose(
    file: CalibrationFile, key: str, previous: Camera | None, in_imu_frame: bool
) -> np.ndarray:
    own = file.first(f"{key}.T_cam_imu", f"{key}.T_imu_cam") if in_imu_frame else None
    chained = np.eye(4)
    if previous is not None and (own is None or file.has(f"{key}.T_cn_cnm1")):
        chained = previous.T_body_cam @ np.linalg.inv(file.transform(f"{key}.T_cn_cnm1"))
    if own is None:
        return chained
    T = np.linalg.inv(file.transform(own)) if own.endswith("cam_imu") else file.transform(own)
    if previous is not None and file.has(f"{key}.T_cn_cnm1") and np.abs(T - chained).max() > 5e-3:
        file.warn(f"{key}.T_cn_cnm1", f"disagrees with {own}, which is used")
    return T


def _camera(file: CalibrationFile, prefix: str, T: np.ndarray, stream: str) -> Camera:
    model = file.first(f"{prefix}projection_model") or f"{prefix}camera_model"
    lens, leading = _MODELS[file.choice(model, _MODELS)]
    size = file.image_size(f"{prefix}resolution")
    intrinsics = file.numbers(f"{prefix}intrinsics", leading + 4).tolist()
    k = intrinsics[:leading]
    if leading < 2:
        known = [name for name, kind in _DISTORTIONS.items() if not leading or kind == "radtan"]
        distortion = file.choice(f"{prefix}distortion_model", known)
        lens = lens if leading else _DISTORTIONS[distortion]
        key = file.first(f"{prefix}distortion_coeffs") or f"{prefix}distortion_coefficients"
        k += [0.0] * 4 if distortion == "none" else file.numbers(key).tolist()
    where = f"{file.path}: {prefix}intrinsics"
    camera = make_camera(where, size, intrinsics[leading:], T, lens, k, stream)
    for name, unit_s in _LINE_DELAYS.items():
        if file.has(prefix + name):
            readout_s = file.readout_s(prefix + name, unit_s * (camera.height - 1))
            return dataclasses.replace(camera, readout_s=readout_s)
    return camera


def _noise(file: CalibrationFile, prefix: str) -> ImuNoise:
    kinds, sensors = ("noise_density", "random_walk"), ("gyroscope", "accelerometer")
    return file.noise(*(f"{prefix}{sensor}_{kind}" for kind in kinds for sensor in sensors))
