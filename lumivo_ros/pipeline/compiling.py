"""Gets kernels ready, and says so when they are compiled and not just loaded from the cache."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from lumivo_ros.console import tell

_WAIT = "compiling kernels; this can take minutes, and later runs reuse them"


class _NotCached(BaseException):
    """No Exception, so that numba passes it on as it is."""


class _Veto(event.Listener):
    def on_start(self, _: event.Event) -> None:
        raise _NotCached

    def on_end(self, _: event.Event) -> None:
        """numba requires this method."""


class _Notice(event.Listener):
    told = False

    def on_start(self, _: event.Event) -> None:
        if not self.told:
            self.told = True
            tell(_WAIT)

    def on_end(self, _: event.Event) -> None:
        """numba requires this method."""


@contextmanager
def announce_compiling() -> Iterator[_Notice]:
    notice = _Notice()
    with event.install_listener("numba:compile", notice):
        yield notice


def load_kernels(warm_up: Callable[[], object]) -> bool:
    """Load what `warm_up` calls from the cache; True if a child process had to fill that first.

    A kernel that was just compiled rounds differently from its cached copy, so a first run would
    not equal the later ones. The compiler's memory also goes with the child.
    """
    try:
        with event.install_listener("numba:compile", _Veto()):
            warm_up()
        return False
    except _NotCached:
        tell(_WAIT)
    child = multiprocessing.Process(target=_fill_cache, args=(warm_up,))
    child.start()
    try:
        child.join()
    finally:
        child.kill()
    warm_up()
    return True


def _fill_cache(warm_up: Callable[[], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    with suppress(Exception):  # the parent meets the same error next, and reports it
        warm_up()
