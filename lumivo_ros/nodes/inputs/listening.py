"""`lumivo doctor` on live topics."""

import os
import time
from collections.abc import Mapping
from typing import Any

import rclpy
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from lumivo_ros.doctor import Evidence
from lumivo_ros.errors import InputError
from lumivo_ros.nodes.inputs.calibrating import Calibrator
from lumivo_ros.nodes.inputs.checkup import Recorder
from lumivo_ros.nodes.inputs.sensors import SensorInputs
from lumivo_ros.nodes.inputs.subscription import POLL_S
from lumivo_ros.nodes.launch.arguments import Arguments
from lumivo_ros.nodes.runtime.environment import dds_profile
from lumivo_ros.nodes.runtime.node import ComponentNode

_PATIENCE_S = 6.0  # for the calibration and the first image


def listen(arguments: Mapping[str, Any], seconds: float) -> Evidence:
    """Subscribe as sync would with these arguments of `lumivo up`."""
    given, context = Arguments(arguments), rclpy.Context()
    os.environ.update(dds_profile())
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    try:
        overrides = [
            Parameter(name, value=value) for name, value in given.parameters("sync").items()
        ]
        node = ComponentNode(
            "doctor",
            namespace=given.names.namespace,
            context=context,
            parameter_overrides=overrides,
        )
        try:
            return _Listener(node, seconds).run()
        finally:
            node.destroy_node()
    finally:
        context.try_shutdown()


class _Listener:
    def __init__(self, node: ComponentNode, seconds: float) -> None:
        self._node, self._seconds = node, seconds
        rig = node.options.calibration()
        self._topics = node.sensor_topics(rig)
        self._recorder = Recorder(rig, node.settings) if rig else None
        self._calibrator = None if rig else Calibrator(node, self._topics)
        self._inputs = list(SensorInputs(node, self._topics, rig, self._take).values())
        self._deadline, self._heard = time.monotonic() + _PATIENCE_S, False

    def run(self) -> Evidence:
        for source in self._inputs:
            source.open()
        self._node.every(POLL_S, self._poll)
        self._node.spin()
        if silent := [source.silence() for source in self._inputs if not source.rate.total]:
            raise InputError(silent[0])
        if self._recorder is None:
            raise InputError("camera_info and TF gave no calibration; give one with --calib")
        return self._recorder.evidence

    def _take(self, role: str, message: Any) -> None:
        if self._recorder is not None:
            self._recorder.take(role, message)
            if role != "imu" and not self._heard:
                self._deadline, self._heard = time.monotonic() + self._seconds, True
        elif self._calibrator:
            self._calibrator.hear(role, message)

    def _poll(self) -> None:
        for source in self._inputs:
            source.follow()
        if self._calibrator and (rig := self._calibrator.poll()):
            self._calibrator, self._recorder = None, Recorder(rig, self._node.settings)
        if time.monotonic() > self._deadline:
            self._node.stop()
