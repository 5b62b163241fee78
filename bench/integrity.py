"""Is `tracking` ever wrong? Flies random mixes of scene, light, hazards, fault and sensors.

It fails if 0.5 % of the poses or more mislead, or if a mix raises an exception.
"""

import argparse
import logging
import math
import multiprocessing
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()

import numpy as np  # noqa: E402

from lumivo_ros.config import Settings  # noqa: E402
from lumivo_ros.evaluation import integrity  # noqa: E402
from lumivo_ros.evaluation.integrity import Trial, shares  # noqa: E402
from lumivo_ros.pipeline.runner import compile_kernels  # noqa: E402
from lumivo_ros.sim.faults import FAULTS  # noqa: E402
from lumivo_ros.sim.hazards.site import HAZARDS  # noqa: E402

WORST = 5
VERDICTS = ("misled", "withheld", "during_fault")


def attempt(seed: int) -> Trial | str:
    """The trial, or else what went wrong; one mix must not cost the others their figures."""
    logging.disable(logging.WARNING)  # the faults are meant
    mix = integrity.draw_mix(seed)
    try:
        return integrity.fly_mix(mix)
    except Exception:
        return f"{mix}\n{traceback.format_exc()}"


def attempts(seeds: range, jobs: int) -> Iterator[Trial | str]:
    if jobs == 1:
        yield from map(attempt, seeds)
        return
    compile_kernels(Settings())  # once, and not in each process
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(attempt, seeds)


def percent(share: float) -> str:
    return f"{'-':>8}" if math.isnan(share) else f"{100 * share:6.2f} %"


def line(trial: Trial) -> str:
    found = shares([trial])
    return f"misled {percent(found.misled)}, withheld {percent(found.withheld)}  {trial.mix}"


def print_shares(trials: list[Trial]) -> None:
    groups = {"all": trials, "no hazard": [t for t in trials if not t.mix.hazards]}
    groups |= {name: [t for t in trials if name in t.mix.hazards] for name in HAZARDS}
    groups["no fault"] = [t for t in trials if not t.mix.fault]
    groups |= {name: with_fault(trials, name) for name in FAULTS}
    for sensors in sorted({trial.mix.sensors for trial in trials}):
        groups[sensors] = [t for t in trials if t.mix.sensors == sensors]
    heads = "mixes", "poses", "misled", "withheld", "in fault", "else", "no pose"
    print(f"\n{'':18}", *(f"{head:>8}" for head in heads))
    for name, group in groups.items():
        if group:
            poses, *figures = shares(group)
            print(f"{name:18} {len(group):8} {poses:8}", *map(percent, figures))


def print_alarms(trials: list[Trial]) -> None:
    print("\nFrom each fault to its alarm; a step of the clock that is ridden through needs none:")
    for name in FAULTS:
        found = [trial.alarm_s() for trial in with_fault(trials, name)]
        times = [t for t in found if t is not None and math.isfinite(t)]
        spread = f" (median {np.median(times):.2f} s, longest {max(times):.2f} s)" if times else ""
        rest = f"{found.count(math.inf)} without, {found.count(None)} on already"
        print(f"{name:18} {len(times)} with an alarm{spread}, {rest}")


def print_worst(trials: list[Trial]) -> None:
    for kind in ("misled", "withheld"):
        counts = {trial: trial.verdicts()[kind].sum() for trial in trials}
        worst = sorted((t for t in trials if counts[t]), key=lambda trial: -counts[trial])
        if worst:
            print(f"\nMost often {kind}:", *map(line, worst[:WORST]), sep="\n")


def print_readings(trial: Trial) -> None:
    verdicts = {float(verdict["t"]): verdict for verdict in trial.verdicts()}
    for t, state, stale, _, set_aside in trial.readings:
        words = [f"{t:5.2f} s", f"{state.status.value if state else 'no pose':13}"]
        if (verdict := verdicts.get(t)) is not None:
            words.append(f"error {verdict['error_m']:.3f} m, sigma {verdict['sigma_m']:.3f} m")
            words += [kind.upper() for kind in VERDICTS if verdict[kind]]
        words += ["STALE"] if stale else []
        words += [f"resets {state.resets}", state.reason] if state else []
        print(*words, *(f"[{sensor}: {why}]" for sensor, why in set_aside))


def with_fault(trials: list[Trial], name: str) -> list[Trial]:
    return [trial for trial in trials if trial.mix.fault and trial.mix.fault.name == name]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="of mixes")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--seed", type=int, help="fly this mix alone, and print each pose")
    options = parser.parse_args()
    if min(options.count, options.jobs) < 1 or min(options.first_seed, options.seed or 0) < 0:
        parser.error("--count and --jobs must be 1 or more, and seeds 0 or more")
    trials, failures = [], 0
    if options.seed is not None:
        trials.append(integrity.fly_mix(integrity.draw_mix(options.seed)))
        print_readings(trials[0])
    else:
        seeds = range(options.first_seed, options.first_seed + options.count)
        for result in attempts(seeds, options.jobs):
            if isinstance(result, str):
                failures += 1
            else:
                trials.append(result)
            print(f"RAISED {result}" if isinstance(result, str) else line(result), flush=True)
    print_shares(trials)
    print_alarms(trials)
    print_worst(trials)
    misled, most = shares(trials).misled, integrity.MOST_MISLED
    print(
        f"\nmisled {percent(misled).strip()}; it must be under {100 * most:g} %; {failures} raised"
    )
    return int(failures > 0 or not misled < most)


if __name__ == "__main__":
    sys.exit(main())
