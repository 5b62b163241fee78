"""A bag whose clock steps is read in the order in which its messages arrived."""

import numpy as np
import pytest
from tiny_bags import TOPICS, Bag

from lumivo_ros.recordings import open_recording
from lumivo_ros.sync.images import RawImage

MS, ZERO_MS = 1_000_000, 7_200_000


def write(path, events):
    with Bag(path, "mcap") as bag:
        for role, ms in events:
            if role == "imu":
                bag.imu(TOPICS[role], {"t_ns": ms * MS, "gyro": [0, 0, 0], "accel": [0, 0, 9]})
            else:
                bag.image(TOPICS[role], ms * MS, np.zeros((4, 4), np.uint8))
    return bag.path


def read(path):
    events = []
    for message in open_recording(path).read(TOPICS):
        if isinstance(message, RawImage):
            events.append((message.camera, message.t_ns // MS))
        else:
            events += [("imu", t_ns // MS) for t_ns in message["t_ns"].tolist()]
    return events


def arrivals(clock, heard=lambda role, ms: True):
    return [
        (role, ZERO_MS + clock(ms))
        for ms in range(0, 4001, 10)
        for role in ("imu", "left", "right")
        if (role == "imu" or ms % 50 == 0) and heard(role, ms)
    ]


@pytest.mark.parametrize("step_ms", [-3_600_000, -2013, -140, 3_600_000])
@pytest.mark.parametrize("silent", [(), ("left",), ("left", "right"), ("imu",)])
def test_a_step_keeps_the_order_of_arrival(tmp_path, step_ms, silent):
    events = arrivals(
        lambda ms: ms + step_ms * (ms > 2525),
        lambda role, ms: role not in silent or abs(ms - 2500) > 250,
    )
    found = read(write(tmp_path / "bag", events))
    assert [e for e in found if e[0] == "imu"] == [e for e in events if e[0] == "imu"]
    assert sorted(found) == sorted(events)
    assert found[-100:] == events[-100:]
    if not silent:
        assert found == events


def test_a_wild_stamp_and_a_late_block_are_no_step(tmp_path, caplog):
    events = arrivals(lambda ms: ms)
    late = [e for e in events if e[0] == "imu" and 1000 < e[1] - ZERO_MS < 1150]
    mixed = [e for e in events if e not in late]
    mixed[200:200] = late
    mixed.insert(300, ("left", 5))
    assert read(write(tmp_path / "bag", mixed)) == events
    assert ["strays" in message for message in caplog.messages] == [True]
