"""Points and lines for rviz."""

import numpy as np
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from lumivo_ros.nodes.runtime.conversions import header, point, vector


def marker(
    name: str, kind: int, frame: str, points: np.ndarray, size_m: float, rgb: tuple[float, ...]
) -> Marker:
    """Its stamp is zero, which means the newest transform: a lossy link may lack any other."""
    return Marker(
        header=header(0, frame),
        ns=name,
        type=kind,
        action=Marker.ADD if len(points) else Marker.DELETE,
        scale=vector(np.array([size_m, size_m * (kind == Marker.POINTS), 0.0])),
        color=ColorRGBA(r=rgb[0], g=rgb[1], b=rgb[2], a=1.0),
        frame_locked=True,
        points=[point(row) for row in points.astype(float)],
    )
