"""The one interface between the window and each kind of factor."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lumivo_ros.backend.states import CalibrationUnknown
from lumivo_ros.backend.variables import Variables, WindowKeyframe
from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import Optics
from lumivo_ros.messages import Keyframe

_CAUCHY = 6.0  # squared standard deviations


class NormalEquations(NamedTuple):
    """A step x costs 2 g'x + x'Hx."""

    H: np.ndarray
    g: np.ndarray
    hold: float = 0.0  # while scale is free: the share of their information that damps depths


class FactorContext(NamedTuple):
    window: Variables
    optics: Optics
    settings: Settings
    earlier: list["Factors"]  # the kinds that come before this one


class Factors:
    """All factors of one kind, with any unknowns that they eliminate themselves.

    A kind overrides what concerns it. The window calls the methods in the order given here.
    """

    unknowns: ClassVar[tuple[CalibrationUnknown, ...]] = ()
    sensor: ClassVar[str] = ""  # the role of one that the rig must have

    def __init__(self, context: FactorContext) -> None:
        self.window = context.window

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        return True

    def first_information(self) -> dict[str, float]:
        """On its calibration unknowns in a new window. One that is left out is held."""
        return {}

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Take the measurements of what has just become the window's newest keyframe."""

    def prepare(self) -> None:
        """Before any kind is linearised at new states."""

    def add_interval(self, system: NormalEquations, later: WindowKeyframe) -> None:
        """Linearise the factors between this keyframe and the one before it."""

    def add_to(self, system: NormalEquations) -> None:
        """Linearise all other factors."""

    def growth(self) -> tuple[np.ndarray | float, float]:
        """The change of log scale per step of the window, and with none, at the last `add_to`."""
        return 0.0, 0.0

    def follow(self, step: np.ndarray, growth: float) -> None:
        """Move its own unknowns as the window's step implies."""

    def conclude(self, grown: float) -> tuple[int, int]:
        """After the last step, by which the window has `grown`: drop outliers.

        Returns how many landmarks the newest keyframe had seen, and how many of them are left.
        """
        return 0, 0

    def describe(self) -> dict[str, Any]:
        """Its fields of the WindowState."""
        return {}

    def hosted_in_view(self) -> np.ndarray | int:
        """By slot, how many landmarks that the newest keyframe sees would leave with it."""
        return 0

    def forget_interval(self, later: WindowKeyframe) -> None:
        """That interval is in the prior now."""

    def marginalise_keyframe(self, system: NormalEquations, leaving: WindowKeyframe) -> None:
        """Add and forget the factors that cannot outlive this keyframe."""

    def stretch(self, factor: float) -> None:
        """Change the unit of length of its own unknowns."""

    def take_over(self, described: dict[str, Any], stretch: float) -> None:
        """Start from what another window found for the same keyframes, in a shorter unit."""


def add_robust(
    system: NormalEquations, entries: np.ndarray, error: float, J: Sequence[float], variance: float
) -> None:
    """One residual under a Cauchy cost."""
    weight, row = 1.0 / (variance + error**2 / _CAUCHY), np.array(J, float)
    system.H[np.ix_(entries, entries)] += weight * np.outer(row, row)
    system.g[entries] += weight * error * row


@allocating_kernel
def add_factor(
    H: np.ndarray,
    g: np.ndarray,
    entries: np.ndarray,
    residual: np.ndarray,
    J: np.ndarray,
    information: np.ndarray,
) -> None:
    """Columns of J beyond `entries` belong to unknowns that are held."""
    weighted = information @ J
    block = J.T @ weighted
    for a, row in enumerate(entries):
        for k in range(len(residual)):
            g[row] += weighted[k, a] * residual[k]
        for b, column in enumerate(entries):
            H[row, column] += block[a, b]
