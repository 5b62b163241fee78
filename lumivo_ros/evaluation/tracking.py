"""Plays a recording through the pipeline and measures what that costs."""

import gc
import logging
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.console import stop_requests
from lumivo_ros.errors import InputError, LumivoError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.pipeline.compiling import announce_compiling, load_kernels
from lumivo_ros.pipeline.runner import compile_kernels
from lumivo_ros.recordings import Recording, Trajectory
from lumivo_ros.recordings.playback import RecordingReader, read_ahead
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
    reader = RecordingReader(recording, settings.rig_in_use(rig))
    batches = read_ahead(reader.decoded_batches()) if overlap else reader.decoded_batches()
    with stop_requests() as stop, progress_bar(title) as progress, _start_up_frozen():
        start_s = time.process_time()
        with closing(batches):
            for messages in batches:
                keeper.keep(pipeline.feed(messages))
                progress(len(journal), due)
                if stop.is_set():  # the last image may still wait for the samples after its stamp
                    samples = [each for each in next(batches, ()) if isinstance(each, np.ndarray)]
                    keeper.keep(pipeline.feed(samples))
                    break
        keeper.keep(pipeline.finish())
        cpu_s = time.process_time() - start_s - reader.cpu_s
    if not len(journal):
        raise InputError(f"{recording.path}: no frame could be used")
    return keeper.outcome(os.path.abspath(recording.path), cpu_s, stop.is_set(), truth)


@contextmanager
def _start_up_frozen() -> Iterator[None]:
    """Spare the garbage collector numba's many objects; visiting them stalls a frame."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
