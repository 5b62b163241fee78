"""SciPy's Rotation on demand. Importing it costs a process 5 to 25 MB, and few nodes need it."""

from typing import Any


def scipy_rotation() -> Any:
    from scipy.spatial.transform import Rotation

    return Rotation
