"""What is kept of each step while a run goes on: one short row, and now and then an image."""

import dataclasses
import logging
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lumivo_ros.messages import Frame, SetAside, Status, Tracked, WindowState
from lumivo_ros.pipeline.runner import Step
from lumivo_ros.pipeline.stages import STAGES
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.report.cloud import PointCloud
from lumivo_ros.report.overlay import as_tracked

log = logging.getLogger(__name__)

STATUSES = tuple(Status)

FRAME_ROW = np.dtype(
    [
        ("t_ns", "i8"),
        ("status", "i8"),  # an index into STATUSES
        ("landmarks", "i8"),
        ("resets", "i8"),
        ("keyframe", "i8"),
        ("thermal_landmarks", "i8"),
        ("frozen", "i8"),
        ("remark", "i8"),  # an index into the journal's remarks
        ("thermal_share", "f8"),
        ("scale", "f8"),  # how much lengths had been stretched
        ("exposure", "f8"),
        ("sigma_m", "f8"),
        ("motion_sigma_m", "f8"),
        ("gains", "f8", 3),  # lowest, median and highest of the patches in use; NaN without any
        ("cpu_ms", "f8", len(STAGES)),
        ("T_odom_body", "f8", (4, 4)),
    ]
)
_ROW_BEFORE_POSE = struct.Struct(f"=8q{8 + len(STAGES)}d")

_SNAPSHOTS = 6


class Remark(NamedTuple):
    """What the tracker says of a frame in words. Many frames share one."""

    reason: str = ""
    set_aside: tuple[SetAside, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A frame to show in the report."""

    index: int
    frame: Frame
    tracked: Tracked


class Journal:
    def __init__(self) -> None:
        self.cloud = PointCloud()
        self.window: WindowState | None = None  # the last
        self._rows = bytearray()
        self._remarks: dict[Remark, int] = {}
        self._told: set[SetAside] = set()
        self._first_ns = 0
        self._regular: list[Snapshot] = []
        self._interval = 1
        self._most_uneven: Snapshot | None = None
        self._widest_gains = 0.0

    def __len__(self) -> int:
        return len(self._rows) // FRAME_ROW.itemsize

    def add(self, step: Step) -> None:
        tracked, state = step.tracked, step.tracked.state
        gains = sorted(tracked.patches["gain"][tracked.patches["used"] > 0].tolist()) or [math.nan]
        self._keep_snapshot(step, gains)
        self._warn_of_new(tracked)
        self.window = step.window or self.window
        self._rows += _ROW_BEFORE_POSE.pack(
            state.t_ns,
            STATUSES.index(state.status),
            len(tracked.pixels),
            state.resets,
            tracked.keyframe is not None,
            len(tracked.camera("thermal").pixels),
            tracked.thermal_frozen,
            self._remarks.setdefault(Remark(state.reason, tracked.set_aside), len(self._remarks)),
            tracked.camera("thermal").share,
            self.window.scale if self.window else 1.0,
            tracked.exposure,
            state.sigma_m,
            state.motion_sigma_m,
            *(gains[0], gains[len(gains) // 2], gains[-1]),
            *(step.cpu_ms.get(stage, 0.0) for stage in STAGES),
        )
        self._rows += np.asarray(state.T_odom_body, np.float64).tobytes()
        self.cloud.add(tracked.map_points)

    def frames(self) -> np.ndarray:
        """A FRAME_ROW for each step."""
        return np.frombuffer(self._rows, FRAME_ROW).copy()

    def remarks(self) -> tuple[Remark, ...]:
        """In the order in which they were first made."""
        return tuple(self._remarks)

    def snapshots(self) -> list[Snapshot]:
        """Frames spread over the run, and the one whose patches' gains differ most."""
        special = [self._most_uneven] if self._most_uneven else []
        others = [s for s in self._regular if not special or s.index != special[0].index]
        others = others[1:] or others  # the very first frame has tracked nothing yet
        count = min(_SNAPSHOTS - len(special), len(others))
        chosen = [others[i] for i in np.linspace(0, len(others) - 1, count).round().astype(int)]
        return sorted(chosen + special, key=lambda snapshot: snapshot.index)

    def _warn_of_new(self, tracked: Tracked) -> None:
        if not self._rows:
            self._first_ns = tracked.state.t_ns
        for entry in tracked.set_aside:
            if entry not in self._told:
                self._told.add(entry)
                seconds = (tracked.state.t_ns - self._first_ns) / 1e9
                verb = "are" if entry.sensor == "cameras" else "is"
                log.warning(
                    "at %.1f s the %s %s set aside: %s", seconds, entry.sensor, verb, entry.why
                )

    def _keep_snapshot(self, step: Step, gains: list[float]) -> None:
        index = len(self)
        quarter = len(gains) // 4  # quartiles, so that one stray patch does not count
        low, high = gains[quarter], gains[-1 - quarter]
        uneven = low > 0 and high / low > self._widest_gains
        regular = index % self._interval == 0
        if not (uneven or regular):
            return
        frame = as_tracked(step.frame, step.tracked).with_pixels("right", None)
        snapshot = Snapshot(index, frame, dataclasses.replace(step.tracked, keyframe=None))
        if uneven:
            self._most_uneven, self._widest_gains = snapshot, high / low
        if regular:
            self._regular.append(snapshot)
            if len(self._regular) > 2 * _SNAPSHOTS + 2:
                self._regular = self._regular[::2]
                self._interval *= 2


def has_status(frames: np.ndarray, status: Status) -> np.ndarray:
    return frames["status"] == STATUSES.index(status)


def frames_set_aside(frames: np.ndarray, remarks: Sequence[Remark]) -> dict[SetAside, np.ndarray]:
    """For each sensor and cause, a mask of the frames in which it was set aside."""
    numbers: dict[SetAside, list[int]] = {}
    for number, remark in enumerate(remarks):
        for entry in remark.set_aside:
            numbers.setdefault(entry, []).append(number)
    return {entry: np.isin(frames["remark"], found) for entry, found in numbers.items()}


def live_trajectory(frames: np.ndarray) -> Trajectory:
    posed = frames[~has_status(frames, Status.STARTING)]
    return Trajectory(posed["t_ns"], posed["T_odom_body"])
