"""The rules of flying under an autopilot: when the controller lets go, and when thrust may stop."""

import logging

from lumivo_ros.config import Settings
from lumivo_ros.control.failsafe import AIRBORNE, USABLE, Failsafe
from lumivo_ros.vehicle.commands import AutopilotStatus, Fault, Mode

log = logging.getLogger(__name__)

STANDBY_S = 30.0  # time enough to arm and to move a switch, and too little to forget the request
_OPEN_LOOP_S = 1.0  # an error of 5 % in the hover's thrust is then 0.25 m of height
_LIFT_OFF_S = 5.0  # about twice what Copter needs to spool up and to rise
_LIFTED_M, _STUCK_M = 0.05, 0.5  # the vehicle has risen so far; the reference has, without it
_AGREEMENT_S = 3.0  # three times what a land detector takes
_IDLE = 0.1  # of a hover's thrust; PX4 detects a landing only under a throttle of 0.09


class Authority:
    """Only a person's request leads out of `idle`, so whatever is lost here stays lost."""

    def __init__(self, settings: Settings) -> None:
        self._hand_back = settings.link.autopilot.hand_back
        self.status = AutopilotStatus()
        self.lease = 0
        self._mode, self._mode_s, self._open_loop_s = Mode.IDLE, 0.0, 0.0
        self._floor_m: float | None = None  # its height, until the vehicle has left it

    @property
    def handed_over(self) -> bool:
        return self.status.armed and self.status.offboard

    @property
    def learning(self) -> bool:
        """Whether an error says something about the vehicle, so that integrators may run."""
        return self.status.obeyed and self._floor_m is None

    def least_throttle(self, mode: Mode) -> float:
        """As a share of a hover's. Copter spools up only on some thrust."""
        return 0.0 if self.status.on_ground and mode is not Mode.TAKING_OFF else _IDLE

    def begin(self) -> None:
        """A person has asked to engage."""
        self.lease, self._mode_s = self.status.lease, 0.0
        if self.status.warning:
            log.warning("%s", self.status.warning)

    def check(self, failsafe: Failsafe) -> None:
        """Go idle if the authority is lost."""
        if failsafe.mode is not Mode.IDLE and (loss := self._loss(failsafe.mode)) is not Fault.NONE:
            if failsafe.mode is Mode.LANDED:
                failsafe.mode = Mode.IDLE  # as every flight ends
            else:
                failsafe.enter(Mode.IDLE, loss)

    def watch_take_off(self, failsafe: Failsafe, height_m: float, wanted_m: float) -> None:
        if failsafe.mode is not Mode.TAKING_OFF:
            self._floor_m = None
        elif self._mode is not Mode.TAKING_OFF:
            self._floor_m = height_m
        elif self._floor_m is None or height_m > self._floor_m + _LIFTED_M:
            self._floor_m = None
        elif self._mode_s > _LIFT_OFF_S or wanted_m > self._floor_m + _STUCK_M:
            failsafe.enter(Mode.LANDING, Fault.TAKE_OFF_FAILED)

    def advance(self, failsafe: Failsafe, estimate: Fault, seconds: float) -> None:
        """Go idle where the autopilot does better. The link hands back when the commands stop."""
        mode = failsafe.mode
        self._mode, self._mode_s = mode, self._mode_s + seconds if mode is self._mode else 0.0
        unseen = mode is Mode.DESCENDING or (mode in AIRBORNE and estimate not in USABLE)
        open_loop = unseen and self.status.climb_m_s is None
        self._open_loop_s = self._open_loop_s + seconds if open_loop else 0.0
        if mode is Mode.STANDBY and self._mode_s > STANDBY_S:
            failsafe.enter(Mode.IDLE, Fault.STANDBY_EXPIRED)
        elif self._open_loop_s > _OPEN_LOOP_S:
            failsafe.enter(Mode.IDLE, failsafe.fault if estimate is Fault.NONE else estimate)
        elif mode is Mode.DESCENDING and self._hand_back != "none":
            failsafe.enter(Mode.IDLE, failsafe.fault)
        elif mode is Mode.LANDED and self._hand_back == "land" and self._mode_s > _AGREEMENT_S:
            # Copter detects a landing only in a descent of its own.
            failsafe.mode = Mode.LANDED if self.status.on_ground else Mode.IDLE

    def _loss(self, mode: Mode) -> Fault:
        status = self.status
        if not status.connected:
            return Fault.AUTHORITY_LOST
        if status.lease != self.lease:
            return Fault.AUTHORITY_LOST if status.lapse is Fault.NONE else status.lapse
        if mode is not Mode.STANDBY and not self.handed_over:
            return Fault.PILOT_TOOK_OVER
        if status.problem:
            log.warning("the controller lets go: %s", status.problem)
            return Fault.NOT_READY
        return Fault.NONE
