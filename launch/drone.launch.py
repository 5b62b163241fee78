"""The estimator on the drone, with the controller and the links if they are asked for."""

from lumivo_ros.nodes.launch.launching import launch_description


def generate_launch_description():
    return launch_description("drone")
