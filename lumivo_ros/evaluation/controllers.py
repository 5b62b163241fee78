"""The sliding-mode law beside a tuned PID, on the same flights with a modelled estimate."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.control.sliding import Law
from lumivo_ros.evaluation.pid import Pid
from lumivo_ros.sim.closed_loop.log import chatter, rms
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan

_CALM = Plan(seconds=8.0, gust_m_s=0.0)
CONDITIONS = {
    "calm": _CALM,
    "gusts": replace(_CALM, gust_m_s=3.0),
    "payload": replace(_CALM, mass_error=-0.2, payload=0.4),
    "battery": replace(_CALM, battery_sag=0.3),
    "all": replace(_CALM, gust_m_s=3.0, mass_error=-0.2, payload=0.4, battery_sag=0.3),
    "late": replace(_CALM, gust_m_s=3.0, mass_error=-0.2),
}
_PATHS = ("eight", "circle", "square")  # the seeds take them in turn
_ESTIMATE_DELAY_S = 0.01  # two periods of the IMU
_LATE_S = {False: 0.02, True: 0.05}  # by autopilot; without one the attitude loop feels it too
NO_OBSERVER = {"control.gains.observer_rad_s": [0, 0]}
# From `python bench/controllers.py --tune`. The keys: whether an autopilot holds the attitude, and
# whether the PID must keep a margin for the condition "late", as the sliding-mode law does.
PID_GAINS = {
    (False, True): np.array([[27.5, 135.0], [5.3, 300.0], [8.4, 16.8]]),
    (True, True): np.array([[7.2, 28.8], [3.0, 80.0], [4.2, 8.0]]),
    (False, False): np.array([[27.5, 135.0], [3.5, 300.0], [10.5, 26.0]]),
    (True, False): np.array([[11.0, 70.3], [4.0, 156.2], [5.2, 19.5]]),
}


@dataclass(frozen=True)
class Following:
    """How well one flight followed its reference. All is infinite unless the flight finished."""

    horizontal_m: float = math.inf  # RMSE of the truth, from spin-up to touchdown
    vertical_m: float = math.inf
    largest_m: float = math.inf
    thrust_chatter_n: float = math.inf
    tilt_chatter_deg: float = math.inf
    cpu_ms_per_s: float = math.inf  # of the whole controller, for each second of flight

    @property
    def rmse_m(self) -> float:
        return math.hypot(self.horizontal_m, self.vertical_m)


@dataclass(frozen=True)
class LawComparison:
    condition: str
    autopilot: bool
    seed: int
    sliding: Following
    pid: Following


def compare_laws(
    conditions: Iterable[str] = tuple(CONDITIONS),
    seeds: Iterable[int] = range(3),
    autopilot: Iterable[bool] = (False, True),
    margin: bool = True,
) -> Iterator[LawComparison]:
    """Each as soon as its two flights have ended."""
    ours, plain = load_settings(), load_settings(overrides=NO_OBSERVER)
    for linked, condition, seed in itertools.product(autopilot, conditions, seeds):
        sliding = follow(condition, seed, linked, ours)
        pid = follow(condition, seed, linked, plain, Pid(PID_GAINS[linked, margin]))
        yield LawComparison(condition, linked, seed, sliding, pid)


def follow(
    condition: str, seed: int, autopilot: bool, settings: Settings, law: Law | None = None
) -> Following:
    """One flight, by default with the sliding-mode law."""
    path = _PATHS[seed % len(_PATHS)]
    plan = replace(CONDITIONS[condition], path=path, seed=seed, autopilot=autopilot)
    delay_s = _LATE_S[autopilot] if condition == "late" else _ESTIMATE_DELAY_S
    loop, estimator = modelled_loop(plan, settings, law, delay_s)
    if loop.run() is not Ending.FINISHED:
        return Following()
    paths = loop.log.paths(*estimator.first_pose)
    errors = paths.tracking_offsets_m
    horizontal, vertical = rms(np.hypot(*errors[:, :2].T)), rms(errors[:, 2])
    thrust_n, tilt_deg = chatter(loop.log.ticks()).values()
    assert horizontal and vertical and thrust_n and tilt_deg
    largest, cpu = float(paths.tracking_errors_m.max()), loop.control_cpu_s / loop.world.t_ns * 1e12
    return Following(horizontal, vertical, largest, thrust_n, tilt_deg, cpu)
