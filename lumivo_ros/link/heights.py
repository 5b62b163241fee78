"""The autopilot's barometer and range finder, as readings."""

import math

from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.packets import Message

MESSAGES = {
    "baro": mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE,
    "range": mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR,
}
HZ = 20
_INVALID = 1  # as a signal's quality; 0 only says that it is not known


def height_reading(message: Message) -> tuple[str, float] | None:
    """The sensor's role, and pascals or metres. None for a range finder that does not look down."""
    if message.get_msgId() == MESSAGES["baro"]:
        return "baro", 100.0 * message.press_abs
    if message.orientation != mavlink.MAV_SENSOR_ROTATION_PITCH_270:
        return None
    returned = message.min_distance < message.current_distance < message.max_distance
    valid = returned and message.signal_quality != _INVALID
    return "range", 0.01 * message.current_distance if valid else math.inf
