"""Warms up one stage alone, so that its process loads no other stage's code or kernels.

A stage's inputs are the other stages' results. So a child process takes the whole pipeline through
the warm-up flights once, and the inputs that it writes down are kept beside the kernels' cache.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.samples import ImuBuffer, turn_samples
from lumivo_ros.messages import Frame, Keyframe, MotionPrior, WindowState
from lumivo_ros.pipeline.stages import camera_roles, estimator_stages
from lumivo_ros.pipeline.warm_up import warm_up_flights, without_files

_KEPT = 8  # files, of some 5 MB each
_NO_SAY = {"control", "link", "ros"}  # sections that change nothing of the flights


class StageInputs(NamedTuple):
    """Of one frame."""

    frame: Frame
    prior: MotionPrior | None
    keyframe: Keyframe | None
    window: WindowState | None


Flights = list[tuple[Rig, list[StageInputs]]]


def read_flights(settings: Settings, thermal: bool) -> Flights | None:
    """The kernels beside the file are pickles too, so the folder is trusted as it is."""
    try:
        flights = pickle.loads(path.read_bytes()) if (path := _path(settings, thermal)) else None
    except (OSError, EOFError, pickle.UnpicklingError):
        return None
    return flights and [(rig, [StageInputs(*step) for step in steps]) for rig, steps in flights]


def record_flights(settings: Settings, thermal: bool) -> Flights:
    """The child compiles what is not in the cache, and the compiler's memory goes with it.

    If it fails or nothing can be written, this process flies them, and so meets any error itself.
    """
    if _path(settings, thermal):
        command = [sys.executable, "-m", __name__]
        with (
            suppress(OSError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as child,
        ):
            assert child.stdin is not None
            child.stdin.write(pickle.dumps((settings, thermal)))
            child.stdin.flush()
            child.wait()
    return read_flights(settings, thermal) or _fly(settings, thermal)


def warm_up_stage(name: str, settings: Settings, thermal: bool, flights: Flights) -> None:
    settings = without_files(settings)
    if name == "sync":
        _sync(settings, thermal)
        return
    for rig, inputs in flights:
        rig = settings.rig_in_use(rig)
        if name in estimator_stages(settings, camera_roles(rig)):
            _STAGES[name](rig, settings, inputs)


def _sync(settings: Settings, thermal: bool) -> None:
    from lumivo_ros.sync.stage import Sync

    for rig, shots in warm_up_flights(thermal):
        stage = Sync(settings.rig_in_use(rig), settings.sync)
        for messages in shots:
            for message in messages:
                stage.push(message)
            stage.frames()


def _frontend(rig: Rig, settings: Settings, inputs: list[StageInputs]) -> None:
    from lumivo_ros.frontend.stage import Frontend

    stage = Frontend(rig, settings)
    for step in inputs:
        if step.frame.left is not None:
            stage.process(step.frame)


def _tracker(rig: Rig, settings: Settings, inputs: list[StageInputs]) -> None:
    from lumivo_ros.tracker.stage import Tracker
    from lumivo_ros.vehicle.airframe import Mount
    from lumivo_ros.vehicle.odometry import VehicleOdometry

    stage, describe = Tracker(rig, settings), VehicleOdometry(Mount(rig, settings.control.vehicle))
    on_the_way: deque[WindowState | None] = deque([None] * settings.backend.delay_frames)
    imu = ImuBuffer()
    for step in inputs:
        imu.extend(step.frame.imu)
        stage.extrapolate(imu.held())
        if (window := on_the_way.popleft()) is not None:
            stage.adopt(window)
        describe(stage.process(step.frame, step.prior).state)
        on_the_way.append(step.window)


def _backend(rig: Rig, settings: Settings, inputs: list[StageInputs]) -> None:
    from lumivo_ros.backend.stage import Backend

    stage = Backend(rig, settings)
    for step in inputs:
        if step.keyframe:
            stage.process(step.keyframe)


def _mapper(rig: Rig, settings: Settings, inputs: list[StageInputs]) -> None:
    from lumivo_ros.mapper.stage import Mapper

    stage = Mapper(rig, settings)
    for step in inputs:
        if step.keyframe and step.window:
            stage.process(step.keyframe, step.window)


_STAGES: dict[str, Callable[[Rig, Settings, list[StageInputs]], None]] = {
    "frontend": _frontend,
    "tracker": _tracker,
    "backend": _backend,
    "mapper": _mapper,
}


def _path(settings: Settings, thermal: bool) -> Path | None:
    """Named after the settings and all of the source, so that none outlives a change."""
    if (folder := turn_samples.stats.cache_path) is None:  # any kernel's
        return None
    chosen = without_files(settings).model_dump_json(exclude=_NO_SAY)
    digest = hashlib.sha256(f"{chosen} {thermal} {sys.version} {np.__version__}".encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        status = file.stat()  # numba goes by these too
        digest.update(f"{status.st_mtime_ns} {status.st_size}".encode())
    return Path(folder, f"warm_up_{digest.hexdigest()[:16]}.pickle")


def _fly(settings: Settings, thermal: bool) -> Flights:
    from lumivo_ros.pipeline.runner import Step, fly_warm_up

    def inputs(step: Step) -> StageInputs:
        frame = replace(step.frame, cache={})
        return StageInputs(frame, step.prior, step.tracked.keyframe, step.window)

    return [(rig, list(map(inputs, steps))) for rig, steps in fly_warm_up(settings, thermal)]


def _record(settings: Settings, thermal: bool) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    flights = [(rig, list(map(tuple, steps))) for rig, steps in _fly(settings, thermal)]
    if path := _path(settings, thermal):
        newest_first = sorted(path.parent.glob("warm_up_*"), key=os.path.getmtime, reverse=True)
        for old in newest_first[_KEPT - 1 :]:
            old.unlink()
        fresh = path.with_suffix(".new")
        fresh.write_bytes(pickle.dumps(flights))
        fresh.replace(path)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the other end is closed
    os._exit(1)


if __name__ == "__main__":
    _record(*pickle.load(sys.stdin.buffer))
