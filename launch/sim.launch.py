"""The simulated vehicle, flown through the nodes on simulated time."""

from lumivo_ros.nodes.launch.launching import launch_description


def generate_launch_description():
    return launch_description("sim")
