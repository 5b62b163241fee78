"""Runs a description of graph.py without `ros2 launch`."""

import contextlib
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence

from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.launch.graph import NO_RVIZ, RVIZ, Process, keep_tidy
from lumivo_ros.nodes.runtime.environment import dds_profile, require_ros
from lumivo_ros.nodes.runtime.executables import PARENT, grace_s

log = logging.getLogger(__name__)

_RESPAWN_S = (0.2, 3.0)  # the second for a node that fails as soon as it starts
_YOUNG_S = 10.0
_KILL_S = 1.0  # after a node should have ended by itself


def command(process: Process) -> list[str]:
    ours = [sys.executable, "-m", "lumivo_ros.nodes", process.executable]
    words = [*([RVIZ] if process.executable == RVIZ else ours), *process.arguments, "--ros-args"]
    for old, new in [("__ns", process.namespace), *process.remappings]:
        words += ["-r", f"{old}:={new}"]
    for name, value in process.parameters.items():
        words += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]  # JSON is YAML
    return words + process.log_arguments


class Supervisor:
    def __init__(self, processes: Sequence[Process]) -> None:
        require_ros()
        if any(p.executable == RVIZ for p in processes) and not shutil.which(RVIZ):
            raise LumivoError(NO_RVIZ)
        keep_tidy(processes)
        self._processes = {process.executable: process for process in processes}
        self.children: dict[str, subprocess.Popen] = {}
        self._started: dict[str, float] = {}

    def run(self, stop: threading.Event) -> int:
        """Until `stop` is set, the last process ends or one refuses to run; gives its exit code."""
        due = dict.fromkeys(self._processes, 0.0)
        try:
            while True:
                for name in [name for name, time_s in due.items() if time_s <= time.monotonic()]:
                    self._start(name)
                    del due[name]
                if stop.wait(0.05):
                    return 0
                for name, child in list(self.children.items()):
                    if (code := child.poll()) is None:
                        continue
                    del self.children[name]
                    process = self._processes[name]
                    if process.ends_all(code):
                        return code if code >= 0 else 128 - code
                    if process.respawn:
                        text = "%s ended with code %d; starting it again"
                        log.warning(text, name, code, extra={"always": True})
                        young = time.monotonic() - self._started[name] < _YOUNG_S
                        due[name] = time.monotonic() + _RESPAWN_S[young and code > 0]
        finally:
            self._end_all()

    def _start(self, name: str) -> None:
        self._started[name] = time.monotonic()
        # In a session of its own, a terminal's Ctrl-C cannot reach it before it can take one.
        self.children[name] = subprocess.Popen(
            command(self._processes[name]),
            stdin=subprocess.DEVNULL,
            env=os.environ | dds_profile() | {PARENT: str(os.getpid())},
            start_new_session=True,
        )

    def _end_all(self) -> None:
        deadline = time.monotonic() + max(map(grace_s, self.children), default=0.0) + _KILL_S
        for child in self.children.values():
            child.send_signal(signal.SIGTERM)
            child.send_signal(signal.SIGCONT)
        for child in self.children.values():
            try:
                child.wait(max(deadline - time.monotonic(), 0.0))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        for process in self._processes.values():
            with contextlib.suppress(OSError):
                os.unlink(process.parameters.get("checkpoint", ""))
