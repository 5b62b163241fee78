"""Each launch file under `ros2 launch`. PyPI has no launch_ros, so these need a real ROS."""

import os
import signal
import sys
from pathlib import Path

import pytest
from ros_harness import Command, Stranger, stay_on_this_machine

from lumivo_ros.cli.main import main

pytest.importorskip("launch_ros")
pytest.importorskip("ros2launch")

ROOT = Path(__file__).resolve().parents[2]
ROS2 = (sys.executable, "-c", "import sys, ros2cli.cli; sys.exit(ros2cli.cli.main())", "launch")


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Starts a file of this checkout, with a stand-in for rviz that prints its arguments."""
    prefix = tmp_path / "prefix"
    index = prefix / "share" / "ament_index" / "resource_index" / "packages"
    for folder in (index, prefix / "lib" / "rviz2", prefix / "share" / "lumivo_ros"):
        folder.mkdir(parents=True)
    for package in ("lumivo_ros", "rviz2"):
        (index / package).touch()
    (prefix / "lib" / "lumivo_ros").symlink_to(ROOT / "libexec")
    (rviz := prefix / "lib" / "rviz2" / "rviz2").write_text('#!/bin/sh\necho "rviz got $*"\n')
    rviz.chmod(0o755)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    stay_on_this_machine()
    return lambda name, *arguments: Command(
        tmp_path / name, ROOT / "launch" / f"{name}.launch.py", *arguments, program=ROS2
    )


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


def test_ground_starts_rviz_in_the_drones_namespace(launch):
    with launch("ground", "namespace:=a") as ground:
        assert ground.process.wait(120) == 0
    assert "lumivo.rviz -f a/map" in ground.log and "__ns:=/a/lumivo" in ground.log


def test_a_refusal_ends_the_launch_and_is_not_respawned(launch):
    with launch("ground", "radio:=udpin:127.0.0.1:99999", "rviz:=false") as ground:
        ground.process.wait(120)
    assert ground.log.count("a port is at most 65535") == 1


def test_sim_takes_off(launch):
    with launch("sim", "half_size:=true", "path:=free", "single_process:=true") as sim:
        sim.until(lambda: "the controller is taking_off" in sim.log)
        assert sim.interrupt() == 0
    assert "Traceback" not in sim.log
