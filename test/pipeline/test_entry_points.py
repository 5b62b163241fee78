"""The same faults through a file, the Python API and the real nodes give the same statuses."""

import csv
import json
import time

import numpy as np
import pytest
from tiny_bags import TOPICS, Bag

from lumivo_ros.api import Odometry, State, Status
from lumivo_ros.cli.main import main
from lumivo_ros.recordings import open_recording, read_tum
from lumivo_ros.sync.images import RawImage

SECOND, HOUR = 1_000_000_000, 3600
# Each begins and ends between two frames, in seconds of true time.
SILENCES = [
    (("left", "right"), 1.52, 2.32),
    (("left",), 3.02, 3.82),
    (("imu",), 4.52, 4.82),
]
STEPS = [(5.52, -0.513), (7.02, HOUR)]
END_S = 8.0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("entry points") / "flight"
    assert main(["simulate", "--out", str(folder), "--seconds", str(END_S), "--half-size"]) == 0
    return folder


@pytest.fixture(scope="module")
def events(folder):
    """(seconds of true time, role, stamp, sample or image), in order of arrival."""
    recording, found = open_recording(folder), []
    for message in recording.messages(recording.rig()):
        if isinstance(message, RawImage):
            found.append((message.t_ns, message.camera, message.decode()))
        else:
            found += [(int(sample["t_ns"]), "imu", sample) for sample in message]
    events = []
    for t_ns, role, content in found:
        seconds = (t_ns - found[0][0]) / SECOND
        if not any(role in roles and begin < seconds < end for roles, begin, end in SILENCES):
            stamp = t_ns + sum(round(size * SECOND) for at, size in STEPS if seconds > at)
            if role == "imu":
                content = content.copy()
                content["t_ns"] = stamp
            events.append((seconds, role, stamp, content))
    return events


@pytest.fixture(scope="module")
def by_api(folder, events):
    """Each frame's state, and by its stamp the state after each IMU sample."""
    odometry, frames, between, left = Odometry(open_recording(folder).rig()), [], [], None
    for seconds, role, stamp, content in events:
        if role == "imu":
            frames += odometry.push_imu(*content)
            between.append((seconds, stamp, odometry.state()))
        elif role == "left":
            left = content
        else:
            frames += odometry.push_images(stamp, left, content)
            left = None
    return frames + odometry.finish(), between


def test_the_api_rides_through(events, by_api):
    frames, between = by_api
    stamps = [stamp for _, role, stamp, _ in events if role == "right"]
    assert len(frames) == len(stamps) - 4, "a silent left camera costs four frames"
    assert [state.t_ns for state in frames[-70:]] == stamps[-70:]
    doubtful = {state.t_ns for state in frames[10:] if state.status is not Status.TRACKING}
    assert doubtful <= {3_250_000_000}, "only where the right camera takes over"
    assert frames[-1].resets == 0
    assert {state.status for s, _, state in between if 1.5 < s < 1.89} == {Status.TRACKING}
    assert {state.status for s, _, state in between if 1.91 < s < 2.3} == {Status.PREDICTED}
    off_stamp = [s for s, stamp, state in between if s > 5.0 and state.t_ns != stamp]
    assert len(off_stamp) == 2 * len(STEPS), "two samples wait for the third to confirm a step"


def test_a_file_gives_the_same_statuses(folder, events, by_api, tmp_path, capfd):
    with Bag(tmp_path / "bag", "mcap") as bag:
        for _, role, stamp, content in events:
            if role == "imu":
                bag.imu(TOPICS[role], content)
            else:
                bag.image(TOPICS[role], stamp, content)
    assert main(["run", str(bag.path), "--calib", str(folder), "--out", str(tmp_path)]) == 0
    with (tmp_path / "frames.csv").open() as file:
        rows = [(int(row["t_ns"]), row["status"]) for row in csv.DictReader(file)]
    expected = [(state.t_ns, state.status.value) for state in by_api[0]]
    step = next(k for k in range(1, len(expected)) if expected[k][0] < expected[k - 1][0])
    assert rows == expected[:step] + expected[step + 11 :], "without the span that is repeated"

    live, final = (read_tum(tmp_path / f"trajectory{name}.tum") for name in ("", "_final"))
    posed = [t_ns for t_ns, status in rows if status != "starting"]
    assert live.t_ns.tolist() == final.t_ns.tolist() == posed
    np.testing.assert_allclose(live.poses[-1], by_api[0][-1].T_odom_body, atol=0.005)
    assert json.loads((tmp_path / "summary.json").read_text())["duration_s"] < END_S
    warnings = capfd.readouterr().err
    causes = ("stepped back", "stepped ahead", "left camera is silent", "leave out 11 frames")
    assert all(cause in warnings for cause in causes)


def test_the_nodes_give_the_same_statuses(folder, events, by_api, tmp_path):
    import ros_harness as ros  # skips without ROS
    from sensor_msgs.msg import PointCloud2

    from lumivo_ros.nodes.runtime import codec
    from lumivo_ros.nodes.runtime.messages import Done

    ros.stay_on_this_machine()
    # Wall time must decide nothing: no frame is dropped, and none gives up on the IMU by it.
    options = ["--calib", folder, "--set=ros.frames_in_flight=8"]
    with ros.Stranger() as node, ros.Command(tmp_path / "log", "up", *options) as up:
        done = node.listen("/lumivo/_internal/done", PointCloud2, raw=True)
        states = node.listen("/lumivo/_internal/state", PointCloud2, raw=True)
        node.advertise()
        up.until(node.is_heard)
        up.until(lambda: node.node.count_publishers("/lumivo/_internal/done"))
        time.sleep(1.0)  # until the nodes have found this one too
        frames, rights = by_api[0], 0
        for _, role, stamp, content in events:
            event = (
                ros.imu_event(content) if role == "imu" else ros.image_event(role, stamp, content)
            )
            node.publishers[role].publish(event[2])
            time.sleep(0.005)
            rights += role == "right"
            if role == "right":  # four are lost with the left camera, and three wait for the IMU
                up.until(lambda n=rights: len(done) >= n - 7, 60)
        up.until(lambda: len(done) >= len(frames), 60)
        assert up.interrupt() == 0
    answers = [codec.decode(Done, message) for message in done]
    assert [(a.t_ns + a.clock_offset_ns, a.status) for a in answers] == [
        (state.t_ns, state.status) for state in frames
    ]
    heard = {s.t_ns: s for s in (codec.decode(State, message) for message in states)}
    blind = [(heard.get(stamp), state) for s, stamp, state in by_api[1] if 1.91 < s < 2.3]
    assert {theirs.status for theirs, _ in blind if theirs} == {Status.PREDICTED}
    assert max(heard) > frames[-1].t_ns - SECOND and heard[max(heard)].resets == 0
