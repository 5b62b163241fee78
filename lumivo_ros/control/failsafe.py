"""Judges the estimate, and decides the mode from the faults of each instant."""

import logging

from lumivo_ros.messages import State, Status
from lumivo_ros.settings.control import FailsafeSettings
from lumivo_ros.vehicle.commands import Fault, Mode

log = logging.getLogger(__name__)

AIRBORNE = (Mode.TAKING_OFF, Mode.FLYING, Mode.HOLDING, Mode.LANDING, Mode.DESCENDING)
USABLE = (Fault.NONE, Fault.ESTIMATE_UNCERTAIN)  # an estimate with such a fault is still flown on
_GAUGED_M_S, _GAUGED_SHARE = 0.1, 0.15  # an IMU alone leaves both of them larger

_USELESS = 4.0  # times the limit of a standard deviation: not even good enough to hold on
_SETTLED = 1 / _USELESS  # at rest, a sound estimate is ten times below this
_DRIVER_FAULTS = ("frozen", "silent")
_NO_CAMERA_FAULT = ("IMU", "thermal camera")  # a thermal camera freezes by design
_BY_STATUS = {
    Status.STARTING: Fault.NO_ESTIMATE,
    Status.SCALE_UNKNOWN: Fault.SCALE_UNKNOWN,
    Status.LOST: Fault.ESTIMATE_LOST,
}


def estimate_fault(state: State | None, t_ns: int, settings: FailsafeSettings) -> Fault:
    """Position's own variance grows with the distance flown, so it is not looked at."""
    if state is None:
        return Fault.NO_ESTIMATE
    if abs(t_ns - state.t_ns) > settings.stale_s * 1e9:
        return Fault.ESTIMATE_STALE
    if state.status in _BY_STATUS:
        return _BY_STATUS[state.status]
    excess = _excess(state, settings)
    if excess > _USELESS**2:
        return Fault.ESTIMATE_LOST
    return Fault.ESTIMATE_UNCERTAIN if excess > 1 else Fault.NONE


def is_gauged(state: State) -> bool:
    """Whether the rate of climb is far better known than the speed: a sensor of height holds it."""
    x, y, z = state.covariance.diagonal()[6:].tolist()
    return state.status is not Status.STARTING and z < min(
        _GAUGED_M_S**2, _GAUGED_SHARE**2 * (x + y)
    )


def has_settled(state: State, settings: FailsafeSettings) -> bool:
    """With room below the limits. A young estimate that is still near them may yet pass them."""
    return _excess(state, settings) < _SETTLED**2


def _excess(state: State, settings: FailsafeSettings) -> float:
    return float(
        max(
            state.covariance[6:, 6:].trace() / settings.velocity_sigma_m_s**2,
            state.motion_covariance.trace() / settings.motion_sigma_m**2,
        )
    )


def imu_is_used(state: State) -> bool:
    """Without it the velocity comes from the cameras alone, and lags."""
    return all(sensor != "IMU" for sensor, _ in state.set_aside)


def cameras_have_failed(state: State | None) -> bool:
    """Whether the IMU alone carries the pose, because of a fault and not for want of light."""
    if state is None or state.status is not Status.PREDICTED:
        return False
    return any(
        why in _DRIVER_FAULTS and sensor not in _NO_CAMERA_FAULT for sensor, why in state.set_aside
    )


class Failsafe:
    """The state machine. `fault` is the cause of the last change that the user did not ask for."""

    def __init__(self, settings: FailsafeSettings) -> None:
        self._settings = settings
        self.mode, self.fault = Mode.IDLE, Fault.NONE
        self._faulty_s = self._unlinked_s = self._landing_s = 0.0
        self.must_land = False  # a cause for landing lasts, and would end any hold at once

    def enter(self, mode: Mode, fault: Fault = Fault.NONE) -> None:
        if fault is not Fault.NONE and mode is not self.mode:
            log.warning("%s: %s", fault.value.replace("_", " "), mode.value.replace("_", " "))
        if self.mode not in AIRBORNE:
            self._faulty_s, self._unlinked_s, self.must_land = 0.0, 0.0, False
        self.mode, self.fault = mode, fault

    def update(
        self,
        estimate: Fault,
        link_lost: bool,
        outside: bool,
        seconds: float,
        cameras_failed: bool = False,
    ) -> None:
        if self.mode not in AIRBORNE:
            return
        faulty = estimate is not Fault.NONE
        # Good spells only wind this clock back, so an estimate that flickers still runs it out.
        patience_s = self._settings.estimate_hold_s
        self._faulty_s = max(self._faulty_s + (seconds if faulty else -seconds / 2), 0.0)
        self._faulty_s = min(self._faulty_s, patience_s)
        self._unlinked_s = self._unlinked_s + seconds if link_lost else 0.0
        self._landing_s = self._landing_s + seconds if self.mode is Mode.LANDING else 0.0
        unlinked = self._unlinked_s > self._settings.link_hold_s
        self.must_land = unlinked or ((cameras_failed or outside) and not faulty)

        if self.mode is Mode.DESCENDING:
            if not faulty and self._faulty_s <= patience_s / 2:
                self.enter(Mode.LANDING, self.fault)
        elif faulty and self._faulty_s >= patience_s:
            self.enter(Mode.DESCENDING, estimate)
        elif self.mode is Mode.LANDING:
            mended = self.fault is Fault.CAMERAS_FAILED and not (cameras_failed or faulty)
            if mended and self._landing_s < patience_s:
                self.mode = Mode.HOLDING
        elif cameras_failed and not faulty:
            # The IMU's error grows with the square of time, and a landing takes all that there is.
            self.enter(Mode.LANDING, Fault.CAMERAS_FAILED)
        elif outside and not faulty:
            self.enter(Mode.LANDING, Fault.OUTSIDE_FENCE)
        elif unlinked:
            self.enter(Mode.LANDING, Fault.LINK_LOST)
        elif faulty or link_lost:
            self.enter(Mode.HOLDING, estimate if faulty else Fault.LINK_LOST)
        elif self.mode is Mode.HOLDING:
            self.mode = Mode.FLYING  # in place: the old goal is gone
