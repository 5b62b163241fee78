"""Waits with new landmarks until they have had time to show whether they move.

While the velocity is unknown, the IMU allows any group, and from one frame to the next a pose
between two groups fits both. Among moving things, one frame's step is too short for the IMU to tell
a slow one from the still world. So nothing is fused yet, and the groups are only followed.
"""

from lumivo_ros.tracker.integrity.corroboration import RICH
from lumivo_ros.tracker.points.groups import FEWEST_WITH_IMU
from lumivo_ros.tracker.results import TrackingResult
from lumivo_ros.tracker.state.coasting import UNKNOWN_M_S
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import PoseFix

_WAIT_S = 0.19  # a load at 0.3 m/s is then over four pixels from a wall 3 m behind it
_KEPT = 0.5  # of the votes; with fewer in view, waiting would lose the rest too


class Probation:
    def __init__(self) -> None:
        self.untried, self.waited_s = False, 0.0  # the frame's groups are all new, and since when
        self.imu_works = False  # without it, waiting would show nothing
        self._last: tuple[PoseFix, float] | None = None

    def is_open(self, estimate: Estimate) -> bool:
        return self.imu_works and estimate.speed_sigma > UNKNOWN_M_S

    def goes_on(
        self, estimate: Estimate, results: list[TrackingResult], seconds: float, busy: bool
    ) -> bool:
        """Call it for each frame, once its cameras are measured."""
        groups = [group for result in results if (group := result.heaviest)]
        known = any(g.trusted >= FEWEST_WITH_IMU for result in results for g in result.groups)
        proven = not busy and any(group.trusted >= RICH for group in groups)  # as after a shock
        self.untried = bool(groups) and (
            (self.is_open(estimate) and not proven) or (busy and self.imu_works and not known)
        )
        self.waited_s, self._last = self.untried * (self.waited_s + seconds), None
        waits = self.untried and max(self.waited_s, estimate.since_keyframe_s) < _WAIT_S
        if waits and self.is_open(estimate):
            self._offset = groups[0].fix.T_odom_body[:3, 3] - estimate.T_odom_body[:3, 3]
            waits = groups[0].in_view > _KEPT
            self._last = (groups[0].fix, seconds) if waits else None
        return waits

    def hint(self, estimate: Estimate) -> PoseFix | None:
        """Where the heaviest group will be, if it goes on as it has."""
        if self._last is None or not self.is_open(estimate):
            return None
        (fix, seconds), T = self._last, estimate.T_odom_body.copy()
        T[:3, 3] += self._offset * (1 + seconds / self.waited_s)
        return fix._replace(T_odom_body=T)
