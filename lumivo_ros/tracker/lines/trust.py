"""Lines earn their weight, and are rejected, by the rules of the point landmarks."""

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rigid import invert, pose_of
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.tracker.points.consensus import REJECTED_S, trust_after
from lumivo_ros.tracker.points.refinement import OUTLIER, line_distance

KNOWN = np.dtype(
    [
        ("id", "i8"),
        ("host", "i8"),
        ("ends", "f8", (2, 3)),  # in odom
        ("agreed_s", "f8"),  # with the accepted poses, in all
        ("disagreed_s", "f8"),  # since it last agreed
    ]
)
# A found line is a row of its two ends in odom, its segment, a sigma, a weight and its KNOWN row.
NONE_FOUND = np.zeros((0, 13))


def weights(known: np.ndarray) -> np.ndarray:
    """The more trusted half has its full weight."""
    trust = trust_after(known["agreed_s"])
    return np.minimum(trust / np.sort(trust)[len(trust) // 2], 1.0) if len(trust) else trust


@kernel
def judge_lines(
    camera: RectifiedCamera,
    known: np.ndarray,
    found: np.ndarray,
    T_odom_cam: np.ndarray,
    seconds: float,
    rejected: np.ndarray,
) -> None:
    back = invert(pose_of(T_odom_cam))
    for k in range(len(found)):
        row = int(found[k, 12])
        first = line_distance(camera, found[k], 0, back, 0.0)[0]
        second = line_distance(camera, found[k], 1, back, 0.0)[0]
        if first**2 + second**2 < OUTLIER:
            known[row].agreed_s += seconds
            known[row].disagreed_s = 0.0
        else:
            known[row].disagreed_s += seconds
        rejected[row] = known[row].disagreed_s > REJECTED_S
