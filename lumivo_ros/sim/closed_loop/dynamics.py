"""A rigid multirotor with motor lag, drag and legs. The floor is at z = 0."""

import math
from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.poses import rotation_matrix
from lumivo_ros.settings.control import GRAVITY, VehicleSettings
from lumivo_ros.vehicle.airframe import VehicleMotion

LEG_M = 0.2  # the height of the centre of mass when the legs touch the floor
_LEG_RAD_S, _LEG_FRICTION = 40.0, 0.8
_ROTOR_HEIGHT_M = 0.04  # above the centre of mass, so that the rotors' drag also tips the vehicle
_AIR_KG_M3 = 1.2
_STEP_S = 0.0005


class _Build(NamedTuple):
    mass: float
    inertia: np.ndarray
    hubs: np.ndarray  # (n, 3)
    spins: np.ndarray
    thrust: float
    moment: float
    lag_up_s: float
    lag_down_s: float
    rotor_drag: float
    frame_drag: float


class Multirotor:
    """It starts at rest on the floor at the origin, heading along x. Its odom is the world."""

    def __init__(self, vehicle: VehicleSettings, mass_error: float = 0.0) -> None:
        angles, scale = np.radians(vehicle.rotor_angles_deg), 1 + mass_error
        arms = vehicle.arm_m * np.column_stack([np.cos(angles), np.sin(angles)])
        self._build = _Build(
            scale * vehicle.mass_kg,
            scale * np.array(vehicle.inertia_kg_m2),
            np.column_stack([arms, np.full(len(arms), _ROTOR_HEIGHT_M)]),
            np.array(vehicle.rotor_spins, float),
            vehicle.thrust_n_s2,
            vehicle.moment_m,
            *vehicle.motor_lag_s,
            vehicle.rotor_drag,
            _AIR_KG_M3 * vehicle.drag_area_m2 / 2,
        )
        self._vehicle = vehicle
        self.sag = 0.0  # the share of thrust that the battery fails to give at a hover's power
        self._fastest = vehicle.max_rotor_rad_s
        self._hover = math.sqrt(vehicle.mass_kg * GRAVITY / len(arms) / vehicle.thrust_n_s2)
        resting = np.array([0.0, 0.0, LEG_M - GRAVITY / _LEG_RAD_S**2])
        self.motion = VehicleMotion(resting, np.eye(3), np.zeros(3), np.zeros(3))
        self.rotors_rad_s = np.zeros(len(arms))
        self.specific_force = np.array([0.0, 0.0, GRAVITY])  # along the vehicle's axes
        self.angular_acceleration = np.zeros(3)

    @property
    def on_ground(self) -> bool:
        return bool(self.motion.position[2] < LEG_M)

    @property
    def rotor_speed(self) -> float:
        """Relative to a hover."""
        return float(self.rotors_rad_s.sum()) / len(self.rotors_rad_s) / self._hover

    def set_mass(self, mass_error: float) -> None:
        """As when a payload is dropped."""
        scale, vehicle = 1 + mass_error, self._vehicle
        inertia = scale * np.array(vehicle.inertia_kg_m2)
        self._build = self._build._replace(mass=scale * vehicle.mass_kg, inertia=inertia)

    def advance(self, motors_rad_s: np.ndarray | None, wind: np.ndarray, seconds: float) -> None:
        """None stops the motors."""
        wanted = np.zeros(len(self.rotors_rad_s))
        if motors_rad_s is not None:
            wanted += np.minimum(np.maximum(motors_rad_s, 0.0), self._fastest)
        if self.sag:  # the voltage falls with the power drawn, and the rotors' speed with it
            wanted /= math.sqrt(1 + self.sag / (1 - self.sag) * self.rotor_speed**3)
        m = self.motion
        before = m.position, m.R_odom_vehicle, m.velocity, m.rate, self.rotors_rad_s
        after = _integrate(self._build, before, wanted, wind, seconds)
        self.motion = VehicleMotion(*after[:4])
        self.rotors_rad_s, self.specific_force, self.angular_acceleration = after[4:]


@allocating_kernel
def _integrate(
    build: _Build, state: tuple, wanted: np.ndarray, wind: np.ndarray, seconds: float
) -> tuple:
    position, R, velocity, rate, rotors = state
    steps = max(round(seconds / _STEP_S), 1)
    dt, force, turning = seconds / steps, np.zeros(3), np.zeros(3)
    rotors = rotors.copy()
    for _ in range(steps):
        for i in range(len(rotors)):
            lag_s = build.lag_up_s if wanted[i] > rotors[i] else build.lag_down_s
            rotors[i] -= math.expm1(-dt / lag_s) * (wanted[i] - rotors[i])
        force, turning = _aerodynamics(build, (velocity - wind) @ R, rate, rotors)
        if position[2] < LEG_M:
            push, righting = _legs(LEG_M - position[2], R, velocity, rate)
            force, turning = force + push @ R, turning + righting
        acceleration = R @ force
        acceleration[2] -= GRAVITY
        position = position + dt * (velocity + dt / 2 * acceleration)
        velocity = velocity + dt * acceleration
        R = R @ rotation_matrix(dt * (rate + dt / 2 * turning))
        rate = rate + dt * turning
    return position, R, velocity, rate, rotors, force, turning


@allocating_kernel
def _aerodynamics(
    build: _Build, airspeed: np.ndarray, rate: np.ndarray, rotors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Linear and angular acceleration along the vehicle's axes, without gravity."""
    force = -build.frame_drag * math.sqrt(airspeed @ airspeed) * airspeed
    torque = -np.cross(rate, build.inertia * rate)
    for i in range(len(rotors)):
        push = -build.rotor_drag * rotors[i] * (airspeed + np.cross(rate, build.hubs[i]))
        push[2] = build.thrust * rotors[i] ** 2
        force += push
        torque += np.cross(build.hubs[i], push)
        torque[2] -= build.spins[i] * build.moment * push[2]
    return force / build.mass, torque / build.inertia


@allocating_kernel
def _legs(
    depth: float, R: np.ndarray, velocity: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Damped springs with friction: acceleration in the world, and angular along the vehicle."""
    load = max(_LEG_RAD_S * (_LEG_RAD_S * depth - 1.6 * velocity[2]), 0.0)
    sliding = math.hypot(velocity[0], velocity[1])
    push = -velocity * min(4 * _LEG_RAD_S, _LEG_FRICTION * load / max(sliding, 1e-9))
    push[2] = load
    level = np.array([-R[2, 1], R[2, 0], 0.0])
    return push, min(load / GRAVITY, 1.0) * _LEG_RAD_S * (_LEG_RAD_S * level - 1.6 * rate)
