"""The safety pilot of a simulated flight."""

import math

import numpy as np

from lumivo_ros.control.fence import Fence
from lumivo_ros.control.shaping import Shaper, Target
from lumivo_ros.control.steering import Steering
from lumivo_ros.settings.control import ControlSettings
from lumivo_ros.sim.closed_loop.dynamics import LEG_M
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.vehicle.airframe import VehicleMotion
from lumivo_ros.vehicle.commands import Command, Reference

PILOT_AFTER_S = 3.0  # with no estimate by then, the estimator needs motion to start


class SafetyPilot:
    """Takes off and weaves about, by eye, for an estimator that needs motion to find its scale."""

    def __init__(self, settings: ControlSettings) -> None:
        self._steering = Steering(settings)
        self._shaper = Shaper(settings.limits, Fence(settings.failsafe))
        self._shaper.reference = Reference(np.array([0.0, 0.0, LEG_M]))
        self._height = LEG_M + settings.limits.take_off_m

    def motors(self, t_ns: int, truth: VehicleMotion) -> np.ndarray | None:
        command = self.command(t_ns, truth)
        return None if command is None else command.motors_rad_s

    def command(self, t_ns: int, truth: VehicleMotion) -> Command | None:
        t = t_ns / 1e9 - PILOT_AFTER_S
        if t < 0:
            return None
        weave = [0.3 * math.sin(1.3 * t), 0.7 * math.sin(1.9 * t), 0.2 * math.sin(1.6 * t)]
        place = np.array([0.0, 0.0, self._height]) + min(t / 2, 1.0) * np.array(weave)
        reference = self._shaper.advance(Target(place), TICK_S)
        thrust = self._steering.thrust(reference, truth, 0.0, TICK_S)
        return self._steering.command(t_ns, thrust, reference, truth, TICK_S)
