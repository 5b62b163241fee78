"""Poses over time, and TUM's file format for them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.geometry.scipy_rotation import scipy_rotation
from lumivo_ros.recordings.tables import (
    Stamp,
    parse_numbers,
    parse_stamp,
    read_series,
    require_columns,
)

SECOND_NS = 1_000_000_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    t_ns: np.ndarray  # int64, rising
    poses: np.ndarray  # (n, 4, 4), T_world_body
    oriented: bool = True  # False if only the positions were measured

    @classmethod
    def from_parts(cls, t_ns: np.ndarray, positions: np.ndarray, xyzw: np.ndarray) -> "Trajectory":
        poses = np.tile(np.eye(4), (len(t_ns), 1, 1))
        poses[:, :3, :3] = scipy_rotation().from_quat(xyzw).as_matrix()
        poses[:, :3, 3] = positions
        return cls(t_ns, poses)

    def __len__(self) -> int:
        return len(self.t_ns)

    @property
    def positions(self) -> np.ndarray:
        return self.poses[:, :3, 3]

    @property
    def rotations(self) -> Any:
        """As SciPy's Rotation."""
        return scipy_rotation().from_matrix(self.poses[:, :3, :3].copy())

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(np.diff(self.positions, axis=0), axis=1).sum())


def parse_pose(fields: list[str]) -> tuple[Stamp, list[float]]:
    """A stamp, then a position and a quaternion in the file's own order."""
    require_columns(fields, 8)
    numbers = parse_numbers(fields[1:8])
    if abs(math.hypot(*numbers[3:]) - 1) > 0.01:
        raise ValueError("the quaternion's length is not 1")
    return parse_stamp(fields[0]), numbers


def read_tum(path: str | Path) -> Trajectory:
    t_ns, rows = read_series(Path(path), parse_pose, step_s=None)
    return Trajectory.from_parts(t_ns, rows[:, :3], rows[:, 3:])


def write_tum(path: str | Path, trajectory: Trajectory) -> None:
    with open(path, "w", encoding="ascii") as file:
        if not len(trajectory):
            return
        rows = np.hstack([trajectory.positions, trajectory.rotations.as_quat()])
        for t_ns, row in zip(trajectory.t_ns.tolist(), rows):
            seconds, fraction = divmod(abs(t_ns), SECOND_NS)
            numbers = " ".join(f"{value:.9f}" for value in row)
            file.write(f"{'-' * (t_ns < 0)}{seconds}.{fraction:09d} {numbers}\n")
