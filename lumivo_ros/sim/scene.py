"""What there is to see, as plain data. The world's z points up; lengths are in metres."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.sim.pattern import Pattern


@dataclass(frozen=True)
class Surface:
    """One face's paint: reflectance = albedo + contrast * (pattern - 128) / 255."""

    albedo: float = 0.5
    contrast: float = 0.6
    texel_m: float = 0.005
    offset: tuple[float, float] = (0.0, 0.0)  # the pattern's column and row at the face's centre
    turn_rad: float = 0.0
    gloss: float = 0.0  # the share of its light that is a reflection; only for the room's faces


@dataclass(frozen=True, eq=False)
class Box:
    """A box along the world's axes."""

    low: np.ndarray
    high: np.ndarray
    surfaces: tuple[Surface, ...] = (Surface(),) * 6  # at low x, high x, low y, ... high z


@dataclass(frozen=True, eq=False)
class Lamp:
    """A point of light that casts no shadow."""

    position: np.ndarray
    power: float  # the light on a surface that faces it from 1 m; a well-lit room has about 1


@dataclass(frozen=True, eq=False)
class Scene:
    """A room seen from inside, and furniture seen from outside."""

    room: Box
    furniture: tuple[Box, ...]  # may touch, but not overlap
    lamps: tuple[Lamp, ...]
    pattern: Pattern
    scattered_light: float = 0.25  # reaches every surface when all lamps are on
    movers: tuple[Box, ...] = ()  # seen only where a Placement puts them; they may overlap anything


@dataclass(frozen=True, eq=False)
class Placement:
    """Which of a scene's movers are there at one instant, and how far each is shifted."""

    movers: np.ndarray  # (n,) indices
    shifts: np.ndarray  # (n, 3)
