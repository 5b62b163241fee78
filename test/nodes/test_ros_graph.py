"""What the nodes decide without ROS: the processes, the names, the drops and the docs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

from lumivo_ros.cli.main import main
from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.nodes.inputs.gate import Gate
from lumivo_ros.nodes.launch import graph, reference
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.environment import dds_profile
from lumivo_ros.nodes.runtime.executables import EXECUTABLES
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import read_parameters
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.images import raw_image
from lumivo_ros.sync.stage import Sync

ROOT = Path(__file__).resolve().parents[2]
MS = 1_000_000
ESTIMATOR = ["sync", "frontend", "tracker", "backend", "mapper"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ESTIMATOR),
        ({"single_process": "True", "control": "true", "rviz": "true"}, ["estimator", "rviz2"]),
        ({"calib": "euroc", "sensors": "mono,imu"}, ["sync", "tracker", "backend", "mapper"]),
        ({"config": "kim2019"}, ["sync", "frontend", "tracker"]),
        ({"control": "1", "radio": "/dev/x:57600"}, [*ESTIMATOR, "controller", "radio"]),
    ],
)
def test_which_processes_run(given, expected):
    assert [process.executable for process in graph.drone(given)] == expected


@pytest.mark.parametrize(
    ("describe", "given", "cause"),
    [
        (
            graph.drone,
            {"set": "tracker.patches=9 tracker.patchs=3"},
            "nearest is 'tracker.patches'",
        ),
        (graph.drone, {"calib": "nowhere.yaml"}, "nowhere.yaml: no such file"),
        (graph.drone, {"autopilot": "true"}, "autopilot: give its port"),
        (graph.drone, {"namespace": "1 a"}, "the namespace '1 a'"),
        (graph.drone, {"single_process": "maybe"}, "expected true or false"),
        (graph.drone, {"sensors": "sonar"}, "'sonar' is not one of"),
        (graph.drone, {"remap": "odometry=/x"}, "FROM:=TO"),
        (graph.replay, {}, "bag: name the recording"),
        (graph.sim, {"light": "disco"}, "light: .*'disco'"),
    ],
)
def test_bad_arguments_are_refused_before_anything_starts(describe, given, cause):
    with pytest.raises(LumivoError, match=cause):
        describe(given)


def test_the_command_line_refuses_in_one_line(capsys):
    assert main(["play", "somewhere", "--rate", "0"]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_the_default_brings_no_calibration_and_no_mounting_to_another_rig(euroc):
    def started(**given):
        return read_parameters(graph.drone(given)[0].parameters)

    options, settings = started()
    assert options.calibration() is None and settings.control.vehicle.body_rpy_deg is None
    assert started(calib=str(euroc))[1].control.vehicle.body_rpy_deg is None
    settings = started(config="uma_vi,kim2019", set="control.failsafe.fence_max_m=[4, 4, 2]")[1]
    assert (settings.ros.imu_topic, settings.tracker.patches) == ("imu0/data", 16)
    assert settings.control.failsafe.fence_max_m == (4, 4, 2)


def test_two_drones_share_no_topic_and_no_frame():
    ros = read_parameters({})[1].ros
    one, two = (Names.of(graph.drone({"namespace": n})[0].namespace) for n in ("", "/team/b/"))
    assert (one.namespace, one.frame("odom")) == ("/lumivo", "odom")
    assert (two.namespace, two.frame("odom")) == ("/team/b/lumivo", "team/b/odom")
    assert [names.sensor_topics(ros)["imu"] for names in (one, two)] == ["/imu0", "/team/b/imu0"]


def test_the_users_own_dds_profile_wins(monkeypatch):
    for name in (
        "FASTRTPS_DEFAULT_PROFILES_FILE",
        "ROS_AUTOMATIC_DISCOVERY_RANGE",
        "ROS_LOCALHOST_ONLY",
    ):
        monkeypatch.delenv(name, raising=False)
    assert "UDPv4" in Path(*dds_profile().values()).read_text()
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")
    assert "UDPv4" not in Path(*dds_profile().values()).read_text()
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", "mine.xml")
    assert dds_profile() == {}


def gated(in_flight):
    """A gate before a sync stage, and functions that deliver a sample and an image, in ms."""
    camera = Camera(96, 96, 80.0, 80.0, 48.0, 48.0, np.eye(4))
    gate, stage = Gate(in_flight, 0.12), Sync(Rig(camera, imu=ImuNoise()), SyncSettings())

    def imu(ms, now_s):
        gate.hear_imu(now_s)
        stage.push(np.array([(ms * MS, (0, 0, 0), (0, 0, 9.8))], IMU_SAMPLE))

    def image(ms, now_s):
        gate.hear_image(ms * MS, now_s)
        stage.push(raw_image("left", ms * MS, np.zeros((96, 96), np.uint8)))

    return gate, imu, image, lambda now_s: list(gate.release(stage, now_s))


def test_with_a_slow_tracker_latency_stays_bounded_and_no_sample_is_lost():
    (gate, imu, image, release), flying, latencies, frames = gated(3), [], [], []
    for k in range(600):  # 20 Hz into a tracker that takes 150 ms
        now_s = k / 20
        imu(50 * k, now_s)
        image(50 * k, now_s)
        if k % 3 == 0 and flying:
            latencies.append(now_s - gate.done(flying.pop(0)))
        for frame in release(now_s):
            flying.append(frame.t_ns)
            frames.append(frame)
    assert max(latencies) < 0.55 and gate.dropped > 390
    stamps = {t_ns for frame in frames for t_ns in frame.imu["t_ns"].tolist()}
    assert stamps >= set(range(0, frames[-1].t_ns, 50 * MS))


def test_images_wait_for_the_imus_queue_but_not_for_a_dead_imu_or_tracker():
    _, imu, image, release = gated(1)
    imu(10, 0.0)
    for ms in (50, 100, 150, 200):  # in a burst, which by the stamps alone shows a late IMU
        image(ms, 0.0)
    assert not release(0.1)
    imu(50, 0.1)
    assert [frame.t_ns for frame in release(0.1)] == [50 * MS]
    image(250, 0.5)
    assert not release(0.5) and [frame.t_ns for frame in release(1.2)] == [100 * MS]


def test_the_reference_page_is_true():
    assert (ROOT / "docs" / "reference.md").read_text() == reference.page(), "run `make reference`"


def test_rviz_asks_only_for_topics_that_exist_and_never_for_a_repeat():
    manager = yaml.safe_load((ROOT / "rviz" / "lumivo.rviz").read_text())["Visualization Manager"]
    known = {topic.name: topic.type for topic in topics.TOPICS if topic is not topics.ODOMETRY}
    for display in (display for display in manager["Displays"] if "Topic" in display):
        assert known[display["Topic"]["Value"]].endswith(display["Class"].rpartition("/")[2])
        assert display["Topic"]["Reliability Policy"] == "Best Effort"
    assert manager["Tools"][-1]["Topic"]["Value"] == topics.GOAL.name


def test_the_manifest_names_every_ros_package_that_is_imported():
    named = {entry.text for entry in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    text = "".join(file.read_text() for file in (ROOT / "lumivo_ros" / "nodes").rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)\b(?:$|[\w.]* import| as)", text, re.M))
    plain = {"lumivo_ros", "numpy", "cv2", "numba", "pydantic", "yaml", *sys.stdlib_module_names}
    assert {"rclpy", "cv_bridge"} < imported - plain <= named


def test_colcon_installs_everything(tmp_path):
    pytest.importorskip("colcon_ros")
    source, junk = tmp_path / "src" / "lumivo_ros", (".*", "__pycache__", "*.egg-info", "out")
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(*junk, "build", "install", "log"))
    subprocess.run([sys.executable, "-m", "colcon", "build"], cwd=tmp_path, check=True)
    prefix = tmp_path / "install" / "lumivo_ros"
    programs, share = prefix / "lib" / "lumivo_ros", prefix / "share" / "lumivo_ros"
    assert {p.name for p in programs.iterdir() if p.stat().st_mode & 1} == {*EXECUTABLES, "lumivo"}
    for folder in ("launch", "config", "rviz", "examples/robot"):
        assert {p.name for p in (source / folder).iterdir()} == {
            p.name for p in (share / folder).iterdir()
        }
    find = "from lumivo_ros.nodes.runtime.environment import shipped_file\n"
    find += "print(shipped_file('rviz/lumivo.rviz'))"
    library = next(prefix.glob("**/*-packages"))
    found = subprocess.check_output([sys.executable, "-c", find], cwd=library, text=True)
    assert found.strip() == str(share / "rviz" / "lumivo.rviz")
