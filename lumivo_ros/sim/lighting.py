"""When each lamp is on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.sim.seeds import random_stream

LIGHTS = ("steady", "switched", "outage", "headlamp")
OUTAGE_S = (10.0, 25.0)
_HEADLAMP_POWER = 4.0
_FLICKER_HZ = 0.7  # the beat between the mains' ripple and a camera that is nearly in step with it

Light = str | Sequence[tuple[float, float]]
"""One of LIGHTS, or blackouts as (start_s, end_s) in otherwise steady light."""


@dataclass(frozen=True, eq=False)
class Lighting:
    """A script for the lamps: `levels[i]` holds from `starts_s[i]` until the next start."""

    starts_s: np.ndarray
    levels: np.ndarray  # (changes, lamps); 0 is off and 1 is on
    headlamp_power: float = 0.0  # of a lamp on the vehicle
    flicker: float = 0.0  # the share by which each lamp's light swings, in a phase of its own

    def at(self, t_ns: int) -> np.ndarray:
        levels = self.levels[max(int(np.searchsorted(self.starts_s, t_ns / 1e9, "right")) - 1, 0)]
        if not self.flicker:
            return levels
        phases = 2 * np.pi * _FLICKER_HZ * t_ns / 1e9 + np.arange(len(levels))
        return levels * (1 + self.flicker * np.sin(phases))

    @property
    def blackouts(self) -> list[tuple[float, float]]:
        """The (start_s, end_s) of each spell with no lamp on."""
        ends_s = np.append(self.starts_s[1:], np.inf)
        dark = ~self.levels.any(axis=1) & (self.headlamp_power == 0)
        return list(zip(self.starts_s[dark].tolist(), ends_s[dark].tolist(), strict=True))


def light_script(light: Light, seconds: float, seed: int = 0, lamps: int = 4) -> Lighting:
    """Script at least `seconds` of light. A longer script begins as the shorter one does."""
    if not isinstance(light, str):
        return _with_blackouts(light, lamps)
    if light not in LIGHTS:
        raise SettingsError(f"light: '{light}' is not one of {', '.join(LIGHTS)}")
    if light == "headlamp":
        return Lighting(np.zeros(1), np.zeros((1, lamps)), _HEADLAMP_POWER)
    if light == "switched":
        return _switched(random_stream(seed, "light"), seconds, lamps)
    return _with_blackouts([OUTAGE_S] if light == "outage" else [], lamps)


def _with_blackouts(blackouts: Sequence[tuple[float, float]], lamps: int) -> Lighting:
    for start, end in blackouts:
        if not start < end:
            raise SettingsError(f"light: the blackout ({start}, {end}) must end after it starts")
    moments = np.unique([0.0, *(t for blackout in blackouts for t in blackout)])
    lit = np.array([not any(start <= t < end for start, end in blackouts) for t in moments])
    changes = np.append(True, lit[1:] != lit[:-1])
    return Lighting(moments[changes], np.outer(lit[changes], np.ones(lamps)))


def _switched(rng: np.random.Generator, seconds: float, lamps: int) -> Lighting:
    """Blackouts begin at most 9 s apart, so that any 30 s hold three whole ones."""
    starts_s = [0.0]
    levels: list[np.ndarray] = [np.ones(lamps)]
    t, blackout_at = rng.uniform(2.0, 3.0), rng.uniform(5.0, 8.0)
    while starts_s[-1] <= seconds or not levels[-1].any():
        if t > blackout_at - 0.3:
            starts_s.append(blackout_at)
            levels.append(np.zeros(lamps))
            t = blackout_at + rng.uniform(0.3, 1.2)
            blackout_at += rng.uniform(6.0, 9.0)
        else:
            starts_s.append(t)
            levels.append(1.0 * (rng.permutation(lamps) < rng.integers(1, lamps + 1)))
            t += rng.uniform(0.4, 2.5)
    return Lighting(np.array(starts_s), np.array(levels))
