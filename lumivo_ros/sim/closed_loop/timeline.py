"""Who was in which mode when, and what they said."""

from typing import NamedTuple


class LoggedEvent(NamedTuple):
    seconds: float
    who: str
    what: str


class EventLog:
    def __init__(self) -> None:
        self.entries: list[LoggedEvent] = []
        self._last: dict[tuple[str, str], str] = {}

    def note(self, t_ns: int, who: str, what: str, subject: str = "mode") -> None:
        """It is kept only if it differs from the last that `who` had on that subject."""
        if what != self._last.get((who, subject), ""):
            self._last[who, subject] = what
            if what:
                self.entries.append(LoggedEvent(t_ns / 1e9, who, what))
