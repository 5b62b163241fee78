"""The settings tree as a node's ROS parameters."""

from array import array
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

from pydantic import BaseModel
from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy import qos as ros_qos
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.parameter import Parameter

from lumivo_ros.config import fields, flatten
from lumivo_ros.errors import SettingsError
from lumivo_ros.nodes.launch.reference import bounds, limits
from lumivo_ros.nodes.runtime import qos
from lumivo_ros.nodes.runtime.names import ROLES
from lumivo_ros.nodes.runtime.options import (
    DECLARED_AS,
    foreign_names,
    own_parameters,
    read_parameters,
)
from lumivo_ros.nodes.runtime.tuning import is_tunable, tuned

_LARGEST_FLOAT, _LARGEST_INTEGER = 1e300, 2**62


class ParameterNode(Node):
    """Has `options` and `settings`. A change at run time replaces `settings`."""

    def __init__(self, executable: str, **arguments: Any) -> None:
        self._executable = executable
        self._qos: dict[tuple[str, str], qos.Policies] = {}
        super().__init__(executable, **arguments)
        # Declared parameters ignore a misspelt name, so read what was given before declaring.
        given = {name: parameter.value for name, parameter in self._parameter_overrides.items()}
        own = own_parameters(given)
        if foreign := foreign_names(given):
            self.get_logger().warning(f"left to other nodes: {', '.join(foreign)}")
        self.options, self.settings = read_parameters(own)
        self._qos = qos.read_overrides(own)
        fixed = ParameterDescriptor(description="Overrides a topic's QoS", read_only=True)
        overrides = [
            (f"{qos.PREFIX}{topic}.{end}.{policy}", value, copy(fixed))
            for (topic, end), policies in self._qos.items()
            for policy, value in policies.items()
        ]
        entries = [*self._entries(self.options), *self._entries(self.settings), *overrides]
        self.declare_parameters("", entries, ignore_override=True)

    def get_parameter(self, name: str) -> Parameter:
        return super().get_parameter(DECLARED_AS.get(name, name))

    def describe_parameter(self, name: str) -> ParameterDescriptor:
        return super().describe_parameter(DECLARED_AS.get(name, name))

    def set_parameters(self, parameters: Sequence[Parameter]) -> list[SetParametersResult]:
        return [self.set_parameters_atomically([parameter]) for parameter in parameters]

    def set_parameters_atomically(self, parameters: Sequence[Parameter]) -> SetParametersResult:
        """rclpy would refuse even the present value of a read-only one, and so any loaded dump."""
        changes = {
            p.name: _plain(p) for p in parameters if _plain(p) != _plain(self.get_parameter(p.name))
        }
        try:
            settings = tuned(self.settings, changes, self._executable) if changes else self.settings
        except SettingsError as error:
            return SetParametersResult(successful=False, reason=str(error))
        if settings == self.settings:
            return SetParametersResult(successful=True)
        self.settings = settings
        values = flatten(settings.model_dump(mode="json"))
        tunable = [name for name in changes if is_tunable(name, self._executable)]
        return super().set_parameters_atomically([Parameter(n, value=values[n]) for n in tunable])

    def create_publisher(self, kind: Any, topic: str, profile: Any, **arguments: Any) -> Any:
        profile = self._overridden(topic, "publisher", profile)
        return super().create_publisher(kind, topic, profile, **arguments)

    def create_subscription(
        self, kind: Any, topic: str, callback: Any, qos_profile: Any, **arguments: Any
    ) -> Any:
        profile = self._overridden(topic, "subscription", qos_profile)
        return super().create_subscription(kind, topic, callback, profile, **arguments)

    def _overridden(self, topic: str, end: str, profile: Any) -> Any:
        """rclpy's own way would freeze the rest of the profile, which follows the publisher's."""
        if not self._qos or not (policies := self._qos.get((self.resolve_topic_name(topic), end))):
            return profile
        profile = ros_qos.QoSProfile(depth=profile) if isinstance(profile, int) else copy(profile)
        for policy, value in policies.items():
            if isinstance(value, str):
                value = getattr(ros_qos, f"{policy.title()}Policy")[value.upper()]
            setattr(
                profile, policy, Duration(nanoseconds=value) if policy in qos.DURATIONS else value
            )
        return profile

    def _entries(self, tree: BaseModel) -> Iterator[tuple[str, Any, ParameterDescriptor]]:
        values = flatten(tree.model_dump(mode="json"))
        if self.options.calib or self.options.bag:  # the calibration may name other topics
            unset = {f"{role}_topic" for role in ROLES} - self.settings.ros.model_fields_set
            values |= {f"ros.{name}": "" for name in unset}
        for key, info in fields(type(tree)):
            value, (low, high) = values[key], bounds(info)
            descriptor = ParameterDescriptor(
                description=info.description or "",
                additional_constraints=limits(info),
                read_only=not is_tunable(key, self._executable),
            )
            if isinstance(value, list) and not all(isinstance(item, str) for item in value):
                value = [float(item) for item in value]  # the items must all be of one type
            elif info.annotation is float and (low, high) != (None, None):
                value = float(value)
                low, high = _closed(low, high, _LARGEST_FLOAT)
                span = FloatingPointRange(from_value=float(low), to_value=float(high))
                descriptor.floating_point_range = [span]
            elif info.annotation is int and (low, high) != (None, None):
                low, high = _closed(low, high, _LARGEST_INTEGER)
                descriptor.integer_range = [IntegerRange(from_value=low, to_value=high)]
            yield DECLARED_AS.get(key, key), "" if value in (None, []) else value, descriptor


def _plain(parameter: Parameter) -> Any:
    return list(parameter.value) if isinstance(parameter.value, array) else parameter.value


def _closed(low: Any, high: Any, largest: float) -> tuple[Any, Any]:
    return -largest if low is None else low, largest if high is None else high
