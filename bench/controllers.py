"""The sliding-mode law beside a tuned PID: calm air, gusts, a payload and a weak battery."""

import argparse
import itertools
import sys

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()

import numpy as np  # noqa: E402

from lumivo_ros.config import load_settings  # noqa: E402
from lumivo_ros.evaluation import tables  # noqa: E402
from lumivo_ros.evaluation.controllers import (  # noqa: E402
    NO_OBSERVER,
    PID_GAINS,
    compare_laws,
    follow,
)
from lumivo_ros.evaluation.pid import Pid  # noqa: E402

FIGURES = {
    "RMSE (m)": ("rmse_m", 4),
    "Largest error (m)": ("largest_m", 3),
    "Chatter of thrust (N)": ("thrust_chatter_n", 2),
    "Chatter of tilt (°)": ("tilt_chatter_deg", 2),
}
SCATTER = 1.05  # about how far a mean over three seeds may stray
TUNING = {"calm": 102, "all": 100, "late": 101}  # with seeds that the comparison does not fly
STEP = 1.25  # by which a gain is multiplied or divided


def tuning_errors(gains: np.ndarray, autopilot: bool, margin: bool) -> np.ndarray:
    """The geometric means of the horizontal and of the vertical RMSE."""
    settings, errors = load_settings(overrides=NO_OBSERVER), []
    for condition, seed in TUNING.items():
        if margin or condition != "late":
            flight = follow(condition, seed, autopilot, settings, Pid(gains))
            errors.append((flight.horizontal_m, flight.vertical_m))
    return np.exp(np.log(errors).mean(axis=0))


def tune(autopilot: bool, margin: bool) -> None:
    """A compass search for the least error, with no regard to chatter.

    The horizontal and the vertical loop hardly touch, so each flight tries a step of both.
    """
    gains = PID_GAINS[autopilot, margin]
    best = tuning_errors(gains, autopilot, margin)
    moved = True
    while moved:
        moved = False
        for row, factor in itertools.product(range(3), (STEP, 1 / STEP)):
            tried = gains.copy()
            tried[row] *= factor
            errors = tuning_errors(tried, autopilot, margin)
            better = errors < 0.99 * best
            gains, best = np.where(better, tried, gains), np.where(better, errors, best)
            moved |= better.any()
        print(f"autopilot {autopilot}: {gains.round(1).tolist()}, {best.round(4)}", flush=True)


def compare(seeds: int, margin: bool) -> bool:
    """Whether the sliding-mode law finished each flight, and nowhere followed worse."""
    print("Each figure is the mean over the seeds: sliding mode / PID.\n")
    print(*tables.header(("Attitude loop", "Condition"), list(FIGURES)), sep="\n")
    flights, holds = compare_laws(seeds=range(seeds), margin=margin), True
    rows = itertools.groupby(flights, lambda c: (c.autopilot, c.condition))
    for (autopilot, condition), group in rows:
        laws = list(zip(*((each.sliding, each.pid) for each in group)))
        cells = [
            " / ".join(f"{np.mean([getattr(f, name) for f in law]):.{decimals}f}" for law in laws)
            for name, decimals in FIGURES.values()
        ]
        print(tables.row("Autopilot" if autopilot else "Lumivo", condition, *cells), flush=True)
        ours, pid = (np.mean([flight.rmse_m for flight in law]) for law in laws)
        holds &= bool(ours < SCATTER * pid)
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="search for better gains of the PID")
    parser.add_argument("--no-margin", action="store_true", help="a PID that need not fly late")
    options = parser.parse_args()
    if not options.tune:
        return int(not compare(options.seeds, not options.no_margin))
    for autopilot in (False, True):
        tune(autopilot, not options.no_margin)
    return 0


if __name__ == "__main__":
    sys.exit(main())
