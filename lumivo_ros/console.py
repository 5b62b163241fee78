"""The terminal of a command: messages and warnings on standard error, and Ctrl-C."""

import logging
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 128 + signal.SIGINT  # the exit code, as shells report it

_WARNINGS_OF_A_KIND = 10  # more would push the other kinds off the screen


def tell(message: str) -> None:
    """One line, whatever the names from a user's files hold."""
    line = "".join(c if c.isprintable() else " " for c in message)
    sys.stderr.write(f"lumivo: {line}\n")


class _WarningLines(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.counts: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        self.counts[record.msg] += not getattr(record, "always", False)
        if self.counts[record.msg] <= _WARNINGS_OF_A_KIND:
            tell(f"warning: {record.getMessage()}")


@contextmanager
def show_warnings() -> Iterator[None]:
    """Print the package's warnings, but only the first few of each kind unless marked `always`."""
    os.environ.setdefault("OPENCV_LOG_LEVEL", "OFF")  # it would repeat them without a file's name
    logger, handler = logging.getLogger("lumivo_ros"), _WarningLines()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        if unshown := sum(max(n - _WARNINGS_OF_A_KIND, 0) for n in handler.counts.values()):
            tell(f"warning: {unshown} more like those above")


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """SIGINT or SIGTERM sets the event; a second one has its usual effect."""
    requested = threading.Event()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def request(*_: object) -> None:
        requested.set()
        restore()

    for number in usual:
        signal.signal(number, request)
    try:
        yield requested
    finally:
        restore()
