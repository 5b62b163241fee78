"""rviz and the ground's end of the radio."""

from lumivo_ros.nodes.launch.launching import launch_description


def generate_launch_description():
    return launch_description("ground")
