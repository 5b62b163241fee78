"""The ground station of a simulated flight."""

import contextlib

import numpy as np

from lumivo_ros.control.stage import Controller
from lumivo_ros.sim.closed_loop.pilot import PILOT_AFTER_S
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.vehicle.commands import Mode, Refused, Request, Route

_SETTLING_S = 1.0  # after a hold, before the rest of the path is sent


class GroundStation:
    """Asks for take-off, sends the path, sends the rest again after a hold, and asks to land."""

    def __init__(self, plan: Plan, controller: Controller) -> None:
        self._plan, self._controller = plan, controller
        self._route: Route | None = None
        self._flown_s = self._steady_s = 0.0
        self._ticks = 0  # its own time, which a step of the vehicle's clock leaves alone
        self.engaged = self.finished = False

    def act(self, t_ns: int) -> None:
        """Call it at each tick, with the time by the vehicle's clock."""
        controller = self._controller
        self._ticks += 1
        controller.hear_ground(t_ns)
        if not self.engaged:
            request = Request.TAKE_OFF if self._ticks * TICK_S < PILOT_AFTER_S else Request.ENGAGE
            with contextlib.suppress(Refused):
                controller.request(request, t_ns)
                self.engaged = True
        elif controller.mode is not Mode.FLYING:
            self._steady_s = 0.0
        elif controller.on_route:
            self._flown_s += TICK_S
        elif self._flown_s > self._plan.seconds - 0.2:
            self.finished = True
            controller.request(Request.LAND, t_ns)
        else:
            self._steady_s += TICK_S
            if self._steady_s > _SETTLING_S or np.linalg.norm(controller.reference.velocity) < 0.1:
                self._send_path(t_ns)

    def _send_path(self, t_ns: int) -> None:
        reference = self._controller.reference
        self._route = route = self._route or self._plan.route(reference.position, reference.yaw)
        first = int(np.searchsorted(route.times_s, self._flown_s))
        assert route.yaws is not None
        times = route.times_s[first:] - route.times_s[first]
        self._controller.push_route(Route(times, route.positions[first:], route.yaws[first:]), t_ns)
