"""Lumivo in a robot that has a URDF, a namespace, a parameter file and MAVROS.

The camera's driver and MAVROS belong into the same group.
"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node, PushRosNamespace, SetRemap
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription

HERE = Path(__file__).parent


def generate_launch_description():
    namespace = LaunchConfiguration("namespace")
    description = Node(
        package="robot_state_publisher",
        executable="robot_state_publisher",
        parameters=[
            {
                "robot_description": (HERE / "robot.urdf").read_text(),
                "frame_prefix": [namespace, "/"],
            }
        ],
    )
    lumivo = IncludeLaunchDescription(
        PythonLaunchDescriptionSource([FindPackageShare("lumivo_ros"), "/launch/drone.launch.py"]),
        launch_arguments={
            "params_file": str(HERE / "params.yaml"),
            "calib": LaunchConfiguration("calib"),
        }.items(),
    )
    return LaunchDescription(
        [
            DeclareLaunchArgument("namespace", default_value="a", description="The robot's name"),
            DeclareLaunchArgument(
                "calib", default_value="", description="Default: camera_info and the URDF"
            ),
            GroupAction(
                [
                    PushRosNamespace(namespace),
                    description,
                    GroupAction([SetRemap("odometry", "mavros/odometry/out"), lumivo]),
                ]
            ),
        ]
    )
