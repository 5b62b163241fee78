"""Flights and faults under builds of ArduCopter or PX4. Prints one row of a table for each."""

import argparse
import sys
from dataclasses import dataclass, field
from pathlib import Path

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()

from lumivo_ros.config import load_settings  # noqa: E402
from lumivo_ros.errors import LumivoError  # noqa: E402
from lumivo_ros.sim.closed_loop.firmware.builds import FirmwareBuild, find_build  # noqa: E402
from lumivo_ros.sim.closed_loop.firmware.flight import firmware_loop  # noqa: E402
from lumivo_ros.sim.closed_loop.firmware.loop import FirmwareLoop  # noqa: E402
from lumivo_ros.sim.closed_loop.firmware.scripted_pilot import Script  # noqa: E402
from lumivo_ros.sim.closed_loop.loop import Ending  # noqa: E402
from lumivo_ros.sim.closed_loop.modelled import ModelledEstimator  # noqa: E402
from lumivo_ros.sim.closed_loop.onboard import flown  # noqa: E402
from lumivo_ros.sim.closed_loop.plan import Plan  # noqa: E402
from lumivo_ros.sim.faults import FLIGHT_FAULTS, SensorFault  # noqa: E402
from lumivo_ros.sim.rigs import half_resolution, simulated_rig  # noqa: E402

FLIGHT_S, DRILL_S = 15.0, 5.0  # along the path
# Seconds after take-off. The climb takes about 2.5 s, and the way down as long.
PHASES = {"take-off": 0.5, "cruise": 5.0, "landing": DRILL_S + 3.5}
GAPS_S = (1.0, 5.0)  # shorter and longer than either end waits for a heartbeat
# These do not depend on what the cameras see, and are flown on the modelled estimate.
NOT_OF_SENSORS = ("dead_estimator", "dead_controller", "lost_radio")
WHOLE = (
    Ending.FINISHED,
    Ending.FAILSAFE_LANDING,
    Ending.FAILSAFE_DESCENT,
    Ending.HANDED_BACK,
    Ending.PILOT_LANDING,
)


@dataclass(frozen=True)
class Drill:
    name: str
    plan: Plan = field(default_factory=lambda: Plan(seconds=DRILL_S))
    script: Script | None = None
    render: bool = False
    hover_error: float = 0.0
    endings: tuple[Ending, ...] = WHOLE
    tracking_m: float | None = None  # the most that its RMSE may be


def drills() -> list[Drill]:
    finished = (Ending.FINISHED,)
    chosen = [
        Drill(name, plan, render=True, endings=finished, tracking_m=limit_m)
        for name, plan, limit_m in (
            ("steady light", Plan(seconds=FLIGHT_S), 0.06),
            ("switched light", Plan(seconds=FLIGHT_S, light="switched"), 0.06),
            ("crowd", Plan(seconds=FLIGHT_S, hazards=("crowd",)), 0.12),
            ("dust", Plan(seconds=FLIGHT_S, hazards=("dust",)), 0.12),
        )
    ]
    for name in FLIGHT_FAULTS:
        for phase, start_s in PHASES.items():
            plan = Plan(seconds=DRILL_S, faults=(SensorFault(name, start_s),))
            unharmed = {"endings": finished, "tracking_m": 0.12} if name == "clock_step" else {}
            render = name not in NOT_OF_SENSORS
            chosen.append(Drill(f"{name} in {phase}", plan, render=render, **unharmed))
    cruise_s = PHASES["cruise"]
    return [
        *chosen,
        Drill("take-over", script=Script(take_over_s=cruise_s), endings=(Ending.PILOT_LANDING,)),
        Drill("kill switch", script=Script(kill_on_ground=True), endings=(Ending.STAYED_DOWN,)),
        *(
            Drill(f"cable gap of {s:g} s", script=Script(cable_gap_s=(cruise_s, cruise_s + s)))
            for s in GAPS_S
        ),
        Drill("hover throttle 25 % low", hover_error=-0.25),
        Drill("hover throttle 25 % high", hover_error=0.25),
    ]


def tracking_rmse_m(loop: FirmwareLoop, ending: Ending) -> float | None:
    if isinstance(loop.estimator, ModelledEstimator):
        return loop.log.paths(*loop.estimator.first_pose).tracking_rmse_m
    flight = flown(loop.plan, ending, loop.controller.fault, loop.log, loop.world, loop.estimator)
    return flight.paths.tracking_rmse_m


def passes(build: FirmwareBuild, drill: Drill, options: argparse.Namespace) -> bool:
    """With the settings of a first flight."""
    vehicle = load_settings(config=options.config).control.vehicle
    hover = build.kind.hover_throttle(vehicle) * (1 + drill.hover_error)
    overrides = [f"link.autopilot.hover_throttle={hover}", "link.autopilot.hand_back=land"]
    settings = load_settings(config=options.config, overrides=overrides)
    # Half-size images are cheaper, but among hazards they leave the estimate too uncertain to fly.
    rig = simulated_rig() if drill.plan.hazards else half_resolution(simulated_rig())
    with firmware_loop(build, drill.plan, rig, settings, drill.script, drill.render) as loop:
        ending = loop.run()
    good, figure = ending in drill.endings, f"touchdown at {loop.touchdown_m_s:.2f} m/s"
    if drill.tracking_m and ending is Ending.FINISHED:
        rmse_m = tracking_rmse_m(loop, ending)
        good, figure = rmse_m < drill.tracking_m, f"RMSE of tracking {rmse_m:.3f} m"
    row = loop.firmware_version, drill.name, ending.value, figure, "ok" if good else "FAILED"
    print("| {:17} | {:27} | {:17} | {:24} | {} |".format(*row), flush=True)
    if options.timeline or not good:
        for seconds, who, what in loop.timeline.entries:
            print(f"    {seconds:6.2f} s  {who}: {what}", flush=True)
    return good


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("builds", nargs="+", type=Path, help="as for lumivo fly --firmware")
    parser.add_argument("--config", help="a settings file with your vehicle")
    parser.add_argument("--only", action="append", help="the drills with this in their name")
    parser.add_argument("--timeline", action="store_true", help="also of the drills that pass")
    options = parser.parse_args()
    chosen = [d for d in drills() if any(word in d.name for word in options.only or [""])]
    if not chosen:
        parser.error(f"no drill has {' or '.join(options.only)} in its name")
    try:
        builds = [find_build(path) for path in options.builds]
        results = [passes(build, drill, options) for build in builds for drill in chosen]
    except LumivoError as error:
        parser.exit(2, f"{error}\n")
    print(f"{sum(results)} of {len(results)} drills passed")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
