"""The attitude loop of an autopilot."""

import numpy as np

from lumivo_ros.control.attitude import AttitudeLoop
from lumivo_ros.control.mixer import Mixer
from lumivo_ros.settings.control import ControlSettings
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.vehicle.airframe import VehicleMotion, about_z
from lumivo_ros.vehicle.commands import Command

_AUTOPILOT_RAD_S = (9.0, 3.0)  # slower than our own attitude loop, and not fed forward


class Autopilot:
    """Holds a commanded attitude and thrust with sensors of its own, here the truth."""

    def __init__(self, settings: ControlSettings) -> None:
        gains = settings.gains.model_copy(update={"attitude_rad_s": _AUTOPILOT_RAD_S})
        self._loop = AttitudeLoop(settings.model_copy(update={"gains": gains}))
        self._mixer = Mixer(settings.vehicle)

    def motors(self, command: Command, yaw_offset: float, truth: VehicleMotion) -> np.ndarray:
        """`yaw_offset` is the world's heading less odom's."""
        wanted = about_z(yaw_offset) @ command.R_odom_vehicle
        torque = self._loop.torque(truth.R_odom_vehicle, truth.rate, wanted, np.zeros(3), TICK_S)
        return self._mixer.speeds(command.thrust_n, torque)
