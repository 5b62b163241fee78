"""Parameter files, a parent launch file and rviz, as far as they are decided without ROS."""

import pytest
import yaml

from lumivo_ros.config import flatten
from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.launch import graph, parent
from lumivo_ros.nodes.launch.supervisor import command
from lumivo_ros.nodes.runtime.names import Names
from lumivo_ros.nodes.runtime.options import read_parameters
from lumivo_ros.settings.shipped import shipped_configs

QOS = "qos_overrides./a/lumivo/odometry.publisher.reliability"


@pytest.fixture
def params(tmp_path):
    def write(sections, name="params.yaml"):
        tree = {key: {"ros__parameters": values} for key, values in sections.items()}
        (tmp_path / name).write_text(yaml.safe_dump(tree, sort_keys=False))
        return str(tmp_path / name)

    return write


def by_node(processes):
    return {process.executable: process.parameters for process in processes}


def included(passed, **configurations):
    launch = graph.LAUNCHES["drone"]
    return launch.describe(parent.handed_down(configurations, launch.arguments, passed))


def test_a_file_speaks_to_all_nodes_and_to_single_ones(params):
    file = params(
        {
            "/a/lumivo/tracker": {"ros": {"tf_hz": 5}, QOS: "best_effort"},
            "/**": {"ros.tf_hz": 10, "mapper": {"enabled": False}, "rate": 400, "fcu_url": "x"},
            "/*/lumivo/sync": {"calib": "euroc", "control.failsafe.fence_max_m": [4, 4.5, 2]},
            "/b/lumivo/tracker": {"tracker.patches": 9},
            "/**/mavros": {"imu.noise_margin": 9},
            "backend": {"controller": True},
        }
    )
    nodes = by_node(graph.drone({"namespace": "a", "params_file": file}))
    assert list(nodes) == ["sync", "frontend", "tracker", "backend", "controller"]
    assert [name for name, given in nodes.items() if QOS in given] == ["tracker"]
    defaults = read_parameters({})[1]
    for name, given in nodes.items():
        options, settings = read_parameters(given)
        assert settings.ros.tf_hz == (5 if name == "tracker" else 10)
        assert options.calib == ("euroc",) and settings.control.failsafe.fence_max_m == (4, 4.5, 2)
        assert (settings.tracker, settings.imu) == (defaults.tracker, defaults.imu)
    [one] = graph.drone({"namespace": "a", "params_file": file, "single_process": "true"})
    assert one.parameters["ros.tf_hz"] == 5 and QOS in one.parameters


def test_arguments_count_before_our_file_and_that_before_the_parents(params):
    theirs = params({"/**": {"preset": "fast", "ros.tf_hz": 1, "ros.imu_hz": 1}}, "theirs.yaml")
    ours = params({"/**": {"ros.tf_hz": 2, "ros.camera_hz": 2, "sensors": "stereo"}})
    tracker = by_node(
        included(
            ["params_file"],
            global_params=[theirs, ("use_sim_time", True), ("robot_name", "x")],
            params_file=ours,
            set="ros.camera_hz=3",
            sensors="mono,imu",
        )
    )["tracker"]
    options, settings = read_parameters(tracker)
    assert (options.preset, options.sensors, tracker["use_sim_time"]) == ("fast", "mono,imu", True)
    assert (settings.ros.imu_hz, settings.ros.tf_hz, settings.ros.camera_hz) == (1, 2, 3)
    told = included([], global_params=[("use_sim_time", True)], use_sim_time="false")
    assert told[0].parameters["use_sim_time"] is False


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tracker: {patches: 9}", "a plain settings file is given as config"),
        ("/**: {ros__parameters: {tracker: {patchs: 9}}}", r"p\.yaml: .* 'tracker\.patches'"),
        ("/**/sync: {ros__parameters: {anything: 9}}", "unknown setting 'anything'"),
        ("/**: {ros__parameters: 3}", "expected lines"),
        ("/**: {ros__parameters: {qos_overrides./x.publisher.depth: -1}}", "a whole number"),
        ("/**: {ros__parameters: {qos_overrides./x.publisher.history: all}}", "keep_last"),
        ("/**: {ros__parameters: {qos_overrides.x.depth: 1}}", "expected qos_overrides"),
    ],
)
def test_a_bad_file_is_refused_before_anything_starts(tmp_path, text, cause):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(LumivoError, match=cause):
        graph.drone({"params_file": str(tmp_path / "p.yaml")})


def test_a_parents_own_arguments_stay_its_own():
    scope = {"config": "nav2.rviz", "params_file": "nav2.yaml", "rviz": "true", "calib": "euroc"}
    processes = included([], **scope)
    assert processes[0].parameters["config"] == ["vi_sensor"] and len(processes) == 5
    assert processes[0].parameters["calib"] == ["euroc"]
    assert included(["config"], config="kim2019")[0].parameters["config"] == ["kim2019"]


@pytest.mark.parametrize(
    ("pushed", "own", "expected"),
    [
        ("/a", "", "/a"),
        ("/a", "a", "/a"),
        ("/team/a", "a", "/team/a"),
        ("/team", "a", "/team/a"),
        ("/team", "/a", "/a"),
        ("/ba", "a", "/ba/a"),
        ("/", "a", "/a"),
        ("/a/lumivo", "", "/a"),
    ],
)
def test_a_namespace_is_not_doubled(pushed, own, expected):
    assert included([], ros_namespace=pushed, namespace=own)[0].namespace == f"{expected}/lumivo"


def test_a_parents_remappings_are_meant_in_its_namespace():
    scope = {"ros_namespace": "/a", "ros_remaps": [("/tf", "tf"), ("odometry", "/x")]}
    assert parent.remappings(scope) == [("/tf", "/a/tf"), ("odometry", "/x")]


@pytest.mark.parametrize(("prefix", "odom"), [("", "a/odom"), ("/", "odom"), ("u_", "u_odom")])
def test_the_frames_prefix_can_be_chosen(prefix, odom):
    sync = graph.drone({"namespace": "a", "frame_prefix": prefix})[0]
    names = Names.of(sync.namespace, read_parameters(sync.parameters)[1].ros.frame_prefix)
    assert (names.frame("odom"), names.topic("imu0")) == (odom, "/a/imu0")


def test_the_log_level_is_that_of_our_own_loggers():
    sync = graph.drone({"namespace": "a", "log_level": "WARN"})[0]
    assert command(sync)[-2:] == ["--log-level", "a.lumivo.sync:=warn"]
    with pytest.raises(LumivoError, match="log_level: 'loud'"):
        graph.drone({"log_level": "loud"})


def test_rviz_gets_full_names_and_a_frame_that_exists():
    [rviz] = graph.ground({"namespace": "team/drone_1"})
    with open(rviz.arguments[1]) as file:
        displays = yaml.safe_load(file)["Visualization Manager"]["Displays"]
    topics = [display["Topic"]["Value"] for display in displays if "Topic" in display]
    assert "/team/drone_1/lumivo/overlay/compressed" in topics
    assert all(topic.startswith(f"{rviz.namespace}/") for topic in topics)
    assert rviz.arguments[-1] == "team/drone_1/map"
    assert graph.ground({"set": "mapper.enabled=false"})[0].arguments[-1] == "odom"


def test_out_replays_in_lockstep(euroc):
    [process] = graph.replay({"bag": str(euroc), "out": "results"})
    assert (process.executable, process.last) == ("lockstep", True)
    assert not read_parameters(process.parameters)[1].frontend.realtime
    with pytest.raises(LumivoError, match="loop: does not go with"):
        graph.replay({"bag": str(euroc), "out": "results", "loop": "true"})


def test_the_ground_needs_none_of_the_drones_files(params):
    file = params({"/**": {"calib": "/on/the/drone.yaml", "ros.map_frame": "world"}})
    assert graph.ground({"params_file": file})[0].arguments[-1] == "world"


@pytest.mark.parametrize("config", shipped_configs())
def test_no_shipped_text_trips_ros2_param_load(config):
    """It reads each value as YAML once more, and fails on a text with a colon and a space."""
    values = flatten(read_parameters({"config": config})[1].model_dump(mode="json")).values()
    for text in (value for value in values if isinstance(value, str) and value not in ("", "off")):
        assert yaml.safe_load(text) == text
