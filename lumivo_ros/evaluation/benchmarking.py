"""Tracks many sequences, each in a process of its own, and remembers which are done."""

import json
import logging
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import redirect_stderr
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from lumivo_ros.console import show_warnings, stop_requests, tell
from lumivo_ros.errors import LumivoError
from lumivo_ros.evaluation import tables
from lumivo_ros.evaluation.runs import Recipe, run_recording
from lumivo_ros.evaluation.sequences import find_sequences
from lumivo_ros.pipeline.compiling import load_kernels
from lumivo_ros.pipeline.runner import compile_kernels
from lumivo_ros.report.progress import progress_bar

_COLUMNS = ("Frames", "ATE (m)", "RPE (m)", "Drift (m)", "Drift (%)", "ms a frame", "Resets")
_ERRORS = (("ate_m", 4), ("rpe_m", 4), ("drift_m", 3), ("drift_percent", 2))


@dataclass(frozen=True)
class Task:
    name: str
    path: Path
    out: Path
    recipe: Recipe

    def summary(self) -> dict[str, Any] | None:
        """That of a finished run with this recipe."""
        try:
            if json.loads((self.out / "finished.json").read_text()) == self._identity():
                return json.loads((self.out / "summary.json").read_text())
        except (OSError, ValueError):
            pass
        return None

    def messages(self) -> list[str]:
        """The warnings and the error of the last attempt."""
        log = self.out / "log.txt"
        return log.read_text(errors="replace").splitlines() if log.exists() else []

    def run(self) -> None:
        """The main function of a child process."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        logging.getLogger("lumivo_ros").handlers.clear()
        log = (self.out / "log.txt").open("w", buffering=1, errors="replace")
        with log, redirect_stderr(log):
            try:
                with show_warnings():
                    self._track()
            except (LumivoError, OSError) as error:
                tell(f"error: {error}")
                sys.exit(2)

    def _track(self) -> None:
        if not run_recording(self.path, self.out, self.recipe, overlap=False).outcome.interrupted:
            (self.out / "finished.json").write_text(json.dumps(self._identity(), indent=2))

    def _identity(self) -> dict[str, Any]:
        recipe = self.recipe
        return {
            "recording": str(self.path.resolve()),
            "sensors": recipe.sensors,
            "calib": [str(path.resolve() if path.exists() else path) for path in recipe.calib],
            "streams": asdict(recipe.choice),
            "relight": recipe.relight,
            "settings": recipe.settings.model_dump(mode="json"),
        }


@dataclass(frozen=True)
class BenchmarkResult:
    table: str  # Markdown
    interrupted: bool
    complete: bool  # every sequence has its results


def run_benchmark(folder: Path, out: Path, recipe: Recipe, jobs: int | None) -> BenchmarkResult:
    """Track the sequences under `folder` that are not done yet, and write benchmark.md."""
    tasks = [Task(name, path, out / name, recipe) for name, path in find_sequences(folder).items()]
    out.mkdir(parents=True, exist_ok=True)
    finished = run_tasks(tasks, jobs)
    text = "\n".join(table(tasks))
    (out / "benchmark.md").write_text(text + "\n", encoding="utf-8", errors="replace")
    return BenchmarkResult(text, not finished, all(task.summary() is not None for task in tasks))


def run_tasks(tasks: Sequence[Task], jobs: int | None) -> bool:
    """Run those that are not done. False if the user stopped that."""
    waiting = deque(task for task in tasks if task.summary() is None)
    if len(waiting) < len(tasks):
        tell(f"{len(tasks) - len(waiting)} of {len(tasks)} sequences are done already")
    if waiting:
        load_kernels(partial(compile_kernels, waiting[0].recipe.settings))  # not in each child
    running: dict[Any, tuple[multiprocessing.Process, Task]] = {}
    with stop_requests() as stop, progress_bar("sequences") as progress:
        try:
            while (waiting or running) and not stop.is_set():
                while waiting and len(running) < (jobs or _cores()):
                    process = _start(task := waiting.popleft())
                    running[process.sentinel] = process, task
                progress(len(tasks) - len(waiting) - len(running), len(tasks))
                for ended in wait(list(running), timeout=0.3):
                    if not stop.is_set():  # else it may have ended by the same Ctrl-C
                        _conclude(*running.pop(ended))
        finally:
            for process, _ in running.values():
                process.terminate()
            for process, _ in running.values():
                process.join()
    return not stop.is_set()


def table(tasks: Sequence[Task]) -> list[str]:
    lines = tables.header(["Sequence"], _COLUMNS)
    for task in tasks:
        if (summary := task.summary()) is None:
            failed = any(line.startswith("lumivo: error") for line in task.messages())
            cells = ["failed" if failed else "not run", *[""] * (len(_COLUMNS) - 1)]
        else:
            errors = summary["errors"] or {}
            figures = [tables.figure(errors.get(key), decimals) for key, decimals in _ERRORS]
            figures[0] = figures[0] or ("no truth" if summary["poses"] else "no poses")
            time = tables.figure(summary["cpu_ms_per_frame"], 1)
            cells = [str(summary["frames"]), *figures, time, str(summary["resets"])]
        lines.append(tables.row(task.name, *cells))
    return lines


def _start(task: Task) -> multiprocessing.Process:
    task.out.mkdir(parents=True, exist_ok=True)
    (task.out / "finished.json").unlink(missing_ok=True)
    process = multiprocessing.Process(target=task.run)
    process.start()
    return process


def _conclude(process: multiprocessing.Process, task: Task) -> None:
    process.join()
    log = task.out / "log.txt"
    if process.exitcode not in (0, 2):
        with log.open("a") as file:
            print(f"lumivo: error: its process ended with code {process.exitcode}", file=file)
    messages = task.messages()
    if process.exitcode and messages:
        tell(f"{task.name}: {messages[-1].removeprefix('lumivo: ')}")
    elif any("warning" in line for line in messages):
        tell(f"warning: {task.name}: there are warnings in {log}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
