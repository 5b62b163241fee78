"""Flights under the model autopilot with drawn faults, commands and actions of the pilot.

`RandomFlight(seed).run()` asserts the invariants at every tick, against the truth.
"""

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.control.failsafe import AIRBORNE
from lumivo_ros.sim.closed_loop.dynamics import LEG_M
from lumivo_ros.sim.closed_loop.model_autopilot import ModelMode
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.sim.faults import SensorFault
from lumivo_ros.vehicle.commands import Fault, Goal, Mode, Refused, Request

SECONDS, FENCE_M, MARGIN_M = 11.0, np.array([1.5, 1.5, 2.0]), 0.5
SPELLS = (
    "pilot",
    "kill",
    "cut_up",
    "cut_down",
    "cut",
    "silent",
    "silent",
    "blind",
    "stall",
    "radio",
)
MOMENTS = ("goal", "goal", "reset", "engage", "engage", "land", *(r.value for r in Request))
SET_MODE = 176
LEASE_S = 0.7  # its term, and a round trip


class RandomFlight:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.hand_back = ("land", "none", "altitude", "none")[seed // 2 % 4]
        failsafe = {"fence_min_m": [-1.5, -1.5, -0.5], "fence_max_m": FENCE_M.tolist()}
        failsafe |= {"fence_margin_m": MARGIN_M, "link_hold_s": 1.0}
        overrides = {"link.autopilot.hand_back": self.hand_back, "control.failsafe": failsafe}
        step = SensorFault("clock_step", rng.uniform(0, 9), step_s=rng.choice([3600.0, -2.0]))
        model = ("px4", "copter")[seed % 2]
        plan = Plan("hover", seed=seed, autopilot=True, faults=(step,), model=model)
        self.loop, self.estimator = modelled_loop(plan, load_settings(overrides=overrides))
        self.controller, self.autopilot = self.loop.controller, self.loop.autopilot
        self.model, self.world = self.autopilot.model, self.loop.world
        self.model.hover_throttle *= rng.uniform(0.75, 1.25)
        self.loop.ground = self.autopilot.pilot = None
        control = self.loop._control
        self.loop._control = lambda state: None if "stall" in self.lasting else control(state)

        self.script = [
            (0.8, "take_off", 0.0),
            (3.0, "goal", 0.0),
            (rng.uniform(5, 10), "land", 0.0),
        ]
        for _ in range(rng.integers(1, 4)):
            t, lasts = self._draw_time(), rng.choice([0.15, 0.4, 0.6, 0.9, 2.5, 99, 99])
            self.script += [(t, rng.choice(SPELLS), lasts)]
            self.script += [(t + lasts + 1.2, "engage", 0.0)] * (rng.random() < 0.5)
        self.script += [(self._draw_time(), rng.choice(MOMENTS), 0.0) for _ in range(3)]
        self.script.sort()
        self.lasting, self.story, self.t = {}, [], 0.0
        self.asked = self.landing = False
        self.followed_t = self.offboard_t = self.grounded_t = -np.inf
        self.descent_t, self.lowest_m, self.mode = None, np.inf, Mode.IDLE

    def run(self):
        try:
            while self.t < SECONDS:
                self.t += TICK_S
                self._act()
                falling, aloft = -self.world.vehicle.motion.velocity[2], self._height_m > 0
                self.loop.tick()
                assert not (aloft and self._height_m <= 0 and falling > 1.5), "a hard landing"
                self._check()
        except AssertionError as error:
            raise AssertionError(f"{error} at {self.t:.2f} s after {self.story}") from None
        return self

    @property
    def _height_m(self):
        return self.world.vehicle.motion.position[2] - LEG_M

    def _draw_time(self):
        """Mostly in the air, since a fault before lift-off ends the flight."""
        return self.rng.uniform(0.9, 3) if self.rng.random() < 0.1 else self.rng.uniform(2.5, 7)

    def _act(self):
        while self.script and self.script[0][0] < self.t:
            _, name, lasts = self.script.pop(0)
            self.story.append(f"{self.t:.2f} {name} {lasts or ''}".strip())
            if name == "reset":
                self.estimator.reset(np.zeros(3), 0.0)
            elif name in SPELLS and (name != "kill" or (self._height_m < 0 and self.model.landed)):
                self.lasting[name] = self.t + lasts
            elif name in MOMENTS and "stall" not in self.lasting:
                self._send_goal() if name == "goal" else self._request(Request(name))
        piloted = "pilot" in self.lasting
        self.lasting = lasting = {name: end for name, end in self.lasting.items() if end > self.t}
        if "pilot" in lasting:
            self.model.select(ModelMode.ALTITUDE)
        elif piloted or self.controller.mode is Mode.STANDBY:
            self.model.select(ModelMode.OFFBOARD)
        cable, self.model.killed = self.autopilot.cable, "kill" in lasting
        cable.cut_up = "cut" in lasting or "cut_up" in lasting
        cable.cut_down = "cut" in lasting or "cut_down" in lasting
        self.estimator.silent, self.estimator.blind = "silent" in lasting, "blind" in lasting
        if not {"radio", "stall"} & set(lasting):
            self.controller.hear_ground(self.world.clock_ns)

    def _send_goal(self):
        place = self.rng.uniform([-1.7, -1.7, 0.5], [1.7, 1.7, 2.1])
        try:
            self.controller.push_goal(Goal(place), self.world.clock_ns)
        except Refused:
            return
        assert (np.abs(place) <= FENCE_M).all() and not self.landing, "a goal that is not flown to"

    def _request(self, request):
        before = self.controller.mode
        try:
            self.controller.request(request, self.world.clock_ns)
        except Refused:
            assert self.controller.mode is before, "a refusal with an effect"
            return
        expected = {
            Request.LAND: (Mode.LANDING, Mode.LANDED),
            Request.HOLD: (Mode.FLYING, Mode.LANDED),
            Request.DISENGAGE: (Mode.IDLE,),
        }
        assert self.controller.mode in expected.get(request, (Mode.STANDBY,)), "a false answer"
        assert request is not Request.TAKE_OFF or self._height_m < 0.1, "a take-off in the air"
        self.asked |= request in (Request.ENGAGE, Request.TAKE_OFF)
        self.landing, self.mode = request is Request.LAND, self.controller.mode

    def _check(self):
        model, t, mode = self.model, self.t, self.controller.mode
        if mode is not self.mode:
            self.story.append(f"{t:.2f} -> {mode.value} ({self.controller.fault.value})")
            told = self.controller.fault is not Fault.NONE or self.mode is Mode.LANDED
            assert mode is not Mode.IDLE or told, "it let go, and told nobody why"
        if self.landing:
            assert mode not in (Mode.TAKING_OFF, Mode.FLYING, Mode.HOLDING), "land was overridden"
        self._check_authority(mode)
        self.mode = mode
        if model.following and self._height_m > 0.15:
            assert model.throttle > 0.15 * model.hover_throttle, "no thrust in the air"
        if model.following and mode in (Mode.LANDING, Mode.DESCENDING):
            self.descent_t = self.descent_t or t
            braked = t - self.descent_t > 1.5  # from a climb at the limits, and with its jerk
            self.lowest_m = min(self.lowest_m, self._height_m) if braked else np.inf
            assert self._height_m < self.lowest_m + 0.1, "a climb in a descent"
        else:
            self.descent_t = None
        if model.following and mode in (Mode.TAKING_OFF, Mode.FLYING) and not self.lasting:
            place = self.world.vehicle.motion.position - (0, 0, LEG_M)
            assert (np.abs(place) < FENCE_M + MARGIN_M + 0.05).all(), "outside the fence"

    def _check_authority(self, mode):
        model, t = self.model, self.t
        for message in self.autopilot.port.received:
            if message.get_type() == "SET_ATTITUDE_TARGET" and message.thrust == 0:
                assert self._height_m < 0.05, "zero thrust in the air"
            if message.get_type() == "COMMAND_LONG" and message.command == SET_MODE:
                assert self.hand_back != "none", "a change of mode that was not allowed"
                assert "pilot" not in self.lasting or t - self.offboard_t < 0.05, (
                    "against the pilot"
                )
        if model.selected is ModelMode.OFFBOARD:
            self.offboard_t = t
        if model.landed or mode not in AIRBORNE or "stall" in self.lasting:
            self.grounded_t = t
        if model.following and t - self.followed_t > 0.02:
            assert self.asked, "it resumed unasked"
            self.asked = False
        if model.following:
            self.followed_t = t
        assert t - max(self.followed_t, self.grounded_t) < LEASE_S, "control without authority"
