"""Cameras that film a scene, each with its own auto-exposure."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.sim.hazards.dust import add_dust
from lumivo_ros.sim.hazards.projector import add_dots
from lumivo_ros.sim.hazards.rolling import RollingShutter
from lumivo_ros.sim.hazards.site import Moment, Site
from lumivo_ros.sim.lighting import Lighting
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.rendering.imager import Imager, Sensitivity
from lumivo_ros.sim.rendering.renderer import Renderer
from lumivo_ros.sim.scene import Scene
from lumivo_ros.sim.seeds import random_stream

MAX_EXPOSURE = 16.0
_SHUTTER_S = (0.005, 0.008)  # in good light, and at its longest


class AutoExposure:
    """Steers the mean energy of the image toward a target, late and slowly."""

    def __init__(self, target: float, lag_s: float) -> None:
        self._target, self._lag_s = target, lag_s
        self._t_ns: int | None = None
        self._wanted = 1.0
        self.exposure = 1.0  # energy per unit of radiance; about 1 in a well-lit room

    @property
    def shutter_s(self) -> float:
        shortest, longest = _SHUTTER_S
        return min(shortest * math.sqrt(max(self.exposure, 1.0)), longest)

    def advance(self, t_ns: int) -> None:
        """Move toward what the previous image asked for."""
        if self._t_ns is not None:
            share = -math.expm1(-max(t_ns - self._t_ns, 0) / 1e9 / self._lag_s)
            self.exposure *= (self._wanted / self.exposure) ** share

    def meter(self, t_ns: int, radiance: np.ndarray) -> None:
        self._wanted = self._target / max(
            float(radiance[::8, ::8].mean()), self._target / MAX_EXPOSURE
        )
        if self._t_ns is None:  # the camera was running before the first image
            self.exposure = self._wanted
        self._t_ns = t_ns


class MonoCamera:
    """A grey camera. Its shutter rolls if its calibration or `readout_s` says so."""

    def __init__(
        self,
        scene: Scene,
        camera: Camera,
        control: AutoExposure,
        rng: np.random.Generator,
        sensitivity: Sensitivity | None = None,
        readout_s: float | None = None,
    ) -> None:
        readout_s = readout_s or camera.readout_s
        self._rolling = RollingShutter(camera, readout_s) if readout_s else None
        self.control, self._camera = control, camera
        self._sensitivity = sensitivity or Sensitivity()
        self._renderer = Renderer(scene, camera)
        self._imager = Imager(camera.height, camera.width, rng, sensitivity)

    def capture(
        self, t_ns: int, motion: TrueMotion, lighting: Lighting, moment: Moment | None = None
    ) -> np.ndarray:
        placement, motes, dots = moment or Moment()
        self.control.advance(t_ns)
        shutter_s = max(self.control.shutter_s, self._sensitivity.shutter_s)
        rendering = self._renderer.render(
            motion, shutter_s, lighting.at(t_ns), lighting.headlamp_power, placement
        )
        if motes is not None:
            add_dust(rendering, self._camera, motes)
        self.control.meter(t_ns, rendering.radiance)
        if dots is not None:
            add_dots(rendering, self._camera, dots, self.control.exposure)
        if self._rolling:
            self._rolling.bend(rendering, motion)
        return self._imager.develop(rendering.radiance, self.control.exposure)


def camera_on_site(
    scene: Scene, camera: Camera, control: AutoExposure, rng: np.random.Generator, site: Site | None
) -> MonoCamera:
    hazards = (site.sensitivity, site.readout_s) if site else (None, None)
    return MonoCamera(scene, camera, control, rng, *hazards)


class StereoCamera:
    """A rig's pair. They fire together but expose differently."""

    def __init__(
        self, scene: Scene, lighting: Lighting, rig: Rig, seed: int = 0, site: Site | None = None
    ) -> None:
        def mounted(name: str, camera: Camera | None, control: AutoExposure) -> MonoCamera | None:
            rng = random_stream(seed, f"{name} camera")
            return None if camera is None else camera_on_site(scene, camera, control, rng, site)

        self._lighting, self._worker = lighting, ThreadPoolExecutor(1, "right camera")
        self._site = site
        self.left = mounted("left", rig.left, AutoExposure(target=0.35, lag_s=0.4))
        self.right = mounted("right", rig.right, AutoExposure(target=0.3, lag_s=0.5))

    def capture(self, t_ns: int, motion: TrueMotion) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The raw uint8 images exposed round `t_ns`; None for a camera that the rig lacks."""
        moment = self._site.moment(t_ns, motion.T_world_body) if self._site else None
        shot = t_ns, motion, self._lighting, moment
        coming = self._worker.submit(self.right.capture, *shot) if self.right else None
        return self.left.capture(*shot) if self.left else None, coming.result() if coming else None
