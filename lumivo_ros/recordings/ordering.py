"""Puts recorded streams into the order in which their messages arrived.

That is the order of their stamps, except where the clock stepped back. So each stream is a series
of spans with rising stamps, and all streams finish a span before any begins the next.
"""

import heapq
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from lumivo_ros.sync.timeline import DISORDER_NS, LEAP_NS

log = logging.getLogger(__name__)

Item = TypeVar("Item")

_LEAST_PROOF = 8  # messages in order after a step; shuffled ones do that once in 40,320 times
_STEP_SEARCH_NS = 5 * LEAP_NS  # a sensor may have been silent for so long when the clock stepped
_SLOWEST_PERIOD_NS = 250_000_000  # of a camera that the doctor accepts


def in_spans(
    messages: Iterable[tuple[int, Item]], disorder: int, source: str
) -> Iterator[tuple[int, Item]]:
    """One stream's stamped messages, sorted within a window and without repeats.

    A stamp that it gives is below the one before only where the clock stepped back.
    """
    coming, numbers = iter(messages), itertools.count()
    ahead = deque(itertools.islice(coming, disorder))
    waiting: list[tuple[int, int, Item]] = []
    recent: deque[int] = deque(maxlen=2)  # the last stamps in order of arrival; one may be wild
    last_ns: int | None = None

    def settle(keep: int) -> Iterator[tuple[int, Item]]:
        nonlocal last_ns
        while len(waiting) > keep:
            t_ns, _, item = heapq.heappop(waiting)
            if last_ns is None or t_ns > last_ns:
                last_ns = t_ns
                yield t_ns, item
            elif t_ns < last_ns:
                log.warning("%s: the stamp %d strays from those around it; skipped", source, t_ns)

    while ahead:
        t_ns = ahead[0][0]
        if recent and t_ns < min(recent) and _goes_on_from([t for t, _ in ahead], min(recent)):
            yield from settle(0)
            last_ns = None
            recent.clear()
        recent.append(t_ns)
        heapq.heappush(waiting, (t_ns, next(numbers), ahead.popleft()[1]))
        ahead.extend(itertools.islice(coming, 1))
        yield from settle(disorder)
    yield from settle(0)


def _goes_on_from(stamps: list[int], before_ns: int) -> bool:
    """Whether the stamps rise from the first, and do not leap back to where they were before."""
    intervals = np.diff(stamps)
    if len(stamps) < _LEAST_PROOF or intervals[: _LEAST_PROOF - 1].min() <= 0:
        return False
    usual_ns = np.median(intervals)
    returns = (intervals > 1.5 * usual_ns) & (np.array(stamps[:-1]) < before_ns)
    return not (returns & (np.array(stamps[1:]) > before_ns)).any()


def merge_spans(streams: list[Iterator[Item]], stamp: Callable[[Item], int]) -> Iterator[Item]:
    """By stamp, span after span. At one stamp the streams keep their order."""
    heads = {
        k: item for k, stream in enumerate(streams) if (item := next(stream, None)) is not None
    }
    last_ns: dict[int, int] = {}
    ended: set[int] = set()  # the streams that wait to begin a new span

    def is_before_step(t_ns: int, k: int) -> bool:
        """A stream that was silent during the step may show none, and must not hold up the rest."""
        beyond_ns = t_ns - max(last_ns[other] for other in ended)
        is_regular = t_ns - last_ns.get(k, t_ns) <= _SLOWEST_PERIOD_NS
        return beyond_ns < (_STEP_SEARCH_NS if is_regular else DISORDER_NS)

    while heads:
        going = [(stamp(item), k) for k, item in heads.items() if k not in ended]
        if ended and not (going := [head for head in going if is_before_step(*head)]):
            ended.clear()
            continue
        t_ns, k = min(going)
        last_ns[k] = t_ns
        yield heads.pop(k)
        if (item := next(streams[k], None)) is not None:
            heads[k] = item
            if stamp(item) < t_ns:
                ended.add(k)


class ImuCursor:
    """Gives an IMU's samples as the images, in their order, call for them."""

    def __init__(self, batches: Iterator[np.ndarray]) -> None:
        self._pieces = (piece for batch in batches for piece in _rising_pieces(batch))
        self._ahead: deque[tuple[np.ndarray, np.ndarray]] = deque()  # stamps and samples, read
        self._sent_ns: int | None = None
        self._image_ns: int | None = None

    def until(self, image_ns: int) -> list[np.ndarray]:
        """Up to the first sample at or after this image."""
        due, before_ns, self._image_ns = [], self._image_ns, image_ns
        if before_ns is not None and image_ns < before_ns:
            count = self._pieces_before_step(before_ns + _STEP_SEARCH_NS)
            if count is not None:
                due, self._sent_ns = [self._ahead.popleft()[1] for _ in range(count)], None
        while (self._sent_ns is None or self._sent_ns < image_ns) and self._has_piece(0):
            if self._waits_for_cameras(image_ns):
                break
            due.append(self._take(image_ns))
        return due

    def _waits_for_cameras(self, image_ns: int) -> bool:
        """Whether the IMU is at a step that the images have yet to show. They miss a short one."""
        if self._sent_ns is None or (step_ns := self._sent_ns - self._ahead[0][0][0]) <= 0:
            return False
        patience_ns = _STEP_SEARCH_NS if step_ns > _SLOWEST_PERIOD_NS else DISORDER_NS
        return image_ns - self._sent_ns < patience_ns

    def _pieces_before_step(self, limit_ns: int) -> int | None:
        count, last_ns = 0, self._sent_ns
        while self._has_piece(count) and (last_ns is None or last_ns <= limit_ns):
            stamps = self._ahead[count][0]
            if last_ns is not None and stamps[0] < last_ns:
                return count
            count, last_ns = count + 1, int(stamps[-1])
        return None

    def _has_piece(self, place: int) -> bool:
        if place == len(self._ahead) and (piece := next(self._pieces, None)) is not None:
            self._ahead.append((np.ascontiguousarray(piece["t_ns"]), piece))
        return place < len(self._ahead)

    def _take(self, t_ns: int) -> np.ndarray:
        stamps, samples = self._ahead.popleft()
        end = min(int(stamps.searchsorted(t_ns)) + 1, len(stamps))
        if end < len(stamps):
            self._ahead.appendleft((stamps[end:], samples[end:]))
        self._sent_ns = int(stamps[end - 1])
        return samples[:end]


def _rising_pieces(samples: np.ndarray) -> list[np.ndarray]:
    return np.split(samples, np.flatnonzero(np.diff(samples["t_ns"]) < 0) + 1)
