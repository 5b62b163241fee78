"""From a wanted acceleration to attitude and thrust, and from an attitude to torque."""

import math

import numpy as np

from lumivo_ros.geometry.poses import skew
from lumivo_ros.settings.control import GRAVITY, ControlSettings
from lumivo_ros.vehicle.airframe import about_z, heading, wrapped

_LEAST_LIFT = 0.3 * GRAVITY  # below this, the direction of thrust would swing wildly
_THRUST_SHARE = 0.9  # the rest is kept for torque
_DAMPING = 0.85
_TRIM_S = 1.0  # how fast a steady torque, as from a battery off centre, is learned
_LARGEST_TRIM_RAD = 0.15


def limited_thrust(acceleration: np.ndarray, settings: ControlSettings) -> np.ndarray:
    """Thrust per mass, in odom, within the limits of tilt and of the rotors. Height comes first."""
    most = _THRUST_SHARE * settings.vehicle.max_thrust_n / settings.vehicle.mass_kg
    x, y, z = acceleration.tolist()
    lift = min(max(z + GRAVITY, _LEAST_LIFT), most)
    by_tilt = lift * math.tan(math.radians(settings.limits.tilt_deg))
    room = min(by_tilt, math.sqrt(most**2 - lift**2))
    share = min(1.0, room / max(math.hypot(x, y), 1e-9))
    return np.array([share * x, share * y, lift])


def attitude_for(thrust: np.ndarray, yaw: float) -> np.ndarray:
    """R_odom_vehicle with this heading whose up axis lies along `thrust`."""
    x, y, z = (thrust / math.sqrt(thrust @ thrust)).tolist()
    k = 1 / (1 + z)
    lean = np.array([[1 - k * x * x, -k * x * y, x], [-k * x * y, 1 - k * y * y, y], [-x, -y, z]])
    return lean @ about_z(yaw)


class AttitudeLoop:
    """Tilt and yaw are corrected apart, so that the weak yaw axis never holds up the tilt."""

    def __init__(self, settings: ControlSettings) -> None:
        self._inertia = np.array(settings.vehicle.inertia_kg_m2)
        self._speed = np.repeat(settings.gains.attitude_rad_s, (2, 1))
        self.restart()

    def restart(self) -> None:
        self._trim = np.zeros(3)

    def torque(
        self,
        R_odom_vehicle: np.ndarray,
        rate: np.ndarray,
        R_odom_wanted: np.ndarray,
        wanted_rate: np.ndarray,
        seconds: float,
    ) -> np.ndarray:
        """Torque and `rate` are along the vehicle's axes, `wanted_rate` along odom's."""
        R_vehicle_wanted = R_odom_vehicle.T @ R_odom_wanted
        x, y, z = R_vehicle_wanted[:, 2].tolist()
        sine = max(math.hypot(x, y), 1e-12)
        per_sine = math.atan2(sine, z) / sine
        error = np.array([-y * per_sine, x * per_sine, wrapped(heading(R_vehicle_wanted))])
        self._trim += error * (seconds / _TRIM_S)
        self._trim = np.minimum(np.maximum(self._trim, -_LARGEST_TRIM_RAD), _LARGEST_TRIM_RAD)
        lag = wanted_rate @ R_odom_vehicle - rate
        turning = self._speed * (self._speed * (error + self._trim) + 2 * _DAMPING * lag)
        return self._inertia * turning + skew(rate) @ (self._inertia * rate)
