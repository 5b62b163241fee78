"""Compiles or loads the kernels of a process's own stages, before it takes any data."""

import fcntl
import gc
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lumivo_ros.config import Settings
from lumivo_ros.nodes.runtime.memory import release_freed_memory
from lumivo_ros.pipeline.stage_warm_up import read_flights, record_flights, warm_up_stage

log = logging.getLogger(__name__)


def warm_up(settings: Settings, stages: Sequence[str], thermal: bool) -> None:
    _load_kernels(settings, stages, thermal)
    gc.collect()
    gc.freeze()  # a full collection of numba's objects would hold up a frame for 100 ms
    release_freed_memory()


def _load_kernels(settings: Settings, stages: Sequence[str], thermal: bool) -> None:
    if (flights := read_flights(settings, thermal)) is None:
        with _one_at_a_time():
            if (flights := read_flights(settings, thermal)) is None:
                log.info("preparing kernels; compiling can take minutes, and later starts reuse it")
                flights = record_flights(settings, thermal)
    for name in stages:
        warm_up_stage(name, settings, thermal, flights)


@contextmanager
def _one_at_a_time() -> Iterator[None]:
    """The first process to miss the cache fills it. The others wait, and then find it filled."""
    lock = os.open(Path(__file__).parent, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    finally:
        os.close(lock)
