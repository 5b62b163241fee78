"""Readings of a barometer and a range finder as ROS messages."""

import math
from typing import Any

from sensor_msgs.msg import FluidPressure, Range

from lumivo_ros.nodes.runtime.conversions import header
from lumivo_ros.sync.images import RawReading

KINDS = {"baro": FluidPressure, "range": Range}
_FARTHEST_M = 1e4  # no return is told by infinity, and not by this limit


def height_message(reading: RawReading, frame: str) -> Any:
    stamped = header(reading.t_ns, frame)
    if reading.sensor == "baro":
        return FluidPressure(header=stamped, fluid_pressure=reading.value)
    range_m = reading.value if 0 < reading.value < _FARTHEST_M else math.inf
    return Range(
        header=stamped, radiation_type=Range.INFRARED, max_range=_FARTHEST_M, range=range_m
    )
