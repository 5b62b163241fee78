"""The plain data that goes into and comes out of the controller and the links.

The vehicle's axes are forward, left and up, at its centre of mass. Yaw is about z, from x.
"""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from lumivo_ros.errors import LumivoError
from lumivo_ros.messages import Status

FRAMES = ("odom", "map")
_RANGE = 1e4  # no coordinate, speed or angle of a goal is larger
_LONGEST_ROUTE_S = 86_400.0
_RESTING_M_S2 = 0.5  # an end's step over the square of its time


class Refused(LumivoError):
    """A goal or a request that is not followed. The flight goes on as before."""


class Request(str, Enum):
    ENGAGE = "engage"  # take over in the air, and hold
    TAKE_OFF = "take_off"
    HOLD = "hold"
    LAND = "land"
    DISENGAGE = "disengage"  # stop commanding, at once


class Mode(str, Enum):
    IDLE = "idle"  # no commands
    STANDBY = "standby"  # waits for the pilot to arm and to hand over
    TAKING_OFF = "taking_off"
    FLYING = "flying"
    HOLDING = "holding"  # because of a fault
    LANDING = "landing"
    DESCENDING = "descending"  # level, with no control of position
    LANDED = "landed"  # no thrust, or an idle until the autopilot agrees


class Fault(str, Enum):
    NONE = "none"
    NO_ESTIMATE = "no_estimate"
    ESTIMATE_STALE = "estimate_stale"
    ESTIMATE_LOST = "estimate_lost"
    ESTIMATE_UNCERTAIN = "estimate_uncertain"
    ESTIMATOR_RESET = "estimator_reset"
    SCALE_UNKNOWN = "scale_unknown"
    LINK_LOST = "link_lost"
    OUTSIDE_FENCE = "outside_fence"
    PILOT_TOOK_OVER = "pilot_took_over"
    CAMERAS_FAILED = "cameras_failed"
    AUTHORITY_LOST = "authority_lost"  # the autopilot stopped confirming our commands
    NOT_READY = "not_ready"  # a condition for engaging no longer holds
    STANDBY_EXPIRED = "standby_expired"
    TAKE_OFF_FAILED = "take_off_failed"
    CONTROLLER_SILENT = "controller_silent"


@dataclass(frozen=True, eq=False)
class Goal:
    """A place to be, sent once or as one of a stream. A z of exactly 0 keeps the height."""

    position: np.ndarray
    yaw: float | None = None  # None keeps the heading
    frame: str = "odom"
    velocity: np.ndarray | None = None
    acceleration: np.ndarray | None = None

    def check(self) -> None:
        _check("goal", self.frame, [self.position, self.velocity, self.acceleration], self.yaw)


@dataclass(frozen=True, eq=False)
class Route:
    """A trajectory to follow: n places, each with its time from the start."""

    times_s: np.ndarray
    positions: np.ndarray
    yaws: np.ndarray | None = None
    frame: str = "odom"
    velocities: np.ndarray | None = None

    def check(self) -> None:
        times = np.asarray(self.times_s, float)
        if times.ndim != 1 or not len(times):
            raise Refused("the trajectory has no points")
        vectors = [self.positions, self.velocities]
        _check("trajectory", self.frame, vectors, self.yaws, times.shape)
        if not (times[0] >= 0 and times[-1] < _LONGEST_ROUTE_S and np.all(np.diff(times) > 1e-4)):
            raise Refused("the trajectory's times must increase, from 0 to at most a day")

    def curve(self) -> PPoly:
        """From seconds to x, y, z and yaw, for two points or more."""
        yaws = np.zeros(len(self.times_s)) if self.yaws is None else np.unwrap(self.yaws)
        knots = np.column_stack([self.positions, yaws])
        # It starts and ends at rest, unless its points show that it is in motion there.
        pushes = np.linalg.norm(np.diff(knots[:, :3], axis=0), axis=1) / np.diff(self.times_s) ** 2
        ends = ["clamped" if push < _RESTING_M_S2 else "natural" for push in pushes[[0, -1]]]
        smooth = CubicSpline(self.times_s, knots, bc_type=ends)
        if self.velocities is None:
            return smooth
        slopes = np.column_stack([self.velocities, smooth(self.times_s, 1)[:, 3]])
        return CubicHermiteSpline(self.times_s, knots, slopes)


@dataclass(frozen=True, eq=False)
class Reference:
    """Where the vehicle should be at this instant, in odom."""

    position: np.ndarray
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    acceleration: np.ndarray = field(default_factory=lambda: np.zeros(3))
    jerk: np.ndarray = field(default_factory=lambda: np.zeros(3))
    yaw: float = 0.0
    yaw_rate: float = 0.0


@dataclass(frozen=True, eq=False)
class Command:
    """The controller's output: attitude and thrust for an autopilot, or else motor speeds."""

    t_ns: int
    R_odom_vehicle: np.ndarray
    thrust_n: float  # along the vehicle's up axis
    motors_rad_s: np.ndarray = field(default_factory=lambda: np.zeros(0))
    lease: int = 0  # AutopilotStatus.lease when a person last engaged


@dataclass(frozen=True)
class AutopilotStatus:
    connected: bool = False
    armed: bool = False
    offboard: bool = False  # in PX4's Offboard mode or one of ArduPilot's Guided modes
    problem: str = ""  # why attitude targets cannot be sent
    warning: str = ""  # for whoever engages
    obeyed: bool = False  # it applies the thrust that we send
    on_ground: bool | None = None  # by its own land detector; None if it has not said so lately
    climb_m_s: float | None = None  # by its own estimator
    lease: int = 0  # counts the losses of authority
    lapse: Fault = Fault.NONE  # the cause of the last one


@dataclass(frozen=True, eq=False)
class Telemetry:
    """What the ground hears of the vehicle, in odom."""

    t_ns: int  # of arrival
    position: np.ndarray
    R_odom_vehicle: np.ndarray
    velocity: np.ndarray
    sigma_m: float
    status: Status
    resets: int  # modulo 256
    mode: Mode
    fault: Fault


def _check(what: str, frame: str, vectors: list, yaw: object, shape: tuple = ()) -> None:
    if frame not in FRAMES:
        raise Refused(f"the {what}'s frame {frame!r} is neither odom nor map")
    for values, wanted in [*((vector, (*shape, 3)) for vector in vectors), (yaw, shape)]:
        if values is None:
            continue
        numbers = np.asarray(values, float)
        if numbers.shape != wanted:
            raise Refused(f"the {what} has values of shape {numbers.shape}, not {wanted}")
        if not np.isfinite(numbers).all():
            raise Refused(f"the {what} is not finite")
        if np.abs(numbers).max() > _RANGE:
            raise Refused(f"the {what} is out of range")
