"""What is kept of a flight, and its errors against the truth."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.control.stage import Controller
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sim.closed_loop.world import TICK_S, World
from lumivo_ros.sim.flight import FRAME_PERIOD_NS
from lumivo_ros.vehicle.airframe import Mount, about_z, heading
from lumivo_ros.vehicle.commands import Command, Mode

MODES = tuple(Mode)
_FOLLOWING = (Mode.TAKING_OFF, Mode.FLYING, Mode.HOLDING)
_CHATTER_TICKS = 20  # what a mean over 0.1 s takes out of a command is its chatter

TICK = np.dtype(
    [
        ("t_ns", "i8"),
        ("mode", "i8"),  # an index into MODES
        ("following", "?"),  # a reference is in force, and the floor is not in its way
        ("T_world_vehicle", "f8", (4, 4)),
        ("T_level_wanted", "f8", (4, 4)),  # the reference's position with the commanded attitude
        ("thrust_n", "f8"),
        ("motors_rad_s", "f8", 2),  # the slowest and the fastest
        ("light", "f8"),  # the share of lamps that are on
    ]
)


@dataclass(frozen=True, eq=False)
class Paths:
    """The body's poses in odom, at the cameras' rate."""

    truth: Trajectory
    reference: Trajectory
    tracking_offsets_m: np.ndarray  # the truth less each position of `reference`
    R_level_odom: np.ndarray

    @property
    def tracking_errors_m(self) -> np.ndarray:
        return np.linalg.norm(self.tracking_offsets_m, axis=1)

    @property
    def tracking_rmse_m(self) -> float | None:
        return rms(self.tracking_errors_m)

    def estimate_errors_m(self, estimate: Trajectory) -> np.ndarray:
        truth = [np.interp(estimate.t_ns, self.truth.t_ns, axis) for axis in self.truth.positions.T]
        return np.linalg.norm(estimate.positions - np.column_stack(truth), axis=1)


class FlightLog:
    def __init__(self, mount: Mount) -> None:
        self._mount = mount
        self._rows: list[tuple] = []
        self._touched_down = False

    def add(
        self,
        world: World,
        controller: Controller,
        command: Command | None,
        motors: np.ndarray | None,
    ) -> None:
        truth, mode = world.vehicle.motion, controller.mode
        landing = mode is Mode.LANDING
        self._touched_down = landing and (self._touched_down or world.vehicle.on_ground)
        attitude = command.R_odom_vehicle if command else np.eye(3)
        self._rows.append(
            (
                world.t_ns,
                MODES.index(mode),
                mode in _FOLLOWING or (landing and not self._touched_down),
                pose_matrix(truth.R_odom_vehicle, truth.position),
                pose_matrix(attitude, controller.reference.position),
                command.thrust_n if command else 0.0,
                (0.0, 0.0) if motors is None else (motors.min(), motors.max()),
                world.lighting.at(world.t_ns).mean(),
            )
        )

    def ticks(self) -> np.ndarray:
        return np.array(self._rows, TICK)

    def paths(self, first_ns: int, T_odom_first: np.ndarray) -> Paths:
        """The truth is moved into odom by position and yaw at the estimate's first pose alone."""
        ticks, T_vehicle_body = self.ticks(), self._mount.T_vehicle_body
        T_odom_level = pose_matrix(self._mount.R_level_odom.T, np.zeros(3))
        truth = ticks["T_world_vehicle"] @ T_vehicle_body
        true_first = truth[np.abs(ticks["t_ns"] - first_ns).argmin()]
        first = T_odom_level.T @ T_odom_first
        R = about_z(heading(first[:3, :3] @ true_first[:3, :3].T))
        truth = T_odom_level @ pose_matrix(R, first[:3, 3] - R @ true_first[:3, 3]) @ truth
        wanted = T_odom_level @ ticks["T_level_wanted"] @ T_vehicle_body
        frames = ticks["t_ns"] % FRAME_PERIOD_NS == 0
        followed = frames & ticks["following"]
        return Paths(
            Trajectory(ticks["t_ns"][frames], truth[frames]),
            Trajectory(ticks["t_ns"][followed], wanted[followed]),
            (truth - wanted)[followed, :3, 3],
            self._mount.R_level_odom,
        )


def in_mode(ticks: np.ndarray, mode: Mode) -> np.ndarray:
    return ticks["mode"] == MODES.index(mode)


def chatter(ticks: np.ndarray) -> dict[str, float | None]:
    """RMS of the fast part of the commanded thrust and tilt, in the mode `flying`."""
    flying = ticks[in_mode(ticks, Mode.FLYING)]
    if len(flying) < 1 / TICK_S:
        return {"thrust_n": None, "tilt_deg": None}
    window = -np.ones(_CHATTER_TICKS + 1) / (_CHATTER_TICKS + 1)
    window[_CHATTER_TICKS // 2] += 1
    thrust, x, y = (
        np.convolve(signal, window, "valid")
        for signal in (flying["thrust_n"], *flying["T_level_wanted"][:, :2, 2].T)
    )
    return {"thrust_n": rms(thrust), "tilt_deg": rms(np.degrees(np.hypot(x, y)))}


def rms(values: np.ndarray) -> float | None:
    return float(np.sqrt(np.mean(values**2))) if len(values) else None
