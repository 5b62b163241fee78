"""The estimator on a recording."""

from lumivo_ros.nodes.launch.launching import launch_description


def generate_launch_description():
    return launch_description("replay")
