"""What to fly, and in what conditions."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lumivo_ros.control.fence import Fence
from lumivo_ros.errors import SettingsError
from lumivo_ros.settings.control import ControlSettings
from lumivo_ros.sim.faults import SensorFault
from lumivo_ros.sim.hazards.site import hazard_names
from lumivo_ros.sim.lighting import Light
from lumivo_ros.sim.paths import START, named_path
from lumivo_ros.vehicle.airframe import about_z
from lumivo_ros.vehicle.commands import Route

PATHS = ("hover", "square", "circle", "eight")
TAKE_OFF_AND_LANDING_S = 7  # about, with the default limits
_KNOT_S = 0.1
_STOPPING_S = 2.0
_SLACK_M = 0.15  # the estimator's origin and heading are not quite the vehicle's


@dataclass(frozen=True)
class Plan:
    """A take-off, `seconds` along a path, and a landing."""

    path: str = "eight"
    seconds: float = 30.0
    light: Light = "steady"
    seed: int = 0
    mass_error: float = 0.0  # the true mass is the settings' times one plus this
    gust_m_s: float = 1.0
    autopilot: bool = False  # an autopilot with its own IMU holds the attitude, and not our loop
    hazards: tuple[str, ...] = ()  # of HAZARDS
    faults: tuple[SensorFault, ...] = ()  # timed from take-off
    model: Literal["px4", "copter"] = "px4"  # whose traits the modelled autopilot has
    payload: float = 0.0  # a share of the settings' mass, carried as well and dropped half-way
    battery_sag: float = 0.0  # the share of a hover's thrust that is lost by the end

    def __post_init__(self) -> None:
        if self.path not in PATHS:
            raise SettingsError(f"path: '{self.path}' is not one of {', '.join(PATHS)}")
        hazard_names(self.hazards)
        for name, value, low, high in (
            ("seconds", self.seconds, _STOPPING_S, 3600),
            ("mass error", self.mass_error, -0.5, 1),
            ("payload", self.payload, 0, 1),
            ("battery sag", self.battery_sag, 0, 0.5),
            ("gust", self.gust_m_s, 0, 20),
        ):
            if not low <= value <= high:
                raise SettingsError(f"{name}: must be from {low:g} to {high:g}, not {value}")
        for fault in self.faults:
            if fault.start_s > self.seconds + TAKE_OFF_AND_LANDING_S:
                raise SettingsError(
                    f"fault: {fault} comes after the end of a flight of {self.seconds:g} s"
                )

    def check(self, settings: ControlSettings) -> None:
        """Refuse before the flight what the controller would refuse during it."""
        path = self.route(np.array([0.0, 0.0, settings.limits.take_off_m])).positions
        if Fence(settings.failsafe).outside_m(np.vstack([np.zeros(3), path])) > -_SLACK_M:
            raise SettingsError(f"path: '{self.path}' does not fit inside the geofence")

    def route(self, start: np.ndarray, yaw: float = 0.0) -> Route:
        """The path from `start` with this heading, brought to a stop at its end."""
        path = named_path(self.path)
        times = np.linspace(0, self.seconds, math.ceil(self.seconds / _KNOT_S) + 1)
        late = np.clip((times - self.seconds) / _STOPPING_S + 1, 0, 1)
        clock = times - _STOPPING_S * late**3 * (1 - late / 2)  # its rate falls smoothly to zero
        knots = np.array([np.append(*path(t)) for t in clock.tolist()])
        return Route(times, start + (knots[:, :3] - START) @ about_z(yaw).T, yaw + knots[:, 3])
