"""Bags as the drivers of bought cameras write them."""

import shutil
from dataclasses import replace

import bought_cameras as bought
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tiny_recordings import T_BASE_LEFT, edit_yaml, matrix_entry, transform

from lumivo_ros.config import load_settings
from lumivo_ros.errors import InputError
from lumivo_ros.evaluation.runs import Recipe, prepare_run
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import Choice, calibrate, open_recording
from lumivo_ros.recordings.drivers.configuration import follow_configuration
from lumivo_ros.recordings.drivers.imu_halves import ImuJoiner
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.settings.shipped import find_config
from lumivo_ros.sync.images import RawImage

NO_CHOICE = Choice()


@pytest.fixture
def flight(flight_folder):
    return bought.source(flight_folder)


def saved(sent, path, seconds=0.6, without=()):
    end_ns = sent.in_order()[0][0] + seconds * 1e9
    sent.messages = [m for m in sent.messages if m[0] < end_ns and m[1] not in without]
    return sent.save(path / "bag")


def opened(bag, config=None, choice=NO_CHOICE, calib=(), sensors=None):
    settings = load_settings(config=config and find_config(config))
    recording = follow_configuration(
        open_recording(bag, replace(choice, sensors=sensors)), settings
    )
    return recording, select_sensors(recording, calibrate(recording, calib), sensors)


def assert_poses(rig, poses):
    for camera, T in zip((rig.left, rig.right), poses):
        assert_allclose(camera.T_body_cam, T, atol=1e-6)


@pytest.mark.parametrize("name", bought.DRIVERS)
def test_each_drivers_bag_gives_the_true_rig(flight, tmp_path, caplog, name):
    bag = saved(bought.DRIVERS[name](flight), tmp_path)
    true = [camera.T_body_cam for camera in flight.cameras] if name == "oak_d" else flight.poses
    for config in (name,) if name == "zed" else (name, None):
        recording, rig = opened(bag, config)
        assert_poses(rig, true)
        samples = np.concatenate(
            [m for m in recording.messages(rig) if not isinstance(m, RawImage)]
        )
        assert rig.thermal is None and samples["gyro"].any() and samples["accel"].all()
    assert not caplog.messages


def test_a_whole_imu_is_preferred_and_half_of_one_is_called_that(flight, tmp_path, caplog):
    bag = saved(bought.realsense(flight, united=True), tmp_path)
    assert opened(bag)[1].imu_stream == "/camera/camera/imu"
    recording, _ = opened(bag, choice=Choice(imu="/camera/camera/accel/sample"))
    joined = np.concatenate(list(recording.imu_samples("/camera/camera/accel/sample")))
    assert "is half an IMU" in caplog.text and len(joined) > 100
    assert_array_equal(joined["gyro"], flight.imu["gyro"][: len(joined)])
    assert_allclose(
        joined["accel"][::2], bought.halved(flight.imu)["accel"][: (len(joined) + 1) // 2]
    )


def test_rates_alone_are_refused_as_half_an_imu(flight, tmp_path):
    sent = bought.realsense(flight, united=False)
    bag = saved(sent, tmp_path, 1.2, without=["/camera/camera/accel/sample"])
    recipe = Recipe(load_settings(config=find_config("realsense_d435i")), None, (), Choice())
    with pytest.raises(InputError, match=r"half an IMU.*enable_accel:=true"):
        prepare_run(bag, None, recipe)


def test_the_halves_are_joined_across_a_step_of_the_clock():
    joiner, given = ImuJoiner(), []
    for step_ms in (5000, 0):
        for ms in range(200):
            sample = np.array([((step_ms + ms) * 10**6, (ms, 0, 0), (0, 0, 0))], IMU_SAMPLE)
            if ms % 5 == 1:
                given.append(joiner.push("gyro", sample))
            if ms % 16 == 0:
                sample["accel"] = 2 * ms
                given.append(joiner.push("accel", sample))
    joined = np.concatenate(given)
    assert len(joined) == 2 * 39
    assert_allclose(joined["accel"][:, 2], 2 * joined["gyro"][:, 0])


def test_two_cameras_may_share_a_camera_info_topic(flight, tmp_path):
    assert_poses(opened(saved(bought.gazebo(flight, "/stereo/{}"), tmp_path))[1], flight.poses)


@pytest.mark.parametrize("sensors", ["mono,imu", "stereo"])
def test_links_are_known_by_one_camera_or_without_the_imu(flight, tmp_path, sensors):
    lacking = "/stereo/right/image" if "mono" in sensors else "/imu"
    _, rig = opened(saved(bought.gazebo(flight), tmp_path, without=[lacking]))
    if rig.imu:
        assert_allclose(rig.left.T_body_cam, flight.poses[0], atol=1e-6)
    else:
        assert_poses(rig, [np.linalg.inv(flight.poses[0]) @ T for T in flight.poses])


def test_views_side_by_side_are_split(flight, flight_folder, tmp_path):
    recording, rig = opened(saved(bought.side_by_side(flight), tmp_path), calib=[flight_folder])
    images = [message for message in recording.messages(rig) if isinstance(message, RawImage)]
    for image, role, series in zip(images, ("left", "right"), flight.raw):
        assert image.camera == role
        assert_array_equal(image.decode(), series[0][1])


def test_a_missing_pair_names_the_drivers_setting(flight, tmp_path, caplog):
    bag = saved(bought.oak(flight), tmp_path, without=["/oak/right/image_raw"])
    assert opened(bag, "oak_d")[1].right is None
    assert "right.i_publish_topic = true" in caplog.text


def test_cameras_that_are_not_used_block_nothing(euroc, caplog):
    root = euroc / "mav0"
    shutil.copytree(root / "cam1", root / "cam2")
    edit_yaml(root / "cam2/sensor.yaml", {"camera_model": "ortho"})
    assert opened(euroc)[1].right.stream == "cam1" and "without that camera" in caplog.text
    behind = T_BASE_LEFT @ transform([0, np.pi, 0], [0, 0, -0.1])
    edit_yaml(root / "cam1/sensor.yaml", matrix_entry(behind))
    assert opened(euroc, sensors="mono,imu")[1].left.stream == "cam0"
    (root / "cam1/sensor.yaml").unlink()
    assert opened(euroc, sensors="mono,imu")[1].left.stream == "cam0"


def test_a_bags_unused_sensors_block_nothing(flight, tmp_path):
    sent = bought.oak(flight)
    sent.imu("/mavros/imu/data", "base_link", flight.imu)
    bag = saved(sent, tmp_path, without=["/oak/right/camera_info"])
    assert opened(bag, sensors="mono")[1].left.stream == "/oak/left/image_raw"


def test_the_third_camera_pairs_with_the_fourth_or_with_none(euroc):
    root = euroc / "mav0"
    shutil.copytree(root / "cam0", root / "cam2")
    assert opened(euroc, choice=Choice(left="cam2"))[1].right is None
    shutil.copytree(root / "cam1", root / "cam3")
    for choice in (Choice(left="cam2"), Choice(right="cam3")):
        recording, rig = opened(euroc, choice=choice)
        assert [recording.assign(rig)[side] for side in ("left", "right")] == ["cam2", "cam3"]
