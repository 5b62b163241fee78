"""Who else flies the simulated vehicle: a ground station, a safety pilot and an autopilot."""

import contextlib
import math

import numpy as np

from lumivo_ros.control.attitude import AttitudeLoop
from lumivo_ros.control.fence import Fence
from lumivo_ros.control.mixer import Mixer
from lumivo_ros.control.shaping import Shaper, Target
from lumivo_ros.control.stage import Controller
from lumivo_ros.control.steering import Steering
from lumivo_ros.settings.control import ControlSettings
from lumivo_ros.sim.closed_loop.dynamics import LEG_M
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.vehicle.airframe import VehicleMotion, about_z
from lumivo_ros.vehicle.commands import Command, Mode, Reference, Refused, Request, Route

PILOT_AFTER_S = 3.0  # with no estimate by then, the estimator needs motion to start
_SETTLING_S = 1.0
_AUTOPILOT_RAD_S = (9.0, 3.0)  # slower than our own attitude loop, and not fed forward


class GroundStation:
    """Asks for take-off, sends the path, sends the rest again after a hold, and asks to land."""

    def __init__(self, plan: Plan, controller: Controller) -> None:
        self._plan, self._controller = plan, controller
        self._route: Route | None = None
        self._flown_s = self._steady_s = 0.0
        self.engaged = self.finished = False

    def act(self, t_ns: int) -> None:
        controller = self._controller
        controller.hear_ground(t_ns)
        if not self.engaged:
            request = Request.TAKE_OFF if t_ns < PILOT_AFTER_S * 1e9 else Request.ENGAGE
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


class SafetyPilot:
    """Takes off and weaves about, by eye, for an estimator that needs motion to find its scale."""

    def __init__(self, settings: ControlSettings) -> None:
        self._steering = Steering(settings)
        self._shaper = Shaper(settings.limits, Fence(settings.failsafe))
        self._shaper.reference = Reference(np.array([0.0, 0.0, LEG_M]))
        self._height = LEG_M + settings.limits.take_off_m

    def motors(self, t_ns: int, truth: VehicleMotion) -> np.ndarray | None:
        t = t_ns / 1e9 - PILOT_AFTER_S
        if t < 0:
            return None
        weave = [0.3 * math.sin(1.3 * t), 0.7 * math.sin(1.9 * t), 0.2 * math.sin(1.6 * t)]
        place = np.array([0.0, 0.0, self._height]) + min(t / 2, 1.0) * np.array(weave)
        reference = self._shaper.advance(Target(place), TICK_S)
        thrust = self._steering.thrust(reference, truth, 0.0, TICK_S)
        return self._steering.command(t_ns, thrust, reference, truth, TICK_S).motors_rad_s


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
