"""What learned points add: a map is saved by day, and a later flight must find itself in it.

All images are rendered. The seed chooses the room, the turbulence and the sensors' noise.
"""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.messages import MAP_POINT
from lumivo_ros.pipeline.runner import Pipeline, Step, compile_kernels
from lumivo_ros.pipeline.work import Worker
from lumivo_ros.report.metrics import fit_points
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.paths import circle, with_turbulence
from lumivo_ros.sync.images import sensor_messages

LaterLight = Literal["day", "night", "headlamp"]

_CONDITIONS = {
    "day": ("steady", ""),
    "night": ("steady", "night"),
    "headlamp": ("headlamp", "night"),
}
_LAP_S, _LATER_S = 12.5, 8.0
_ASIDE_M, _ASIDE_RAD = (0.15, 0.2, 0.15), 0.15  # the later flight's offset from the mapped path


@dataclass(frozen=True)
class MapUse:
    """How a later flight fared in the map."""

    error_m: float  # RMS over all keyframes of the live position in map, with no alignment
    located_s: float  # when it first said `located`; infinite if never
    located_error_m: float  # the same RMS over the keyframes that said so; NaN if none did
    cpu_ms_per_frame: float  # of all stages


@dataclass(frozen=True)
class LearnedPointsTrial:
    seed: int
    light: LaterLight
    corners: MapUse  # without learned points
    learned: MapUse


def compare_learned_points(
    seeds: Iterable[int], lights: Iterable[LaterLight] = ("headlamp", "day"), weights: str = ""
) -> list[LearnedPointsTrial]:
    """One trial for each seed and light. `weights` is by default $LUMIVO_WEIGHTS.

    `night` has dim, flickering lamps and a noisy camera; with `headlamp` the only lamp is on the
    drone. The later flight starts anywhere on the lap, so until it is located its error is metres.
    """
    trials, lights = [], list(lights)
    compile_kernels(_settings(points="learned", weights=weights))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.map")
        for seed in seeds:
            day = Flight("circle", _LAP_S, "steady", seed)
            T_world_map = _save_map(day, path)
            for light in lights:
                later = _later_flight(day, light, seed)
                steps = _track(later)
                uses = (
                    _use_map(later, steps, T_world_map, _settings(points, weights, str(path)))
                    for points in ("corners", "learned")
                )
                trials.append(LearnedPointsTrial(seed, light, *uses))
    return trials


def _settings(points: str, weights: str, load: str = "") -> Settings:
    overrides = {"mapper.points": points, "mapper.load": load, "frontend.weights": weights}
    return load_settings(overrides=overrides)


def _later_flight(day: Flight, light: LaterLight, seed: int) -> Flight:
    turn = np.random.default_rng(seed).uniform(0.25, 0.75) * 2 * np.pi
    R = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    centre = day.trajectory.waypoints.min(0) / 2 + day.trajectory.waypoints.max(0) / 2

    def path(t: float) -> tuple[np.ndarray, float]:
        position, yaw = circle(t)
        return centre + R @ (position - centre + _ASIDE_M), yaw + turn + _ASIDE_RAD

    (lamps, hazards), other = _CONDITIONS[light], seed + 1000
    shaken = with_turbulence(path, other)
    return Flight(shaken, _LATER_S, lamps, other, scene=day.scene, hazards=hazards)


def _track(flight: Flight) -> list[Step]:
    """The mapper never changes the odometry, so both mappers can share one."""
    pipeline = Pipeline(flight.rig, load_settings(overrides={"mapper.enabled": False}))
    shots = (sensor_messages(shot.t_ns, shot.left, shot.right, shot.imu) for shot in flight)
    return [step for messages in shots for step in pipeline.feed(messages)]


def _save_map(flight: Flight, path: Path) -> np.ndarray:
    """Returns T_world_map."""
    mapper = Mapper(flight.rig, load_settings(), keep_history=True)
    poses, stamps = dict[int, np.ndarray](), dict[int, int]()
    for step in _track(flight):
        if (keyframe := step.tracked.keyframe) and (window := step.window):
            mapper.process(keyframe, window)
            poses.update(zip(window.keyframes["id"].tolist(), window.keyframes["T_odom_body"]))
            stamps[keyframe.id] = keyframe.t_ns
    final = mapper.finish(poses, np.zeros(0, MAP_POINT)).keyframes
    mapper.save(path)
    true = np.array([flight.truth(stamps[id_])[:3, 3] for id_ in final])
    return fit_points(np.array([T[:3, 3] for T in final.values()]), true, fit_scale=False)[0]


def _use_map(
    flight: Flight, steps: list[Step], T_world_map: np.ndarray, settings: Settings
) -> MapUse:
    mapper, worker, rows = Mapper(flight.rig, settings), Worker(False), []
    cpu_ms = sum(sum(step.cpu_ms.values()) for step in steps)
    for step in steps:
        if (keyframe := step.tracked.keyframe) and step.window:
            job = worker.start(mapper.process, keyframe, step.window)
            update, cpu_ms = job.result(), cpu_ms + job.cpu_ms
            T = T_world_map @ update.T_map_odom @ step.tracked.state.T_odom_body
            error = np.linalg.norm((T - flight.truth(keyframe.t_ns))[:3, 3])
            rows.append((keyframe.t_ns * 1e-9, error, update.located))
    seconds, errors, flags = np.array(rows).T
    located = flags > 0
    return MapUse(
        float(np.sqrt(np.mean(errors**2))),
        float(seconds[located].min(initial=np.inf)),
        float(np.sqrt(np.mean(errors[located] ** 2))) if located.any() else np.nan,
        cpu_ms / len(steps),
    )
