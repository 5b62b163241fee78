"""Runs and times the stages' work, at once or in a second thread."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Job:
    """One call. An argument that is an earlier job stands for its result."""

    def __init__(
        self, function: Callable, arguments: tuple, pool: ThreadPoolExecutor | None
    ) -> None:
        self.cpu_ms = 0.0
        self._future: Future | None = pool.submit(self._run, function, arguments) if pool else None
        self._result = None if pool else self._run(function, arguments)

    def done(self) -> bool:
        return self._future is None or self._future.done()

    def result(self) -> Any:
        """Waits for it."""
        return self._result if self._future is None else self._future.result()

    def _run(self, function: Callable, arguments: tuple) -> Any:
        start = time.thread_time()
        result = function(*(a.result() if isinstance(a, Job) else a for a in arguments))
        self.cpu_ms = (time.thread_time() - start) * 1e3
        return result


class Worker:
    """Does jobs in the order in which they were started."""

    def __init__(self, threaded: bool) -> None:
        self._pool = ThreadPoolExecutor(1, "stages") if threaded else None

    def start(self, function: Callable, *arguments: Any) -> Job:
        return Job(function, arguments, self._pool)


class Stopwatch:
    """This thread's CPU time, by stage."""

    def __init__(self, stages: Sequence[str]) -> None:
        self._spent, self._since = dict.fromkeys(stages, 0.0), 0.0

    def start(self) -> None:
        self._since = time.thread_time()

    def lap(self, stage: str) -> None:
        before, self._since = self._since, time.thread_time()
        self._spent[stage] += (self._since - before) * 1e3

    def take(self) -> dict[str, float]:
        spent, self._spent = self._spent, dict.fromkeys(self._spent, 0.0)
        return spent
