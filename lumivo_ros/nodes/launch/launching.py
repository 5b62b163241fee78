"""Turns a description of graph.py into what `ros2 launch` runs."""

from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from lumivo_ros.nodes.launch.graph import ARGUMENTS, LAUNCHES, RVIZ, Process
from lumivo_ros.nodes.runtime.environment import dds_profile
from lumivo_ros.nodes.runtime.executables import REFUSED

_RESPAWN_S = 0.5


def launch_description(name: str) -> LaunchDescription:
    launch = LAUNCHES[name]

    def start(context: Any) -> list:
        given = {key: context.launch_configurations[key] for key in launch.arguments}
        # An including file may have pushed a namespace; ours is absolute, so add it here.
        pushed = context.launch_configurations.get("ros_namespace", "")
        if not given["namespace"].startswith("/"):
            given["namespace"] = f"{pushed}/{given['namespace']}"
        return [action for process in launch.describe(given) for action in _actions(process)]

    declarations = [
        DeclareLaunchArgument(key, default_value=ARGUMENTS[key][0], description=ARGUMENTS[key][1])
        for key in launch.arguments
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def _actions(process: Process) -> list:
    node = Node(
        package=RVIZ if process.executable == RVIZ else "lumivo_ros",
        executable=process.executable,
        namespace=process.namespace,
        # As they are: launch would read "off" and "1e3" as YAML.
        parameters=[{key: ParameterValue(value) for key, value in process.parameters.items()}],
        remappings=process.remappings,
        arguments=process.arguments,
        additional_env=dds_profile(),
        respawn=process.respawn,
        respawn_delay=_RESPAWN_S,
        output="screen",
    )

    def ended(event: Any, context: Any) -> Shutdown | None:
        refused = event.returncode == REFUSED and process.refusal_ends_all
        if (process.last or refused) and not context.is_shutdown:
            return Shutdown(reason=f"{process.executable} has ended")
        return None

    return [RegisterEventHandler(OnProcessExit(target_action=node, on_exit=ended)), node]
