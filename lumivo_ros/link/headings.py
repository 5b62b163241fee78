"""Compares the autopilot's attitude with ours: its heading may differ, and its tilt may not."""

import math

import numpy as np

from lumivo_ros.geometry.poses import rotation_matrix
from lumivo_ros.link import frames
from lumivo_ros.link.packets import Message
from lumivo_ros.vehicle.airframe import heading, wrapped

_YAW_SHARE, _YAW_JUMP = 0.1, math.radians(15)  # a larger change is a reset of one estimator
_UNEXPLAINED = math.radians(3)  # of a turn between two reports; 1 rad/s of error in 50 ms
_LONGEST_GAP_MS = 250  # over which two rates still tell the turn between them
_TILT_MISMATCH = math.radians(12)
_TILT_SHARE = 0.2  # a mean over 0.25 s, since the two attitudes are not of the same instant


class Headings:
    def __init__(self) -> None:
        self.offset: float | None = None  # the autopilot's heading less ours, about our z
        self.upright = 1.0  # the cosine of the autopilot's tilt
        self._mismatch = 0.0
        self._last: tuple[int, np.ndarray, np.ndarray] | None = None

    @property
    def problem(self) -> str:
        if self._mismatch <= _TILT_MISMATCH:
            return ""
        return f"the autopilot's tilt differs by {math.degrees(self._mismatch):.0f} degrees"

    def hear(self, message: Message, ours: np.ndarray | None) -> None:
        """An ATTITUDE, and our own if it is fresh and trusted."""
        angles = message.roll, message.pitch, message.yaw
        rate = frames.FLIP @ (message.rollspeed, message.pitchspeed, message.yawspeed)
        if not math.isfinite(sum(angles) + rate.sum()):
            return
        theirs = frames.attitude_from_euler(*angles)
        self._follow_their_reset(message.time_boot_ms, theirs, rate)
        self.upright = float(theirs[2, 2])
        if ours is None:
            return
        mismatch = math.acos(min(max(theirs[2] @ ours[2], -1.0), 1.0))
        self._mismatch += (mismatch - self._mismatch) * (1 if self.offset is None else _TILT_SHARE)
        measured = heading(theirs @ ours.T)
        if self.offset is None or abs(step := wrapped(measured - self.offset)) > _YAW_JUMP:
            self.offset = measured
        else:
            self.offset = wrapped(self.offset + _YAW_SHARE * step)

    def follow_reset(self, before: np.ndarray, after: np.ndarray) -> None:
        """Of our own attitude."""
        if self.offset is not None:
            self.offset = wrapped(self.offset + heading(before) - heading(after))

    def _follow_their_reset(self, boot_ms: int, theirs: np.ndarray, rate: np.ndarray) -> None:
        """PX4 resets its yaw when our estimate stops, so only its own gyro can show the reset."""
        last, self._last = self._last, (boot_ms, theirs, rate)
        if last is None or self.offset is None or not 0 <= boot_ms - last[0] <= _LONGEST_GAP_MS:
            return
        expected = last[1] @ rotation_matrix((last[2] + rate) / 2 * (boot_ms - last[0]) * 1e-3)
        if abs(jump := heading(theirs @ expected.T)) > _UNEXPLAINED:
            self.offset = wrapped(self.offset + jump)
