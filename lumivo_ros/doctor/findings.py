"""What a check gives back."""

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    OK = 0
    NOTE = 1  # the estimator copes, or the data cannot show it
    FAULT = 2  # the pose will be poor
    FATAL = 3  # tracking cannot work


@dataclass(frozen=True)
class Finding:
    level: Severity
    subject: str
    found: str
    change: str = ""  # what the user should do

    @property
    def is_checked(self) -> bool:
        return not self.found.startswith("not checked")

    @property
    def headline(self) -> str:
        """Without the figures and the advice."""
        return f"{self.subject}: {self.found.partition(':')[0]}"

    def __str__(self) -> str:
        return f"{self.subject}: {self.found}" + (f"; {self.change}" if self.change else "")
