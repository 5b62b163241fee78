"""The kinds of factor, in the order in which the window adds them up."""

import importlib

from lumivo_ros.backend.factors.interface import Factors

_NAMES = (
    "imu",
    "relative_pose",
    "points",
    "rolling_shutter",
    "cross_spectral",
    "lines",
    "altitude",
    "rise",
)


def _kind(name: str) -> type[Factors]:
    """relative_pose.py has RelativePoseFactors, and points.py PointFactors."""
    module = importlib.import_module(f"{__package__}.{name}")
    return getattr(module, name.removesuffix("s").title().replace("_", "") + "Factors")


KINDS = tuple(map(_kind, _NAMES))
