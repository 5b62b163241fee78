"""Builds an executable's node from its components, and spins it."""

import importlib
import logging
import os
import sys
import threading
from collections.abc import Sequence

import rclpy
from rclpy.signals import SignalHandlerOptions

from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.launch.graph import stages
from lumivo_ros.nodes.runtime.component import BackgroundWorker, Component
from lumivo_ros.nodes.runtime.health import WARN, Health
from lumivo_ros.nodes.runtime.memory import release_freed_memory
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.nodes.runtime.rosout import RosLog, tell_refusal
from lumivo_ros.nodes.runtime.tuning import HOUSING_ALL

_TRIM_S = 5.0  # what a burst of messages has taken goes back so soon
_SWITCH_S = 0.001  # the longest that a worker's Python code keeps the tracker waiting


def run(name: str, arguments: Sequence[str], stopping: threading.Event) -> None:
    sys.setswitchinterval(_SWITCH_S)
    rclpy.init(args=[name, *arguments], signal_handler_options=SignalHandlerOptions.NO)
    try:
        _serve(name, stopping)
    except LumivoError as error:
        tell_refusal(name, str(error), arguments)
        raise
    finally:
        rclpy.shutdown()


def _serve(name: str, stopping: threading.Event) -> None:
    node = ComponentNode(name, alone=name in HOUSING_ALL)
    logger, handler = logging.getLogger("lumivo_ros"), RosLog(node)
    logger.addHandler(handler)
    logger.setLevel(handler.level)
    if os.path.exists(node.options.checkpoint):  # respawned, so the start is not checked again
        node.options.note_under_way()
    threading.Thread(target=_stop_with, args=(stopping, node), daemon=True).start()
    names = [name]
    if name == "estimator":
        names = stages(node.options, node.settings, node.options.calibration(node.settings))
    components: list[Component] = []
    try:
        components += [_component_class(stage)(node) for stage in names]
        _begin(node, components)
        node.spin()
    finally:
        try:
            for component in components:
                component.close()
        finally:
            node.destroy_node()  # tells the peers, and frees the shared memory


def _stop_with(stopping: threading.Event, node: ComponentNode) -> None:
    stopping.wait()
    node.stop()


def _component_class(name: str) -> type[Component]:
    """nodes/ground_radio.py has GroundRadioComponent."""
    module = importlib.import_module(f"lumivo_ros.nodes.{name}")
    return getattr(module, name.title().replace("_", "") + "Component")


def _begin(node: ComponentNode, components: list[Component]) -> None:
    compiling = [component for component in components if component.needs_kernels]

    def begin(_: None) -> None:
        while compiling:
            compiling.pop(0).begin()

    def report() -> None:
        reports = {component.name: component.report() for component in components}
        node.diagnose(reports | {p.name: Health(WARN, "compiling kernels") for p in compiling})

    node.every(1.0, report)
    node.every(_TRIM_S, release_freed_memory)
    for component in components:
        if not component.needs_kernels:
            component.begin()
    if compiling:
        from lumivo_ros.nodes.runtime.warm_up import warm_up

        names, thermal = [component.name for component in compiling], _may_be_thermal(node)
        BackgroundWorker(node, 1).submit(lambda: warm_up(node.settings, names, thermal), begin)


def _may_be_thermal(node: ComponentNode) -> bool:
    """A node that was given no calibration may get any from sync."""
    options = node.options
    if options.sensors:
        return "thermal" in options.sensors
    rig = options.calibration(node.settings)
    return rig is None or rig.thermal is not None
