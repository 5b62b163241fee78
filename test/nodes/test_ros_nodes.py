"""The real processes on the real topics."""

import os
import signal
import time

import cv2
import numpy as np
import pytest
from ros_harness import (
    Command,
    keeping_pace,
    pose_of,
    read_events,
    stamped,
    stay_on_this_machine,
    trajectory_of,
)

# isort: split
from nav_msgs.msg import Path
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Imu, PointCloud2
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

from lumivo_ros.cli.main import main
from lumivo_ros.nodes.outputs.drivers import camera_info
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.conversions import stamp_ns, transform
from lumivo_ros.nodes.runtime.node import qos as qos_of
from lumivo_ros.nodes.runtime.transforms import Broadcaster, Listener
from lumivo_ros.recordings import load_rig
from lumivo_ros.report.metrics import compare

STAGES = {"sync", "frontend", "tracker", "backend", "mapper"}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ros") / "small"
    sensors = ["--sensors", "stereo,imu,thermal"]
    assert main(["simulate", "--out", str(folder), "--seconds", "8", "--half-size", *sensors]) == 0
    return folder


@pytest.fixture(scope="module")
def flight(small):
    events, truth = read_events(small)
    return [event for event in events if event[1] != "thermal"], truth


def between(events, begin_s, end_s):
    return [event for event in events if begin_s <= (event[0] - events[0][0]) / 1e9 < end_s]


def last_image_ns(events):
    return max(t_ns for t_ns, role, _ in events if role == "left")


def test_a_stranger_plays_the_real_clip(shared_data, stranger, tmp_path):
    clip = shared_data / "euroc-mh01"
    with Command(tmp_path / "log", "up", "--calib", clip) as up:
        events, truth = read_events(clip)
        poses, fast = (
            stranger.listen("/lumivo/odometry_camera"),
            stranger.listen("/lumivo/odometry"),
        )
        paths = stranger.listen("/lumivo/path", Path)
        clouds = stranger.listen("/lumivo/landmarks", PointCloud2)
        overlays = stranger.listen("/lumivo/overlay/compressed", CompressedImage)
        loops = stranger.listen("/lumivo/loops", MarkerArray)
        stranger.advertise()
        up.until(stranger.is_heard)
        assert set(up.nodes()) == STAGES
        stranger.play(events, keeping_pace(poses))
        up.until(lambda: last_image_ns(events) - stamp_ns(poses[-1]) < 6e7, 30)
        pids = up.nodes().values()
        assert up.interrupt() == 0
    assert "Traceback" not in up.log and not any(os.path.exists(f"/proc/{pid}") for pid in pids)

    images = {t_ns for t_ns, role, _ in events if role == "left"}
    assert set(map(stamp_ns, poses)) <= images and len(poses) >= 0.95 * len(images)
    assert compare(trajectory_of(poses), truth).ate_m() < 0.012
    steps_ms = np.diff(list(map(stamp_ns, fast))) / 1e6  # a busy tracker skips to the newest
    assert steps_ms.min() > 0 and np.median(steps_ms) == pytest.approx(5, abs=0.1)
    assert (fast[-1].header.frame_id, fast[-1].child_frame_id) == ("odom", "base_link")
    assert pose_of(poses[0])[2, 2] > 0.8, "base_link's z points up, where the IMU's x does"
    assert np.linalg.eigvalsh(fast[-1].pose.covariance.reshape(6, 6)).min() > 0
    assert np.linalg.eigvalsh(fast[-1].twist.covariance.reshape(6, 6)).min() > 0

    assert 30 < len(paths[-1].poses) <= 150 and 100 < clouds[-1].width <= 800
    assert cv2.imdecode(np.array(overlays[-1].data), cv2.IMREAD_COLOR).shape[1] == 480
    assert loops[-1].markers[0].points and loops[-1].markers[0].header.frame_id == "map"
    assert set(stranger.reports) == STAGES and stranger.value("sync", "latency_median_ms") > 0


def test_faults_do_not_lose_the_pose(small, flight, stranger, tmp_path):
    events, truth = flight
    options = ["--calib", small, "--sensors", "stereo,imu", f"--set=mapper.save={tmp_path / 'map'}"]
    with Command(tmp_path / "log", "up", *options) as up:
        poses = stranger.listen("/lumivo/odometry_camera")
        stranger.advertise()
        up.until(stranger.is_heard)

        def play(begin_s, end_s):
            part = between(events, begin_s, end_s)
            stranger.play(part, keeping_pace(poses))
            up.until(lambda: poses and 0 <= last_image_ns(part) - stamp_ns(poses[-1]) < 6e7, 30)

        def kill(*names):
            readies, before = up.log.count("ready;"), up.nodes()
            for name in names:
                os.kill(before[name], signal.SIGKILL)
                stranger.reports.pop(name)
            up.until(lambda: up.log.count("ready;") == readies + ("sync" in names), 120)
            waiting = ("compiling kernels", "waiting for the calibration")
            for name in names:
                up.until(lambda n=name: up.nodes().get(n, before[n]) != before[n], 120)
                up.until(
                    lambda n=name: (
                        stranger.reports.get(n, {}).get("message") not in (*waiting, None)
                    ),
                    120,
                )

        play(0, 2)
        # Overload: with the tracker stopped, sync lets the old frames go.
        tracker = up.nodes()["tracker"]
        os.kill(tracker, signal.SIGSTOP)
        stranger.play(between(events, 2, 2.7))
        os.kill(tracker, signal.SIGCONT)  # within a second, or DDS takes the process for dead
        play(2.7, 4)
        up.until(lambda: stranger.value("sync", "dropped_frames") >= 3, 30)
        assert stranger.value("tracker", "resets") == 0

        assert stranger.call("/lumivo/save_map").success
        kill("sync", "frontend", "mapper")
        play(4, 5)
        up.until(lambda: stranger.value("mapper", "places") >= 2, 30)  # those that were saved
        assert compare(trajectory_of(poses), truth).ate_m() < 0.02

        count, last = len(poses), pose_of(poses[-1])
        assert np.linalg.norm(last[:3, 3]) > 0.5, "or a start at the origin would pass"
        kill("tracker", "backend")
        play(5, 6.5)
        assert np.abs(pose_of(poses[count]) - last).max() < 0.2
        assert stranger.call("/lumivo/reset").success
        play(6.5, 8)
        up.until(lambda: stranger.value("tracker", "resets") == 2, 30)

        count, last = len(poses), pose_of(poses[-1])
        play(0, 3)  # the bag loops
        again = [pose for pose in poses[count:] if stamp_ns(pose) < events[0][0] + 4e9]
        assert np.linalg.norm(pose_of(again[0])[:3, 3] - last[:3, 3]) < 0.2
        assert compare(trajectory_of(again[15:]), truth).ate_m() < 0.03
        assert up.interrupt() == 0
    assert "Traceback" not in up.log


def test_without_cameras_the_poses_end_and_the_status_says_why(small, flight, stranger, tmp_path):
    options = ["--calib", small, "--sensors", "stereo,imu", "--single-process"]
    options += ["--set=mapper.enabled=false", "--set=ros.odometry_hz=40"]
    events = between(flight[0], 0, 1.5)
    events += [event for event in between(flight[0], 1.5, 5) if event[1] == "imu"]
    with Command(tmp_path / "log", "up", *options) as up:
        statuses = stranger.listen("/lumivo/status", String, qos_of(topics.STATUS))
        poses, fast = (stranger.listen(f"/lumivo/odometry{name}") for name in ("_camera", ""))
        stranger.advertise()
        up.until(lambda: stranger.is_heard() and statuses)
        stranger.play(events, keeping_pace(poses))
        up.until(lambda: statuses[-1].data == "lost: no sensor's data arrives", 30)
    assert [status.data for status in statuses[:2]] == ["starting: no pose yet", "tracking"]
    silent = [f"{name}: the cameras are silent" for name in ("predicted", "lost")]
    assert [status.data for status in statuses[-3:-1]] == silent
    assert any("ERROR" in line and silent[1] in line for line in up.log.splitlines())
    assert 2.5e9 < stamp_ns(fast[-1]) - stamp_ns(poses[-1]) < 3e9
    assert np.median(np.diff(list(map(stamp_ns, fast)))) == pytest.approx(25e6, abs=6e6)


def test_a_late_best_effort_driver_with_camera_info_in_a_namespace(
    small, flight, stranger, tmp_path
):
    pytest.importorskip("tf2_msgs")
    (events, truth), rig, node = flight, load_rig(small), stranger.node
    saved = tmp_path / "room.map"
    settings = ["--set", f"mapper.save={saved}", "--set", "frontend.lines=true"]
    with Command(tmp_path / "log", "up", "--single-process", "--namespace", "a", *settings) as up:
        poses, frames = stranger.listen("/a/lumivo/odometry_camera"), Listener(node)
        lines = stranger.listen("/a/lumivo/lines", Marker)
        node.create_publisher(Imu, "/mavros/imu/data_raw", 1)
        up.until(lambda: "ready;" in up.log and "/a/imu0 has been silent" in up.log)
        up.until(lambda: "other Imu topics: /mavros/imu/data_raw" in up.log, 30)

        qos = qos_profile_sensor_data
        qos = type(qos)(depth=200, reliability=qos.reliability)
        stranger.publishers["imu"] = node.create_publisher(Imu, "/a/imu0", qos)
        mounts, infos = Broadcaster(node, static=True), []
        mounts.send([transform(0, "imu", r, getattr(rig, r).T_body_cam) for r in ("left", "right")])
        for role, name in (("left", "cam0"), ("right", "cam1")):
            topic = f"/a/{name}/image_raw/compressed"
            stranger.publishers[role] = node.create_publisher(CompressedImage, topic, qos)
            info = stamped(camera_info(getattr(rig, role)), 0, role)
            infos.append((node.create_publisher(CameraInfo, f"/a/{name}/camera_info", qos), info))
        up.until(stranger.is_heard, 30)

        def introduced():
            for publisher, info in infos:
                publisher.publish(info)
            stranger.publishers["imu"].publish(events[0][2])
            return "took the calibration" in up.log

        assert events[0][1] == "imu"
        up.until(introduced, 30)
        part = [compressed(*event) for event in between(events, 0, 4)]
        stranger.play(part, keeping_pace(poses))
        up.until(lambda: lines and poses and last_image_ns(part) - stamp_ns(poses[-1]) < 2e8, 30)
        assert list(up.nodes()) == ["estimator"]
        assert compare(trajectory_of(poses), truth).ate_m() < 0.02
        assert np.abs(frames.lookup("a/map", "a/base_link") - pose_of(poses[-1])).max() < 0.2
        assert frames.lookup("odom", "base_link") is None

        names = ["frontend.lines", "ros.camera_hz"]
        got = stranger.call("/a/lumivo/estimator/get_parameters", GetParameters, names=names).values
        assert (got[0].bool_value, got[1].double_value) == (True, 20.0)
        assert stranger.call("/a/lumivo/save_map").success and saved.is_file()
        saved.unlink()
        assert up.interrupt() == 0
    assert saved.is_file(), "the map is saved at the end too"


def compressed(t_ns, role, message):
    if role == "imu":
        return t_ns, role, message
    image = np.array(message.data).reshape(message.height, message.width)
    data = cv2.imencode(".png", image)[1].tobytes()
    return t_ns, role, CompressedImage(header=message.header, format="png", data=data)


def test_play_feeds_one_camera_and_a_thermal_one_and_the_doctor(small, stranger, tmp_path):
    options = ["--calib", small, "--sensors", "mono,imu,thermal"]
    with Command(tmp_path / "up", "up", "--single-process", "--use-sim-time", *options) as up:
        poses = stranger.listen("/lumivo/odometry_camera")
        up.until(lambda: "ready;" in up.log)
        with Command(tmp_path / "play", "play", small, "--clock", "--loop") as play:
            up.until(lambda: stranger.value("sync", "thermal_hz") > 0, 120)
            up.until(lambda: stranger.reports["tracker"]["message"] == "tracking", 120)
            assert poses and set(stranger.reports) == STAGES - {"frontend"} | {"player"}
            assert up.interrupt() == 0
            swapped = ["--set", "ros.left_topic=cam1/image_raw"]
            swapped += ["--set", "ros.right_topic=cam0/image_raw"]
            swapped += ["--calib", small, "--sensors", "stereo"]
            with (
                Command(tmp_path / "doctor", "doctor", "--seconds", 3, *swapped) as doctor,
                Command(tmp_path / "wrong", "up", "--single-process", *swapped) as wrong,
            ):
                assert doctor.process.wait(300) == 1 and "swapped" in doctor.log
                assert wrong.process.wait(300) == 2 and "swapped" in wrong.log
            assert play.interrupt() == 0
    assert "Traceback" not in up.log + play.log + wrong.log


def test_nodes_do_not_outlive_a_killed_supervisor(tmp_path):
    stay_on_this_machine()
    with Command(tmp_path / "log", "up", "--single-process") as up:
        up.until(up.nodes)
        status = f"/proc/{up.nodes()['estimator']}/cmdline"
        up.process.kill()
    deadline = time.monotonic() + 60
    while os.path.exists(status) and open(status).read():  # noqa: SIM115
        assert time.monotonic() < deadline
        time.sleep(0.1)
