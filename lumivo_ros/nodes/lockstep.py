"""The lockstep node: the pipeline of `lumivo run` on a recording, with the nodes' outputs.

Nothing here hangs on the wall clock or on the order in which DDS delivers, so the result is the
same on any machine. `rate` only keeps it from running ahead.
"""

import logging
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.evaluation.runs import Recipe, prepare_run
from lumivo_ros.nodes.outputs.drivers import Drivers
from lumivo_ros.nodes.outputs.loops import LoopsOutput
from lumivo_ros.nodes.outputs.odometry import OdometryOutput
from lumivo_ros.nodes.outputs.status import StatusOutput
from lumivo_ros.nodes.outputs.views import Views
from lumivo_ros.nodes.runtime.component import Component
from lumivo_ros.nodes.runtime.health import OK, Health
from lumivo_ros.nodes.runtime.messages import MapCorrection
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.pipeline.compiling import load_kernels
from lumivo_ros.pipeline.runner import Step, compile_kernels
from lumivo_ros.recordings.pacing import Pace
from lumivo_ros.recordings.playback import RecordingReader, read_ahead
from lumivo_ros.report.keeper import Keeper
from lumivo_ros.sync.images import SensorMessage, time_by_imu
from lumivo_ros.vehicle.airframe import Mount

log = logging.getLogger(__name__)

_SETTLE_S = 0.5  # to hear a robot's description first, and for the last messages to arrive


class LockstepComponent(Component):
    name = "lockstep"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        options = node.options
        self._out = Path(options.out) if options.out else None
        calib = tuple(map(Path, options.calib))
        recipe = Recipe(self.settings, options.sensors or None, calib, options.choice())
        self._run = run = prepare_run(Path(options.bag), self._out, recipe)
        rig = replace(
            run.rig, T_vehicle_body=run.recording.mounting(run.rig, run.settings.ros.base_frame)
        )
        self._mount = Mount(rig, run.settings.control.vehicle)
        self._drivers = Drivers(node, list(run.recording.assign(rig)), rig)
        self._odometry, self._views = OdometryOutput(node), Views(node)
        self._status, self._loops = StatusOutput(node), LoopsOutput(node)
        self._odometry.mount(self._mount)
        load_kernels(partial(compile_kernels, run.settings, run.rig))
        self._keeper = Keeper(run.rig, run.settings)
        self._cpu_s, self._published_ns, self._ended = 0.0, 0, False

    def begin(self) -> None:
        log.info("playing %s in lockstep", self._run.recording.path)
        self._start = self.node.every(_SETTLE_S, self._set_off)

    def report(self) -> Health:
        return Health(OK, "playing", {"frames": len(self._keeper.journal)})

    def close(self) -> None:
        if self.node.stopping.is_set() and not self._ended and len(self._keeper.journal):
            self._finish(interrupted=True)

    def _set_off(self) -> None:
        self._start.cancel()
        self._drivers.describe_rig()
        self._advance(self._play())

    def _advance(self, playing: Iterator[bool]) -> None:
        """One message at a time, so that the node's timers and services get their turns."""
        if next(playing, False):
            self.node.soon(partial(self._advance, playing))
            return
        self._finish(interrupted=False)
        self.node.stopping.wait(_SETTLE_S)
        self.node.stop()

    def _play(self) -> Iterator[bool]:
        pace, pipeline = Pace(self.node.options.rate), self._keeper.pipeline
        shifts_ns = self._run.rig.shifts_ns()
        for message in self._messages():
            t_ns = time_by_imu(message, shifts_ns)
            wait_s, now_ns = pace.step(t_ns, time.monotonic())
            self.node.stopping.wait(wait_s)
            self._drivers.tell_time(now_ns)
            self._drivers.pass_on(message)
            start_s = time.thread_time()
            steps = pipeline.feed([message])
            self._cpu_s += time.thread_time() - start_s
            self._publish(steps)
            state = pipeline.state()
            if state is not None and state.t_ns != self._published_ns:
                self._published_ns = state.t_ns
                self._status.update(state.status, state.reason)
                self._odometry.publish(state)
            yield True

    def _messages(self) -> Iterator[SensorMessage]:
        """Images, and single samples."""
        for batch in read_ahead(
            RecordingReader(self._run.recording, self._run.rig).decoded_batches()
        ):
            for message in batch:
                if not isinstance(message, np.ndarray):
                    yield message
                else:
                    yield from (message[i : i + 1] for i in range(len(message)))

    def _publish(self, steps: list[Step]) -> None:
        self._keeper.keep(steps)
        for step in steps:
            frame, rig = step.frame, self._run.rig
            shift_ns = rig.thermal_to_imu_ns if frame.left is None else rig.camera_to_imu_ns
            image_t_ns = frame.t_ns + frame.clock_offset_ns - shift_ns
            self._odometry.publish_frame(step.tracked.state, image_t_ns)
            self._views.add(frame, step.tracked, self._mount, image_t_ns)
            if (update := step.mapped) is not None:
                self._loops.add(update, self._mount)
                self._odometry.correct(
                    MapCorrection(update.T_map_odom, update.scale, update.located)
                )

    def _finish(self, interrupted: bool) -> None:
        self._ended, path = True, self._run.recording.path
        self._publish(self._keeper.pipeline.finish())
        if not len(self._keeper.journal):
            raise InputError(f"{path}: no frame could be used")
        name = os.path.abspath(path)
        outcome = self._keeper.outcome(name, self._cpu_s, interrupted, self._run.truth)
        errors = outcome.summary["errors"]
        ate = f", ATE {errors['ate_m']:.4f} m" if errors else ""
        log.info("tracked %d frames%s", len(outcome.frames), ate)
        if self._out is not None:
            from lumivo_ros.report.files import write_results  # matplotlib would delay the start

            log.info("report: %s", write_results(self._out, outcome).resolve())
        if not interrupted and not len(outcome.live):
            raise InputError(f"{path}: tracking never started")
