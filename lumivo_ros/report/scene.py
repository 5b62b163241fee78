"""The geometry of a run as the report shows it: in the truth's frame if there is one, z up."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.report.metrics import Comparison
from lumivo_ros.report.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Track:
    seconds: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class RunGeometry:
    tracks: dict[str, Track]  # "truth" if it is known, "final" and "live"
    points: np.ndarray
    loops: np.ndarray  # (n, 2, 3): where a place was seen again, and where it was first seen
    lines: np.ndarray  # (n, 2, 3)


def upright_scene(outcome: Outcome) -> RunGeometry:
    live, final = outcome.live_comparison, outcome.final_comparison
    R_upright = _upright_rotation(outcome)

    def shown(positions: np.ndarray, comparison: Comparison | None) -> np.ndarray:
        return (comparison.align(positions) if comparison else positions) @ R_upright.T

    sources = {"final": (outcome.final, final), "live": (outcome.live, live)}
    if live:
        sources = {"truth": (live.truth, None), **sources}
    tracks = {
        name: Track(outcome.seconds(trajectory.t_ns), shown(trajectory.positions, comparison))
        for name, (trajectory, comparison) in sources.items()
    }
    loops = np.stack(
        [shown(outcome.loops[end], final) for end in ("position", "place_position")], 1
    )
    return RunGeometry(
        tracks, shown(outcome.points["position"], final), loops, shown(outcome.lines, final)
    )


def _upright_rotation(outcome: Outcome) -> np.ndarray:
    """Without gravity, up is the axis that the top of the image mostly points along."""
    if outcome.rig.imu is not None:
        return np.eye(3)
    poses = (outcome.live_comparison.truth if outcome.live_comparison else outcome.live).poses
    camera = outcome.rig.left or outcome.rig.thermal
    assert camera is not None
    image_top = (poses[:, :3, :3] @ -camera.T_body_cam[:3, 1]).sum(0)
    axis = np.abs(image_top).argmax()
    up = np.copysign(1, image_top[axis]) * np.eye(3)[axis]
    x = np.eye(3)[1 if axis == 0 else 0]
    return np.array([x, np.cross(up, x), up])
