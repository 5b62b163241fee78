"""Rigs for the simulator, and how they sit on the vehicle."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.geometry.rig import HEIGHT_SENSORS, Barometer, Camera, RangeFinder, Rig

SENSORS = ("stereo", "mono", "imu", "thermal", "extra", "baro", "range")
_R_VEHICLE_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def simulated_rig(sensors: str | Iterable[str] = "stereo,imu") -> Rig:
    """EuRoC's rig with further sensors, cut down to a list of SENSORS."""
    names = {name.strip() for name in (sensors.split(",") if isinstance(sensors, str) else sensors)}
    if unknown := sorted(names - set(SENSORS)):
        raise SettingsError(f"sensors: '{unknown[0]}' is not one of {', '.join(SENSORS)}")
    if {"stereo", "mono"} <= names:
        raise SettingsError("sensors: choose stereo or mono, not both")
    if "imu" not in names and names & set(HEIGHT_SENSORS):
        raise SettingsError("sensors: baro and range need imu, which tells where up is")
    if not names & {"stereo", "mono", "thermal"}:
        raise SettingsError("sensors: name a camera: stereo, mono or thermal")
    whole = euroc_rig()
    return Rig(
        left=whole.left if names & {"stereo", "mono"} else None,
        right=whole.right if "stereo" in names else None,
        imu=whole.imu if "imu" in names else None,
        thermal=_thermal_camera() if "thermal" in names else None,
        thermal_to_imu_ns=-4_000_000 if "thermal" in names else 0,
        extra=(_rear_camera(whole),) if "extra" in names else (),
        baro=Barometer() if "baro" in names else None,
        range=_range_finder(whole) if "range" in names else None,
    )


def half_resolution(rig: Rig | None = None) -> Rig:
    """A rig, by default EuRoC's, with a quarter of the pixels and the same field of view."""
    rig = rig or euroc_rig()
    return dataclasses.replace(
        rig,
        left=_halved(rig.left),
        right=_halved(rig.right),
        thermal=_halved(rig.thermal),
        extra=tuple(filter(None, map(_halved, rig.extra))),
    )


def mounting(rig: Rig) -> np.ndarray:
    """R_vehicle_body: the quarter turns that make the cameras look forward, upright.

    The vehicle's axes are forward, left and up.
    """
    camera = rig.left or rig.thermal
    if camera is None:
        raise SettingsError("sensors: the rig has no camera")
    exact = _R_VEHICLE_CAM @ camera.T_body_cam[:3, :3].T
    turns = np.round(Rotation.create_group("O").as_matrix())
    return turns[np.argmax((turns * exact).sum(axis=(1, 2)))]


def _thermal_camera() -> Camera:
    """A 384x288 core with a view 64 degrees wide, 14 cm to the right of the left camera."""
    T_body_cam = np.eye(4)
    T_body_cam[:3, :3] = Rotation.from_euler("xyz", [-1.0, 1.5, 89.5], degrees=True).as_matrix()
    T_body_cam[:3, 3] = -0.015, 0.078, 0.01
    return Camera(384, 288, 330.0, 330.0, 193.2, 141.6, T_body_cam, distortion=(-0.2, 0.05, 0, 0))


def _rear_camera(rig: Rig) -> Camera:
    """640x400 pixels, 15 cm behind the pair, looking back and 20 degrees down."""
    R_vehicle_cam = Rotation.from_euler("yz", [20, 180], degrees=True).as_matrix() @ _R_VEHICLE_CAM
    T_body_cam = _on_vehicle(rig, R_vehicle_cam, (-0.15, 0.0, 0.0))
    return Camera(640, 400, 380.0, 380.0, 321.5, 197.2, T_body_cam, distortion=(-0.1, 0.02, 0, 0))


def _range_finder(rig: Rig) -> RangeFinder:
    down = Rotation.from_euler("y", 90, degrees=True).as_matrix()
    return RangeFinder(_on_vehicle(rig, down, (-0.05, 0.0, -0.02)))


def _on_vehicle(rig: Rig, R_vehicle_sensor: np.ndarray, offset: tuple[float, ...]) -> np.ndarray:
    """T_body_sensor, from the sensor's place beside the IMU along the vehicle's axes."""
    R_body_vehicle = mounting(rig).T
    return pose_matrix(R_body_vehicle @ R_vehicle_sensor, R_body_vehicle @ offset)


def _halved(camera: Camera | None) -> Camera | None:
    if camera is None:
        return None
    return dataclasses.replace(
        camera,
        width=camera.width // 2,
        height=camera.height // 2,
        fx=camera.fx / 2,
        fy=camera.fy / 2,
        cx=(camera.cx - 0.5) / 2,
        cy=(camera.cy - 0.5) / 2,
    )
