"""A barometer's and a range finder's ROS messages, from a bag or live."""

import math
from typing import Any

from lumivo_ros.sync.images import RawReading

TYPES = {"baro": "sensor_msgs/msg/FluidPressure", "range": "sensor_msgs/msg/Range"}


def reading(role: str, message: Any) -> RawReading:
    """Some drivers send a range beyond the sensor's limits as a plain number."""
    t_ns = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
    if role == "baro":
        return RawReading(role, t_ns, float(message.fluid_pressure))
    returned = message.min_range < message.range < (message.max_range or math.inf)
    return RawReading(role, t_ns, float(message.range) if returned else math.inf)
