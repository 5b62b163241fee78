"""Tells a stray stamp from a clock that jumped, as it does when a bag loops."""

from typing import Generic, TypeVar

Item = TypeVar("Item")

_LEAP_NS = 1_000_000_000
_STEP_BACK_NS = 250_000_000  # less than this is waited out
_CONFIRMATIONS = 3


class Timeline(Generic[Item]):
    """Passes on items with rising stamps. Those after a leap wait until more follow them."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._held: list[tuple[int, Item]] = []
        self.refused = 0

    def push(self, t_ns: int, item: Item) -> tuple[list[Item], bool]:
        """The items that may go on, and whether time has jumped back before them."""
        step_ns = 1 if self._last_ns is None else t_ns - self._last_ns
        if -_STEP_BACK_NS < step_ns <= 0:
            self.refused += 1
            return [], False
        usual = 0 < step_ns < _LEAP_NS
        if self._held and (usual or t_ns <= self._held[-1][0]):
            self.refused += len(self._held)
            self._held.clear()
        self._held.append((t_ns, item))
        if not usual and len(self._held) < _CONFIRMATIONS:
            return [], False
        held, self._held = self._held, []
        jumped = self._last_ns is not None and held[0][0] < self._last_ns
        self._last_ns = t_ns
        return [item for _, item in held], jumped
