"""The world round the shipped example: its drivers, and a stand-in for robot_state_publisher."""

import copy
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import yaml
from ros_harness import Stranger, imu_event, keeping_pace, pose_of, read_events, trajectory_of

# isort: split
import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, Imu

from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.nodes.runtime.conversions import stamp_ns, transform, xyz
from lumivo_ros.nodes.runtime.transforms import Broadcaster, Listener
from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "robot"
LEVER = np.array([0.04, 0, 0.06])  # of the URDF's IMU
R_LEVEL_EUROC = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0.0]])
TOPICS = {
    "left": "camera/left/image_raw",
    "right": "camera/right/image_raw",
    "imu": "mavros/imu/data_raw",
}
FRAMES = {"left": "left_optical", "right": "right_optical", "imu": "imu_link"}


def fixed_joints(urdf, prefix):
    links = []
    for joint in ElementTree.fromstring(urdf).iter("joint"):
        place, angles = (
            np.array(joint.find("origin").get(k).split(), float) for k in ("xyz", "rpy")
        )
        T = pose_matrix(Rotation.from_euler("xyz", angles).as_matrix(), place)
        parent, child = (prefix + joint.find(end).get("link") for end in ("parent", "child"))
        links.append(transform(0, parent, child, T))
    return links


def level_calibration(flight_folder, folder):
    """That of the flight, for an IMU with an autopilot's axes."""
    for sensor in ("cam0", "cam1", "imu0"):
        folder.mkdir(exist_ok=True)
        shutil.copy(flight_folder / "mav0" / sensor / "sensor.yaml", folder / f"{sensor}.yaml")
    imu = yaml.safe_load((folder / "imu0.yaml").read_text().removeprefix("%YAML:1.0"))
    imu["T_BS"]["data"] = pose_matrix(R_LEVEL_EUROC.T, np.zeros(3)).ravel().tolist()
    (folder / "imu0.yaml").write_text(yaml.safe_dump(imu))
    return folder


class Robot:
    """Sends as a camera's driver and MAVROS do, and listens as MAVROS does."""

    def __init__(self, name, stranger):
        self.name, self.stranger = name, stranger
        self.odometry = stranger.listen(f"/{name}/mavros/odometry/out")
        self.poses = stranger.listen(f"/{name}/lumivo/odometry_camera")
        self.frames = Listener(stranger.node)
        best_effort = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
        for role, topic in TOPICS.items():
            kind, qos = (Imu, best_effort) if role == "imu" else (Image, 10)
            stranger.publishers[role] = stranger.node.create_publisher(
                kind, f"/{name}/{topic}", qos
            )

    def describe(self):
        self._description = Broadcaster(self.stranger.node, static=True)
        self._description.send(fixed_joints((EXAMPLE / "robot.urdf").read_text(), f"{self.name}/"))

    def fly(self, events, command):
        """Slowly until the first pose, or a busy machine would miss the rest at the start."""
        events, in_step = [self._as_ours(*event) for event in events], keeping_pace(self.poses)

        def mounted():
            self.stranger.publishers["imu"].publish(events[0][2])
            return f"took the mounting from TF, from {self.name}/base_link" in command.log

        def pace(t_ns, role):
            in_step(t_ns, role)
            if role == "left":
                self.stranger.wait(lambda: self.poses, 0.15)

        assert events[0][1] == "imu"
        command.until(mounted, 60)
        self.stranger.play(events[1:], pace)
        last_ns = max(t_ns for t_ns, role, _ in events if role == "left")
        assert self.stranger.wait(
            lambda: self.poses and last_ns - stamp_ns(self.poses[-1]) < 2e8, 60
        )

    def check(self, truth):
        name, last, first = self.name, self.odometry[-1], pose_of(self.poses[0])
        assert (last.header.frame_id, last.child_frame_id) == (f"{name}/odom", f"{name}/base_link")
        assert np.abs(first[:3, 3] + first[:3, :3] @ LEVER).max() < 0.015, "odom starts at the IMU"
        T_euroc_base = np.linalg.inv(pose_matrix(R_LEVEL_EUROC, LEVER))
        of_base = Trajectory(truth.t_ns, truth.poses @ T_euroc_base)
        assert compare(trajectory_of(self.poses), of_base).ate_m() < 0.03
        assert self.frames.lookup(f"{name}/odom", f"{name}/left_optical") is not None

    def _as_ours(self, t_ns, role, message):
        if role == "imu":
            w, a = (
                R_LEVEL_EUROC @ xyz(v)
                for v in (message.angular_velocity, message.linear_acceleration)
            )
            message = imu_event({"t_ns": t_ns, "gyro": w, "accel": a})[2]
        else:
            message = copy.deepcopy(message)
        message.header.frame_id = f"{self.name}/{FRAMES[role]}"
        return t_ns, role, message


@contextmanager
def two_robots():
    with ExitStack() as stack:
        yield [Robot(name, stack.enter_context(Stranger(f"drivers_{name}"))) for name in "ab"]


def fly_side_by_side(robots, commands, flight_folder):
    events, truth = read_events(flight_folder)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda robot, command: robot.fly(events, command), robots, commands))
    for robot in robots:
        robot.check(truth)
    assert robots[0].frames.lookup("a/odom", "b/base_link") is None


if __name__ == "__main__":  # as robot_state_publisher, for fixed joints
    rclpy.init()
    node = rclpy.create_node("robot_state_publisher")
    urdf, prefix = (
        node.declare_parameter(k, "").value for k in ("robot_description", "frame_prefix")
    )
    (description := Broadcaster(node, static=True)).send(fixed_joints(urdf, prefix))
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)
