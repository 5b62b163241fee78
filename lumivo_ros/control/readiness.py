"""What must hold of the vehicle and its autopilot, from a request to engage until the hand-over."""

import math

import numpy as np

from lumivo_ros.control.fence import Fence
from lumivo_ros.settings.control import LimitSettings
from lumivo_ros.vehicle.airframe import VehicleMotion, tilt
from lumivo_ros.vehicle.commands import AutopilotStatus

_STANDING_M_S = 0.3  # well above the noise of an estimate at rest


def hindrance(
    motion: VehicleMotion,
    fence: Fence,
    limits: LimitSettings,
    autopilot: AutopilotStatus | None,
    from_ground: bool,
    landed: bool,
) -> str:
    """Why not to engage, or nothing. `landed` says that the controller itself has just landed."""
    if autopilot and not autopilot.connected:
        return "not ready: the autopilot is silent"
    if autopilot and autopilot.problem:
        return f"not ready: {autopilot.problem}"
    if (lean := math.degrees(tilt(motion.R_odom_vehicle))) > limits.tilt_deg:
        return f"tilted {lean:.0f} degrees; is control.vehicle.body_rpy_deg right?"
    summit = motion.position + (0.0, 0.0, limits.take_off_m * from_ground)
    if fence.outside_m(np.array([motion.position, summit])) > 0:
        return "the vehicle is, or would climb, outside the geofence"
    on_ground = landed or (autopilot.on_ground if autopilot else from_ground)
    if on_ground is None:
        return "not ready: the autopilot does not say whether it is on the ground"
    if from_ground and (not on_ground or np.linalg.norm(motion.velocity) > _STANDING_M_S):
        return "the vehicle is moving or in the air; ask for engage"
    return "the vehicle is on the ground; ask for take_off" if on_ground and not from_ground else ""
