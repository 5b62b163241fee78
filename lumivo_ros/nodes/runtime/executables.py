"""The executables, and the life of their processes. Imports nothing slow before `main` runs."""

import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from typing import NoReturn

from lumivo_ros.errors import LumivoError
from lumivo_ros.nodes.runtime.environment import prepare_environment, require_ros
from lumivo_ros.nodes.runtime.memory import keep_freed_memory

EXECUTABLES = (
    "sync",
    "frontend",
    "tracker",
    "backend",
    "mapper",
    "controller",
    "autopilot",
    "radio",
    "estimator",
    "ground_radio",
    "player",
    "lockstep",
    "simulator",
)
REFUSED = 2  # the exit code for a fault that the user must mend, so that respawning is of no use
PARENT = "LUMIVO_SUPERVISOR"  # in the environment: the process without which this one ends

_SIGNALS = {signal.SIGINT, signal.SIGTERM}


def grace_s(name: str) -> float:
    """The time that it has to end in, once it is told to. A replay still writes its report."""
    return 30.0 if name == "lockstep" else 3.0


def main(name: str, arguments: Sequence[str]) -> NoReturn:
    keep_freed_memory()
    # One thread takes the signals, so that Ctrl-C interrupts no import, kernel or callback.
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    stopping = threading.Event()
    threading.Thread(target=_watch, args=(stopping, grace_s(name)), daemon=True).start()
    if parent := os.environ.pop(PARENT, ""):
        threading.Thread(target=_end_with, args=(int(parent),), daemon=True).start()
    code = 0
    try:
        prepare_environment(name)
        require_ros()

        from lumivo_ros.nodes.runtime.running import run

        run(name, arguments, stopping)
    except LumivoError as error:
        code = REFUSED
        print("lumivo: error:", *str(error).split(), file=sys.stderr)
    except Exception:
        code = 1
        sys.excepthook(*sys.exc_info())
    sys.stdout.flush()
    os._exit(code)  # a thread may still be compiling


def _watch(stopping: threading.Event, seconds: float) -> None:
    signal.sigwait(_SIGNALS)  # sigtimedwait would report a signal after SIGSTOP and SIGCONT
    stopping.set()
    time.sleep(seconds)
    os._exit(0)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
