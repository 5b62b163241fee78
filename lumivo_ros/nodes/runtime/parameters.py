"""Declares the settings tree as ROS parameters."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from lumivo_ros.config import Settings, fields, flatten
from lumivo_ros.nodes.launch.reference import bounds, limits
from lumivo_ros.nodes.runtime.options import Options, read_parameters

_LARGEST_FLOAT, _LARGEST_INTEGER = 1e300, 2**62


def declare(node: Node) -> tuple[Options, Settings]:
    """They are read only: a stage sizes its buffers when it starts."""
    # Declared parameters ignore a misspelt name, so read what was given before declaring.
    given = {name: parameter.value for name, parameter in node._parameter_overrides.items()}
    options, settings = read_parameters(given)
    node.declare_parameters("", [*_entries(options), *_entries(settings)], ignore_override=True)
    return options, settings


def _entries(tree: BaseModel) -> Iterator[tuple[str, Any, ParameterDescriptor]]:
    values = flatten(tree.model_dump(mode="json"))
    for key, info in fields(type(tree)):
        value, (low, high) = values[key], bounds(info)
        descriptor = ParameterDescriptor(
            description=info.description or "", additional_constraints=limits(info), read_only=True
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
        yield key, "" if value in (None, []) else value, descriptor


def _closed(low: Any, high: Any, largest: float) -> tuple[Any, Any]:
    return -largest if low is None else low, largest if high is None else high
