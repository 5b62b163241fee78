"""Plays a recording through the pipeline and measures what that costs."""

import gc
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial

from lumivo_ros.config import Settings
from lumivo_ros.console import stop_requests
from lumivo_ros.errors import InputError, LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.pipeline.compiling import announce_compiling, load_kernels
from lumivo_ros.pipeline.runner import Pipeline, Step, compile_kernels
from lumivo_ros.recordings import Recording, Trajectory
from lumivo_ros.recordings.playback import Packet, play, read_ahead
from lumivo_ros.report.keeper import Keeper
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.progress import progress_bar

log = logging.getLogger(__name__)


def read_truth(recording: Recording, calibration: Rig) -> Trajectory | None:
    """Tracking needs no ground truth, so a broken one is only a warning."""
    try:
        return recording.ground_truth(calibration)
    except LumivoError as error:
        log.warning("%s; going on without ground truth", error)
        return None


def track(
    recording: Recording,
    rig: Rig,
    settings: Settings,
    truth: Trajectory | None,
    *,
    overlap: bool = True,
    title: str = "tracking",
) -> Outcome:
    """Run to the end of the recording, or to Ctrl-C. `truth` only passes into the outcome.

    With `overlap`, decoding gets a thread, and so do the backend and the mapper.
    """
    due = recording.frame_count
    load_kernels(partial(compile_kernels, settings, rig))
    with announce_compiling():
        keeper = Keeper(rig, settings, overlap=overlap)
    pipeline, journal = keeper.pipeline, keeper.journal
    playback = play(recording, rig, settings.sync.stereo_skew_ms)
    packets = read_ahead(playback) if overlap else playback
    with stop_requests() as stop, progress_bar(title) as progress, _start_up_frozen():
        start_s, reading_s = time.process_time(), 0.0
        with closing(packets):
            for packet in packets:
                keeper.keep(_push(pipeline, packet))
                reading_s += packet.reading_cpu_s
                progress(len(journal), due)
                if stop.is_set():
                    break
        keeper.keep(pipeline.finish())
        cpu_s = time.process_time() - start_s - reading_s
    if not len(journal):
        raise InputError(f"{recording.path}: no frame could be used")
    return keeper.outcome(os.path.abspath(recording.path), cpu_s, stop.is_set(), truth)


def _push(pipeline: Pipeline, packet: Packet) -> list[Step]:
    steps = [step for samples in packet.imu for step in pipeline.push_imu(samples)]
    images: list[Callable[[], list[Step]]] = [
        partial(pipeline.push_thermal, *shot) for shot in packet.thermal
    ]
    if packet.left is not None:
        images.append(
            partial(pipeline.push_images, packet.t_ns, packet.left, packet.right, packet.exposure_s)
        )
    for push in images:
        try:
            steps += push()
        except InputError as error:
            log.warning("%s: %s; skipped", packet.source, error)
    return steps


@contextmanager
def _start_up_frozen() -> Iterator[None]:
    """Spare the garbage collector numba's many objects; visiting them stalls a frame."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
