"""The one place where a state gets its status."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lumivo_ros.messages import SetAside, State, Status

# A camera that is out of step, at 9 Hz or more, has its next image within this time.
BETWEEN_IMAGES_NS = 150_000_000
_FRAMES_OVERDUE_NS = 400_000_000  # two frames at 5 Hz, the slowest rate that is tracked
_LONGEST_RECKONING_NS = 3_000_000_000  # by then an IMU alone is off by about a metre


class Condition(NamedTuple):
    """What the tracker knows at the end of a frame."""

    started: bool  # it has landmarks, and with an IMU it knows gravity, velocity and scale
    measured: bool  # a camera holds the pose
    metric: bool
    uncertain: bool  # beyond `tracker.lost_sigma_m`


class StatusMachine:
    def __init__(self) -> None:
        self.status, self.reason = Status.STARTING, ""
        self.set_aside: tuple[SetAside, ...] = ()
        self.posed = False  # a pose has been given out

    @property
    def blind(self) -> bool:
        return self.status in (Status.PREDICTED, Status.LOST)

    def update(self, now: Condition, restart_reason: str, set_aside: Sequence[SetAside]) -> None:
        self.status, cause = self._judge(now, restart_reason)
        causes = [cause] * bool(cause) + [f"{sensor}: {why}" for sensor, why in set_aside]
        self.reason, self.set_aside = "; ".join(causes), tuple(set_aside)
        self.posed |= self.status is not Status.STARTING

    def _judge(self, now: Condition, restart_reason: str) -> tuple[Status, str]:
        if now.started and now.measured:
            return (
                (Status.TRACKING, "")
                if now.metric
                else (Status.SCALE_UNKNOWN, "nothing gives the scale")
            )
        if not self.posed:
            return Status.STARTING, "no pose yet"
        if not now.started:
            return Status.LOST, f"starting again: {restart_reason}"
        return Status.LOST if now.uncertain else Status.PREDICTED, "no camera holds the pose"


def aged(state: State, age_ns: int) -> State:
    """A frame's state once the IMU has gone on for so long without another frame."""
    if age_ns <= _FRAMES_OVERDUE_NS:
        return state
    lost = state.status is Status.LOST or age_ns >= _LONGEST_RECKONING_NS
    status = Status.LOST if lost else Status.PREDICTED
    silent = (SetAside("cameras", "silent"),)
    return replace(state, status=status, reason="the cameras are silent", set_aside=silent)
