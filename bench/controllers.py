"""Sliding mode beside a tuned PID, with the mass wrong by 20 % and gusts of 3 m/s.

All fly the same paths in the same wind on a modelled estimate, with no rendering.
"""

import itertools
import sys

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.sim.closed_loop.log import chatter
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import PATHS, Plan

LIMIT_M = 0.15
FLIGHTS = [
    Plan(path, seed=seed, mass_error=error, gust_m_s=3)
    for seed, (path, error) in enumerate(itertools.product(PATHS, (-0.2, 0.2)))
]
# One set of gains has to serve our attitude loop and an autopilot's slower one.
TUNING = [
    Plan("eight", 8, seed=100, mass_error=0.2, gust_m_s=3),
    Plan("circle", 8, seed=101, mass_error=-0.2, gust_m_s=3, autopilot=True),
]


class Pid:
    """Poles at `speed`, one real and two with this damping; twice as fast vertically."""

    def __init__(self, speed: float, damping: float) -> None:
        w, k = speed * np.array([1, 1, 2]), 1 + 2 * damping
        self._d, self._p, self._i = k * w, k * w**2, w**3

    def restart(self, correction: np.ndarray) -> None:
        self._integral = correction.copy()

    def correction(self, error: np.ndarray, rate: np.ndarray, seconds: float) -> np.ndarray:
        self._integral = np.clip(self._integral - self._i * error * seconds, -4.5, 4.5)
        return self._integral - self._p * error - self._d * rate


def measure(plans: list[Plan], law: object) -> np.ndarray:
    """A row for each flight: tracking RMSE and maximum, and the chatter of thrust and tilt."""
    rows = []
    for plan in plans:
        loop, estimator = modelled_loop(plan, load_settings(), law)
        finished = loop.run() is Ending.FINISHED
        paths = loop.log.paths(*estimator.first_pose)
        row = [paths.tracking_rmse_m, paths.tracking_errors_m.max()]
        rows.append(row + list(chatter(loop.log.ticks()).values()) if finished else [np.inf] * 4)
    return np.array(rows)


def main() -> int:
    grid = itertools.product((1.5, 2.0, 2.5, 3.0, 3.5, 4.0), (0.6, 1.0))
    scores = {gains: measure(TUNING, Pid(*gains))[:, 0].mean() for gains in grid}
    best = min(scores, key=scores.__getitem__)
    print("tuning, RMSE by speed and damping:", {k: round(float(v), 3) for k, v in scores.items()})
    print(f"{'law':28} RMSE, mean  worst  largest error  chatter: thrust  tilt")
    worst_m = {}
    for name, law in (
        ("sliding mode", None),
        (f"PID {best}", Pid(*best)),
    ):
        rmse, largest, thrust, tilt = measure(FLIGHTS, law).T
        worst_m[name] = largest.max()
        print(
            f"{name:28} {rmse.mean():8.3f} m {rmse.max():6.3f} {largest.max():12.3f} m "
            f"{thrust.mean():14.2f} N {tilt.mean():5.2f} deg"
        )
    return int(not worst_m["sliding mode"] < LIMIT_M)


if __name__ == "__main__":
    sys.exit(main())
