"""What the two firmwares share: time moves on only when the simulator says so."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from lumivo_ros.link.frames import FLIP
from lumivo_ros.link.ports import Port
from lumivo_ros.settings.control import GRAVITY, VehicleSettings
from lumivo_ros.sim.closed_loop.firmware.process import FirmwareProcess
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.sim.imu import IMU_PERIOD_NS
from lumivo_ros.vehicle.airframe import VehicleMotion, about_z

GROUND_SYSTEM = 255  # the usual one of a ground station
HOME = 47.0, 8.0, 400.0  # latitude, longitude and metres above the sea; any place would do
# The room is turned from north, so that a mix-up of the two headings shows.
_R_NED_WORLD = FLIP @ about_z(-0.7)


class NedMotion(NamedTuple):
    """Over one tick, north-east-down, with the vehicle's axes forward, right and down."""

    position: np.ndarray
    velocity: np.ndarray
    R_ned_vehicle: np.ndarray
    rate: np.ndarray
    specific_force: np.ndarray

    @classmethod
    def between(cls, before: VehicleMotion, after: VehicleMotion) -> "NedMotion":
        """The force is the tick's mean: one sample would miss most of a touchdown."""
        force = (after.velocity - before.velocity) / TICK_S + (0.0, 0.0, GRAVITY)
        R = after.R_odom_vehicle
        return cls(
            _R_NED_WORLD @ after.position,
            _R_NED_WORLD @ after.velocity,
            _R_NED_WORLD @ R @ FLIP,
            FLIP @ after.rate,
            FLIP @ (force @ (before.R_odom_vehicle + R) / 2),
        )


class Firmware(ABC):
    """A context manager: the process runs inside it, and nothing is left of it afterwards."""

    name: ClassVar[str]
    boot_s: ClassVar[float]  # how long it is switched on before Lumivo's computer is
    altitude_mode: ClassVar[str]  # the pilot's, which needs no position
    lumivo_mode: ClassVar[str]
    forward_stick: ClassVar[int]  # the sign of the pitch channel that flies forward
    needs_origin: ClassVar[bool]  # a place on the globe, before it fuses a local position
    cable: Port  # to Lumivo's link
    pilot_port: Port

    def __init__(self, program: Path, vehicle: VehicleSettings, system_id: int, seed: int) -> None:
        """`vehicle` is an X frame, as `as_x_frame` gives it."""
        self.program, self.vehicle, self.system_id, self._seed = program, vehicle, system_id, seed
        self.t_ns = 0  # since it was switched on
        self._cleanup = ExitStack()

    def __enter__(self) -> "Firmware":
        with ExitStack() as cleanup:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lumivo-")))
            self.process = FirmwareProcess(self._prepare(folder, cleanup), folder)
            cleanup.callback(self.process.end)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def step(self, motion: NedMotion) -> np.ndarray:
        """Run it for one tick, and return the rotors' speeds that it asks for."""
        signals = self._exchange(motion)[: len(self.vehicle.rotor_spins)]
        self.t_ns += IMU_PERIOD_NS
        return self.vehicle.max_rotor_rad_s * np.clip(np.nan_to_num(signals), 0.0, 1.0)

    @staticmethod
    @abstractmethod
    def hover_throttle(vehicle: VehicleSettings) -> float:
        """What `link.autopilot.hover_throttle` should be for the simulated vehicle."""

    @abstractmethod
    def mode_name(self, custom_mode: int) -> str:
        """From a heartbeat."""

    @abstractmethod
    def mode_numbers(self, name: str) -> Sequence[int]:
        """What follows the first parameter of MAV_CMD_DO_SET_MODE."""

    @abstractmethod
    def sticks(self, pulses_us: Sequence[int]) -> bytes:
        """A packet for the pilot's port, with the eight channels of a transmitter."""

    @abstractmethod
    def _prepare(self, folder: Path, cleanup: ExitStack) -> list[str]:
        """Open the ports and write the files. Returns the command line."""

    @abstractmethod
    def _exchange(self, motion: NedMotion) -> Sequence[float]:
        """Sensors in; each motor's signal out, from 0 to 1."""
