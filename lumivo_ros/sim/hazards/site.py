"""The hazards by name, and what they do to a scene, its light and its cameras."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.sim.hazards.crowd import Crowd, Lookout, with_movers
from lumivo_ros.sim.hazards.dust import DUST_SENSITIVITY, Dust
from lumivo_ros.sim.hazards.gloss import polished
from lumivo_ros.sim.hazards.night import NIGHT_SENSITIVITY, darkened, flickering
from lumivo_ros.sim.hazards.projector import Projector
from lumivo_ros.sim.hazards.rolling import READOUT_S
from lumivo_ros.sim.lighting import Lighting, light_script
from lumivo_ros.sim.rendering.imager import Sensitivity
from lumivo_ros.sim.scene import Placement, Scene

HAZARDS = ("crowd", "dust", "night", "gloss", "rolling", "projector")


def hazard_names(hazards: str | Iterable[str]) -> tuple[str, ...]:
    """Check a comma list or a sequence, and put it in the order of HAZARDS."""
    listed = hazards.split(",") if isinstance(hazards, str) else hazards
    names = {name.strip() for name in listed} - {""}
    if unknown := sorted(names - set(HAZARDS)):
        raise SettingsError(f"hazard: '{unknown[0]}' is not one of {', '.join(HAZARDS)}")
    return tuple(name for name in HAZARDS if name in names)


def scene_with(hazards: tuple[str, ...], scene: Scene, seconds: float, seed: int) -> Scene:
    if "gloss" in hazards:
        scene = polished(scene, seed)
    if "night" in hazards:
        scene = darkened(scene)
    return with_movers(scene, seconds, seed) if "crowd" in hazards else scene


def lighting_with(hazards: tuple[str, ...], lighting: Lighting) -> Lighting:
    if "dust" in hazards:
        return light_script("headlamp", 0.0, lamps=lighting.levels.shape[1])
    return flickering(lighting) if "night" in hazards else lighting


class Moment(NamedTuple):
    """What the hazards put before all visible cameras at one instant."""

    placement: Placement | None = None
    motes: np.ndarray | None = None  # (n, 3), in the world
    dots: np.ndarray | None = None


class Site:
    """The hazards during one pass of a flight. `scene` is from `scene_with`."""

    def __init__(
        self,
        hazards: tuple[str, ...],
        scene: Scene,
        rig: Rig,
        lookout: Lookout,
        seconds: float,
        seed: int,
    ) -> None:
        self._crowd = Crowd(scene, lookout, seconds, seed) if "crowd" in hazards else None
        self._dust = Dust(seed) if "dust" in hazards else None
        self._projector = None
        if "projector" in hazards and rig.left:
            self._projector = Projector(scene, rig.left, seed)
        self.readout_s = READOUT_S if "rolling" in hazards else None
        self.sensitivity = Sensitivity()
        if "night" in hazards or "dust" in hazards:
            self.sensitivity = NIGHT_SENSITIVITY if "night" in hazards else DUST_SENSITIVITY

    def advance(self, t_ns: int, vehicle: np.ndarray) -> None:
        """Tell where the vehicle is, at least once a frame and before any camera looks."""
        if self._crowd:
            self._crowd.advance(t_ns, vehicle)

    def placement(self, t_ns: int) -> Placement | None:
        return self._crowd.placement(t_ns) if self._crowd else None

    def moment(self, t_ns: int, T_world_body: np.ndarray) -> Moment:
        placement = self.placement(t_ns)
        return Moment(
            placement,
            self._dust.motes(t_ns, T_world_body[:3, 3]) if self._dust else None,
            self._projector.dots(T_world_body, placement) if self._projector else None,
        )
