"""The real link, a cable and the model autopilot, with a pilot who arms and hands over once."""

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.link.autopilot import AutopilotLink
from lumivo_ros.sim.closed_loop.model_autopilot import ModelAutopilot, ModelMode
from lumivo_ros.sim.closed_loop.model_port import Cable, ModelPort
from lumivo_ros.sim.closed_loop.pilot import SafetyPilot
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.vehicle.commands import Mode


class LinkedAutopilot:
    def __init__(
        self, plan: Plan, rig: Rig, settings: Settings, world: World, delay_ticks: int
    ) -> None:
        self._world, self.cable = world, Cable(delay_ticks)
        self.model = ModelAutopilot(plan.model, settings, world.vehicle)
        self.port = ModelPort(self.model, self.cable, settings.link.system_id, plan.seed)
        self.link = AutopilotLink(rig, settings, self.cable)
        self.pilot: SafetyPilot | None = SafetyPilot(settings.control)  # until the hand-over
        self.model.arm()

    def motors(self, mode: Mode) -> np.ndarray | None:
        """For one tick, after the link's poll. `mode` is the controller's."""
        world, model = self._world, self.model
        self.port.exchange(world.t_ns)
        if self.pilot and mode is Mode.STANDBY:
            model.select(ModelMode.OFFBOARD)
        if model.following:
            self.pilot = None
        sticks = self.pilot.command(world.t_ns, world.vehicle.motion) if self.pilot else None
        return model.motors(sticks)
