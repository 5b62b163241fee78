"""The adapter for message_filters: pairs the two cameras' messages."""

from collections import deque
from typing import Any

from lumivo_ros.nodes.runtime.conversions import stamp_ns
from lumivo_ros.sync.pairing import Pair, StereoPairer

try:
    import message_filters
except ImportError:
    message_filters = None

_BACKLOG = 16


def make_pairer(skew_ms: float, patience: int, use_ros: bool = True) -> Any:
    """Either kind has `push_left`, `push_right` and `flush`, as StereoPairer describes them."""
    kind = _FilterPairer if use_ros and message_filters else StereoPairer
    return kind(skew_ms, patience)


class _FilterPairer:
    """The synchroniser drops a left image that has no partner, and after a jump back in time it
    evicts the new messages and keeps the old. This makes up for both."""

    def __init__(self, skew_ms: float, patience: int) -> None:
        self._skew_ns, self._patience = round(skew_ms * 1e6), patience
        self._lefts: deque[tuple[int, Any]] = deque()
        self._partners: dict[int, Any] = {}
        self.flush()

    def push_left(self, t_ns: int, message: Any) -> list[Pair]:
        return self._push(0, t_ns, message)

    def push_right(self, t_ns: int, message: Any) -> list[Pair]:
        return self._push(1, t_ns, message)

    def flush(self) -> list[Pair]:
        pairs = [Pair(t_ns, message, None) for t_ns, message in self._lefts]
        self._lefts.clear()
        self._newest: dict[int, int] = {}
        self._inlets = [message_filters.SimpleFilter() for _ in range(2)]
        slop_s = (self._skew_ns + 1.5) * 1e-9  # its test is strict, ours is not
        self._filter = message_filters.ApproximateTimeSynchronizer(self._inlets, _BACKLOG, slop_s)
        self._filter.registerCallback(self._matched)
        return pairs

    def _matched(self, left: Any, right: Any) -> None:
        self._partners[stamp_ns(left)] = right

    def _push(self, side: int, t_ns: int, message: Any) -> list[Pair]:
        newest = self._newest.get(side)
        if t_ns == newest:
            return []
        pairs = self.flush() if newest is not None and t_ns < newest else []
        self._newest[side] = t_ns
        if side == 0:
            self._lefts.append((t_ns, message))
        self._inlets[side].signalMessage(message)
        while self._lefts:
            left_ns, left = self._lefts[0]
            passed = self._newest.get(1, left_ns) > left_ns + self._skew_ns
            if left_ns not in self._partners and not passed and len(self._lefts) <= self._patience:
                break
            pairs.append(Pair(left_ns, left, self._partners.get(left_ns)))
            self._lefts.popleft()
        self._partners.clear()
        return pairs
