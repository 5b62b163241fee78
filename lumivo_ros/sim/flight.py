"""A scripted flight through a room, with all that its sensors record."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.sim.camera import StereoCamera
from lumivo_ros.sim.corridor import bare_corridor
from lumivo_ros.sim.further import Further, FurtherSensors
from lumivo_ros.sim.hazards.site import Site, hazard_names, lighting_with, scene_with
from lumivo_ros.sim.imu import IMU_PERIOD_NS, Imu
from lumivo_ros.sim.lighting import Light, light_script
from lumivo_ros.sim.motion import GRAVITY, TrueMotion
from lumivo_ros.sim.paths import Path, named_path, with_turbulence
from lumivo_ros.sim.rigs import mounting
from lumivo_ros.sim.room import furnished_room
from lumivo_ros.sim.scene import Scene
from lumivo_ros.sim.thermal import ThermalCamera, ThermalTiming
from lumivo_ros.sim.trajectory import TrueTrajectory

FRAME_PERIOD_NS = 50_000_000


class Shot(NamedTuple):
    t_ns: int  # mid-exposure, by the cameras' clock
    left: np.ndarray | None  # uint8, not rectified; None if the rig has no such camera
    right: np.ndarray | None
    imu: np.ndarray  # IMU_SAMPLE, after the previous shot's last up to the one at this instant
    thermal: Sequence[tuple[int, np.ndarray]] = ()  # since the previous shot, by its own clock


class Flight:
    """Iterate over it for stereo pairs at 20 Hz, from time 0. Every pass gives the same data.

    A named path is shaken by turbulence; a function is followed exactly. With `rotors` off the
    rig is carried: it stays level, and its IMU has only the errors that it has at rest. The path
    `corridor` runs through a bare corridor, and any other through a furnished room. `hazards` is a
    comma list or a sequence of HAZARDS.
    """

    def __init__(
        self,
        path: str | Path = "eight",
        seconds: float = 30.0,
        light: Light = "steady",
        seed: int = 0,
        rig: Rig | None = None,
        *,
        rotors: bool = True,
        scene: Scene | None = None,
        thermal: ThermalTiming | None = None,
        hazards: str | Iterable[str] = (),
    ) -> None:
        if not 0 < seconds < math.inf:
            raise SettingsError(f"seconds: must be a positive number, not {seconds}")
        self.hazards = hazard_names(hazards)
        build = bare_corridor if path == "corridor" else furnished_room
        if isinstance(path, str):
            path = named_path(path, seed)
            path = with_turbulence(path, seed) if rotors else path
        self.rig = rig or euroc_rig()
        self.trajectory = TrueTrajectory(path, seconds, mounting(self.rig), tilts=rotors)
        scene = scene or build(self.trajectory.waypoints, seed)
        self.scene = scene_with(self.hazards, scene, seconds, seed)
        lighting = light_script(light, seconds, seed, len(scene.lamps))
        self.lighting = lighting_with(self.hazards, lighting)
        self.thermal_timing = thermal or ThermalTiming()
        self._frames = max(math.ceil(round(seconds * 1e9) / FRAME_PERIOD_NS), 1)
        self._seconds, self._seed, self._rotors = seconds, seed, rotors

    def __len__(self) -> int:
        return self._frames

    def __iter__(self) -> Iterator[Shot]:
        return (shot for shot, _ in self.with_further())

    def with_further(self) -> Iterator[tuple[Shot, list[Further]]]:
        """Each shot, and what any further cameras, barometer and range finder gave before it."""
        scene, seed = self.scene, self._seed
        site = Site(self.hazards, scene, self.rig, self.trajectory.lookout, self._seconds, seed)
        camera = StereoCamera(scene, self.lighting, self.rig, seed, site)
        thermal = None
        if self.rig.thermal:
            thermal = ThermalCamera(scene, self.rig, seed, self.thermal_timing, site)
        further = FurtherSensors(scene, self.lighting, self.rig, seed, site)
        for frame, (samples, _) in enumerate(self.inertial()):
            t_ns = frame * FRAME_PERIOD_NS
            motion = self.motion(t_ns)
            site.advance(t_ns, motion.T_world_body[:3, 3])
            left, right = camera.capture(t_ns, motion)
            heat = thermal.frames_until(t_ns, self.motion) if thermal else []
            shot = Shot(t_ns - self.rig.camera_to_imu_ns, left, right, samples, heat)
            yield shot, further.until(t_ns, self.motion, float(self._rotors))

    def truth(self, t_ns: int) -> np.ndarray:
        """T_world_body at any instant of the IMU's clock."""
        return self.trajectory.poses(np.array([t_ns / 1e9]))[0]

    def motion(self, t_ns: int) -> TrueMotion:
        """The true pose with its velocity and rate."""
        times = np.array([t_ns / 1e9])
        velocity, rate = self.trajectory.velocities(times)[0], self.trajectory.rates(times)[0]
        return TrueMotion(self.truth(t_ns), velocity, rate)

    def inertial(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Per frame, with no rendering: its IMU samples, and the true bias (n, 6) of each."""
        imu = Imu(self.rig.imu, self._seed) if self.rig.imu else None
        for t_ns in range(0, len(self) * FRAME_PERIOD_NS, FRAME_PERIOD_NS):
            first_ns = max(t_ns - FRAME_PERIOD_NS + IMU_PERIOD_NS, 0)
            stamps = np.arange(first_ns, t_ns + 1, IMU_PERIOD_NS)
            yield self._sense(imu, stamps) if imu else (np.empty(0, IMU_SAMPLE), np.empty((0, 6)))

    def _sense(self, imu: Imu, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forces = self.trajectory.specific_forces(stamps / 1e9)
        rates = self.trajectory.rates(stamps / 1e9)
        rotor_speeds = self._rotors * np.sqrt(np.linalg.norm(forces, axis=1) / GRAVITY)
        samples, biases = np.empty(len(stamps), IMU_SAMPLE), np.empty((len(stamps), 6))
        for i, t_ns in enumerate(stamps):
            samples[i : i + 1] = imu.sample(t_ns, forces[i], rates[i], rotor_speeds[i])
            biases[i] = imu.bias
        return samples, biases
