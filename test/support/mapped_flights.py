"""Keyframes of short rendered flights, and ways to spoil them, for the mapper's tests."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lumivo_ros.config import load_settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.results import FinalMap, MapUpdate
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.messages import MAP_POINT, Keyframe, RectifiedImage, WindowState
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.report.metrics import fit_points
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sync.images import sensor_messages

Pairs = list[tuple[Keyframe, WindowState]]


class Mapped(NamedTuple):
    mapper: Mapper
    updates: list[MapUpdate]
    odometry: dict[int, np.ndarray]
    final: FinalMap


@functools.cache
def _circle() -> tuple[Flight, list]:
    """A lap and a half: the start comes into view again after about ten seconds."""
    flight = Flight("circle", 16.0, "steady", 3, half_resolution())
    return flight, list(flight)


def rig_of(sensors: str) -> Rig:
    return half_resolution(simulated_rig(sensors))


@functools.cache
def keyframes(
    sensors: str, start_s: float = 0.0, seconds: float = 16.0, dim: bool = False
) -> Pairs:
    """`dim` darkens the images from left to right."""
    rig = rig_of(sensors)
    pipeline, pairs = Pipeline(rig, load_settings(overrides=["mapper.enabled=false"])), []
    gain = np.linspace(0.7, 0.25, rig.left.width) if dim else 1.0
    for shot in itertools.islice(_circle()[1], int(20 * start_s), int(20 * (start_s + seconds))):
        left, right = ((gain * image).astype(np.uint8) for image in (shot.left, shot.right))
        steps = pipeline.feed(sensor_messages(shot.t_ns, left, right, shot.imu))
        pairs += [(step.tracked.keyframe, step.window) for step in steps if step.window]
    return pairs


def truth(t_ns: int) -> np.ndarray:
    return _circle()[0].truth(t_ns)


def warped(pairs: Pairs, step_at: Callable[[float], np.ndarray]) -> Pairs:
    """The same keyframes, had the odometry added this step about odom's axes at each time."""
    poses, scales, move, before = {}, {}, np.eye(4), np.zeros(7)
    for keyframe, _ in pairs:
        step, pivot = step_at(keyframe.t_ns * 1e-9), np.eye(4)
        pivot[:3, 3] = keyframe.T_odom_body[:3, 3]
        move = move @ pivot @ sim.from_step(step - before) @ sim.inverse(pivot)
        poses[keyframe.id], scales[keyframe.id], before = move, sim.scale_of(move), step

    def spoil(keyframe: Keyframe, window: WindowState) -> tuple[Keyframe, WindowState]:
        members, landmarks = window.keyframes.copy(), window.landmarks.copy()
        moves = np.array([poses[id_] for id_ in members["id"]])
        members["T_odom_body"] = sim.rigid(moves @ members["T_odom_body"])
        landmarks["point"][:, 2] /= [scales[host] for host in landmarks["host"]]
        return keyframe, dataclasses.replace(window, keyframes=members, landmarks=landmarks)

    return [spoil(*pair) for pair in pairs]


def with_images(pairs, change):
    def changed(keyframe):
        return dataclasses.replace(keyframe, images=(RectifiedImage("left", change(keyframe)),))

    return [(changed(keyframe), window) for keyframe, window in pairs]


def as_later_epoch(pairs: Pairs, epoch: int, shift_ns: int = 0) -> Pairs:
    def renumber(keyframe: Keyframe, window: WindowState) -> tuple[Keyframe, WindowState]:
        members, landmarks, offset = window.keyframes.copy(), window.landmarks.copy(), epoch << 40
        members["id"] += offset
        landmarks["host"] += offset
        changes = {"id": keyframe.id + offset, "t_ns": keyframe.t_ns + shift_ns, "epoch": epoch}
        return (
            dataclasses.replace(keyframe, **changes),
            dataclasses.replace(window, epoch=epoch, keyframes=members, landmarks=landmarks),
        )

    return [renumber(*pair) for pair in pairs]


def run_mapper(sensors: str, pairs: Pairs, *overrides: str, **options) -> Mapped:
    settings = load_settings(overrides=overrides)
    mapper, odometry = Mapper(rig_of(sensors), settings, keep_history=True, **options), {}
    updates = [mapper.process(*pair) for pair in pairs]
    for _, window in pairs:
        odometry.update(zip(window.keyframes["id"].tolist(), window.keyframes["T_odom_body"]))
    return Mapped(mapper, updates, odometry, mapper.finish(odometry, np.zeros(0, MAP_POINT)))


def onto_truth(pairs: Pairs, poses: dict[int, np.ndarray], scaled: bool = False) -> tuple:
    """The similarity that fits the poses to the truth, and the RMS error that remains."""
    estimated = np.array([poses[keyframe.id][:3, 3] for keyframe, _ in pairs])
    true = np.array([truth(keyframe.t_ns)[:3, 3] for keyframe, _ in pairs])
    S, scale = fit_points(estimated, true, fit_scale=scaled)
    S[:3, :3] *= scale
    errors = estimated @ S[:3, :3].T + S[:3, 3] - true
    return S, float(np.sqrt((errors**2).sum(1).mean()))
