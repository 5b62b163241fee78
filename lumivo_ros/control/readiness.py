"""What must hold of the estimate, the vehicle and its autopilot before the controller engages."""

import math

import numpy as np

from lumivo_ros.control.failsafe import has_settled
from lumivo_ros.control.fence import Fence
from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import FailsafeSettings, LimitSettings
from lumivo_ros.vehicle.airframe import VehicleMotion, tilt
from lumivo_ros.vehicle.commands import AutopilotStatus, Fault

_STANDING_M_S = 0.3  # well above the noise of an estimate at rest
_PROVEN_S = 0.5  # of good tracking before the controller engages


class EstimateRecord:
    """For how long the estimate has been good, and settled as well."""

    def __init__(self, limits: FailsafeSettings) -> None:
        self._limits, self._good_s, self._settled_s = limits, 0.0, 0.0

    def follow(self, state: State | None, fault: Fault, seconds: float) -> None:
        if state is None or state.status is not Status.TRACKING or fault is not Fault.NONE:
            self._good_s = self._settled_s = 0.0
            return
        self._good_s += seconds
        self._settled_s = self._settled_s + seconds if has_settled(state, self._limits) else 0.0

    def hindrance(self, from_ground: bool) -> str:
        if self._good_s < _PROVEN_S:
            return f"not ready: tracking for under {_PROVEN_S} s"
        if from_ground and self._settled_s < _PROVEN_S:
            return "not ready: the estimate has not settled"
        return ""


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
