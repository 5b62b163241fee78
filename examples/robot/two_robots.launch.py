"""Two of the example's robots side by side. They share no topic but /tf, and no frame."""

from pathlib import Path

from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription

ROBOT = str(Path(__file__).with_name("robot.launch.py"))


def robot(name):
    source, arguments = PythonLaunchDescriptionSource(ROBOT), [("namespace", name)]
    return GroupAction([IncludeLaunchDescription(source, launch_arguments=arguments)])


def generate_launch_description():
    return LaunchDescription([robot("a"), robot("b")])
