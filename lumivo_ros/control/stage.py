"""The controller stage: estimates, goals and requests in; attitude, thrust and motor speeds out."""

import dataclasses
import math

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.descent import Descent, Touchdown
from lumivo_ros.control.failsafe import AIRBORNE, Failsafe, cameras_have_failed, estimate_fault
from lumivo_ros.control.fence import Fence
from lumivo_ros.control.guidance import Guidance
from lumivo_ros.control.shaping import Shaper, Target
from lumivo_ros.control.sliding import Law, SlidingMode
from lumivo_ros.control.steering import Steering
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.vehicle.airframe import (
    Mount,
    VehicleMotion,
    about_z,
    heading,
    is_finite,
    tilt,
    wrapped,
)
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

_PROVEN_S = 0.5  # of good tracking before the controller engages
_SPOOL_S = 0.5  # from no thrust to a hover's
_ARRIVED_M = 0.05
_ALOFT_M = 0.3  # above where it last stood disarmed or landed
_JUMP_M = _JUMP_RAD = 0.5  # between two states; more is a reset, even if nobody says so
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
        law = law or SlidingMode(control.gains, under_autopilot, self._mount.inertial)
        self._steering = Steering(control, law, control.gains.autopilot_lag_s * under_autopilot)
        self._shaper = Shaper(control.limits, self._fence)
        self._autopilot = AutopilotStatus() if under_autopilot else None
        self._state: State | None = None
        self._motion = VehicleMotion(np.zeros(3), np.eye(3), np.zeros(3), np.zeros(3))
        self._clock = SteadyClock(control.failsafe.stale_s)
        self._new_stamp_ns: int | None = None  # of a state that has come since the last step
        self._heard_ns: int | None = None
        self._good_s = self._throttle = self._floor_m = 0.0
        self._was_reset = self._reckoning = self._from_ground = False
        self._summit = np.zeros(3)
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
        self._autopilot = status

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
            if mode in AIRBORNE:
                raise Refused("the controller is flying already")
            if request is Request.ENGAGE and mode is Mode.LANDED:
                raise Refused("the vehicle has landed; ask for take_off")
            self._expect_readiness(request is Request.TAKE_OFF, self._clock.of_stamp(t_ns))
            self._from_ground = request is Request.TAKE_OFF
            self._failsafe.enter(Mode.STANDBY)
        elif mode not in AIRBORNE or mode is Mode.DESCENDING:
            raise Refused(f"cannot {request.value} while the controller is {mode.value}")
        elif self._throttle < 1:
            self._failsafe.enter(Mode.LANDED)
        else:
            self._failsafe.enter(Mode.LANDING if request is Request.LAND else Mode.FLYING)
        self._guidance.clear()

    def step(self, t_ns: int) -> Command | None:
        """The command for this instant; None while the controller is idle."""
        stamp_ns, (t_ns, seconds) = t_ns, self._advance_clock(t_ns)
        fault = self._supervise(t_ns, seconds)
        if self.mode is Mode.IDLE or self._state is None:
            return None
        age_s = (t_ns - self._state.t_ns) * 1e-9
        usable = fault in (Fault.NONE, Fault.ESTIMATE_UNCERTAIN)
        sure = self._state.covariance[8, 8] < self._settings.failsafe.velocity_sigma_m_s**2
        climb = float(self._motion.velocity[2]) if usable and sure else None
        if self.mode is Mode.DESCENDING:
            thrust = self._descend(climb, seconds)
        else:
            thrust = self._fly(t_ns, usable, age_s, seconds)
        if self.mode not in (Mode.LANDING, Mode.DESCENDING):
            self._touchdown.hover_m_s2 = GRAVITY + self._steering.trim[2]
        elif self._touchdown.update(thrust[2], climb, seconds):
            self._failsafe.mode = Mode.LANDED
        if self.mode is Mode.LANDED:
            thrust, self._throttle = self._steering.level_thrust(0.0), 0.0
        motion = self._motion if abs(age_s) < _FRESH_ATTITUDE_S else None
        return self._steering.command(
            stamp_ns, thrust, self.reference, motion, seconds, self._throttle
        )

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
        limits, failsafe, pilot = self._settings.failsafe, self._failsafe, self._autopilot
        fault = estimate_fault(self._state, t_ns, limits)
        if self._was_reset:
            fault, self._was_reset = Fault.ESTIMATOR_RESET, False
        seeing = self._state is not None and self._state.status is Status.TRACKING
        self._good_s = self._good_s + seconds if fault is Fault.NONE and seeing else 0.0
        handed_over = pilot is None or (pilot.armed and pilot.offboard)
        if self.mode is Mode.LANDED or (pilot and pilot.connected and not pilot.armed):
            self._floor_m = self._motion.position[2]
        if self.mode is Mode.STANDBY:
            if fault is not Fault.NONE:
                failsafe.enter(Mode.IDLE, fault)
            else:
                self._stand_by(handed_over and not self._link_lost(t_ns))
        elif self.mode is Mode.LANDED and not handed_over:
            failsafe.enter(Mode.IDLE)
        elif self.mode in AIRBORNE and pilot and pilot.connected and not handed_over:
            failsafe.enter(Mode.IDLE, Fault.PILOT_TOOK_OVER)
        outside = self._fence.outside_m(self._motion.position) > limits.fence_margin_m
        failsafe.update(
            fault, self._link_lost(t_ns), outside, seconds, cameras_have_failed(self._state)
        )
        if self.mode in AIRBORNE and self.mode is not Mode.TAKING_OFF and self._throttle < 1:
            failsafe.mode = Mode.LANDED  # a fault before lift-off
        if self.mode not in (Mode.STANDBY, Mode.TAKING_OFF, Mode.FLYING):
            self._guidance.clear()
        return fault

    def _stand_by(self, go: bool) -> None:
        """Keep the reference on the vehicle, so that the hand-over is smooth whenever it comes."""
        motion = self._motion
        self._from_ground &= not self._pilot_is_aloft()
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
        if self.mode is Mode.TAKING_OFF:
            self._throttle = min(self._throttle + seconds / _SPOOL_S, 1.0)
        if self._throttle < 1:
            return self._steering.level_thrust(0.0)
        if usable and self._reckoning:
            position = motion.position + (age_s - seconds) * motion.velocity
            self._shaper.resume(position, motion.velocity)
            self._steering.resume()
        self._reckoning = not usable
        reference = self._shaper.advance(self._target(t_ns), seconds)
        return self._steering.thrust(reference, motion if usable else None, age_s, seconds)

    def _target(self, t_ns: int) -> Target:
        if self.mode is Mode.TAKING_OFF:
            if math.dist(self.reference.position, self._summit) > _ARRIVED_M:
                return Target(self._summit)
            self._failsafe.mode = Mode.FLYING
            self._guidance.rest_at(self._summit)
        if self.mode is Mode.LANDING:
            return Target(velocity=np.array([0.0, 0.0, -self._settings.limits.landing_m_s]))
        if self.mode is Mode.FLYING:
            return self._guidance.target(t_ns * 1e-9, self.reference)
        return Target()

    def _descend(self, climb: float | None, seconds: float) -> np.ndarray:
        if self._descent is None:
            reference = self.reference
            self._descent = Descent(self._settings.limits.landing_m_s, reference.velocity[2])
            self._shaper.restart(reference.position, np.zeros(3), reference.yaw)
        self._reckoning = True
        return self._steering.level_thrust(self._descent.acceleration(climb, seconds))

    def _follow_jump(self, new: VehicleMotion, gap_s: float, reset: bool) -> None:
        """Whatever the pose jumped by, odom jumped and the vehicle did not."""
        old, gap_s = self._motion, min(max(gap_s, 0.0), self._settings.failsafe.stale_s)
        turn = wrapped(heading(new.R_odom_vehicle) - heading(old.R_odom_vehicle))
        expected = old.position + gap_s * old.velocity
        if not reset and abs(turn) < _JUMP_RAD and math.dist(new.position, expected) < _JUMP_M:
            return
        R_new_old = about_z(turn)
        shift = new.position - R_new_old @ expected
        if self.mode in AIRBORNE:
            self._fence.move(R_new_old, shift)
        self._shaper.move(R_new_old, shift)
        self._steering.turn(R_new_old)
        self._was_reset = True

    def _pilot_is_aloft(self) -> bool:
        """A take-off starts from no thrust, which in the air would be a fall."""
        height = float(self._motion.position[2] - self._floor_m)
        return self._autopilot is not None and height > _ALOFT_M

    def _link_lost(self, t_ns: int) -> bool:
        timeout_ns = self._settings.failsafe.link_timeout_s * 1e9
        silent = self._heard_ns is not None and t_ns - self._heard_ns > timeout_ns
        return silent or (self._autopilot is not None and not self._autopilot.connected)

    def _expect_goals(self) -> None:
        if self.mode not in (Mode.STANDBY, Mode.TAKING_OFF, Mode.FLYING):
            raise Refused(f"no goal is taken while the controller is {self.mode.value}")

    def _expect_readiness(self, from_ground: bool, t_ns: int) -> None:
        fault = estimate_fault(self._state, t_ns, self._settings.failsafe)
        if fault is not Fault.NONE:
            raise Refused(f"not ready: {fault.value.replace('_', ' ')}")
        if self._good_s < _PROVEN_S:
            raise Refused(f"not ready: tracking for under {_PROVEN_S} s")
        if self._link_lost(t_ns):
            raise Refused("not ready: the autopilot or the ground is silent")
        if self._autopilot and self._autopilot.problem:
            raise Refused(f"not ready: {self._autopilot.problem}")
        motion, limits = self._motion, self._settings.limits
        if (lean := math.degrees(tilt(motion.R_odom_vehicle))) > limits.tilt_deg:
            raise Refused(f"tilted {lean:.0f} degrees; is control.vehicle.body_rpy_deg right?")
        summit = motion.position + (0.0, 0.0, limits.take_off_m * from_ground)
        if self._fence.outside_m(np.array([motion.position, summit])) > 0:
            raise Refused("the vehicle is, or would climb, outside the geofence")
        if from_ground and (self._pilot_is_aloft() or np.linalg.norm(motion.velocity) > 0.3):
            raise Refused("the vehicle is moving or in the air; ask for engage")
