"""The controller and the links as nodes, with the simulator or with a made-up estimate."""

import socket
import sys
import time

import numpy as np
import pytest
from ros_harness import Command, stamped

# isort: split
from geometry_msgs.msg import PoseStamped
from std_msgs.msg import String

from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.messages import State, Status
from lumivo_ros.nodes.runtime import codec, topics
from lumivo_ros.nodes.runtime.conversions import matrix, stamp_ns, xyz
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import qos
from lumivo_ros.sim.closed_loop.model_autopilot import SAFE_PARAMETERS

NODE = (sys.executable, "-m", "lumivo_ros.nodes")
LEVEL = np.array([[0, 0, 1, 0], [0, -1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 1.0]])  # EuRoC's IMU, 1 m up


def test_the_simulator_flies_through_the_separate_nodes(stranger, tmp_path):
    flight = ["half_size=true", "seconds=3", "light=steady", "path=circle"]
    with Command(tmp_path / "log", "up", "--sim", *(f"--set={s}" for s in flight)) as up:
        truths = stranger.listen("/lumivo/truth", PoseStamped)
        modes = stranger.listen("/lumivo/mode", String, qos(topics.MODE))
        assert up.process.wait(1200) == 0
    assert [mode.data for mode in modes][-4:] == ["taking_off", "flying", "landing", "landed"]
    places = np.array([xyz(truth.pose.position) for truth in truths])
    assert 0.9 < places[:, 2].max() < 1.5 and np.linalg.norm(places[-1, :2]) > 0.3
    assert stamp_ns(truths[-1]) < 60e9, "time is the simulator's"
    assert float(up.log.partition("RMSE of the estimate")[2].split()[0]) < 0.03


def test_orders_go_by_radio_through_the_controller_to_the_autopilot(stranger, tmp_path):
    mavlink = pytest.importorskip("pymavlink.dialects.v20.common")
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        air = "127.0.0.1:{1}".format(*spare.getsockname())
    line = socket.socket(type=socket.SOCK_DGRAM)
    line.bind(("127.0.0.1", 0))
    line.setblocking(False)
    px4, received = mavlink.MAVLink(None, 1, 1), {}

    def node(name, *parameters):
        words = [word for parameter in parameters for word in ("-p", parameter)]
        return Command(tmp_path / name, name, "--ros-args", *words, program=NODE)

    def sender(topic):
        publisher = stranger.node.create_publisher(
            topic.ros_type, f"/lumivo/{topic.name}", qos(topic)
        )
        return lambda value: publisher.publish(
            codec.encode(value) if topic.type == topics.CODEC else value
        )

    send_state, send_goal = sender(topics.STATE), sender(topics.RADIO_GOAL)
    sender(topics.RIG)(euroc_rig())
    T_map_odom = np.eye(4)
    T_map_odom[1, 3] = 3.0
    sender(topics.CORRECTION)(MapCorrection(T_map_odom, 1.0, True))

    def hover():
        """One tick of a vehicle that hangs still, and of its autopilot."""
        zeros, sure = np.zeros((4, 3)), 1e-6 * np.eye(9)
        send_state(State(time.time_ns(), Status.TRACKING, LEVEL, *zeros, sure, sure[:3, :3], 0))
        try:
            while True:
                data, peer = line.recvfrom(4096)
                received.update({m.get_type(): m for m in px4.parse_buffer(data) or ()}, peer=peer)
        except BlockingIOError:
            armed, offboard = mavlink.MAV_MODE_FLAG_SAFETY_ARMED, 6 << 16
            beat = px4.heartbeat_encode(2, mavlink.MAV_AUTOPILOT_PX4, armed, offboard, 4)
            thrust = getattr(received.get("SET_ATTITUDE_TARGET"), "thrust", 0)
            reports = [
                px4.attitude_encode(0, 0, 0, 0, 0, 0, 0),
                px4.attitude_target_encode(0, 0, [1, 0, 0, 0], 0, 0, 0, thrust),
                px4.extended_sys_state_encode(0, mavlink.MAV_LANDED_STATE_IN_AIR),
            ]
            for name, value in SAFE_PARAMETERS["px4"].items():
                reports.append(px4.param_value_encode(name.encode(), value, 9, 1, 0))
            for message in (beat, *reports):
                if "peer" in received:
                    line.sendto(message.pack(px4), received["peer"])

    patient = ("control.failsafe.stale_s:=30", "control.failsafe.link_timeout_s:=30")
    with (
        line,
        node("controller", "autopilot:=true", *patient) as controller,
        node("autopilot", f"link.autopilot.port:=udpout:127.0.0.1:{line.getsockname()[1]}"),
        node("radio", f"link.radio.port:=udpin:{air}"),
        node("ground_radio", f"link.radio.port:=udpout:{air}") as ground,
    ):
        stranger.node.create_timer(0.02, hover)
        modes = stranger.listen("/lumivo/radio/mode", String, qos(topics.MODE))
        telemetry = stranger.listen("/lumivo/radio/odometry")
        attitudes = stranger.listen("/lumivo/command/attitude", topics.ATTITUDE.ros_type)
        controller.until(lambda: telemetry and "ODOMETRY" in received)
        assert received["ODOMETRY"].z == pytest.approx(-1.0), "down is positive there"
        assert telemetry[-1].pose.pose.position.z == pytest.approx(1.0, abs=0.01)
        assert "SET_ATTITUDE_TARGET" not in received and not attitudes
        refusal = stranger.call("/lumivo/land")
        assert not refusal.success and "idle" in refusal.message

        ground.until(lambda: "idle" in stranger.call("/lumivo/radio/land").message, 60)

        def engaged():
            if not modes or modes[-1].data.startswith("idle"):
                stranger.call("/lumivo/radio/engage")
                time.sleep(0.5)
            return modes and modes[-1].data == "flying"

        controller.until(engaged, 60)
        controller.until(lambda: "SET_ATTITUDE_TARGET" in received, 30)

        def sent(frame, y):
            goal = stamped(PoseStamped(), 0, frame)
            goal.pose.position.y = y
            send_goal(goal)
            time.sleep(0.2)
            return True

        ground.until(
            lambda: sent("earth", 1.0) and "'earth' is neither odom nor map" in ground.log, 30
        )
        # On a busy machine the lease may lapse, and only a new request renews it.
        ground.until(lambda: engaged() and sent("odom", 500.0) and "geofence" in ground.log, 60)

        def leans_right():  # y = 1 in map is y = -2 in odom
            turn = attitudes[-1].quaternion
            return matrix(turn, turn)[1, 2] < -0.1

        controller.until(lambda: engaged() and sent("map", 1.0) and leans_right(), 60)
