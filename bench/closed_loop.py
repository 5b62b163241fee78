"""Flights on the real estimator and rendered images. Name groups to run only those."""

import sys

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()

from lumivo_ros.config import load_settings  # noqa: E402
from lumivo_ros.sim.closed_loop.loop import Ending  # noqa: E402
from lumivo_ros.sim.closed_loop.onboard import Flown, fly  # noqa: E402
from lumivo_ros.sim.closed_loop.plan import PATHS, Plan  # noqa: E402
from lumivo_ros.sim.rigs import simulated_rig  # noqa: E402


def flown(plan: Plan, sensors: str = "stereo,imu") -> Flown:
    flight = fly(plan, simulated_rig(sensors), load_settings())
    line = (
        "{path:7} seed {seed} mass {mass_error:+.1f} {ending:17} {flown_m:5.1f} m, "
        "RMSE of the estimate {estimate_rmse_m:.4f} m and of tracking {tracking_rmse_m:.4f} m, "
        "largest {tracking_max_m:.3f} m"
    )
    summary = flight.summary
    print(line.format(**summary) if summary["tracking_rmse_m"] else flight.ending, flush=True)
    return flight


def within(flight: Flown, **limits_m: float) -> bool:
    summary = flight.summary
    good = flight.ending is Ending.FINISHED
    return good and all(summary[f"{name}_rmse_m"] < limit for name, limit in limits_m.items())


def switched() -> list[bool]:
    """Lamps switch: the estimate is within 0.03 m and tracking within 0.08 m."""
    plans = [Plan(path, light="switched", seed=seed) for path in PATHS for seed in range(5)]
    return [within(flown(plan), estimate=0.03, tracking=0.08) for plan in plans]


def disturbed() -> list[bool]:
    """Lamps switch, the mass is wrong and gusts reach 3 m/s: tracking is within 0.15 m."""
    plans = [Plan("eight", light="switched", mass_error=e, gust_m_s=3) for e in (-0.2, 0.2)]
    return [within(flown(plan), tracking=0.15) for plan in plans]


def outage() -> list[bool]:
    """15 s of darkness: with thermal, tracking is within 0.15 m; without, a descent within 2 m."""
    plan = Plan(light="outage")
    seeing, blind = flown(plan, "stereo,imu,thermal"), flown(plan)
    truth, wanted = blind.paths.truth, blind.paths.reference
    drift_m = float(((truth.positions[-1] - wanted.positions[-1])[:2] ** 2).sum() ** 0.5)
    print(f"without thermal it came down {drift_m:.2f} m from where it was to hold")
    return [within(seeing, tracking=0.15), blind.ending is Ending.FAILSAFE_DESCENT and drift_m < 2]


def main(names: list[str]) -> int:
    groups = {group.__name__: group for group in (switched, disturbed, outage)}
    results = []
    for name in names or groups:
        print(groups[name].__doc__)
        results += groups[name]()
    print(f"{sum(results)} of {len(results)} flights hold")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
