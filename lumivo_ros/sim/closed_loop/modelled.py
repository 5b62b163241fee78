"""A stand-in for the estimator, to test and tune the controller without rendering."""

import math
from collections import deque

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.control.sliding import Law
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.poses import pose_matrix, rotation_matrix
from lumivo_ros.messages import SetAside, State, Status
from lumivo_ros.sim.closed_loop.loop import ClosedLoop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import TICK_S, Readings, World
from lumivo_ros.sim.seeds import random_stream
from lumivo_ros.vehicle.airframe import about_z

_SIGMAS = np.repeat([0.005, 0.002, 0.01], 3)  # of position, rotation and velocity
_NOISE_S = np.repeat([1.0, 1.0, 0.15], 3)  # their time constants
_BLIND_ACCELERATION = 0.06  # m/s^2 on each axis: the error that the IMU alone leaves
_RESTART_NS = 400_000_000


class ModelledEstimator:
    """The truth with slow noise, and the simulated gyro's vibration. It drifts in the dark.

    Set `blind` or `silent`, or call `reset`, to give it a fault. `set_aside` is said while blind.
    """

    def __init__(self, world: World, seed: int = 0, delay_s: float = 0.0) -> None:
        self._world, self._rng = world, random_stream(seed, "modelled estimate")
        self._T_odom_world = pose_matrix(np.eye(3), -world.truth().T_world_body[:3, 3])
        self._noise, self._drift = np.zeros(9), np.zeros(9)
        self._push, self._blind_s = np.zeros(3), 0.0
        self._gyro: deque[np.ndarray] = deque(maxlen=4)
        self._on_the_way: deque[State | None] = deque([None] * round(delay_s / TICK_S))
        self._bias: np.ndarray | None = None
        self._resets, self._lost_until_ns = 0, 0
        self.blind = self.silent = False
        self.set_aside: tuple[SetAside, ...] = ()
        self.first_pose = 0, self._T_odom_world @ world.truth().T_world_body

    def reset(self, shift: np.ndarray, turn_rad: float) -> None:
        """Start again, in an odom that has jumped."""
        self._T_odom_world = pose_matrix(about_z(turn_rad), shift) @ self._T_odom_world
        self._resets, self._lost_until_ns = self._resets + 1, self._world.t_ns + _RESTART_NS

    def estimate(self, readings: Readings) -> State | None:
        self._on_the_way.append(self._present(readings))
        return self._on_the_way.popleft()

    def _present(self, readings: Readings) -> State | None:
        world, truth = self._world, self._world.truth()
        if self._bias is None:
            self._bias = readings.imu["gyro"][0] - truth.rate
        self._gyro.append(readings.imu["gyro"][0] - self._bias)
        self._wander(self.blind or not world.lighting.at(world.t_ns).any())
        if self.silent:
            return None
        error, T = _SIGMAS * self._noise + self._drift, self._T_odom_world @ truth.T_world_body
        T = pose_matrix(rotation_matrix(error[3:6]) @ T[:3, :3], T[:3, 3] + error[:3])
        velocity = self._T_odom_world[:3, :3] @ truth.velocity + error[6:]
        growth = _BLIND_ACCELERATION * np.repeat([self._blind_s**2 / 2, 0, self._blind_s], 3)
        covariance = np.diag(_SIGMAS**2 + growth**2)
        status = Status.PREDICTED if self._blind_s else Status.TRACKING
        if world.t_ns < self._lost_until_ns or growth[0] > 0.6:
            status, velocity = Status.LOST, np.zeros(3)
        rate, zero = sum(self._gyro, np.zeros(3)) / len(self._gyro), np.zeros(3)
        return State(
            world.clock_ns,
            status,
            T,
            velocity,
            rate,
            zero,
            zero,
            covariance,
            covariance[:3, :3],
            self._resets,
            "no camera holds the pose" if self._blind_s else "",
            self.set_aside if self._blind_s else (),
        )

    def _wander(self, blind: bool) -> None:
        kept = np.exp(-TICK_S / _NOISE_S)
        self._noise = kept * self._noise + np.sqrt(1 - kept**2) * self._rng.standard_normal(9)
        if not blind:
            self._blind_s = 0.0
            self._drift *= math.exp(-TICK_S / 0.1)
            return
        if not self._blind_s:
            self._push = _BLIND_ACCELERATION * self._rng.standard_normal(3)
        self._blind_s += TICK_S
        self._drift[6:] += TICK_S * self._push
        self._drift[:3] += TICK_S * self._drift[6:]


def modelled_loop(
    plan: Plan, settings: Settings, law: Law | None = None, delay_s: float = 0.0
) -> tuple[ClosedLoop, ModelledEstimator]:
    rig = euroc_rig()
    world = World(plan, rig, settings, render=False)
    estimator = ModelledEstimator(world, plan.seed, delay_s)
    return ClosedLoop(plan, rig, settings, world, estimator, law), estimator
