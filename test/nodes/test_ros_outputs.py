"""What a robot hears of made-up states: odometry, transforms, the pose in map and the status."""

import logging
import threading
from concurrent.futures import Future
from contextlib import ExitStack

import numpy as np
import pytest
from ros_harness import Stranger, pose_of, stamped, stay_on_this_machine

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.srv import SetMap
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu
from std_msgs.msg import String

from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.messages import State, Status
from lumivo_ros.nodes.outputs.odometry import OdometryOutput
from lumivo_ros.nodes.outputs.status import StatusOutput
from lumivo_ros.nodes.runtime import cdr, topics
from lumivo_ros.nodes.runtime.conversions import matrix, matrix_of, stamp_ns, transform
from lumivo_ros.nodes.runtime.health import Cadence
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode, qos
from lumivo_ros.nodes.runtime.transforms import Broadcaster
from lumivo_ros.settings.control import VehicleSettings
from lumivo_ros.vehicle.airframe import Mount
from lumivo_ros.vehicle.odometry import VehicleOdometry

TFMessage = pytest.importorskip("tf2_msgs.msg").TFMessage
MOUNT = Mount(euroc_rig(), VehicleSettings(body_rpy_deg=(0, 0, 0)))
STEP_NS = 50_000_000


def at(x=0.0, y=0.0, z=0.0):
    return pose_matrix(np.eye(3), np.array([x, y, z], float))


def state_at(t_ns, T, status=Status.TRACKING):
    return State(t_ns, status, T, *np.zeros((4, 3)), 1e-4 * np.eye(9), 1e-6 * np.eye(3), 0)


class Robot:
    """The outputs in a spinning node, and a stranger who listens to all of them."""

    def __init__(self, stack, stranger, settings):
        overrides = [Parameter(name, value=value) for name, value in settings.items()]
        self.node = node = ComponentNode(
            "tracker", context=stranger.context, parameter_overrides=overrides
        )
        self.stranger, self.t_ns = stranger, 0
        self.output, self.status = OdometryOutput(node), StatusOutput(node)
        self.output.mount(MOUNT)
        thread = threading.Thread(target=node.spin)
        thread.start()
        for end in (node.destroy_node, thread.join, node.stop):
            stack.callback(end)
        self.odometry = stranger.listen("/lumivo/odometry")
        self.camera = stranger.listen("/lumivo/odometry_camera")
        self.poses = stranger.listen("/lumivo/pose", PoseWithCovarianceStamped)
        self.tf = stranger.listen("/tf", TFMessage)

    def do(self, action):
        """On the node's thread."""
        done = Future()
        self.node.soon(lambda: done.set_result(action()))
        return done.result(30)

    def step(self, T=None, status=Status.TRACKING):
        self.t_ns += STEP_NS
        state = state_at(self.t_ns, at(1) if T is None else T, status)
        self.do(lambda: (self.output.publish_frame(state, state.t_ns), self.output.publish(state)))
        self.stranger.wait(lambda: False, 0.02)

    def until(self, condition, meanwhile=lambda: None):
        for _ in range(1000):
            meanwhile()
            self.step()
            if condition():
                return
        raise AssertionError("it never came to that")

    def transforms(self):
        """Of the last two steps, by parent and child."""
        return {
            (t.header.frame_id, t.child_frame_id): matrix(
                t.transform.translation, t.transform.rotation
            )
            for message in self.tf[-4:]
            for t in message.transforms
            if stamp_ns(t) >= self.t_ns - STEP_NS
        }

    def correct(self, T_map_odom):
        self.do(lambda: self.output.correct(MapCorrection(T_map_odom, 1.0, True)))


@pytest.fixture
def robot_with():
    stay_on_this_machine()
    with Stranger() as stranger, ExitStack() as stack:
        yield lambda settings={}: Robot(stack, stranger, settings)


def given(frame="map", x=0.0, z=0.0):
    message = stamped(PoseWithCovarianceStamped(), 0, frame)
    message.pose.pose.position.x, message.pose.pose.position.z = x, z
    message.pose.covariance[0] = 0.25
    return message


def test_a_lost_state_gives_no_pose_anywhere(robot_with):
    robot = robot_with()
    robot.correct(at(y=3))
    robot.until(lambda: robot.odometry and robot.camera and robot.poses and robot.tf)
    lost = set()
    for _ in range(3):
        robot.step(status=Status.LOST)
        lost.add(robot.t_ns)
    robot.step(status=Status.PREDICTED)
    predicted_ns = robot.t_ns

    def stamps():
        transforms = [t for message in robot.tf for t in message.transforms]
        streams = robot.odometry, robot.camera, robot.poses, transforms
        return [set(map(stamp_ns, messages)) for messages in streams]

    robot.until(lambda: all(predicted_ns in heard for heard in stamps()))
    assert not any(lost & heard for heard in stamps())
    assert np.allclose(pose_of(robot.poses[-1]), at(1, 3))
    assert robot.poses[-1].header.frame_id == "map"
    assert robot.poses[-1].pose.covariance[0] == pytest.approx(1e-4)


def test_each_change_of_status_is_latched_logged_and_diagnosed(robot_with, caplog):
    robot, caplog.records[:] = robot_with(), []
    caplog.set_level(logging.INFO, "lumivo_ros")
    changes = [(Status.TRACKING, "")] * 2 + [(Status.TRACKING, "IMU: frozen")]
    changes += [(Status.PREDICTED, "no camera holds the pose"), (Status.LOST, "it is dark")]
    levels = [robot.do(lambda c=c: robot.status.update(*c) or robot.status.level) for c in changes]
    assert levels == [0, 0, 1, 1, 2]
    assert [r.levelname for r in caplog.records] == ["INFO", "WARNING", "WARNING", "ERROR"]
    late = robot.stranger.listen("/lumivo/status", String, qos(topics.STATUS))
    assert robot.stranger.wait(lambda: late, 30) and late[0].data == "lost: it is dark"


def test_set_pose_and_initialpose_move_the_map_and_never_odom(robot_with, tmp_path, caplog):
    robot = robot_with({"checkpoint": str(tmp_path / "pose")})
    robot.until(robot.transforms)
    assert list(robot.transforms()) == [("odom", "base_link")] and not robot.poses

    def set_pose(message):
        return robot.stranger.call("/lumivo/set_pose", SetMap, initial_pose=message).success

    assert not set_pose(given("earth")) and "'earth', and must be map" in caplog.text
    assert not set_pose(given(x=np.nan)) and "not finite" in caplog.text
    assert set_pose(given(x=5.0, z=2.0))
    robot.until(lambda: robot.poses and len(robot.transforms()) == 2)
    assert np.allclose(robot.transforms()["map", "odom"], at(4, 0, 2))
    assert robot.poses[-1].pose.covariance[0] == pytest.approx(0.25, abs=1e-3)
    for x, topic in ((7.0, "/initialpose"), (8.0, "/lumivo/initialpose")):
        rviz = robot.stranger.node.create_publisher(PoseWithCovarianceStamped, topic, 1)
        robot.until(
            lambda x=x: np.allclose(pose_of(robot.poses[-1]), at(x, 0, 2)),
            lambda x=x, rviz=rviz: rviz.publish(given(x=x)),
        )
    assert all(np.allclose(pose_of(message), at(1)) for message in robot.odometry)
    assert np.allclose(robot.transforms()["odom", "base_link"], at(1))

    respawned = robot_with({"checkpoint": str(tmp_path / "pose")})
    respawned.until(lambda: stamp_ns(respawned.poses[-1]) == respawned.t_ns)
    assert np.allclose(pose_of(respawned.poses[-1]), at(8, 0, 2))


@pytest.mark.parametrize(
    ("off", "left"), [("ros.map_tf", ("odom", "base_link")), ("ros.odom_tf", ("map", "odom"))]
)
def test_each_transform_can_be_turned_off_alone(robot_with, off, left):
    robot = robot_with({off: False})
    robot.correct(at(y=3))
    robot.until(robot.transforms)
    assert list(robot.transforms()) == [left]
    assert robot.do(lambda: robot.node.set_parameters([Parameter(off, value=True)]))[0].successful
    robot.until(lambda: len(robot.transforms()) == 2)


def test_no_frame_gets_a_second_parent(robot_with, caplog):
    robot = robot_with()
    robot.correct(at(y=3))
    static, moving = (Broadcaster(robot.stranger.node, kind) for kind in (True, False))
    static.send([transform(0, "base_footprint", "base_link", at(z=0.2))])
    robot.until(lambda: ("odom", "base_footprint") in robot.transforms())
    assert np.allclose(robot.transforms()["odom", "base_footprint"], at(1, 0, -0.2))
    robot.step()
    assert ("odom", "base_link") not in robot.transforms()

    def wheels():
        """Another estimator owns odom, and believes the vehicle half a metre further on."""
        moving.send([transform(robot.t_ns - STEP_NS // 2, "odom", "base_footprint", at(1.5))])

    def corrected():
        return np.allclose(robot.transforms().get(("map", "odom"), 0), at(-0.5, 3, -0.2))

    robot.until(corrected, wheels)
    assert "another node publishes odom -> base_footprint" in caplog.text
    ours = [message for message in robot.tf if message.transforms[0].child_frame_id == "odom"]
    assert len(ours[-1].transforms) == 1

    static.send([transform(0, "world", "odom", at())])
    robot.until(lambda: "another node publishes world -> odom" in caplog.text, wheels)
    robot.until(lambda: not robot.transforms(), wheels)
    robot.until(lambda: list(robot.transforms()) == [("odom", "base_footprint")])  # it has gone


def test_without_an_imu_a_late_mounting_levels_the_map_too(robot_with):
    robot, camera_only = robot_with(), type(euroc_rig())(euroc_rig().left)
    rolled = Mount(camera_only, VehicleSettings(body_rpy_deg=(90, 0, 0)))
    robot.do(lambda: robot.output.mount(rolled))
    robot.correct(at(y=3))
    robot.until(lambda: robot.poses)
    assert np.allclose(pose_of(robot.poses[-1]), at(1, 0, 3))


def test_odometry_hz_thins_the_odometry(robot_with):
    robot = robot_with({"ros.odometry_hz": 5.0})
    robot.until(lambda: len(robot.odometry) >= 5)
    assert set(np.diff(list(map(stamp_ns, robot.odometry[1:])))) == {4 * STEP_NS}


@pytest.mark.parametrize("hz", [7.0, 30.0, 50.0, 200.0])
def test_a_cadence_keeps_its_rate_through_jitter_and_a_step_back(hz):
    stamps = np.arange(2000) * 5_000_000 + np.random.default_rng(0).integers(0, 10**6, 2000)
    cadence = Cadence()
    passed = sum(cadence.due(t_ns, hz) for t_ns in stamps.tolist() * 2)
    assert passed == pytest.approx(20 * hz, abs=4)


@pytest.mark.parametrize("frame", ["", "a", "imu", "base", "imu_link", "a/frame/é"])
def test_raw_messages_are_those_of_rclpy(frame):
    imu = stamped(Imu(), 1_700_000_000_123_456_789, frame)
    imu.angular_velocity.y, imu.linear_acceleration.z, imu.orientation.x = 0.5, 9.0, 7.0
    (sample,) = cdr.imu_samples([serialize_message(imu)])
    assert (sample["t_ns"], cdr.frame_id(serialize_message(imu))) == (stamp_ns(imu), frame)
    assert [*sample["gyro"], *sample["accel"]] == [0, 0.5, 0, 0, 0, 9]

    message = TFMessage(
        transforms=[transform(5, frame, child, at(1, 2)) for child in ("b", "cdef")]
    )
    transforms = list(cdr.read_transforms(serialize_message(message)))
    assert transforms[1] == (5, frame, "cdef", (1, 2, 0, 0, 0, 0, 1))
    assert deserialize_message(cdr.write_transforms(transforms), TFMessage) == message


def test_a_big_endian_imu_is_read_too():
    numbers = np.arange(37, dtype=">f8").tobytes()
    head = bytes(4) + np.array([3, 4, 4], ">u4").tobytes() + b"imu\0"
    (sample,) = cdr.imu_samples([head + numbers])
    assert (sample["t_ns"], sample["gyro"][0], sample["accel"][2]) == (3_000_000_004, 13, 27)


def test_odometry_has_the_mounts_motion_at_any_attitude():
    random = np.random.default_rng(0)
    vehicle = VehicleSettings(body_rpy_deg=(10, 20, 30), body_position_m=(0.1, 0.2, 0.3))
    for imu in (euroc_rig().imu, None):
        mount = Mount(type(euroc_rig())(euroc_rig().left, imu=imu), vehicle)
        for turn in Rotation.random(20, 0):
            T = pose_matrix(turn.as_matrix(), random.normal(size=3))
            state = State(0, Status.TRACKING, T, *random.normal(size=(4, 3)), np.eye(9), T, 0)
            numbers, motion = VehicleOdometry(mount)(state), mount.motion(state)
            R = motion.R_odom_vehicle
            assert np.allclose(matrix_of(numbers[:7]), pose_matrix(R, motion.position))
            assert np.allclose(numbers[43:49], [*R.T @ motion.velocity, *motion.rate])
