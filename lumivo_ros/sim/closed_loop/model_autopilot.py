"""How PX4 and ArduCopter treat a vehicle under attitude targets. Their sensors are the truth."""

import math
from enum import Enum

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.settings.control import GRAVITY
from lumivo_ros.sim.closed_loop.autopilot import Autopilot
from lumivo_ros.sim.closed_loop.dynamics import Multirotor
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.vehicle.airframe import about_z, heading
from lumivo_ros.vehicle.commands import Command

SAFE_PARAMETERS: dict[str, dict[str, float]] = {
    "px4": {"MAV_FWDEXTSP": 1, "COM_OF_LOSS_T": 0.5, "COM_OBL_RC_ACT": 1, "EKF2_HGT_REF": 0},
    "copter": {
        "GUID_OPTIONS": 8,
        "GUID_TIMEOUT": 0.5,
        "VISO_QUAL_MIN": 51,
        "EK3_SRC1_POSZ": 1,
        "ATC_ANGLE_BOOST": 1,
        **{f"RC{channel}_OPTION": 0 for channel in range(5, 17)},
    },
}
_ARMING_S, _SPOOL_S = 1.7, 0.5  # Copter discards thrust so long after arming, and after an idle
_KILL_S = 5.0  # for which PX4 stays armed under its kill switch
_DETECTION_S, _DISARMING_S = 1.0, 2.0
_LOW_THROTTLE, _STILL_M_S = 0.09, 0.25  # PX4's land detector in Offboard
_LANDING_M_S, _FASTEST_CLIMB_M_S = 0.5, 2.5
_CLIMB_GAIN, _HOVER_GAIN = 4.0, 4.0  # 1/s, 1/s^2
_VISION_TIMEOUT_S = 1.0
_NORTH_RAD, _COMPASS_RAD = math.radians(130), math.radians(40)  # its heading of the world's x


class ModelMode(Enum):
    ALTITUDE = "altitude"  # the pilot's
    OFFBOARD = "offboard"  # or Guided_NoGPS
    LAND = "land"


class ModelAutopilot:
    """`arm`, `disarm`, `select` and `killed` are the pilot's switches."""

    def __init__(self, kind: str, settings: Settings, vehicle: Multirotor) -> None:
        self.is_px4, self.parameters = kind == "px4", dict(SAFE_PARAMETERS[kind])
        self.hover_throttle = settings.link.autopilot.hover_throttle  # that gives the set weight
        self.vehicle, self._attitude = vehicle, Autopilot(settings.control)
        self._weight_n = settings.control.vehicle.mass_kg * GRAVITY
        self.selected = ModelMode.ALTITUDE
        self.armed = self.killed = self.following = False
        self.landed, self.throttle, self.north_rad = True, 0.0, _NORTH_RAD
        self._target: tuple[np.ndarray, float] | None = None
        self._target_s = self._vision_s = math.inf  # since the last
        self._armed_s = self._killed_s = self._spooled_s = self._resting_s = 0.0
        self._lift, self._yaw = 1.0, 0.0  # of its own flight: a share of the set weight

    @property
    def in_failsafe(self) -> bool:
        """PX4 keeps Offboard selected, and returns to it with the targets. Copter has none."""
        return self.is_px4 and self.selected is ModelMode.OFFBOARD and not self._has_target

    @property
    def mode(self) -> ModelMode:
        if not self.in_failsafe:
            return self.selected
        return ModelMode.LAND if self.parameters["COM_OBL_RC_ACT"] == 4 else ModelMode.ALTITUDE

    @property
    def is_landing(self) -> bool:
        return self.mode is ModelMode.LAND

    def arm(self) -> None:
        if not self.armed and not self.killed:
            self.armed, self._armed_s, self._resting_s = True, 0.0, 0.0

    def disarm(self) -> None:
        self.armed = False

    def select(self, mode: ModelMode) -> None:
        if mode is not ModelMode.OFFBOARD:
            self._target = None
        if mode is not ModelMode.OFFBOARD or not self.is_px4 or self._has_target:
            self.selected = mode

    def take_target(self, R_north_vehicle: np.ndarray, throttle: float) -> None:
        taken = self.parameters["MAV_FWDEXTSP"] if self.is_px4 else self.mode is ModelMode.OFFBOARD
        if taken:  # PX4 counts it as a sign of life in any mode
            self._target_s = 0.0
        if taken and self.selected is ModelMode.OFFBOARD:
            self._target = R_north_vehicle, throttle

    def take_odometry(self) -> None:
        self._vision_s = 0.0

    def motors(self, sticks: Command | None) -> np.ndarray | None:
        """For one tick. `sticks` is how the pilot would fly; None leaves them centred."""
        self._keep_time()
        truth, mode, self.following = self.vehicle.motion, self.mode, False
        if not self.armed:
            self.landed, self.throttle = True, 0.0
            return None
        if mode is ModelMode.ALTITUDE and sticks is not None and not self.killed:
            self.landed, self._yaw = False, heading(truth.R_odom_vehicle)
            upright = 1.0 if self.is_px4 else truth.R_odom_vehicle[2, 2]
            self.throttle = self.hover_throttle * sticks.thrust_n / self._weight_n * upright
            return sticks.motors_rad_s
        if mode is ModelMode.OFFBOARD and self._has_target and self._target:
            R, self.throttle = self._follow(*self._target)
            self._yaw = heading(truth.R_odom_vehicle)
        else:
            R = about_z(self._yaw)  # level, so it drifts
            self.throttle = self._climb_at(-_LANDING_M_S if mode is ModelMode.LAND else 0.0)
        self._detect_landing(mode)
        boosted = self.parameters.get("ATC_ANGLE_BOOST")
        boost = 1 / max(truth.R_odom_vehicle[2, 2], 0.5) if boosted else 1.0
        thrust_n = self.throttle * boost / self.hover_throttle * self._weight_n
        return None if self.killed else self._attitude.motors(Command(0, R, thrust_n), 0.0, truth)

    @property
    def _has_target(self) -> bool:
        return self._target_s <= self.parameters["COM_OF_LOSS_T" if self.is_px4 else "GUID_TIMEOUT"]

    def _keep_time(self) -> None:
        self._target_s += TICK_S
        self._armed_s += TICK_S
        self._vision_s += TICK_S
        self._killed_s = self._killed_s + TICK_S if self.killed else 0.0
        self.armed &= self._killed_s < _KILL_S
        if self.is_px4 and _VISION_TIMEOUT_S < self._vision_s < math.inf:
            self.north_rad = _COMPASS_RAD

    def _follow(self, R_north_vehicle: np.ndarray, throttle: float) -> tuple[np.ndarray, float]:
        R = about_z(-self.north_rad) @ R_north_vehicle
        if self.landed and self.is_px4:
            self.landed = throttle <= _LOW_THROTTLE
        elif self.landed:
            self._spooled_s = self._spooled_s + TICK_S if throttle > 0 and not self.killed else 0.0
            self.landed = self._spooled_s < _SPOOL_S or self._armed_s < _ARMING_S
            return R, 0.0
        if not self.is_px4 and not int(self.parameters["GUID_OPTIONS"]) & 8:
            return R, self._climb_at((2 * throttle - 1) * _FASTEST_CLIMB_M_S)
        self.following = True
        self._lift += (throttle / self.hover_throttle - self._lift) * TICK_S  # a mean over 1 s
        return R, throttle

    def _climb_at(self, climb_m_s: float) -> float:
        if self.landed:
            self._spooled_s = 0.0
            return 0.0
        lag = (climb_m_s - self.vehicle.motion.velocity[2]) / GRAVITY
        self._lift = min(max(self._lift + _HOVER_GAIN * lag * TICK_S, 0.0), 2.0)
        return float(min(max(self.hover_throttle * (self._lift + _CLIMB_GAIN * lag), 0.0), 1.0))

    def _detect_landing(self, mode: ModelMode) -> None:
        """Copter needs a descent of its own. PX4 makes do with a low throttle."""
        still = abs(self.vehicle.motion.velocity[2]) < _STILL_M_S
        low = self.is_px4 and self.following and self.throttle <= _LOW_THROTTLE
        resting = still and (low or (mode is ModelMode.LAND and self.vehicle.on_ground))
        self._resting_s = self._resting_s + TICK_S if resting else 0.0
        self.landed |= self._resting_s > _DETECTION_S
        if mode is ModelMode.LAND and self._resting_s > _DETECTION_S + _DISARMING_S:
            self.disarm()
