"""PX4, by its MAVLink simulator link: HIL_SENSOR in, HIL_ACTUATOR_CONTROLS out."""

import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from lumivo_ros.link.packets import Codec
from lumivo_ros.settings.control import GRAVITY, VehicleSettings
from lumivo_ros.sim.closed_loop.firmware import process
from lumivo_ros.sim.closed_loop.firmware.cables import LOOPBACK, TerminalCable, bound_socket
from lumivo_ros.sim.closed_loop.firmware.lockstep import GROUND_SYSTEM, HOME, Firmware, NedMotion
from lumivo_ros.sim.closed_loop.firmware.parameters import (
    KILL_CHANNEL,
    ParameterValues,
    rate_gains,
    rotor_places,
    shipped_parameters,
)
from lumivo_ros.sim.closed_loop.world import TICK_S
from lumivo_ros.sim.imu import IMU_PERIOD_NS
from lumivo_ros.sim.seeds import random_stream

_MAIN_MODES = {1: "Manual", 2: "Altitude", 3: "Position", 6: "Offboard", 7: "Stabilized"}
_AUTO, _AUTO_MODES = 4, {3: "Hold", 5: "Return", 6: "Land", 20: "Descend"}
# Started in this order. The outputs come last, so their first message says that all is up.
_MODULES = (
    "battery_simulator start",
    "rc_update start",
    "manual_control start",
    "sensors start",
    "commander start",
    "ekf2 start",
    "control_allocator start",
    "mc_rate_control start",
    "mc_att_control start",
    "mc_hover_thrust_estimator start",
    "flight_mode_manager start",
    "mc_pos_control start",
    "land_detector start multicopter",
    "navigator start",
)
_IMU_ID, _COMPASS_ID = 1310988, 197388  # which it gives its first simulated sensors
_IMU_FIELDS, _ALL_FIELDS = 0x003F, 0x1BFF  # of HIL_SENSOR; all but the airspeed
_SLOW_SENSORS_NS = 20_000_000  # the compass and the barometer run at 50 Hz
_FIELD_GAUSS = np.array([0.215, 0.012, 0.428])  # at HOME
# Of a sample: m/s^2, rad/s, gauss and hPa. It takes a sensor with no noise for a stuck one.
_NOISE = np.repeat([0.05, 0.002, 0.002, 0.01], [3, 3, 3, 1])
_BOOTING_WAIT_S = 0.005  # its modules need time to pass while they start, and it does not answer
_ANSWER_S = 2.0  # by the wall clock, after which a step is taken to have had no output


class Px4(Firmware):
    name = "PX4"
    boot_s = 4.0  # until its estimator has found the tilt
    altitude_mode, lumivo_mode = "Altitude", "Offboard"
    forward_stick = 1
    needs_origin = False  # with one, it would ask for a compass

    @staticmethod
    def hover_throttle(vehicle: VehicleSettings) -> float:
        return vehicle.mass_kg * GRAVITY / vehicle.max_thrust_n

    def mode_name(self, custom_mode: int) -> str:
        main, sub = custom_mode >> 16 & 0xFF, custom_mode >> 24
        name = _AUTO_MODES.get(sub) if main == _AUTO else _MAIN_MODES.get(main)
        return name or f"mode {main}.{sub}"

    def mode_numbers(self, name: str) -> Sequence[int]:
        return [number for number, known in _MAIN_MODES.items() if known == name]

    def sticks(self, pulses_us: Sequence[int]) -> bytes:
        sender = mavlink.MAVLink(None, GROUND_SYSTEM, mavlink.MAV_COMP_ID_TELEMETRY_RADIO)
        to = self.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1
        return bytes(mavlink.MAVLink_rc_channels_override_message(*to, *pulses_us).pack(sender))

    def _prepare(self, folder: Path, cleanup: ExitStack) -> list[str]:
        self._listener = cleanup.enter_context(bound_socket(socket.SOCK_STREAM))
        self._physics: socket.socket | None = None
        self._codec = Codec(self.system_id, 51, [mavlink.MAVLINK_MSG_ID_HIL_ACTUATOR_CONTROLS])
        self._rng, self._clock_ns = random_stream(self._seed, "autopilot"), 0
        # Its UDP ports listen on every interface, and so it gets serial ones.
        self._terminals = [cleanup.enter_context(closing(TerminalCable())) for _ in range(2)]
        self.pilot_port, self.cable = self._terminals
        port = self._listener.getsockname()[1]  # also its instance, which no other flight has
        for name in ("px4_lock", "px4-sock"):
            cleanup.callback(Path(f"/tmp/{name}-{port}").unlink, missing_ok=True)
        (folder / "etc").mkdir()
        (folder / "start.sh").write_text(self._script(port))
        return [str(self.program), "-d", "-i", str(port), "-s", "start.sh"]

    def _script(self, port: int) -> str:
        """In place of its own, which opens ports to the network and starts a DDS client."""
        parameters = self._vehicle_parameters() | shipped_parameters("px4.params")
        pilot, cable = (terminal.device for terminal in self._terminals)
        lines = [
            ". px4-alias.sh",
            "param select parameters.bson",
            *(f"param set {name} {value:.9g}" for name, value in parameters.items()),
            "dataman start -r",
            f"simulator_mavlink start -t {LOOPBACK} {port}",
            *_MODULES,
            f"mavlink start -d {pilot} -b 921600 -m custom -Z",
            f"mavlink stream -d {pilot} -s HEARTBEAT -r 10",
            f"mavlink start -d {cable} -b 921600 -m onboard -Z",
            "mavlink boot_complete",
            "pwm_out_sim start -m sim",
        ]
        return "\n".join(lines) + "\n"

    def _vehicle_parameters(self) -> ParameterValues:
        vehicle = self.vehicle
        parameters: ParameterValues = {
            "MAV_SYS_ID": self.system_id,
            "MAV_TYPE": mavlink.MAV_TYPE_QUADROTOR,
            "SYS_AUTOSTART": 4001,  # only says that a frame was chosen; the script is not run
            "CA_ROTOR_COUNT": len(vehicle.rotor_spins),
            "THR_MDL_FAC": 1,  # thrust goes with speed squared
            "MPC_THR_HOVER": self.hover_throttle(vehicle),
            "CAL_ACC0_ID": _IMU_ID,
            "CAL_GYRO0_ID": _IMU_ID,
            "CAL_MAG0_ID": _COMPASS_ID,
            "IMU_INTEG_RATE": round(1 / TICK_S),
            "BAT1_N_CELLS": 4,
            # There is no power module, load monitor or satellite receiver.
            "CBRK_SUPPLY_CHK": 894281,
            "COM_CPU_MAX": -1,
            "COM_RAM_MAX": -1,
            "SYS_HAS_GPS": 0,
            "COM_RC_IN_MODE": 0,
            "RC_CHAN_CNT": 8,
            "RC_MAP_KILL_SW": KILL_CHANNEL,
        }
        for channel, stick in enumerate(("ROLL", "PITCH", "THROTTLE", "YAW"), 1):
            parameters[f"RC_MAP_{stick}"] = channel
        for i, (forward, right) in enumerate(rotor_places(vehicle)):
            parameters |= {
                f"CA_ROTOR{i}_PX": forward,
                f"CA_ROTOR{i}_PY": right,
                f"CA_ROTOR{i}_KM": vehicle.rotor_spins[i] * vehicle.moment_m,
                f"PWM_MAIN_FUNC{i + 1}": 101 + i,  # motor 1 and so on
            }
        # Its allocator scales a tilt's column to an RMS of 0.7, and the arms' levers have 0.7 too.
        gains = rate_gains(vehicle, 0.5, 1.0)
        for axis, gain in zip(("ROLL", "PITCH", "YAW"), gains, strict=True):
            parameters[f"MC_{axis}RATE_P"] = gain
        return parameters

    def _exchange(self, motion: NedMotion) -> Sequence[float]:
        if self._physics is None:
            self.process.wait_for(self._listener)
            self._physics = self._cleanup.enter_context(self._listener.accept()[0])
            self._physics.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for terminal in self._terminals:
            terminal.wait_until_read()
        give_up = time.monotonic() + process.PATIENCE_S
        while time.monotonic() < give_up:
            with suppress(ConnectionError):  # reading then tells how it ended
                self._physics.sendall(self._sensors(motion))
            if controls := self._controls(self._physics):
                return controls
        raise self.process.silence()

    def _controls(self, physics: socket.socket) -> list[float] | None:
        while self.process.has_sent(physics, _ANSWER_S if self.t_ns else _BOOTING_WAIT_S):
            data = b""
            with suppress(ConnectionError):
                data = physics.recv(1 << 16)
            if not data:
                raise self.process.failure("closed its link to the simulator")
            if messages := self._codec.parse(data):
                if not messages[-1].flags & 1:
                    raise self.process.failure("was built without lockstep")
                return list(messages[-1].controls)
        return None

    def _sensors(self, motion: NedMotion) -> bytes:
        self._clock_ns += IMU_PERIOD_NS
        height_m = HOME[2] - motion.position[2]
        pressure_hpa = 1013.25 * (1 - height_m / 44330) ** 5.255  # the standard atmosphere
        field = _FIELD_GAUSS @ motion.R_ned_vehicle
        true = np.concatenate([motion.specific_force, motion.rate, field, [pressure_hpa]])
        values = true + _NOISE * self._rng.standard_normal(len(_NOISE))
        fields = _IMU_FIELDS if self._clock_ns % _SLOW_SENSORS_NS else _ALL_FIELDS
        message = mavlink.MAVLink_hil_sensor_message(
            self._clock_ns // 1000, *values.tolist(), 0.0, height_m, 15.0, fields
        )
        return self._codec.pack(message)
