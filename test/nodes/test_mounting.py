"""Where the mounting comes from."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from tiny_recordings import transform

from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.nodes.launch import graph
from lumivo_ros.nodes.runtime.options import read_parameters
from lumivo_ros.recordings.ros_frames import body_pose
from lumivo_ros.settings.control import VehicleSettings
from lumivo_ros.vehicle.airframe import Mount

T_BASE_IMU = transform([0, 0.4, 0], [0.1, 0, -0.05])


def test_without_any_file_a_forward_camera_is_not_mounted_as_the_vi_sensor_is():
    vehicle = read_parameters(graph.drone({})[0].parameters)[1].control.vehicle
    optical = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
    forward = Rig(Camera(96, 96, 80.0, 80.0, 48.0, 48.0, optical), imu=ImuNoise())
    assert_allclose(Mount(forward, vehicle).T_vehicle_body, np.eye(4))
    vi_sensor = Mount(euroc_rig(), VehicleSettings(body_rpy_deg=(180, -90, 0))).T_vehicle_body
    assert_allclose(Mount(euroc_rig(), vehicle).T_vehicle_body, vi_sensor, atol=1e-12)


def test_the_settings_count_before_the_description():
    rig = replace(euroc_rig(), T_vehicle_body=T_BASE_IMU)
    assert_allclose(Mount(rig, VehicleSettings()).T_vehicle_body, T_BASE_IMU)
    assert_allclose(Mount(rig, VehicleSettings(body_rpy_deg=(0, 0, 0))).T_vehicle_body, np.eye(4))
    moved = Mount(rig, VehicleSettings(body_position_m=(1, 0, 0))).T_vehicle_body
    assert_allclose(moved[:3], np.c_[T_BASE_IMU[:3, :3], (1, 0, 0)])


def test_tf_places_the_rig_by_its_imu_or_else_by_its_camera():
    rig, frames = euroc_rig(), {"imu": "/imu", "left": "optical"}
    tree = {"imu": T_BASE_IMU, "optical": T_BASE_IMU @ rig.left.T_body_cam}
    for each in (rig, replace(rig, imu=None)):
        assert_allclose(
            body_pose(each, frames, "base", lambda _, f: tree[f]), T_BASE_IMU, atol=1e-9
        )
    assert_allclose(body_pose(rig, {"imu": "base"}, "base", lambda *_: None), np.eye(4))
    assert body_pose(rig, frames, "base", lambda *_: None) is None
