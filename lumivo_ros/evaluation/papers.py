"""What each paper's part buys and costs: rendered flights with it and without it."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.evaluation import tables
from lumivo_ros.evaluation.controllers import compare_laws
from lumivo_ros.evaluation.day_and_night import LaterLight, compare_learned_points
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Pipeline, compile_kernels
from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight, Shot
from lumivo_ros.sim.lighting import Light
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sync.images import sensor_messages

_NAMES = ("Paper", "Part", "Where")
_FIGURES = ("Error without (mm)", "Error with (mm)", "Change", "CPU without (ms)", "CPU with (ms)")


class Cost(NamedTuple):
    error_m: float  # NaN if there was no pose
    cpu_ms: float  # for each frame's time


Comparison = Callable[[int], tuple[Cost, Cost]]  # for a seed: without the part, and with it


@dataclass(frozen=True)
class Outing:
    """A half-size flight, tracked under two sets of settings."""

    sensors: str
    without: tuple[str, ...] = ()
    with_part: tuple[str, ...] = ()
    path: str = "eight"
    light: Light = "steady"
    hazards: str = ""
    seconds: float = 12.0

    def __call__(self, seed: int) -> tuple[Cost, Cost]:
        rig = half_resolution(simulated_rig(self.sensors))
        flight = Flight(self.path, self.seconds, self.light, seed, rig, hazards=self.hazards)
        shots = list(flight)
        without = _track(flight, shots, self.without, thermal=False)
        return without, _track(flight, shots, self.with_part, thermal=True)


def _track(flight: Flight, shots: list[Shot], overrides: Sequence[str], thermal: bool) -> Cost:
    settings = load_settings(overrides=["mapper.enabled=false", *overrides])
    rig = flight.rig if thermal else replace(flight.rig, thermal=None)
    compile_kernels(settings, rig)
    pipeline, begun_s = Pipeline(rig, settings), time.process_time()
    steps = [step for shot in shots for step in pipeline.feed(sensor_messages(*shot))]
    cpu_ms = 1e3 * (time.process_time() - begun_s) / len(shots)
    states = [s.tracked.state for s in steps if s.tracked.state.status is not Status.STARTING]
    t_ns = np.array([state.t_ns for state in states], np.int64)
    estimate = Trajectory(t_ns, np.array([state.T_odom_body for state in states]).reshape(-1, 4, 4))
    errors = compare(estimate, Trajectory(t_ns, flight.trajectory.poses(t_ns / 1e9)))
    return Cost(errors.ate_m() if errors else np.nan, cpu_ms)


def _laws(condition: str, seed: int) -> tuple[Cost, Cost]:
    """Under the model autopilot, as most drones fly."""
    (laws,) = compare_laws([condition], [seed], autopilot=[True])
    pid, sliding = (
        Cost(each.rmse_m, each.cpu_ms_per_s * FRAME_PERIOD_NS * 1e-9)
        for each in (laws.pid, laws.sliding)
    )
    return pid, sliding


def _learned_points(light: LaterLight, seed: int) -> tuple[Cost, Cost]:
    (trial,) = compare_learned_points([seed], [light])
    corners, learned = (
        Cost(each.error_m, each.cpu_ms_per_frame) for each in (trial.corners, trial.learned)
    )
    return corners, learned


def _rows() -> Iterator[tuple[str, str, str, Comparison]]:
    direct = Outing("stereo", without=("tracker.direct=false",))
    for where, outing in (
        ("bare corridor", replace(direct, path="corridor")),
        ("night, fast", replace(direct, path="dash", hazards="night")),
        ("plain", direct),
    ):
        yield "Kim 2019", "Direct alignment", where, outing
    for where in ("gusts", "payload", "battery", "calm"):
        yield "Kim 2019", "Sliding mode, against a PID", where, partial(_laws, where)
    landmarks = Outing("stereo", without=("tracker.landmarks=0",))
    yield "Forster 2014", "Aligned landmarks", "plain", landmarks
    thermal = Outing("stereo,imu,thermal")
    yield "Dai 2019", "Thermal camera", "5 s of darkness", replace(thermal, light=((5.0, 10.0),))
    yield "Dai 2019", "Thermal camera", "plain", thermal
    liu = Outing("stereo", with_part=("tracker.photometric=online",), seconds=20.0)
    yield "Liu 2019", "Photometric calibration", "lamp on board", replace(liu, light="headlamp")
    yield "Liu 2019", "Photometric calibration", "plain", liu
    lines = Outing("stereo", with_part=("frontend.lines=true",))
    yield "Xu 2022", "Lines", "bare corridor", replace(lines, path="corridor")
    yield "Xu 2022", "Lines", "plain", lines
    learned = "Xu 2022", "Learned points"
    yield *learned, "a day's map by a lamp on board", partial(_learned_points, "headlamp")
    yield *learned, "a day's map by day", partial(_learned_points, "day")


def papers_table(seeds: Sequence[int], only: str = "") -> Iterator[str]:
    """The lines of a Markdown table, each as soon as its flights have ended.

    `only` keeps the rows whose paper or part contains it.
    """
    rows = [row for row in _rows() if only.lower() in f"{row[0]} {row[1]}".lower()]
    if not rows:
        parts = ", ".join(dict.fromkeys(row[1] for row in _rows()))
        raise SettingsError(f"--only: no paper or part has {only!r}; the parts are {parts}")
    yield from tables.header(_NAMES, _FIGURES)
    for paper, part, where, comparison in rows:
        yield tables.row(
            paper, part, where, *_figures(np.array([comparison(seed) for seed in seeds]))
        )


def _figures(costs: np.ndarray) -> list[str]:
    """From Cost rows by seed, and by whether the part was on."""
    errors_mm, cpu_ms = 1e3 * costs[..., 0].T, costs[..., 1].mean(0)
    spreads = [f"{each.mean():.1f} ± {each.std():.1f}" for each in errors_mm]
    change = f"{errors_mm[1].mean() / errors_mm[0].mean() - 1:+.0%}"
    return [*spreads, change, *(f"{ms:.2f}" for ms in cpu_ms)]
