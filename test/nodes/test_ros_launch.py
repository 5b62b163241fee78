"""Each launch file under `ros2 launch`. PyPI has no launch_ros, so these need a real ROS."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import example_robot
import pytest
import yaml
from ros_harness import Command, Stranger, keeping_pace, read_events, stay_on_this_machine

# isort: split
from ament_index_python import get_packages_with_prefixes
from rcl_interfaces.msg import Log
from rcl_interfaces.srv import GetParameters

from lumivo_ros.cli.main import main

pytest.importorskip("launch_ros")
pytest.importorskip("ros2launch")

ROOT = Path(__file__).resolve().parents[2]
ROS2 = (sys.executable, "-c", "import sys, ros2cli.cli; sys.exit(ros2cli.cli.main())")


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Starts a file of this checkout, with a stand-in for rviz that prints its arguments."""
    prefix = tmp_path / "prefix"
    index = prefix / "share" / "ament_index" / "resource_index" / "packages"
    index.mkdir(parents=True)
    stand_ins = {"rviz2": 'echo "rviz got $*"'}
    if "robot_state_publisher" not in get_packages_with_prefixes():
        stand_ins["robot_state_publisher"] = f'exec {sys.executable} {example_robot.__file__} "$@"'
    for package, line in stand_ins.items():
        (program := prefix / "lib" / package / package).parent.mkdir(parents=True)
        program.write_text(f"#!/bin/sh\n{line}\n")
        program.chmod(0o755)
    for package in ("lumivo_ros", *stand_ins):
        (index / package).touch()
    (prefix / "lib" / "lumivo_ros").symlink_to(ROOT / "libexec")
    (prefix / "share" / "lumivo_ros").symlink_to(ROOT)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    stay_on_this_machine()

    def start(file, *arguments):
        file = ROOT / "launch" / f"{file}.launch.py" if isinstance(file, str) else file
        return Command(tmp_path / f"{file.name}.log", "launch", file, *arguments, program=ROS2)

    return start


def ros2(*words):
    done = subprocess.run([*ROS2, *map(str, words)], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def parent_file(folder, *arguments):
    """With a process of its own beside Lumivo, which ends when the file `enough` appears."""
    given = "".join(f'<arg name="{name}" value="{value}"/>' for name, value in arguments)
    (file := folder / "parent.launch.xml").write_text(f"""<launch>
      <arg name="config" default="nav2.rviz"/>
      <arg name="namespace" default="a"/>
      <set_parameter name="use_sim_time" value="true"/>
      <set_parameter name="robot_name" value="a"/>
      <executable cmd="sh -c 'until [ -e {folder}/enough ]; do sleep 0.1; done; echo lived on'"
        output="screen"/>
      <group>
        <push-ros-namespace namespace="$(var namespace)"/>
        <set_parameter name="mapper.enabled" value="false"/>
        <set_remap from="imu0" to="mavros/imu/data_raw"/>
        <include file="{ROOT}/launch/drone.launch.py">{given}</include>
      </group>
    </launch>""")
    return file


def test_drone_respawns_and_stops(launch):
    arguments = (
        "calib:=euroc",
        "namespace:=a",
        "set:=tracker.photometric=off mapper.enabled=false",
    )
    with launch("drone", *arguments) as drone:
        drone.until(lambda: "ready; listening to /a/imu0" in drone.log)
        assert set(drone.nodes()) == {"sync", "frontend", "tracker", "backend"}
        os.kill(drone.nodes()["sync"], signal.SIGKILL)
        drone.until(lambda: drone.log.count("ready;") == 2, 120)
        assert drone.interrupt() == 0
    assert "Traceback" not in drone.log and "SIGTERM" not in drone.log


def test_replay_plays_and_ends(launch, tmp_path):
    bag = tmp_path / "a flight"
    assert main(["simulate", "--out", str(bag), "--seconds", "2", "--half-size"]) == 0
    with Stranger() as node, launch("replay", f"bag:={bag}", "single_process:=true") as replay:
        poses = node.listen("/lumivo/odometry_camera")
        assert replay.process.wait(900) == 0
    assert poses and "played 80 images" in replay.log and "Traceback" not in replay.log


def test_out_writes_the_files_of_a_run(launch, flight_folder, tmp_path):
    with launch("replay", f"bag:={flight_folder}", f"out:={tmp_path / 'out'}") as replay:
        assert replay.process.wait(900) == 0
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["errors"]["ate_m"] < 0.03


def test_ground_starts_rviz_in_the_drones_namespace(launch):
    with launch("ground", "namespace:=a") as ground:
        assert ground.process.wait(120) == 0
    assert "lumivo.rviz -f a/map" in ground.log and "__ns:=/a/lumivo" in ground.log


def test_a_refusal_ends_the_launch_and_is_not_respawned(launch):
    with launch("ground", "radio:=udpin:127.0.0.1:99999", "rviz:=false") as ground:
        assert ground.process.wait(120) == 1
    assert ground.log.count("a port is at most 65535") == 1


def test_a_parent_hands_down_its_parameters_but_not_its_config(launch, tmp_path):
    with Stranger() as node, launch(parent_file(tmp_path, ("calib", "euroc"))) as parent:
        parent.until(lambda: "ready; listening to /a/mavros/imu/data_raw" in parent.log)
        assert "mapper" not in parent.nodes()
        got = node.call("/a/lumivo/sync/get_parameters", GetParameters, names=["use_sim_time"])
        assert got.values[0].bool_value and parent.interrupt() == 0


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        (("calib", "nowhere.yaml"), "no such file"),
        (("autopilot", "udpin:127.0.0.1:99999"), "65535"),
    ],
)
def test_a_refusal_fails_the_parent_but_leaves_it_running(launch, tmp_path, argument, cause):
    with Stranger() as node, launch(parent_file(tmp_path, argument)) as parent:
        told = node.listen("/rosout", Log)
        parent.until(lambda: any(cause in line.msg and line.level == 50 for line in told), 120)
        parent.until(lambda: "lumivo:" in parent.log and not parent.nodes(), 120)
        (tmp_path / "enough").touch()
        assert parent.process.wait(120) == 1
    assert "] lived on" in parent.log


def test_a_refusal_in_flight_leaves_the_other_nodes_alone(launch, flight_folder, tmp_path):
    events, folder = read_events(flight_folder)[0], tmp_path / "calib"
    shutil.copytree(flight_folder / "mav0", folder / "mav0")
    with Stranger() as node, launch("drone", f"calib:={folder}", "control:=true") as drone:
        poses = node.listen("/lumivo/odometry_camera")
        node.advertise()
        drone.until(node.is_heard)
        node.play(events, keeping_pace(poses))
        others = drone.nodes()
        shutil.rmtree(folder)  # so the next sync refuses to run
        os.kill(others.pop("sync"), signal.SIGKILL)
        drone.until(lambda: drone.log.count("exit code 2") == 2, 120)
        assert others.items() <= drone.nodes().items() and drone.interrupt() == 0


def test_the_example_under_the_ros2_commands(launch, flight_folder, tmp_path):
    pytest.importorskip("ros2param")
    pytest.importorskip("ros2topic")
    calib = example_robot.level_calibration(flight_folder, tmp_path / "calib")
    file, direct = example_robot.EXAMPLE / "two_robots.launch.py", ("--no-daemon", "--spin-time", 3)
    with example_robot.two_robots() as robots, launch(file, f"calib:={calib}") as both:
        both.until(lambda: all(robot.stranger.is_heard() for robot in robots))
        example_robot.fly_side_by_side(robots, (both, both), flight_folder)
        topics = ros2("topic", "list", *direct).split()
        assert "/b/mavros/odometry/out" in topics and not any("internal" in t for t in topics)
        assert "true" in ros2("topic", "echo", "--once", "/a/lumivo/ready", *direct)

        def param(verb, *words):
            return ros2("param", verb, *direct, "/a/lumivo/tracker", *words)

        (dump := tmp_path / "dump.yaml").write_text(param("dump"))
        values = yaml.safe_load(dump.read_text())["/a/lumivo/tracker"]["ros__parameters"]
        assert values["ros"]["tf_hz"] == 20 and "failed" not in param("load", dump)
        assert param("dump") == dump.read_text()
        assert "successful" in param("set", "ros.tf_hz", 5)
        assert both.interrupt() == 0
    assert "Traceback" not in both.log


def test_sim_takes_off(launch):
    with launch("sim", "half_size:=true", "path:=free", "single_process:=true") as sim:
        sim.until(lambda: "the controller is taking_off" in sim.log)
        assert sim.interrupt() == 0
    assert "Traceback" not in sim.log
