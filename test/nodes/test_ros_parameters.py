"""A node's parameters, QoS overrides and remappings, on rclpy."""

import pytest
import yaml
from ros_harness import Stranger, stay_on_this_machine

# isort: split
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from sensor_msgs.msg import Imu

from lumivo_ros.nodes.launch import graph
from lumivo_ros.nodes.runtime import topics
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.options import read_parameters


@pytest.fixture
def host():
    stay_on_this_machine()
    nodes = []

    def make(name, *words, **given):
        overrides = [Parameter(key, value=value) for key, value in given.items()]
        arguments = {"cli_args": ["--ros-args", *words], "parameter_overrides": overrides}
        nodes.append(ComponentNode(name, context=stranger.context, **arguments))
        return nodes[-1]

    with Stranger() as stranger:
        yield make
        for node in nodes:
            node.destroy_node()


def values_of(node):
    return {name: p.value for name, p in node.get_parameters_by_prefix("").items()}


def dumped(node):
    """Nested by the dots, as `ros2 param dump` has it."""
    tree = {}
    for name, value in sorted(values_of(node).items()):
        *sections, last = name.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[last] = value
    return {node.get_fully_qualified_name(): {"ros__parameters": tree}}


def test_a_dump_starts_the_same_node_again(host, euroc, tmp_path):
    given = {"calib": str(euroc), "preset": "fast", "control": "true"}
    given["set"] = "tracker.photometric=off qos_overrides./tf.publisher.depth=3"
    first = host("tracker", **graph.drone(given)[2].parameters)
    (file := tmp_path / "dump.yaml").write_text(yaml.dump(dumped(first)))
    assert first.get_parameter("control").value is True, "the released name"

    by_rcl = host("tracker", "--params-file", str(file))
    assert values_of(by_rcl) == values_of(first)
    launched = {p.executable: p.parameters for p in graph.drone({"params_file": str(file)})}
    assert "controller" in launched and launched["sync"]["checkpoint"] != first.options.checkpoint
    for settings in (by_rcl.settings, *(read_parameters(p)[1] for p in launched.values())):
        assert settings.model_dump() == first.settings.model_dump()
        assert "imu_topic" not in settings.ros.model_fields_set, "or the calibration's is lost"


def test_loading_a_dump_into_the_running_node_changes_nothing(host):
    node = host("tracker", **{"tracker.photometric": "off", "calib": "euroc"})
    settings, before = node.settings, values_of(node)
    # `ros2 param load` reads each value as YAML once more: "off" turns false, and 2e-05 to text.
    again = {name: yaml.safe_load(str(v)) if v != "" else v for name, v in before.items()}
    results = node.set_parameters([Parameter(name, value=v) for name, v in again.items()])
    assert again != before and [r.reason for r in results if not r.successful] == []
    assert node.settings is settings and values_of(node) == before


def test_rates_change_at_run_time_and_the_rest_is_refused_with_the_reason(host):
    node = host("tracker")

    def refusal(name, value):
        return node.set_parameters([Parameter(name, value=value)])[0].reason

    assert refusal("ros.tf_hz", 5) == ""
    assert node.settings.ros.tf_hz == node.get_parameter("ros.tf_hz").value == 5.0
    assert not node.describe_parameter("ros.tf_hz").read_only
    assert "greater than or equal to 0" in refusal("ros.tf_hz", -1.0)
    assert "set it on sync" in refusal("ros.imu_hz", 100.0)
    assert "is read once" in refusal("tracker.patches", 20)
    assert "start them anew" in refusal("control", True)
    both = [Parameter("ros.tf_hz", value=7.0), Parameter("tracker.patches", value=20)]
    assert not node.set_parameters_atomically(both).successful and node.settings.ros.tf_hz == 5


def test_qos_overrides_change_only_what_they_name(host):
    overrides = {
        "qos_overrides./lumivo/ready.publisher.reliability": "best_effort",
        "qos_overrides./imu.subscription.depth": 7,
        "fcu_url": "another node's",
    }
    node = host("sync", "-r", "/imu0:=/imu", **overrides)
    ready = node.advertise(topics.READY).qos_profile
    assert ready.reliability == ReliabilityPolicy.BEST_EFFORT
    assert ready.durability == DurabilityPolicy.TRANSIENT_LOCAL
    assert node.advertise(topics.PATH).qos_profile.reliability == ReliabilityPolicy.RELIABLE
    assert node.create_subscription(Imu, "/imu0", print, 50).qos_profile.depth == 7


@pytest.mark.parametrize(
    ("rules", "left", "info"),
    [
        ([], "/a/cam0/image_raw", "/a/cam0/camera_info"),
        (["/a/cam0/image_raw:=/c/image"], "/c/image", "/c/camera_info"),
        (["cam0/image_raw:=/c/image"], "/c/image", "/c/camera_info"),
        (["cam0/image_raw:=c/image", "cam0/camera_info:=c/info"], "/a/c/image", "/a/c/info"),
    ],
)
def test_sensors_are_remapped_by_full_and_by_relative_names(host, rules, left, info):
    node = host("sync", *(word for rule in ("__ns:=/a/lumivo", *rules) for word in ("-r", rule)))
    assert node.sensor_topics(None) == {
        "imu": "/a/imu0",
        "left": left,
        "right": "/a/cam1/image_raw",
    }
    assert node.info_topic("left", None) == info
