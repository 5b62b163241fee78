"""The shipped parameter files, and what the firmwares must know of the simulated frame."""

import math

from lumivo_ros.errors import SettingsError
from lumivo_ros.settings.control import VehicleSettings
from lumivo_ros.settings.shipped import config_folder

ParameterValues = dict[str, float]

ROTOR_COUNTS = (4, 6, 8)  # of the X frames that both firmwares know
KILL_CHANNEL = 7
# The bandwidths of the rate loops: about what either firmware's default gains give an X500.
_TILT_RAD_S, _YAW_RAD_S = 25.0, 3.0


def shipped_parameters(name: str) -> ParameterValues:
    """A line is Mission Planner's NAME,VALUE, or QGroundControl's five columns."""
    path, parameters = config_folder() / "autopilots" / name, {}
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if words := line.partition("#")[0].replace(",", " ").split():
            try:
                key, value = words[2:4] if len(words) == 5 else words
                parameters[key] = float(value)
            except ValueError:
                raise SettingsError(f"{path}:{number}: expected a name and a number") from None
    return parameters


def as_x_frame(vehicle: VehicleSettings) -> VehicleSettings:
    """The same rotors, clockwise from the front right, the first one turning counter-clockwise."""
    count = len(vehicle.rotor_spins)
    if count not in ROTOR_COUNTS:
        raise SettingsError(f"firmware: the vehicle must have 4, 6 or 8 rotors, not {count}")
    angles = tuple(-(i + 0.5) * 360 / count for i in range(count))
    spins = (1, -1) * (count // 2)
    return vehicle.model_copy(update={"rotor_angles_deg": angles, "rotor_spins": spins})


def rate_gains(vehicle: VehicleSettings, tilt_share: float, yaw_share: float) -> list[float]:
    """Proportional gains for roll, pitch and yaw, as tuning the vehicle would give them.

    The shares are the torque of a full command, over the full thrust times its lever.
    """
    tilt_nm = tilt_share * vehicle.max_thrust_n * vehicle.arm_m
    yaw_nm = yaw_share * vehicle.max_thrust_n * vehicle.moment_m
    roll, pitch, yaw = vehicle.inertia_kg_m2
    return [_TILT_RAD_S * roll / tilt_nm, _TILT_RAD_S * pitch / tilt_nm, _YAW_RAD_S * yaw / yaw_nm]


def rotor_places(vehicle: VehicleSettings) -> list[tuple[float, float]]:
    """Forward and to the right."""
    angles = map(math.radians, vehicle.rotor_angles_deg)
    return [(vehicle.arm_m * math.cos(a), -vehicle.arm_m * math.sin(a)) for a in angles]
