"""The controller stage: estimates, goals and requests in; attitude, thrust and motor speeds out."""

import dataclasses
import logging
import math

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.authority import Authority
from lumivo_ros.control.descent import Descent, Touchdown
from lumivo_ros.control.failsafe import (
    AIRBORNE,
    USABLE,
    Failsafe,
    cameras_have_failed,
    estimate_fault,
    imu_is_used,
    is_gauged,
)
from lumivo_ros.control.fence import Fence
from lumivo_ros.control.guidance import Guidance
from lumivo_ros.control.jumps import jump_between
from lumivo_ros.control.readiness import EstimateRecord, hindrance
from lumivo_ros.control.shaping import Shaper, Target
from lumivo_ros.control.sliding import Law
from lumivo_ros.control.steering import Steering
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.vehicle.airframe import Mount, VehicleMotion, heading, is_finite
from lumivo_ros.vehicle.clock import LONGEST_STEP_NS, SteadyClock
from lumivo_ros.vehicle.commands import (
    AutopilotStatus,
    Command,
    Fault,
    Goal,
    Mode,
    Reference,
    Refused,
    Request,
    Route,
)

log = logging.getLogger(__name__)

_SPOOL_S = 0.5  # from no thrust to a hover's
_ARRIVED_M = 0.05
_FRESH_ATTITUDE_S = 0.05  # the attitude loop would swing on anything older


class Controller:
    """Push what arrives, and call `step` at a steady rate whether anything arrives or not.

    `under_autopilot` makes it wait until the pilot has armed the vehicle and handed it over.
    Times are by the computer's clock, which may step. Inside, all are those of a SteadyClock.
    """

    def __init__(
        self, rig: Rig, settings: Settings, under_autopilot: bool = False, law: Law | None = None
    ) -> None:
        self._settings = control = settings.control
        self._mount = Mount(rig, control.vehicle)
        self._fence, self._failsafe = Fence(control.failsafe), Failsafe(control.failsafe)
        self._guidance = Guidance(control.limits, self._fence)
        self._steering = Steering(control, law, under_autopilot, self._mount.inertial)
        self._shaper = Shaper(control.limits, self._fence)
        self._authority = Authority(settings) if under_autopilot else None
        self._state: State | None = None
        self._motion = VehicleMotion(np.zeros(3), np.eye(3), np.zeros(3), np.zeros(3))
        self._clock = SteadyClock(control.failsafe.stale_s)
        self._new_stamp_ns: int | None = None  # of a state that has come since the last step
        self._heard_ns: int | None = None
        self._record, self._throttle = EstimateRecord(control.failsafe), 0.0
        self._was_reset = self._reckoning = self._from_ground = self._had_landed = False
        self._summit = np.zeros(3)
        self._downward = Target(velocity=np.array([0.0, 0.0, -control.limits.landing_m_s]))
        self._descent: Descent | None = None
        self._touchdown = Touchdown()

    @property
    def mode(self) -> Mode:
        return self._failsafe.mode

    @property
    def fault(self) -> Fault:
        """What last made a failsafe act; the next accepted goal or request clears it."""
        return self._failsafe.fault

    @property
    def reference(self) -> Reference:
        return self._shaper.reference

    @property
    def on_route(self) -> bool:
        return self._guidance.busy

    def push_state(self, state: State) -> None:
        """One that is not finite, or older than the last, counts as none."""
        last = self._state
        if state.status is Status.STARTING or not is_finite(state):
            return
        t_ns = self._clock.of_stamp(state.t_ns)
        if last and last.resets == state.resets and 0 < last.t_ns - t_ns < 1e9:
            return
        motion = self._mount.motion(state)
        if last:
            # A state from the future is the first sign that the clock has stepped.
            gap_ns = 0 if self._clock.is_ahead(t_ns) else t_ns - last.t_ns
            self._follow_jump(motion, gap_ns * 1e-9, last.resets != state.resets)
        self._state, self._motion = dataclasses.replace(state, t_ns=t_ns), motion
        self._new_stamp_ns = state.t_ns

    def steady_ns(self, t_ns: int) -> int:
        """The present time without the clock's steps, for measuring how long ago something was."""
        return self._clock.of_now(t_ns)

    def push_correction(self, T_map_odom: np.ndarray) -> None:
        level = pose_matrix(self._mount.R_level_odom, np.zeros(3))
        if np.isfinite(T_map_odom).all() and np.linalg.det(T_map_odom) > 1e-9:
            self._guidance.T_odom_map = level @ np.linalg.inv(T_map_odom) @ level.T

    def push_autopilot(self, status: AutopilotStatus) -> None:
        if self._authority:
            self._authority.status = status

    def hear_ground(self, t_ns: int) -> None:
        """The ground station was heard. From the first call on, its silence is a lost link."""
        self._heard_ns = self.steady_ns(t_ns)

    def push_goal(self, goal: Goal, t_ns: int) -> None:
        """Raises Refused, as do `push_route` and `request`."""
        self._expect_goals()
        self._guidance.set_goal(goal, self.steady_ns(t_ns) * 1e-9, self.reference)
        self._failsafe.fault = Fault.NONE

    def push_route(self, route: Route, t_ns: int) -> None:
        self._expect_goals()
        self._guidance.set_route(route, self.steady_ns(t_ns) * 1e-9, self.reference)
        self._failsafe.fault = Fault.NONE

    def request(self, request: Request, t_ns: int) -> None:
        mode = self.mode
        if request is Request.DISENGAGE:
            self._failsafe.enter(Mode.IDLE)
        elif request in (Request.ENGAGE, Request.TAKE_OFF):
            self._engage(request is Request.TAKE_OFF, self._clock.of_stamp(t_ns))
        elif mode not in AIRBORNE or mode is Mode.DESCENDING:
            raise Refused(f"cannot {request.value} while the controller is {mode.value}")
        elif self._throttle < 1:
            self._failsafe.enter(Mode.LANDED)
        elif request is Request.LAND:
            self._failsafe.enter(Mode.LANDING)
        elif self._failsafe.must_land:
            raise Refused("cannot hold: a failsafe lands the vehicle, and its cause lasts")
        else:
            self._failsafe.enter(Mode.FLYING)
        self._guidance.clear()

    def step(self, t_ns: int) -> Command | None:
        """The command for this instant; None while the controller is idle."""
        stamp_ns, (t_ns, seconds) = t_ns, self._advance_clock(t_ns)
        fault, authority = self._supervise(t_ns, seconds), self._authority
        if self.mode is Mode.IDLE or self._state is None:
            return None
        age_s = (t_ns - self._state.t_ns) * 1e-9
        usable = fault in USABLE
        gauged = fault is not Fault.ESTIMATE_STALE and is_gauged(self._state)
        climb = self._climb(self._state, usable or gauged)
        self._steering.learning = authority is None or authority.learning
        self._steering.obeyed = authority is None or authority.status.obeyed
        self._steering.observe(fault is Fault.NONE and imu_is_used(self._state))
        if self.mode is Mode.DESCENDING:
            thrust = self._descend(climb, gauged, seconds)
        else:
            thrust = self._fly(t_ns, usable, age_s, seconds)
        self._watch_the_ground(thrust[2], climb, seconds)
        if self.mode is Mode.LANDED:
            thrust, self._throttle = self._steering.level_thrust(0.0), 0.0
        motion = self._motion if abs(age_s) < _FRESH_ATTITUDE_S else None
        throttle = max(self._throttle, authority.least_throttle(self.mode) if authority else 0.0)
        command = self._steering.command(
            stamp_ns, thrust, self.reference, motion, seconds, throttle
        )
        return dataclasses.replace(command, lease=authority.lease) if authority else command

    def _advance_clock(self, t_ns: int) -> tuple[int, float]:
        """The steady time, and the seconds that this step stands for."""
        clock, state, stamp_ns = self._clock, self._state, self._new_stamp_ns
        seconds = min(clock.advance(t_ns), LONGEST_STEP_NS) * 1e-9
        # The newest state may have come by a clock that was not known to have stepped.
        if state and stamp_ns is not None and clock.of_stamp(stamp_ns) != state.t_ns:
            self._state = dataclasses.replace(state, t_ns=clock.of_stamp(stamp_ns))
        self._new_stamp_ns = None
        return clock.of_now(t_ns), seconds

    def _supervise(self, t_ns: int, seconds: float) -> Fault:
        """Bring the mode up to date, and return what is wrong with the estimate."""
        limits, failsafe, authority = self._settings.failsafe, self._failsafe, self._authority
        fault = estimate_fault(self._state, t_ns, limits)
        if self._was_reset:
            fault, self._was_reset = Fault.ESTIMATOR_RESET, False
        self._record.follow(self._state, fault, seconds)
        if authority:
            authority.check(failsafe)
        if self.mode is Mode.STANDBY:
            self._stand_by(fault, t_ns)
        outside = self._fence.outside_m(self._motion.position) > limits.fence_margin_m
        failsafe.update(
            fault, self._link_lost(t_ns), outside, seconds, cameras_have_failed(self._state)
        )
        if authority:
            authority.watch_take_off(failsafe, self._motion.position[2], self.reference.position[2])
        if self.mode in AIRBORNE and self.mode is not Mode.TAKING_OFF and self._throttle < 1:
            failsafe.mode = Mode.LANDED  # a fault before lift-off
        if authority:
            authority.advance(failsafe, fault, seconds)
        if self.mode not in (Mode.STANDBY, Mode.TAKING_OFF, Mode.FLYING):
            self._guidance.clear()
        return fault

    def _engage(self, from_ground: bool, t_ns: int) -> None:
        if self.mode in AIRBORNE:
            raise Refused("the controller is flying already")
        landed = self.mode is Mode.LANDED
        if landed and not from_ground:
            raise Refused("the vehicle has landed; ask for take_off")
        fault = estimate_fault(self._state, t_ns, self._settings.failsafe)
        if fault is not Fault.NONE:
            raise Refused(f"not ready: {fault.value.replace('_', ' ')}")
        if reason := self._record.hindrance(from_ground):
            raise Refused(reason)
        if self.mode is Mode.IDLE:
            self._fence.restart()
        if reason := self._hindrance(from_ground, landed, t_ns):
            raise Refused(reason)
        self._from_ground, self._had_landed = from_ground, landed
        self._failsafe.enter(Mode.STANDBY)
        if self._authority:
            self._authority.begin()

    def _hindrance(self, from_ground: bool, landed: bool, t_ns: int) -> str:
        if self._link_lost(t_ns):
            return "not ready: the ground is silent"
        status = self._authority.status if self._authority else None
        return hindrance(
            self._motion, self._fence, self._settings.limits, status, from_ground, landed
        )

    def _stand_by(self, fault: Fault, t_ns: int) -> None:
        """Keep the reference on the vehicle, so that the hand-over is smooth whenever it comes."""
        motion, authority = self._motion, self._authority
        if authority and authority.status.on_ground is False and not self._had_landed:
            self._from_ground = False  # the pilot has flown it up
        reason = self._hindrance(self._from_ground, self._had_landed, t_ns)
        if fault is Fault.NONE and reason:
            log.warning("standby ends: %s", reason)
            fault = Fault.NOT_READY
        if fault is not Fault.NONE:
            self._failsafe.enter(Mode.IDLE, fault)
            return
        go = authority is None or authority.handed_over
        velocity = motion.velocity if go and not self._from_ground else np.zeros(3)
        self._shaper.restart(motion.position, velocity, heading(motion.R_odom_vehicle))
        self._steering.restart()
        self._summit = motion.position + (0.0, 0.0, self._settings.limits.take_off_m)
        self._throttle, self._reckoning = float(not self._from_ground), False
        self._touchdown, self._descent = Touchdown(), None
        if go:
            self._failsafe.enter(Mode.TAKING_OFF if self._from_ground else Mode.FLYING)

    def _fly(self, t_ns: int, usable: bool, age_s: float, seconds: float) -> np.ndarray:
        motion, self._descent = self._motion, None
        status = self._authority.status if self._authority else None
        if self.mode is Mode.TAKING_OFF and (status is None or status.obeyed):
            self._throttle = min(self._throttle + seconds / _SPOOL_S, 1.0)
        if self._throttle < 1:
            return self._steering.level_thrust(0.0)
        if usable and self._reckoning:
            position = motion.position + (age_s - seconds) * motion.velocity
            self._shaper.resume(position, motion.velocity)
            self._steering.resume()
        self._reckoning = not usable
        reference = self._shaper.advance(self._target(t_ns), seconds)
        climb = status.climb_m_s if status else None
        return self._steering.thrust(reference, motion if usable else None, age_s, seconds, climb)

    def _target(self, t_ns: int) -> Target:
        if self.mode is Mode.TAKING_OFF:
            if math.dist(self.reference.position, self._summit) > _ARRIVED_M:
                return Target(self._summit)
            self._failsafe.mode = Mode.FLYING
            self._guidance.rest_at(self._summit)
        if self.mode is Mode.LANDING:
            return self._downward
        if self.mode is Mode.FLYING:
            return self._guidance.target(t_ns * 1e-9, self.reference)
        return Target()

    def _descend(self, climb: float | None, gauged: bool, seconds: float) -> np.ndarray:
        if self._descent is None:
            reference = self.reference
            self._descent = Descent(self._settings.limits.landing_m_s, reference.velocity[2])
            self._shaper.restart(reference.position, np.zeros(3), reference.yaw)
        self._reckoning = True
        if self._authority is None:
            return self._steering.level_thrust(self._descent.acceleration(climb, seconds, gauged))
        sinking = self._shaper.advance(self._downward, seconds)
        return self._steering.thrust(sinking, None, 0.0, seconds, climb) * (0.0, 0.0, 1.0)

    def _climb(self, state: State, usable: bool) -> float | None:
        """The rate of climb. An autopilot's barometer does not drift while the cameras are out."""
        tracking = usable and state.status is Status.TRACKING and self.mode is not Mode.DESCENDING
        if self._authority and not tracking:
            return self._authority.status.climb_m_s
        sure = state.covariance[8, 8] < self._settings.failsafe.velocity_sigma_m_s**2
        return float(self._motion.velocity[2]) if usable and sure else None

    def _watch_the_ground(self, lift_m_s2: float, climb: float | None, seconds: float) -> None:
        authority = self._authority
        if self.mode in (Mode.LANDING, Mode.DESCENDING):
            obeyed = authority is None or authority.status.obeyed
            if self._touchdown.update(lift_m_s2, climb if obeyed else None, seconds):
                self._failsafe.mode = Mode.LANDED
        elif self.mode is not Mode.LANDED:
            self._touchdown.hover_m_s2 = GRAVITY + self._steering.trim[2]
        elif authority and not authority.status.on_ground and self._touchdown.is_disproved(climb):
            self._failsafe.mode, self._throttle, self._reckoning = Mode.LANDING, 1.0, True

    def _follow_jump(self, new: VehicleMotion, gap_s: float, reset: bool) -> None:
        jump = jump_between(self._motion, new, gap_s, reset, self._settings.failsafe.stale_s)
        if jump is None:
            return
        if self.mode in AIRBORNE:
            self._fence.move(*jump)
        self._shaper.move(*jump)
        self._steering.turn(jump[0])
        self._was_reset = True

    def _link_lost(self, t_ns: int) -> bool:
        timeout_ns = self._settings.failsafe.link_timeout_s * 1e9
        return self._heard_ns is not None and t_ns - self._heard_ns > timeout_ns

    def _expect_goals(self) -> None:
        if self.mode not in (Mode.STANDBY, Mode.TAKING_OFF, Mode.FLYING):
            raise Refused(f"no goal is taken while the controller is {self.mode.value}")
