"""Runs the real nodes as processes, and plays and listens as a stranger's node would."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

if not os.environ.get("LUMIVO_REQUIRE_ROS"):
    pytest.importorskip("rclpy")

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Image, Imu
from std_srvs.srv import Trigger

from lumivo_ros.nodes.runtime.conversions import matrix, stamp_ns
from lumivo_ros.nodes.runtime.spinning import spin
from lumivo_ros.recordings import Trajectory, open_recording
from lumivo_ros.sync.images import RawImage

PATIENCE_S = 900  # the first start compiles the kernels
TOPICS = {
    "left": "/cam0/image_raw",
    "right": "/cam1/image_raw",
    "thermal": "/thermal/image_raw",
    "imu": "/imu0",
}


def stay_on_this_machine():
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ.pop("ROS_STATIC_PEERS", None)
    os.environ["ROS_DOMAIN_ID"] = os.environ.get("LUMIVO_TEST_DOMAIN", str(30 + os.getpid() % 60))


class Command:
    """A `lumivo` command in the background, ended on leaving the `with` block."""

    def __init__(self, log: Path, *arguments, program=(sys.executable, "-m", "lumivo_ros.cli")):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [*program, *map(str, arguments)], stdout=file, stderr=file, start_new_session=True
            )

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.interrupt()
        if failure:
            print(self.log)

    @property
    def log(self):
        return self._log.read_text()

    def nodes(self):
        """Process ids, by executable."""
        found = {}
        for task in Path(f"/proc/{self.process.pid}/task").iterdir():
            for pid in (task / "children").read_text().split():
                words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
                if "--ros-args" in words:
                    found[Path(words[words.index("--ros-args") - 1]).name] = int(pid)
        return found

    def until(self, condition, seconds=PATIENCE_S):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.process.poll() is None or condition(), "it has ended"
            assert time.monotonic() < deadline and "Traceback" not in self.log
            time.sleep(0.02)

    def interrupt(self):
        """Ctrl-C, as a terminal sends it; gives the exit code."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(60)
            self.process.kill()
        return self.process.wait()


class Stranger:
    """A plain node with default DDS settings, which spins in a thread."""

    def __init__(self, name="stranger", diagnostics=True):
        self.context = rclpy.Context()
        rclpy.init(args=[], context=self.context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node(name, context=self.context)
        self.heard, self.arrivals = defaultdict(list), defaultdict(list)
        self.publishers, self.sent_s, self.reports = {}, {}, {}
        self._bell, self._running = self.node.create_guard_condition(lambda: None), True
        if diagnostics:
            self.node.create_subscription(DiagnosticArray, "/diagnostics", self._diagnosed, 20)
        self._thread = threading.Thread(
            target=spin, args=(self.node, self._bell, lambda: self._running), daemon=True
        )
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._bell.trigger()
        self._thread.join()
        self.node.destroy_node()
        self.context.try_shutdown()

    def listen(self, topic, kind=Odometry, qos=1000, raw=False):
        """The list that the messages will be added to."""

        def take(message):
            self.arrivals[topic].append(time.monotonic())
            self.heard[topic].append(message)

        self.node.create_subscription(kind, topic, take, qos, raw=raw)
        self._bell.trigger()
        return self.heard[topic]

    def call(self, service, kind=Trigger, **fields):
        client = self.node.create_client(kind, service)
        self._bell.trigger()
        assert client.wait_for_service(60)
        for _ in range(12):  # an answer is lost if its way back has not been discovered yet
            future = client.call_async(kind.Request(**fields))
            deadline = time.monotonic() + 5
            while not future.done() and time.monotonic() < deadline:
                time.sleep(0.01)
            if future.done():
                return future.result()
        raise AssertionError(f"{service} does not answer")

    def wait(self, condition, seconds):
        self._bell.trigger()  # so that the loop sees any new subscription
        deadline = time.monotonic() + seconds
        while not (met := condition()) and time.monotonic() < deadline:
            time.sleep(0.01)
        return met

    def advertise(self, roles=("left", "right", "imu")):
        for role in roles:
            kind, depth = (Imu, 1000) if role == "imu" else (Image, 10)
            qos = QoSProfile(depth=depth)
            self.publishers[role] = self.node.create_publisher(kind, TOPICS[role], qos)

    def is_heard(self):
        return all(p.get_subscription_count() for p in self.publishers.values())

    def play(self, events, pace=None):
        """In real time, or slower where `pace` or the machine holds it up."""
        origin_s = None
        for t_ns, role, message in events:
            if pace:
                pace(t_ns, role)
            late_s = np.inf if origin_s is None else time.monotonic() - origin_s - t_ns * 1e-9
            if late_s > 0.1:
                origin_s, late_s = time.monotonic() - t_ns * 1e-9, 0.0
            time.sleep(max(-late_s, 0.0))
            if role == "left":
                self.sent_s[t_ns] = time.monotonic()
            self.publishers[role].publish(message)

    def value(self, stage, key, default=0.0):
        return float(self.reports.get(stage, {}).get(key, default))

    def _diagnosed(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            self.reports[status.name.partition(": ")[2]] = values | {"message": status.message}


def keeping_pace(poses, behind_ns=160_000_000):
    """For `play`: waits for poses, so that a busy test machine does not look like overload."""

    def wait(t_ns, role):
        if role == "right":  # default DDS has room for one image: let the reader take the left
            time.sleep(0.004)
        deadline = time.monotonic() + 0.5
        while role == "left" and poses and 2e9 > t_ns - stamp_ns(poses[-1]) > behind_ns:
            if time.monotonic() > deadline:
                return
            time.sleep(0.002)

    return wait


def stamped(message, t_ns, frame):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(int(t_ns), 10**9)
    message.header.frame_id = frame
    return message


def image_event(role, t_ns, image):
    height, width = image.shape
    message = Image(height=height, width=width, step=width * image.itemsize)
    message.encoding, message.data = f"mono{8 * image.itemsize}", array("B", image.tobytes())
    return t_ns, role, stamped(message, t_ns, role)


def imu_event(sample):
    message = Imu()
    w, a = message.angular_velocity, message.linear_acceleration
    (w.x, w.y, w.z), (a.x, a.y, a.z) = sample["gyro"].tolist(), sample["accel"].tolist()
    return int(sample["t_ns"]), "imu", stamped(message, sample["t_ns"], "imu")


def read_events(folder):
    """A recording as (stamp, role, message) in order of time, and its ground truth."""
    recording, events = open_recording(folder), []
    for message in recording.messages(rig := recording.rig()):
        if isinstance(message, RawImage):
            events.append(image_event(message.camera, message.t_ns, message.decode()))
        else:
            events += map(imu_event, message)
    return events, recording.ground_truth(rig)


def pose_of(odometry):
    return matrix(odometry.pose.pose.position, odometry.pose.pose.orientation)


def trajectory_of(messages):
    messages = list(messages)
    return Trajectory(
        np.array(list(map(stamp_ns, messages))), np.array(list(map(pose_of, messages)))
    )


def usage(pid):
    """CPU seconds so far, and the share of memory in MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    memory = Path(f"/proc/{pid}/smaps_rollup").read_text().partition("Pss:")[2].split()[0]
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(memory) / 1e3
