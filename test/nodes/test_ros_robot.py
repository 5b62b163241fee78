"""The nodes in somebody's robot, and as a tool, without `ros2 launch`."""

import os
import signal
import time

import numpy as np
import pytest
from example_robot import EXAMPLE, fly_side_by_side, level_calibration, two_robots
from ros_harness import Command, Stranger, stay_on_this_machine

# isort: split
from rcl_interfaces.msg import Log

from lumivo_ros.cli.main import main
from lumivo_ros.nodes.runtime.transforms import Listener

pytest.importorskip("tf2_msgs")


def test_two_of_the_examples_robots_fly_side_by_side(flight_folder, tmp_path):
    stay_on_this_machine()
    options = ["--params-file", EXAMPLE / "params.yaml", "--single-process"]
    options += ["--calib", level_calibration(flight_folder, tmp_path / "calib")]

    def up(name):
        remap = f"odometry:=/{name}/mavros/odometry/out"
        return Command(tmp_path / name, "up", "--namespace", name, "--remap", remap, *options)

    with two_robots() as robots, up("a") as a, up("b") as b:
        for robot, command in zip(robots, (a, b)):
            robot.describe()
            command.until(robot.stranger.is_heard)
        fly_side_by_side(robots, (a, b), flight_folder)
    assert "took the mounting from TF, from b/base_link to 'b/imu_link'" in b.log


def test_a_stalled_lockstep_replay_writes_what_run_writes(flight_folder, tmp_path):
    stay_on_this_machine()
    ran, played = tmp_path / "ran", tmp_path / "played"
    assert main(["run", str(flight_folder), "--out", str(ran)]) == 0
    options = ["--out", played, "--rate", 4, "--namespace", "a"]
    with Stranger() as node, Command(tmp_path / "log", "play", flight_folder, *options) as play:
        poses, frames = node.listen("/a/lumivo/odometry_camera"), Listener(node.node)
        fast = node.listen("/a/lumivo/odometry")
        play.until(lambda: poses)
        os.kill(pid := play.nodes()["lockstep"], signal.SIGSTOP)
        time.sleep(1.0)
        os.kill(pid, signal.SIGCONT)
        assert play.process.wait(300) == 0
        for sensor in ("a/imu0", "a/cam0", "a/cam1"):
            assert frames.lookup("a/map", sensor) is not None
    assert {file.name for file in played.iterdir()} == {file.name for file in ran.iterdir()}
    for name in ("trajectory.tum", "trajectory_final.tum", "map.ply", "config.yaml"):
        assert (played / name).read_bytes() == (ran / name).read_bytes(), name
    assert "ATE" in play.log and len(fast) > 5 * len(poses)
    first = poses[0].header.stamp  # the replay does not wait until a listener is discovered
    since = np.loadtxt(ran / "trajectory.tum")[:, 0] > first.sec + first.nanosec / 1e9
    assert len(poses) > 0.8 * since.sum() > 0


def test_a_refusal_reaches_rosout(tmp_path):
    stay_on_this_machine()
    with Stranger() as node:
        told = node.listen("/rosout", Log)
        options = ["--single-process", "--calib", "euroc", "--radio", "udpin:127.0.0.1:99999"]
        with Command(
            tmp_path / "log", "up", "--namespace", "a", "--log-level", "error", *options
        ) as up:
            assert up.process.wait(300) == 2
    [line] = told
    assert (line.name, line.level) == ("a.lumivo.estimator", 50) and "at most 65535" in line.msg
