"""People who walk about the room, and wide loads that pass close before the cameras."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from lumivo_ros.sim.scene import Box, Placement, Scene, Surface
from lumivo_ros.sim.seeds import random_stream

Lookout = Callable[[float], tuple[np.ndarray, float]]
"""From seconds to where the vehicle means to be, and its heading there."""

_PERSON_M, _LOAD_M = (0.5, 0.5, 1.8), (1.6, 1.6, 2.6)
_FEWEST_PEOPLE, _FLOOR_PER_PERSON_M2 = 14, 6.0  # a busy hall
_WALKING_M_S, _LOAD_M_S = (0.4, 1.2), 0.3  # a slow load is the harder one to tell from a wall
_LOAD_AHEAD_M = 2.1  # to its centre; its face then takes 63 degrees of the view
_FIRST_LOAD_S, _LOAD_GAP_S = 2.5, (12.0, 18.0)  # every path has hardly begun by the first
_CLEARANCE_M = 0.4  # from the cameras to the nearest corner of anything that passes
_RETURN_S = 1.0  # in which someone who has stepped aside is most of the way back on course
_CONTRAST, _TEXEL_M = 0.8, 0.004  # as rich as the best poster, so that corners are found on them


def with_movers(scene: Scene, seconds: float, seed: int) -> Scene:
    """The scene with its people, and then its loads, all standing on the floor at x = y = 0."""
    rng, floor = random_stream(seed, "clothes"), np.array([0.0, 0.0, scene.room.low[2]])

    def mover(size: tuple[float, float, float]) -> Box:
        offsets = rng.uniform(0, len(scene.pattern.image), (6, 2)).tolist()
        surfaces = tuple(Surface(0.5, _CONTRAST, _TEXEL_M, tuple(at)) for at in offsets)
        low = floor - np.multiply(size, (0.5, 0.5, 0.0))
        return Box(low, low + size, surfaces)

    sizes = [_PERSON_M] * _people(scene.room) + [_LOAD_M] * len(_load_times(seconds, seed))
    return dataclasses.replace(scene, movers=tuple(map(mover, sizes)))


class Crowd:
    """Moves the boxes of `with_movers`. They step round the vehicle, and through all else."""

    def __init__(self, scene: Scene, lookout: Lookout, seconds: float, seed: int) -> None:
        rng, people = random_stream(seed, "crowd"), _people(scene.room)
        self._halves = np.array([box.high[:2] for box in scene.movers])
        self._berths = np.linalg.norm(self._halves, axis=1) + _CLEARANCE_M
        self._room = scene.room.low[:2], scene.room.high[:2]
        starts = list(rng.uniform(*self._room, (people, 2)))
        velocities = [
            rng.uniform(*_WALKING_M_S) * _direction(rng.uniform(0, 2 * math.pi)) for _ in starts
        ]
        for when_s in _load_times(seconds, seed):
            position, heading = lookout(when_s)
            velocities.append(_LOAD_M_S * _direction(heading + rng.choice([-1, 1]) * math.pi / 2))
            passing = position[:2] + _LOAD_AHEAD_M * _direction(heading)
            starts.append(passing - when_s * velocities[-1])
        self._people, self._starts = people, np.array(starts)
        self._velocities = np.array(velocities)
        self._aside = np.zeros_like(self._starts)
        self._aside_m_s = np.zeros_like(self._starts)
        self._t = 0.0

    def advance(self, t_ns: int, vehicle: np.ndarray) -> None:
        """Let everybody make way for the vehicle, which is at this position now."""
        t = t_ns / 1e9
        seconds, course = t - self._t, self._on_course(t)
        away = course + self._aside * math.exp(-seconds / _RETURN_S) - vehicle[:2]
        distances = np.maximum(np.linalg.norm(away, axis=1), 1e-9)
        away *= np.maximum(self._berths / distances, 1.0)[:, None]
        aside = vehicle[:2] + away - course
        if seconds > 0:
            self._aside_m_s = (aside - self._aside) / seconds
        self._aside, self._t = aside, t

    def placement(self, t_ns: int) -> Placement:
        """Of those in the room, at an instant within a frame of the last `advance`."""
        t, (low, high) = t_ns / 1e9, self._room
        places = self._on_course(t) + self._aside + (t - self._t) * self._aside_m_s
        inside = ((low - self._halves < places) & (places < high + self._halves)).all(axis=1)
        return Placement(np.flatnonzero(inside), np.pad(places[inside], ((0, 0), (0, 1))))

    def _on_course(self, t: float) -> np.ndarray:
        """People turn back at the walls. Loads come in through one, and leave through another."""
        places, (low, high) = self._starts + t * self._velocities, self._room
        there_and_back = (places[: self._people] - low) % (2 * (high - low))
        places[: self._people] = high - np.abs(there_and_back - (high - low))
        return places


def _people(room: Box) -> int:
    floor_m2 = float(np.prod((room.high - room.low)[:2]))
    return max(_FEWEST_PEOPLE, round(floor_m2 / _FLOOR_PER_PERSON_M2))


def _load_times(seconds: float, seed: int) -> list[float]:
    """When each load is straight ahead."""
    rng, times = random_stream(seed, "loads"), [min(_FIRST_LOAD_S, seconds)]
    while (following := times[-1] + rng.uniform(*_LOAD_GAP_S)) < seconds:
        times.append(following)
    return times


def _direction(heading: float) -> np.ndarray:
    return np.array([math.cos(heading), math.sin(heading)])
