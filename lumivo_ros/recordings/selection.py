"""Chooses the sensors of a run from those that were recorded, calibrated and asked for."""

import dataclasses
import logging
from collections.abc import Collection, Mapping
from typing import Any

from lumivo_ros.errors import CalibrationError, InputError, SettingsError
from lumivo_ros.geometry.rig import (
    HEIGHT_SENSORS,
    Barometer,
    RangeFinder,
    Rig,
    extra_role,
)
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.recordings.streams import CAMERA_ROLES, Role

log = logging.getLogger(__name__)

SENSORS: dict[str, tuple[Role, ...]] = {
    "stereo": ("left", "right"),
    "mono": ("left",),
    "imu": ("imu",),
    "thermal": ("thermal",),
    "extra": ("extra",),
    "baro": ("baro",),
    "range": ("range",),
}
_NAMES: dict[Role, str] = {
    "left": "a visible camera",
    "right": "a right camera",
    "imu": "an IMU",
    "thermal": "a thermal camera",
    "extra": "a further camera",
    "baro": "a barometer",
    "range": "a range finder",
}


def restrict(calibration: Rig, names: str | None) -> Rig:
    """The rig with only the sensors in the comma list `names`. Its body frame stays.

    Further cameras, a barometer and a range finder are used only if they are named.
    """
    if names is None:
        return _with_only(calibration, ("imu", *CAMERA_ROLES))
    roles = _parse(names)
    calibration = dataclasses.replace(
        calibration, baro=calibration.baro or Barometer(), range=calibration.range or RangeFinder()
    )
    has_one_camera = calibration.thermal is None and calibration.right is None
    if has_one_camera and "thermal" in roles and "left" not in roles:
        calibration = dataclasses.replace(  # the only camera is the one that is meant
            calibration, thermal=calibration.left, thermal_to_imu_ns=calibration.camera_to_imu_ns
        )
    for role in roles:
        if not getattr(calibration, role):
            what = "the pose of an IMU" if role == "imu" else _NAMES[role]
            raise CalibrationError(
                f"--sensors {names}: the calibration lacks {what}; give one with --calib"
            )
    return _with_only(calibration, roles)


def select_sensors(recording: Recording, calibration: Rig, names: str | None) -> Rig:
    """As `restrict`, for a recording; by default every sensor that has data and a calibration."""
    rig = restrict(calibration, names)
    streams = recording.assign(rig)
    by_default: list[Role] = [] if "thermal" in streams else ["left"]
    for role in by_default if names is None else _parse(names):
        if not any(found.startswith(role) for found in streams):
            found = ", ".join([camera.name for camera in recording.cameras] + recording.imus())
            raise InputError(
                f"{recording.path}: has no data of {_NAMES[role]}; it has {found or 'no sensor'}"
            )
    if recording.frame_count < 2:
        stream = streams.get("left") or streams["thermal"]
        raise InputError(f"{recording.path}: {stream} has only one image; tracking needs a series")
    if names is None:
        _warn_of_unused(recording, rig, streams)
    if "range" in streams and rig.range and rig.range.T_body_sensor is None:
        rig = dataclasses.replace(rig, range=recording.range_finder(rig, streams["range"]))
    return _with_only(_with_recorded_extras(recording, rig, streams), ["extra", *streams])


def _with_recorded_extras(recording: Recording, rig: Rig, streams: Mapping[Role, str]) -> Rig:
    kept, shifts_ns = [], rig.shifts_ns()
    for index, camera in enumerate(rig.extra):
        if (role := extra_role(index)) in streams:
            kept.append((dataclasses.replace(camera, stream=streams[role]), shifts_ns[role]))
        else:
            name = camera.stream or f"the camera {role}"
            log.warning("%s: has no images of %s; going on without it", recording.path, name)
    cameras, shifts = zip(*kept) if kept else ((), ())
    return dataclasses.replace(rig, extra=cameras, extra_to_imu_ns=shifts)


def _warn_of_unused(recording: Recording, rig: Rig, streams: Collection[Role]) -> None:
    if rig.right is not None and "right" not in streams:
        log.warning("%s: has no data of a right camera; tracking with one", recording.path)
    if rig.imu is None and recording.imus():
        log.warning("the calibration lacks the pose of the IMU; going on without the IMU")
    if rig.thermal is None and recording.hints.thermal:
        log.warning("the calibration lacks %s; going on without it", recording.hints.thermal)


def _with_only(rig: Rig, roles: Collection[Role]) -> Rig:
    gone: dict[str, Any] = {role: None for role in _NAMES if role not in roles}
    if "extra" in gone:
        gone |= {"extra": (), "extra_to_imu_ns": ()}
    return dataclasses.replace(rig, **gone)


def _parse(names: str) -> list[Role]:
    wanted = [name.strip().lower() for name in names.split(",")]
    for name in wanted:
        if name not in SENSORS:
            raise SettingsError(f"--sensors: {name!r} is not one of {', '.join(SENSORS)}")
    if "stereo" in wanted and "mono" in wanted:
        raise SettingsError("--sensors: choose either stereo or mono")
    if "imu" not in wanted and set(wanted) & set(HEIGHT_SENSORS):
        raise SettingsError("--sensors: baro and range need imu, which tells where up is")
    if not set(wanted) & {"stereo", "mono", "thermal"}:
        raise SettingsError("--sensors: the list must include stereo, mono or thermal")
    return [role for name in wanted for role in SENSORS[name]]
