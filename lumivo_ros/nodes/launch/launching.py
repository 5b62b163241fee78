"""Turns a description of graph.py into what `ros2 launch` runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessExit
from launch.events.process import ShutdownProcess
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.launch import parent
from lumivo_ros.nodes.launch.arguments import ARGUMENTS
from lumivo_ros.nodes.launch.graph import LAUNCHES, NO_RVIZ, RVIZ, Process, keep_tidy
from lumivo_ros.nodes.runtime.environment import dds_profile
from lumivo_ros.nodes.runtime.executables import grace_s
from lumivo_ros.nodes.runtime.rosout import tell_refusal

_RESPAWN_S = 0.5
_TERMINATE_S = 2.0  # after a node should have ended by itself


def launch_description(name: str) -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(key, default_value=ARGUMENTS[key][0], description=ARGUMENTS[key][1])
        for key in LAUNCHES[name].arguments
    ]
    # The defaults come last, so as not to pass for given, and stay out of the parent's scope.
    start = OpaqueFunction(function=partial(_start, name))
    return LaunchDescription([GroupAction([start, *declarations])])


def _start(name: str, context: Any) -> list:
    launch, configurations = LAUNCHES[name], context.launch_configurations
    given = parent.handed_down(configurations, launch.arguments, _passed(context))
    try:
        processes = launch.describe(given)
        if (
            any(p.executable == RVIZ for p in processes)
            and RVIZ not in get_packages_with_prefixes()
        ):
            raise LumivoError(NO_RVIZ)
    except LumivoError as error:
        _fail(context, f"lumivo: error: {error}")
        tell_refusal("launch", str(error))
        return []
    rules = parent.remappings(configurations)
    for key in parent.OF_PARENT:  # they are in the processes by now, and must not count twice
        configurations.pop(key, None)
    return _Family([replace(p, remappings=[*p.remappings, *rules]) for p in processes]).actions()


def _passed(context: Any) -> list[str] | None:
    if (include := parent.innermost(IncludeLaunchDescription)) is None:
        return None
    names = (normalize_to_list_of_substitutions(name) for name, _ in include.launch_arguments)
    return [perform_substitutions(context, name) for name in names]


def _fail(context: Any, cause: str) -> None:
    """Makes `ros2 launch` exit with 1 once it ends. An exception would end a parent's nodes too."""
    context.asyncio_loop.call_exception_handler({"message": cause})


class _Family:
    """The nodes of one launch file. They end together, and leave a parent's others running."""

    def __init__(self, processes: Sequence[Process]) -> None:
        keep_tidy(processes)
        self._nodes = {_node(process): process for process in processes}
        self._ending = False

    def actions(self) -> list:
        watching = OnProcessExit(target_action=self._nodes.__contains__, on_exit=self._ended)
        return [RegisterEventHandler(watching), *self._nodes]

    def _ended(self, event: Any, context: Any) -> EmitEvent | None:
        process, code = self._nodes[event.action], event.returncode
        if self._ending or context.is_shutdown or not process.ends_all(code):
            return None
        self._ending = True
        if code:
            _fail(context, f"lumivo: {process.executable} has ended with code {code}")
        return EmitEvent(event=ShutdownProcess(process_matcher=self._nodes.__contains__))


def _node(process: Process) -> Node:
    return Node(
        package=RVIZ if process.executable == RVIZ else "lumivo_ros",
        executable=process.executable,
        namespace=process.namespace,
        # As they are: launch would read "off" and "1e3" as YAML.
        parameters=[{key: ParameterValue(value) for key, value in process.parameters.items()}],
        remappings=process.remappings,
        arguments=process.arguments,
        ros_arguments=process.log_arguments,
        additional_env=dds_profile(),
        respawn=process.respawn,
        respawn_delay=_RESPAWN_S,
        sigterm_timeout=str(grace_s(process.executable) + _TERMINATE_S),
        output="screen",
    )
