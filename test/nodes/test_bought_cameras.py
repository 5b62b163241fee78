"""Real nodes on the topics, frames, encodings, QoS and camera_info of each camera's driver."""

import copy
import re
from array import array

import bought_cameras as bought
import numpy as np
import pytest
from planted_faults import with_dots
from ros_harness import Command, Stranger, keeping_pace, stay_on_this_machine, trajectory_of

# isort: split
import sensor_msgs.msg
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from lumivo_ros.nodes.runtime.conversions import stamp_ns, transform
from lumivo_ros.nodes.runtime.transforms import Broadcaster, TFMessage
from lumivo_ros.report.metrics import compare

QOS = {
    None: QoSProfile(depth=10),
    "best effort": QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT),
    "transient local": QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL),
}


def filled(message, fields):
    for name, value in fields.items():
        if isinstance(value, dict):
            filled(getattr(message, name), value)
        elif isinstance(value, np.ndarray):
            setattr(
                message, name, array("B", value.tobytes()) if name == "data" else value.tolist()
            )
        else:
            setattr(message, name, value)
    return message


def fly(sent, log, *options, with_images=False):
    """The poses and the log. The driver introduces itself until the nodes are calibrated."""
    stay_on_this_machine()
    options = ("up", "--single-process", "--set", "mapper.enabled=false", *options)
    with Stranger() as driver, Command(log, *options) as up:
        poses, events = driver.listen("/lumivo/odometry_camera"), []
        images = [topic for _, topic, kind, _ in sent.messages if kind == "Image"]
        for t_ns, topic, kind, fields in sent.in_order():
            role, kind = "left" if topic == images[0] else topic, getattr(sensor_msgs.msg, kind)
            if role not in driver.publishers:
                qos = QOS[sent.qos.get(topic)]
                driver.publishers[role] = driver.node.create_publisher(kind, topic, qos)
            events.append((t_ns, role, filled(kind(), fields)))
        if sent.transforms:
            tf = Broadcaster(driver.node, static=True)
            tf.send([transform(0, parent, child, T) for parent, child, T in sent.transforms])
        up.until(driver.publishers["left"].get_subscription_count)
        first_ns = min(t_ns for t_ns, role, _ in events if role == "left")
        start = [e for e in events if abs(e[0] - first_ns) < 2e7]
        start = [event for event in start if with_images or not hasattr(event[2], "encoding")]
        if sent.transforms:
            up.until(lambda: driver.play(start) or "took the calibration" in up.log)
        built = ("no frame yet", "starting: no pose yet")
        up.until(lambda: driver.reports.get("tracker", {}).get("message") in built, 60)
        driver.play([event for event in events if event[0] > start[-1][0]], keeping_pace(poses))
        up.until(lambda: poses and events[-1][0] - stamp_ns(poses[-1]) < 3e8, 60)
        assert up.interrupt() == 0
    assert "Traceback" not in up.log
    return poses, up.log


def assert_is_good(poses, flight):
    assert len(poses) > 0.6 * len(flight.raw[0])
    assert compare(trajectory_of(poses), flight.truth).ate_m() < 0.02


@pytest.mark.skipif(TFMessage is None, reason="there is no tf2_msgs")
@pytest.mark.parametrize("name", bought.DRIVERS)
def test_one_command_for_each_camera(flight_folder, tmp_path, name):
    flight = bought.source(flight_folder)
    poses, log = fly(bought.DRIVERS[name](flight), tmp_path / "log", "--config", name)
    assert_is_good(poses, flight)
    assert ("is half an IMU" in log) or name != "realsense_d435i"


@pytest.mark.skipif(TFMessage is None, reason="there is no tf2_msgs")
def test_two_cameras_on_one_camera_info_topic_with_no_baseline_in_it(flight_folder, tmp_path):
    flight = bought.source(flight_folder)
    sent = bought.gazebo(flight, "/stereo/{}", with_baseline=False)
    topics = ["--set", "ros.left_topic=stereo/left", "--set", "ros.right_topic=stereo/right"]
    poses, _ = fly(sent, tmp_path / "log", "--config", "gazebo", *topics, with_images=True)
    assert_is_good(poses, flight)


def lit(flight, every):
    projected = copy.copy(flight)
    projected.rectified = [
        [(t_ns, image if k % every else with_dots(image)) for k, (t_ns, image) in enumerate(series)]
        for series in flight.rectified
    ]
    return bought.realsense(projected, united=True)


@pytest.mark.skipif(TFMessage is None, reason="there is no tf2_msgs")
def test_a_projector_on_every_second_frame_is_passed_over(flight_folder, tmp_path):
    flight = bought.source(flight_folder)
    poses, log = fly(lit(flight, every=2), tmp_path / "log", "--config", "realsense_d455")
    assert_is_good(poses, flight)
    assert "a projector is on" not in log


@pytest.mark.skipif(TFMessage is None, reason="there is no tf2_msgs")
def test_a_projector_that_stays_on_is_named_in_the_status(flight_folder, tmp_path):
    sent = lit(bought.source(flight_folder), every=1)
    log = fly(sent, tmp_path / "log", "--config", "realsense_d455")[1]
    assert re.search("the status is .*left camera: a projector is on", log)
    assert "emitter_enabled" in log


def test_views_side_by_side(flight_folder, tmp_path):
    flight = bought.source(flight_folder)
    topics = ["--set", "ros.left_topic=image_raw", "--set", "ros.imu_topic=imu"]
    poses, _ = fly(bought.side_by_side(flight), tmp_path / "log", "--calib", flight_folder, *topics)
    assert_is_good(poses, flight)
