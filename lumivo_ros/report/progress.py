"""The progress bar of a long command."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_REDRAW_S = 0.25  # drawing costs about as much as tracking a frame


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the frames done and due. Only a terminal sees the bar."""
    if not sys.stderr.isatty():
        yield lambda done, due: None
        return

    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed}/{task.total}"),
        progress.TimeRemainingColumn(),
        console=console.Console(file=sys.stderr, soft_wrap=True),
        auto_refresh=False,
        redirect_stdout=False,
        transient=True,
    )
    task, drawn = bar.add_task(title), 0.0

    def update(done: int, due: int) -> None:
        nonlocal drawn
        if time.monotonic() - drawn > _REDRAW_S:
            bar.update(task, completed=done, total=due, refresh=True)
            drawn = time.monotonic()

    with bar:
        yield update
