"""A finished run, and the figures that sum it up."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper.results import LOOP
from lumivo_ros.messages import SetAside, WindowState
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.pipeline.stages import STAGES
from lumivo_ros.recordings.trajectory import SECOND_NS, Trajectory
from lumivo_ros.report.journal import (
    STATUSES,
    Remark,
    Snapshot,
    frames_set_aside,
    has_status,
    live_trajectory,
)
from lumivo_ros.report.metrics import Comparison, compare, fit_points
from lumivo_ros.report.stamps import ClockSteps


@dataclass(frozen=True, eq=False)
class Outcome:
    recording: str
    rig: Rig
    settings: Settings
    frames: np.ndarray  # FRAME_ROW, at least one
    final: Trajectory
    points: np.ndarray  # MAP_POINT
    snapshots: list[Snapshot]
    cpu_s: float  # of all threads, without reading files
    interrupted: bool
    truth: Trajectory | None
    loops: np.ndarray = field(default_factory=lambda: np.zeros(0, LOOP))
    lines: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))  # their ends
    window: WindowState | None = None  # the backend's last result
    photometric: Calibration | None = None
    remarks: tuple[Remark, ...] = (Remark(),)  # by the frames' `remark`
    clock_steps: ClockSteps = field(default_factory=ClockSteps)  # all times here are without them

    @property
    def sensors(self) -> list[str]:
        rig = self.rig
        used = {
            "stereo": rig.right,
            "mono": rig.left and not rig.right,
            "imu": rig.imu,
            "thermal": rig.thermal,
            "extra": rig.extra,
            "baro": rig.baro,
            "range": rig.range,
        }
        return [name for name, present in used.items() if present]

    @property
    def unscaled(self) -> bool:
        return self.sensors in (["mono"], ["thermal"])

    @cached_property
    def live(self) -> Trajectory:
        return live_trajectory(self.frames)

    @cached_property
    def live_comparison(self) -> Comparison | None:
        return (
            None if self.truth is None else compare(self.live, self.truth, fit_scale=self.unscaled)
        )

    @cached_property
    def final_comparison(self) -> Comparison | None:
        return (
            None if self.truth is None else compare(self.final, self.truth, fit_scale=self.unscaled)
        )

    @cached_property
    def set_aside(self) -> dict[SetAside, np.ndarray]:
        """Masks over the frames."""
        return frames_set_aside(self.frames, self.remarks)

    def stamped_frames(self) -> np.ndarray:
        """`frames` with the sensors' stamps, and only those that keep the stamps rising."""
        frames = self.frames.copy()
        frames["t_ns"], new = self.clock_steps.stamps(frames["t_ns"])
        return frames[new]

    def seconds(self, t_ns: np.ndarray) -> np.ndarray:
        """Stamps as time since the first frame."""
        return (t_ns - self.frames["t_ns"][0]) / SECOND_NS

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        frames = self.frames
        return {
            "recording": self.recording,
            "sensors": self.sensors,
            "interrupted": self.interrupted,
            "frames": len(frames),
            "poses": len(self.live),
            "keyframes": int(frames["keyframe"].sum()),
            "status": {status.value: int(has_status(frames, status).sum()) for status in STATUSES},
            "resets": int(frames["resets"].max()),
            "set_aside": [
                {
                    **entry._asdict(),
                    "times": int(np.count_nonzero(np.diff(mask.astype(int), prepend=0) > 0)),
                    "frames": int(mask.sum()),
                    "first_s": float(self.seconds(frames["t_ns"][mask.argmax()])),
                }
                for entry, mask in self.set_aside.items()
            ],
            "loops": len(self.loops),
            "duration_s": float(self.seconds(frames["t_ns"])[-1]),
            "path_m": self.live.length_m,
            "map_points": len(self.points),
            "map_lines": len(self.lines),
            "cpu_ms_per_frame": 1e3 * self.cpu_s / len(frames),
            "stage_ms": {
                stage: {"mean": float(ms.mean()), "p99": float(np.percentile(ms, 99))}
                for stage, ms in zip(STAGES, frames["cpu_ms"].T)
            },
            "calibration": self._calibration(),
            "errors": self._errors(self.live_comparison),
            "errors_final": self._errors(self.final_comparison),
        }

    def _calibration(self) -> dict[str, Any] | None:
        """The offset is the whole one to add to a camera's stamp; the turn corrects the file's."""
        window, found = self.window, dict[str, Any]()
        if not (window and self.settings.backend.calibrate):
            return None
        if "imu" in self.sensors:
            turn = np.degrees(window.imu_rotation)
            found["time_offset_ms"] = (self.rig.camera_to_imu_ns + window.time_offset_ns) / 1e6
            found["imu_rotation_deg"] = turn.tolist()
            found["imu_rotation_size_deg"] = float(np.linalg.norm(turn))
        if self.rig.right:
            found["disparity_offset_px"] = window.disparity_offset_px
        readouts_ms = {
            role: 1e3 * float(shutter["readout_s"]) if _is_known(shutter) else None
            for role, shutter in zip(self.rig.cameras(), window.shutters)
            if role != "right" and ("imu" in self.sensors or self.rig.cameras()[role].readout_s)
        }
        if readouts_ms:
            found["readout_ms"] = next(iter(readouts_ms.values()))
        if len(readouts_ms) > 1:
            found["readouts_ms"] = readouts_ms
        return found or None

    def _errors(self, comparison: Comparison | None) -> dict[str, float | None] | None:
        if comparison is None:
            return None
        estimate, truth = comparison.estimate, comparison.truth
        drift_m = float(comparison.drift_m()[-1])
        errors = {
            "ate_m": comparison.ate_m(),
            "rpe_m": comparison.rpe_m(),
            "jump_m": comparison.jump_m(),
            "tilt_deg": None if "imu" not in self.sensors else comparison.tilt_deg(),
            "drift_m": drift_m,
            "drift_percent": 100 * drift_m / truth.length_m if truth.length_m else None,
            "scale": fit_points(estimate.positions, truth.positions, fit_scale=True)[1],
        }
        if self.truth is not None and not self.truth.oriented:  # the others need its rotations
            return {
                key: value if key in ("ate_m", "scale") else None for key, value in errors.items()
            }
        return errors


def _is_known(shutter: np.void) -> bool:
    return bool(shutter["readout_s"] or not shutter["sigma_s"])
