"""Builds an executable's node from its parts, and spins it."""

import importlib
import logging
import sys
import threading
from collections.abc import Sequence

import rclpy
from rclpy.signals import SignalHandlerOptions

from lumivo_ros.nodes.launch.graph import stages
from lumivo_ros.nodes.runtime.component import BackgroundWorker, Part
from lumivo_ros.nodes.runtime.health import WARN, Health
from lumivo_ros.nodes.runtime.node import Host, RosLog

_SWITCH_S = 0.001  # the longest that a worker's Python code keeps the tracker waiting


def run(name: str, arguments: Sequence[str], stopping: threading.Event) -> None:
    sys.setswitchinterval(_SWITCH_S)
    rclpy.init(args=[name, *arguments], signal_handler_options=SignalHandlerOptions.NO)
    host = Host(name, alone=name == "estimator")
    logger = logging.getLogger("lumivo_ros")
    logger.addHandler(RosLog(host))
    logger.setLevel(logging.INFO)
    threading.Thread(target=_stop_with, args=(stopping, host), daemon=True).start()
    names = [name]
    if host.alone:
        names = stages(host.options, host.settings, host.options.calibration())
    parts: list[Part] = []
    try:
        parts += [_part_class(stage)(host) for stage in names]
        _begin(host, parts)
        host.spin()
    finally:
        try:
            for part in parts:
                part.close()
        finally:
            host.destroy_node()  # tells the peers, and frees the shared memory
            rclpy.shutdown()


def _stop_with(stopping: threading.Event, host: Host) -> None:
    stopping.wait()
    host.stop()


def _part_class(name: str) -> type[Part]:
    """nodes/ground_radio.py has GroundRadioPart."""
    module = importlib.import_module(f"lumivo_ros.nodes.{name}")
    return getattr(module, name.title().replace("_", "") + "Part")


def _begin(host: Host, parts: list[Part]) -> None:
    compiling = [part for part in parts if part.needs_kernels]

    def begin(_: None) -> None:
        while compiling:
            compiling.pop(0).begin()

    def report() -> None:
        reports = {part.name: part.report() for part in parts}
        host.diagnose(reports | {p.name: Health(WARN, "compiling kernels") for p in compiling})

    host.every(1.0, report)
    for part in parts:
        if not part.needs_kernels:
            part.begin()
    if compiling:
        from lumivo_ros.nodes.runtime.warm_up import warm_up

        BackgroundWorker(host, 1).submit(lambda: warm_up(host.settings), begin)
