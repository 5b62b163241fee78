"""ArduCopter, by its JSON backend: a packet of servo pulses out, a line of JSON back."""

import socket
import struct
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.frames import quaternion_wxyz
from lumivo_ros.settings.control import GRAVITY, VehicleSettings
from lumivo_ros.sim.closed_loop.firmware.cables import LOOPBACK, TcpCable, bound_socket
from lumivo_ros.sim.closed_loop.firmware.lockstep import GROUND_SYSTEM, HOME, Firmware, NedMotion
from lumivo_ros.sim.closed_loop.firmware.parameters import (
    KILL_CHANNEL,
    ROTOR_COUNTS,
    ParameterValues,
    rate_gains,
    shipped_parameters,
)
from lumivo_ros.sim.closed_loop.world import TICK_S

_SERVOS = struct.Struct("<HHI16H")  # magic, rate, frame, pulses in microseconds
_MAGICS = (18458, 29569)  # of 16 and of 32 channels
_FRAMES = 4  # in a tick: it will not arm unless its gyro is 1.8 times as fast as its 400 Hz loop
_LOW_US, _RANGE_US = 1000, 1000
_SPIN_MIN, _SPIN_MAX = 0.15, 0.95  # its defaults: the signals of no thrust and of full thrust
_SPAN = _SPIN_MAX**2 - _SPIN_MIN**2  # of the rotors' thrust, between the two
_SERIAL_PORTS = 9
# RADIO_RC_CHANNELS is not in the common dialect: its number, its checksum's seed, and its scale.
_RADIO_ID, _RADIO_SEED, _STEPS_PER_US = 420, 20, 32 / 5
_MODES = {0: "Stabilize", 2: "AltHold", 4: "Guided", 6: "RTL", 9: "Land", 20: "Guided_NoGPS"}


class ArduCopter(Firmware):
    name = "ArduCopter"
    boot_s = 23.0  # until its checks let it arm
    altitude_mode, lumivo_mode = "AltHold", "Guided_NoGPS"
    forward_stick = -1
    needs_origin = True

    @staticmethod
    def hover_throttle(vehicle: VehicleSettings) -> float:
        return (vehicle.mass_kg * GRAVITY / vehicle.max_thrust_n - _SPIN_MIN**2) / _SPAN

    def mode_name(self, custom_mode: int) -> str:
        return _MODES.get(custom_mode, f"mode {custom_mode}")

    def mode_numbers(self, name: str) -> Sequence[int]:
        return [number for number, known in _MODES.items() if known == name]

    def sticks(self, pulses_us: Sequence[int]) -> bytes:
        """RADIO_RC_CHANNELS, as from a receiver. It takes an override only from Lumivo's system."""
        channels = [round((pulse - _LOW_US - _RANGE_US / 2) * _STEPS_PER_US) for pulse in pulses_us]
        to = self.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1
        payload = struct.pack(f"<IHBBB{len(channels)}h", 0, 0, *to, len(channels), *channels)
        sender = GROUND_SYSTEM, mavlink.MAV_COMP_ID_TELEMETRY_RADIO
        packet = bytes([len(payload), 0, 0, 0, *sender]) + _RADIO_ID.to_bytes(3, "little") + payload
        checksum: int = mavlink.x25crc(packet + bytes([_RADIO_SEED])).crc
        return bytes([mavlink.PROTOCOL_MARKER_V2]) + packet + checksum.to_bytes(2, "little")

    def _prepare(self, folder: Path, cleanup: ExitStack) -> list[str]:
        self._physics = cleanup.enter_context(bound_socket(socket.SOCK_DGRAM))
        self._peer: tuple[str, int] | None = None
        self._frame: int | None = None
        self._rate = np.zeros(3)
        # It would listen for a receiver on every interface, and cannot while we hold that port.
        receiver = cleanup.enter_context(bound_socket(socket.SOCK_DGRAM))
        self.pilot_port = pilot = cleanup.enter_context(closing(TcpCable()))
        self.cable = cable = cleanup.enter_context(closing(TcpCable()))
        serials = {0: f"tcpclient:{pilot.address}", 2: f"tcpclient:{cable.address}"}
        parameters = self._vehicle_parameters() | shipped_parameters("arducopter.parm")
        parameters |= dict.fromkeys(("SYSID_MYGCS", "MAV_GCS_SYSID"), self.system_id)  # 4.6, 4.7
        lines = (f"{name} {value:.7g}\n" for name, value in parameters.items())
        (folder / "defaults.parm").write_text("".join(lines))
        options = {
            "model": "JSON",
            "home": ",".join(map(str, (*HOME, 0))),
            "defaults": "defaults.parm",
            "sysid": self.system_id,
            "sim-address": LOOPBACK,
            "sim-port-out": self._physics.getsockname()[1],
            "rc-in-port": receiver.getsockname()[1],
            **{f"serial{i}": serials.get(i, "none:") for i in range(_SERIAL_PORTS)},
        }
        return [str(self.program), *(f"--{name}={value}" for name, value in options.items())]

    def _vehicle_parameters(self) -> ParameterValues:
        vehicle = self.vehicle
        parameters: ParameterValues = {
            "FRAME_CLASS": 1 + ROTOR_COUNTS.index(len(vehicle.rotor_spins)),
            "FRAME_TYPE": 14,  # X, numbered clockwise
            "MOT_SPIN_MIN": _SPIN_MIN,
            "MOT_SPIN_MAX": _SPIN_MAX,
            "MOT_THST_EXPO": (_SPIN_MAX - _SPIN_MIN) ** 2 / _SPAN,  # thrust goes with speed squared
            "MOT_THST_HOVER": self.hover_throttle(vehicle),
            "FLTMODE_CH": 0,  # the pilot sets modes by MAVLink
            f"RC{KILL_CHANNEL}_OPTION": 81,  # disarms
            "SIM_BARO_RND": 0.15,  # m, uniform: about the noise that PX4 is given
            "LOG_BACKEND_TYPE": 0,
        }
        # Its mixer gives a rotor at most half of a command; 0.3 is the mean over an X frame's arms.
        gains = rate_gains(vehicle, 0.3 * _SPAN, 0.5 * _SPAN)
        for axis, gain in zip(("RLL", "PIT", "YAW"), gains, strict=True):
            integral = gain / 10 if axis == "YAW" else gain  # the ratios of its defaults
            parameters |= {f"ATC_RAT_{axis}_P": gain, f"ATC_RAT_{axis}_I": integral}
        for channel in range(1, 5):
            parameters |= {f"RC{channel}_MIN": _LOW_US, f"RC{channel}_MAX": _LOW_US + _RANGE_US}
        for imu in ("INS_ACC", "INS_ACC2"):  # exact zeros and ones count as not calibrated
            for axis in "XYZ":
                parameters |= {f"{imu}OFFS_{axis}": 0.001, f"{imu}SCAL_{axis}": 1.001}
        return parameters

    def _exchange(self, motion: NedMotion) -> Sequence[float]:
        if self._peer is None:
            self._next_pulses()
        rest = (
            f'"accel_body":{_listed(motion.specific_force)}}},'
            f'"position":{_listed(motion.position)},"velocity":{_listed(motion.velocity)},'
            f'"quaternion":{_listed(quaternion_wxyz(motion.R_ned_vehicle))},"no_time_sync":1}}\n'
        )
        for frame in range(1, _FRAMES + 1):
            share = frame / _FRAMES
            # It rounds each step down to whole microseconds, so each is made a little longer.
            seconds = (self.t_ns / 1e9 + share * TICK_S) * (1 + 1e-5)
            rate = _listed(self._rate + share * (motion.rate - self._rate))
            line = f'\n{{"timestamp":{seconds:.10f},"imu":{{"gyro":{rate},{rest}'
            assert self._peer is not None
            self._physics.sendto(line.encode(), self._peer)
            pulses = self._next_pulses()
        self._rate = motion.rate
        return [(pulse - _LOW_US) / _RANGE_US for pulse in pulses]

    def _next_pulses(self) -> list[int]:
        while True:
            self.process.wait_for(self._physics)
            packet, self._peer = self._physics.recvfrom(256)
            if len(packet) < _SERVOS.size or _SERVOS.unpack_from(packet)[0] not in _MAGICS:
                raise self.process.failure("does not speak ArduPilot's JSON protocol")
            _, _, frame, *pulses = _SERVOS.unpack_from(packet)
            if frame != self._frame:  # it sends a frame again when we are slow
                self._frame = frame
                return pulses


def _listed(values: Sequence[float] | np.ndarray) -> str:
    return "[" + ",".join(f"{value:.6f}" for value in np.asarray(values).tolist()) + "]"
