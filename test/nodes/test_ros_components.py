"""The pieces of the nodes, on rclpy's own messages. Each adapter is tried on both of its sides."""

import dataclasses
import importlib.util
import types
import typing
from array import array
from enum import Enum

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as st_numpy
from ros_harness import Stranger, stay_on_this_machine

# isort: split
from nav_msgs.msg import Odometry
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, PointCloud2

from lumivo_ros import messages
from lumivo_ros.config import fields
from lumivo_ros.errors import InputError, SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import MAP_POINT, State, Status, WindowState
from lumivo_ros.nodes.inputs.images import Decoder
from lumivo_ros.nodes.inputs.orders import Answer, Uplink
from lumivo_ros.nodes.outputs.views import Trail, thinned
from lumivo_ros.nodes.runtime import cdr, codec
from lumivo_ros.nodes.runtime.checkpoint import Checkpoint, as_window
from lumivo_ros.nodes.runtime.conversions import matrix, quaternion, stamp_ns, transform, xyz
from lumivo_ros.nodes.runtime.messages import (
    Done,
    FrameMessage,
    ImuMessage,
    MapCorrection,
    StageNews,
)
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.transforms import Broadcaster, Listener
from lumivo_ros.settings.control import VehicleSettings
from lumivo_ros.vehicle.airframe import Mount
from lumivo_ros.vehicle.commands import AutopilotStatus, Command
from lumivo_ros.vehicle.odometry import VehicleOdometry

TABLES = [value for value in vars(messages).values() if isinstance(value, np.dtype)]
SENT = [value for value in vars(messages).values() if dataclasses.is_dataclass(value)]
SENT += [Done, ImuMessage]
SENT += [Rig, FrameMessage, MapCorrection, StageNews, Uplink, Answer, Command, AutopilotStatus]


def sides(package):
    absent = pytest.mark.skipif(not importlib.util.find_spec(package), reason=f"no {package}")
    return pytest.mark.parametrize("use_ros", [False, pytest.param(True, marks=absent)])


def values_of(kind):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        sent = [field.name for field in dataclasses.fields(kind) if field.name != "cache"]
        return st.builds(kind, **{name: values_of(hints[name]) for name in sent})
    if origin in (typing.Union, types.UnionType):
        return st.one_of(*map(values_of, arguments))
    if origin is list or Ellipsis in arguments:
        return st.lists(values_of(arguments[0]), max_size=3).map(origin)
    if kind is np.ndarray:
        dtypes = st.sampled_from([*TABLES, *map(np.dtype, ("u1", "u2", "i8", "f4", "f8", "?"))])
        shapes = st_numpy.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=4)
        return st.builds(random_array, dtypes, shapes, st.integers(0, 99), st.booleans())
    return st.integers(-(2**63), 2**63 - 1) if kind is int else st.from_type(kind)


def random_array(dtype, shape, seed, transposed):
    data = np.random.default_rng(seed).bytes(dtype.itemsize * int(np.prod(shape)) + 1)
    values = np.ndarray(shape, dtype, data)
    return values.T if transposed else values


def assert_same(got, sent):
    assert type(got) is type(sent)
    if dataclasses.is_dataclass(sent):
        for field in dataclasses.fields(sent):
            assert_same(getattr(got, field.name), getattr(sent, field.name))
    elif isinstance(sent, np.ndarray):
        assert (got.dtype, got.shape, got.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())
        assert got.flags.writeable and got.flags.aligned, "or numba would compile its kernels anew"
        assert got.base is None, "or keeping it would keep the whole message"
    elif isinstance(sent, list | tuple):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    else:
        assert got is sent if isinstance(sent, Enum) else repr(got) == repr(sent)


@pytest.mark.parametrize("kind", SENT, ids=lambda kind: kind.__name__)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_every_message_crosses_the_wire_unchanged(kind, data):
    sent = data.draw(values_of(kind))
    cloud = deserialize_message(codec.encode(sent), PointCloud2)  # as a bag's tools would
    assert (cloud.fields[0].name, cloud.row_step) == (kind.__name__, len(cloud.data))
    assert_same(codec.decode(kind, codec.encode(sent)), sent)
    assert_same(codec.decode(kind, serialize_message(cloud)), sent)


def test_a_frames_cache_stays_at_home():
    frame = messages.Frame(1, (), np.zeros(0, messages.IMU_SAMPLE), cache={"a": object()})
    assert codec.decode(messages.Frame, codec.encode(frame)).cache == {}


@sides("cv_bridge")
@pytest.mark.parametrize("padding", [0, 5])
def test_images_as_drivers_send_them(use_ros, padding):
    rows, columns = np.mgrid[:12, :16]
    red, green, blue = (np.uint8(k + 3 * rows + 2 * columns) for k in (150, 60, 10))
    grey, full = np.uint8(0.299 * red + 0.587 * green + 0.114 * blue + 0.5), np.full_like(red, 255)
    mosaic = np.where(rows % 2 != columns % 2, green, np.where(rows % 2, blue, red))
    forms = {
        "mono8": [grey],
        "rgb8": [red, green, blue],
        "bgr8": [blue, green, red],
        "rgba8": [red, green, blue, full],
        "bgra8": [blue, green, red, full],
        "yuv422": [full // 2, grey],
        "yuv422_yuy2": [grey, full // 2],
        "bayer_rggb8": [mosaic],
        "mono16": [np.zeros_like(grey), grey],  # big-endian
    }
    for encoding, planes in forms.items():
        data = np.pad(np.dstack(planes).reshape(12, -1), ((0, 0), (0, padding)))
        message = Image(height=12, width=16, encoding=encoding, step=data.shape[1])
        message.data, message.is_bigendian = array("B", data.tobytes()), int(encoding == "mono16")
        image = Decoder(use_ros)(message)
        assert image.dtype == (np.uint16 if encoding == "mono16" else np.uint8)
        assert cv2.absdiff(np.uint8(image), grey)[1:-1, 1:-1].max() <= 1, encoding
    message.encoding, message.data = "mono8", message.data[:40]
    with pytest.raises(InputError, match="40 bytes"):
        Decoder(use_ros)(message)


@sides("tf2_ros")
def test_transforms_are_sent_and_found(use_ros):
    pytest.importorskip("tf2_msgs")
    stay_on_this_machine()
    T_a_b = np.array([[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1.0]])
    with Stranger() as stranger:
        static, moving = (Broadcaster(stranger.node, kind, use_ros) for kind in (True, False))
        static.send([transform(0, "a", "b", T_a_b)])
        listener, fixed = (Listener(stranger.node, use_ros, kind) for kind in (False, True))
        for t_ns in range(1, 3000):
            moving.send([transform(t_ns, "b", "c", T_a_b)])
            if stranger.wait(lambda: listener.lookup("c", "a") is not None, 0.02):
                break
        T_a_c = [[-1, 0, 0, -1], [0, -1, 0, 3], [0, 0, 1, 6], [0, 0, 0, 1]]
        assert np.allclose(listener.lookup("a", "c"), T_a_c)
        assert listener.lookup("a", "elsewhere") is None
        assert stranger.wait(lambda: fixed.lookup("a", "b") is not None, 60)
        assert fixed.lookup("a", "c") is None


def test_quaternions_agree_with_scipy():
    turns = [*Rotation.random(50, 0), *Rotation.from_rotvec(np.pi * np.eye(3))]
    for turn in turns:
        q = quaternion(turn.as_matrix())
        assert abs(np.array([q.x, q.y, q.z, q.w]) @ turn.as_quat()) == pytest.approx(1)
        assert np.allclose(matrix(q, q)[:3, :3], turn.as_matrix())


def facing_y():
    """EuRoC's IMU on a level vehicle that faces y, flies along y and turns left."""
    T = np.array([[0, 1, 0, 5], [0, 0, 1, 0], [1, 0, 0, 2], [0, 0, 0, 1.0]])
    covariance = np.diag([1, 2, 3, 0, 0, 0.25, 7, 8, 9.0])
    velocity, rate = np.array([0, 2.0, 0]), np.array([0.5, 0, 0])
    return State(7, Status.TRACKING, T, velocity, rate, *np.ones((2, 3)), covariance, np.eye(3), 4)


def test_odometry_is_of_base_link_with_its_twist_in_that_frame():
    mount = Mount(euroc_rig(), VehicleSettings(body_position_m=(0.4, 0, 0)))
    data = cdr.stamped(7, ("odom", "base_link"), VehicleOdometry(mount)(facing_y()))
    message = deserialize_message(data, Odometry)
    assert (stamp_ns(message), message.header.frame_id) == (7, "odom")
    assert message.child_frame_id == "base_link"
    turn, twist = message.pose.pose.orientation, message.twist.twist
    assert np.allclose(xyz(message.pose.pose.position), (5, -0.4, 2))
    assert np.allclose((turn.z, turn.w), 0.5**0.5)
    assert np.allclose([*xyz(twist.linear), *xyz(twist.angular)], (2, -0.2, 0, 0, 0, 0.5))
    pose = message.pose.covariance.reshape(6, 6)
    # A turn to the left swings the centre, 0.4 m behind the IMU, toward +x.
    assert np.allclose((pose[0, 0], pose[0, 5], pose[1, 1]), (1.04, 0.1, 2))
    assert np.allclose(message.twist.covariance[::7], (8.01, 8, 9, *[0.010001] * 3))


def test_the_checkpoint_outlives_its_writer_and_spares_other_files(tmp_path):
    path = tmp_path / "pose"
    Checkpoint(str(path), WindowState).write(as_window(facing_y(), None))
    window = Checkpoint(str(path), WindowState).read()
    assert window.epoch == 4 and window.keyframes["T_odom_body"][0, 0, 3] == 5
    path.write_text("my notes")
    mistaken = Checkpoint(str(path), WindowState)
    assert mistaken.read() is None
    mistaken.write(window)
    mistaken.remove()
    assert path.read_text() == "my notes"


def test_the_views_stay_bounded_and_cover_the_whole_flight():
    trail, points = Trail(50), np.zeros(0, MAP_POINT)
    for k in range(3000):
        trail.add(k, np.eye(3), np.array([0.05 * k, 0, 0]))
    stamps = [t_ns for t_ns, _, _ in trail.poses]
    assert (
        len(stamps) <= 50 and (stamps[0], stamps[-1]) == (0, 2999) and np.diff(stamps).max() < 300
    )
    for k in range(100):
        changed = np.zeros(200, MAP_POINT)
        changed["id"], changed["grey"] = np.arange(200) + 100 * k, k
        points = thinned(points, changed, 300)
    assert len(points) == 300 and np.histogram(points["id"], 5)[0].min() > 40
    assert (points["grey"] == np.minimum(points["id"] // 100, 99)).all(), "the newest row counts"


def test_a_thread_may_outlive_its_node():
    stay_on_this_machine()
    with Stranger() as stranger:
        node = ComponentNode("probe", context=stranger.context)
        node.destroy_node()
        node.soon(lambda: None)
        node.stop()
    assert node.stopping.is_set()


def test_every_setting_is_a_described_parameter():
    stay_on_this_machine()

    def host(**given):
        overrides = [Parameter(name, value=value) for name, value in given.items()]
        return ComponentNode("probe", context=stranger.context, parameter_overrides=overrides)

    with Stranger() as stranger:
        node = host(**{"config": "kim2019", "tracker.photometric": False, "imu.noise_margin": 3})
        assert all(node.describe_parameter(key).description for key, _ in fields())
        names = ("tracker.patches", "tracker.photometric", "imu.noise_margin")
        assert [repr(node.get_parameter(name).value) for name in names] == ["16", "'off'", "3.0"]
        assert node.describe_parameter("tracker.patches").integer_range[0].to_value == 256
        assert not node.set_parameters([Parameter("tracker.patches", value=20)])[0].successful
        with pytest.raises(SettingsError, match=r"nearest is 'tracker\.patches'"):
            host(**{"tracker.pathces": 9})
        with pytest.raises(SettingsError, match=r"tracker\.patches"):
            host(**{"tracker.patches": 1})
