"""A firmware's process: started in a folder of its own, watched, and ended with its children."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from lumivo_ros.errors import LumivoError

PATIENCE_S = 60.0  # by the wall clock; a debug build on a busy machine is slow to start
_LOOK_S = 0.1  # between two looks at whether the process still lives
_LAST_LINES = 3  # of its output, in an error's message


class FirmwareError(LumivoError):
    """A firmware that cannot be found or started, or that stops answering."""


class FirmwareProcess:
    def __init__(self, command: Sequence[str], folder: Path) -> None:
        self._program, self._log = command[0], folder / "console.log"
        try:
            with self._log.open("wb") as log:
                # In its own session it does not get Ctrl-C, and its children can be ended with it.
                self._process = subprocess.Popen(
                    command,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
        except OSError as error:
            raise FirmwareError(f"firmware: cannot start {command[0]}: {error.strerror}") from None
        # If we are killed, this pipe closes and the guard ends the firmware in our place.
        guard = ["/bin/sh", "-c", f"read line; kill -s KILL -- -{self._process.pid}"]
        self._guard = subprocess.Popen(guard, stdin=subprocess.PIPE, start_new_session=True)

    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def has_sent(self, source: socket.socket, seconds: float) -> bool:
        """Wait that long for something to read. Raises FirmwareError if the process has ended."""
        if select.select([source], [], [], seconds)[0]:
            return True
        if (code := self._process.poll()) is not None:
            raise self.failure(f"ended with code {code}")
        return False

    def wait_for(self, source: socket.socket) -> None:
        give_up = time.monotonic() + PATIENCE_S
        while not self.has_sent(source, _LOOK_S):
            if time.monotonic() > give_up:
                raise self.silence()

    def silence(self) -> FirmwareError:
        return self.failure(f"did not answer the simulator for {PATIENCE_S:g} s")

    def failure(self, what: str) -> FirmwareError:
        lines = [line.strip() for line in self.output().splitlines() if line.strip()]
        said = f"; its last output: {' | '.join(lines[-_LAST_LINES:])}" if lines else ""
        return FirmwareError(f"firmware: {self._program} {what}{said}")

    def end(self) -> None:
        """By SIGKILL: an orderly stop waits for simulated time, and there is nothing to save."""
        with self._guard:
            self._guard.kill()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
