"""Compiles or loads the kernels before a node takes any data."""

import fcntl
import gc
import logging
import os
from pathlib import Path

from numba.core import event

from lumivo_ros.config import Settings
from lumivo_ros.pipeline.runner import compile_kernels

log = logging.getLogger(__name__)


class _OneAtATime(event.Listener):
    """The first process to miss the cache compiles. The others wait, and then find it filled."""

    def __init__(self) -> None:
        self.lock = os.open(Path(__file__).parent, os.O_RDONLY)
        self._held = False

    def on_start(self, _: event.Event) -> None:
        if not self._held:
            self._held = True
            log.info("compiling kernels; this can take minutes, and later starts reuse them")
            fcntl.flock(self.lock, fcntl.LOCK_EX)

    def on_end(self, _: event.Event) -> None:
        """numba requires this method."""


def warm_up(settings: Settings) -> None:
    turn = _OneAtATime()
    try:
        with event.install_listener("numba:compile", turn):
            compile_kernels(settings)
    finally:
        os.close(turn.lock)
    gc.collect()
    gc.freeze()  # a full collection of numba's objects would hold up a frame for 100 ms
