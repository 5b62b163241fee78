"""The vehicle in its room, and what its sensors give."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.poses import pose_matrix, skew
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.sim.camera import StereoCamera
from lumivo_ros.sim.closed_loop.dynamics import LEG_M, Multirotor
from lumivo_ros.sim.closed_loop.plan import TAKE_OFF_AND_LANDING_S, Plan
from lumivo_ros.sim.closed_loop.wind import Wind
from lumivo_ros.sim.faults import FaultInjector
from lumivo_ros.sim.flight import FRAME_PERIOD_NS
from lumivo_ros.sim.further import Further, FurtherSensors
from lumivo_ros.sim.hazards.site import Site, hazard_names, lighting_with, scene_with
from lumivo_ros.sim.imu import IMU_PERIOD_NS, Imu
from lumivo_ros.sim.lighting import light_script
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.room import furnished_room
from lumivo_ros.sim.thermal import ThermalCamera
from lumivo_ros.sync.images import RawImage, time_by_imu
from lumivo_ros.vehicle.airframe import Mount, VehicleMotion, tilt
from lumivo_ros.vehicle.commands import Route

TICK_S = IMU_PERIOD_NS / 1e9
IMAGE_DELAY_NS = 40_000_000
SPARE_S = 60.0  # beyond the path's own time: for starting, waiting and landing
_ON_ROUTE_S = 3.2  # about when the path begins, after the start of the estimator and the take-off
_PROPELLER_M = 0.13
_HARDEST_LANDING_M_S, _STEEPEST_LANDING_RAD = 1.5, 0.5
_FASTEST_SKID_M_S = 2.0


class Readings(NamedTuple):
    """What arrives in one tick. Images are stamped by their own camera's clock."""

    imu: np.ndarray  # one IMU_SAMPLE; none without an IMU
    pair: tuple[int, np.ndarray, np.ndarray | None] | None  # stamp, left, right
    thermal: list[tuple[int, np.ndarray]]
    further: Sequence[Further] = ()


class World:
    """Time starts at 0, with the vehicle on the floor. Without `render` there are no images."""

    def __init__(self, plan: Plan, rig: Rig, settings: Settings, render: bool = True) -> None:
        rig = settings.rig_in_use(rig)
        control, self._rig = settings.control, rig
        self.vehicle = Multirotor(control.vehicle, plan.mass_error + plan.payload)
        self._plan = plan
        self.mount = Mount(rig, control.vehicle)
        route = plan.route(np.array([0.0, 0.0, LEG_M + control.limits.take_off_m]))
        path, hazards = route.positions, hazard_names(plan.hazards)
        beneath = path * (1, 1, 0) + (0, 0, 0.3)  # so that it can land anywhere on the way
        room, seconds = (
            furnished_room(np.vstack([path, beneath]), plan.seed),
            plan.seconds + SPARE_S,
        )
        self.scene = scene_with(hazards, room, seconds, plan.seed)
        lighting = light_script(plan.light, seconds, plan.seed, len(room.lamps))
        self.lighting = lighting_with(hazards, lighting)
        self._site = Site(hazards, self.scene, rig, partial(_lookout, route), seconds, plan.seed)
        self.faults = FaultInjector(plan.faults, rig, zero_ns=None)
        self.t_ns, self.crashed = 0, False
        self._wind = Wind(plan.gust_m_s, plan.seed)
        self._imu = Imu(rig.imu, plan.seed) if rig.imu else None
        self._visible = self._thermal = None
        if render and rig.left:
            self._visible = StereoCamera(self.scene, self.lighting, rig, plan.seed, self._site)
        if render and rig.thermal:
            self._thermal = ThermalCamera(self.scene, rig, plan.seed, site=self._site)
        self._further = FurtherSensors(
            self.scene, self.lighting, rig, plan.seed, self._site, render
        )
        self._images: deque[RawImage] = deque()
        self._pairs: deque[tuple] = deque()
        self._heat: deque[tuple[int, np.ndarray]] = deque()
        radius = np.array([1, 1, 0.3]) * (control.vehicle.arm_m + _PROPELLER_M)
        self._inside = self.scene.room.low + radius, self.scene.room.high - radius
        boxes = np.reshape(
            [(b.low - radius, b.high + radius) for b in self.scene.furniture], (-1, 6)
        )
        self._boxes = boxes[:, :3], boxes[:, 3:]

    def advance(self, motors_rad_s: np.ndarray | None) -> Readings:
        """Go on by one period of the IMU. None stops the motors."""
        flying, before = not self.vehicle.on_ground, self.vehicle.motion  # the legs brake at once
        self._wear()
        self.vehicle.advance(motors_rad_s, self._wind.advance(TICK_S), TICK_S)
        self.t_ns += IMU_PERIOD_NS
        self.crashed |= flying and self.vehicle.on_ground and _lands_hard(before)
        if self.t_ns % FRAME_PERIOD_NS == 0:
            self.crashed |= self._touches_something()
        if self.faults.zero_ns is None and not self.vehicle.on_ground:
            self.faults.zero_ns = self.t_ns
        self._site.advance(self.t_ns, self.vehicle.motion.position)
        self._expose()
        (pair, heat), faults = self._deliver(), self.faults
        return Readings(
            faults.imu(self._sense()),
            pair and faults.pair(*pair),
            faults.thermal(heat),
            faults.further(self._sense_further()),
        )

    @property
    def clock_ns(self) -> int:
        """What the vehicle's computer takes the time to be. `t_ns` is the true time."""
        return self.faults.clock_ns(self.t_ns)

    def has_fault(self, name: str) -> bool:
        return self.faults.holds(name, self.t_ns)

    def truth(self) -> TrueMotion:
        """Of the rig's body."""
        motion, T = self.vehicle.motion, self.mount.T_vehicle_body
        R = motion.R_odom_vehicle
        velocity = motion.velocity + R @ (skew(motion.rate) @ T[:3, 3])
        return TrueMotion(pose_matrix(R, motion.position) @ T, velocity, motion.rate @ T[:3, :3])

    def _wear(self) -> None:
        """The battery's sag doubles over the flight, and the payload leaves half-way."""
        plan = self._plan
        flown = min(self.t_ns / 1e9 / (plan.seconds + TAKE_OFF_AND_LANDING_S), 1.0)
        self.vehicle.sag = plan.battery_sag * (1 + flown) / 2
        if plan.payload and flown >= 0.5:
            self.vehicle.set_mass(plan.mass_error)

    def _sense(self) -> np.ndarray:
        if self._imu is None:
            return np.zeros(0, IMU_SAMPLE)
        vehicle, T = self.vehicle, self.mount.T_vehicle_body
        spin, rate = skew(vehicle.motion.rate), vehicle.motion.rate @ T[:3, :3]
        swing = (skew(vehicle.angular_acceleration) + spin @ spin) @ T[:3, 3]
        force = (vehicle.specific_force + swing) @ T[:3, :3]
        return self._imu.sample(self.t_ns, force, rate, vehicle.rotor_speed)

    def _sense_further(self) -> list[Further]:
        """Readings come at once, and images as late as the pair's."""
        now_ns, due = self.t_ns, list[Further]()
        for message in self._further.until(now_ns, self._truth_at, self.vehicle.rotor_speed):
            if isinstance(message, RawImage):
                self._images.append(message)
            else:
                due.append(message)
        while (
            self._images
            and time_by_imu(self._images[0], self._rig.shifts_ns()) <= now_ns - IMAGE_DELAY_NS
        ):
            due.append(self._images.popleft())
        return due

    def _truth_at(self, t_ns: int) -> TrueMotion:
        return self.truth().after((t_ns - self.t_ns) / 1e9)

    def _expose(self) -> None:
        now_ns = self.t_ns
        if self._visible and now_ns % FRAME_PERIOD_NS == 0:
            images = self._visible.capture(now_ns, self.truth())
            self._pairs.append((now_ns - self._rig.camera_to_imu_ns, *images))
        if self._thermal:
            self._heat += self._thermal.frames_until(now_ns, self._truth_at)

    def _deliver(self) -> tuple:
        taken_ns, rig, pair, heat = self.t_ns - IMAGE_DELAY_NS, self._rig, None, []
        if self._pairs and self._pairs[0][0] + rig.camera_to_imu_ns <= taken_ns:
            pair = self._pairs.popleft()
        while self._heat and self._heat[0][0] + rig.thermal_to_imu_ns <= taken_ns:
            heat.append(self._heat.popleft())
        return pair, heat

    def _touches_something(self) -> bool:
        place, (low, high), (lows, highs) = self.vehicle.motion.position, self._inside, self._boxes
        in_room = (low[:2] < place[:2]).all() and (place < high).all()
        return bool(not in_room or ((lows < place) & (place < highs)).all(axis=1).any())


def _lands_hard(motion: VehicleMotion) -> bool:
    x, y, z = motion.velocity
    steep = tilt(motion.R_odom_vehicle) > _STEEPEST_LANDING_RAD
    return bool(steep or -z > _HARDEST_LANDING_M_S or np.hypot(x, y) > _FASTEST_SKID_M_S)


def _lookout(route: Route, t: float) -> tuple[np.ndarray, float]:
    """Where the vehicle will be at that time, and its heading, if all goes to plan."""
    assert route.yaws is not None
    knot = np.abs(route.times_s + _ON_ROUTE_S - t).argmin()
    return route.positions[knot], float(route.yaws[knot])
