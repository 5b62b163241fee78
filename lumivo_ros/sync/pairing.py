"""Pairs the images of two cameras by their stamps, as they arrive."""

import logging
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

log = logging.getLogger(__name__)

Image = TypeVar("Image")

# The first two lie halfway between frames at 20 Hz, so that jitter decides nothing.
_PATIENCE_NS = 125_000_000  # of a left image for its right one; a busy DDS delivers two frames late
_LEFT_SILENT_NS = 175_000_000  # longer, as the tracker must change cameras to go on with the right
_RIGHT_SILENT_NS = 500_000_000  # after this, waiting for it would only delay every frame
_RIGHT_BACKLOG = 16  # images; bounds memory while the left camera has never been heard


@dataclass(frozen=True, eq=False)
class Pair(Generic[Image]):
    t_ns: int  # the leading image's
    left: Image | None  # None while that camera is silent
    right: Image | None

    @property
    def lead(self) -> Image:
        lead = self.right if self.left is None else self.left
        assert lead is not None
        return lead


class StereoPairer(Generic[Image]):
    """Gives every left image once, with its right image if there is one. Each side's stamps rise.

    A left image waits until the right camera has reached its stamp, but not for long. A right image
    without a left one is dropped, unless the left camera has fallen silent.
    """

    def __init__(self, skew_ms: float) -> None:
        self._skew_ns = round(skew_ms * 1e6)
        self._lefts: deque[tuple[int, Image]] = deque()
        self._rights: deque[tuple[int, Image]] = deque(maxlen=_RIGHT_BACKLOG)
        self._left_ns: int | None = None  # the newest
        # The first stamp of each side that has come since the other side was last heard. Counted
        # from there, a pause of both cameras is the silence of neither.
        self._lefts_since_ns: int | None = None
        self._rights_since_ns: int | None = None
        self._left_is_silent = False

    def push_left(self, t_ns: int, image: Image, wait: bool = True) -> list[Pair[Image]]:
        self._left_ns, self._rights_since_ns, self._left_is_silent = t_ns, None, False
        if self._lefts_since_ns is None:
            self._lefts_since_ns = t_ns
        self._lefts.append((t_ns, image))
        right_is_silent = t_ns - self._lefts_since_ns > _RIGHT_SILENT_NS
        return self._settle(wait and not right_is_silent)

    def push_right(self, t_ns: int, image: Image) -> list[Pair[Image]]:
        self._lefts_since_ns = None
        self._rights.append((t_ns, image))
        pairs = self._settle(wait=True)
        if self._left_ns is None or t_ns <= self._left_ns + self._skew_ns:
            return pairs
        if self._rights_since_ns is None:
            self._rights_since_ns = t_ns
        if t_ns - self._rights_since_ns <= _LEFT_SILENT_NS:
            return pairs
        if not self._left_is_silent:
            log.warning("the left camera is silent; the right goes on alone")
        self._left_is_silent = True
        self._rights.clear()
        return [*pairs, Pair(t_ns, None, image)]

    def flush(self) -> list[Pair[Image]]:
        """Give the left images that still wait."""
        return self._settle(wait=False)

    def _settle(self, wait: bool) -> list[Pair[Image]]:
        pairs = []
        while self._lefts:
            t_ns, left = self._lefts[0]
            while self._rights and self._rights[0][0] < t_ns - self._skew_ns:
                self._rights.popleft()
            if wait and not self._rights and self._lefts[-1][0] - t_ns <= _PATIENCE_NS:
                break
            matches = bool(self._rights) and self._rights[0][0] <= t_ns + self._skew_ns
            pairs.append(Pair(t_ns, left, self._rights.popleft()[1] if matches else None))
            self._lefts.popleft()
        return pairs
