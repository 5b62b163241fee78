"""Holds frames back while the tracker is busy. Under overload the old ones are dropped."""

from collections import deque
from collections.abc import Iterator

from lumivo_ros.messages import Frame
from lumivo_ros.sync.grouping import ImageGroup
from lumivo_ros.sync.stage import Sync

_PROBE_S = 1.0  # with no answer for so long, one more frame finds out if the tracker is back
_REMEMBERED = 64  # arrivals: a second's worth of three cameras at 20 Hz


class Gate:
    """Images wait in the stage undecoded. No IMU sample is lost: the next frame takes them all.

    Seconds are on the wall clock.
    """

    def __init__(self, in_flight: int, imu_wait_s: float) -> None:
        self._limit, self._imu_wait_s = in_flight, imu_wait_s
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)
        self._flying: deque[tuple[int, float]] = deque(maxlen=in_flight)
        self._imu_s, self._sent_s = float("-inf"), 0.0
        self.dropped = 0

    def hear_image(self, stamp_ns: int, now_s: float) -> None:
        """The stamp is by the IMU's clock."""
        self._arrivals.append((stamp_ns, now_s))

    def hear_imu(self, now_s: float) -> None:
        self._imu_s = now_s

    def release(self, stage: Sync, now_s: float) -> Iterator[Frame]:
        """The frames to send. Of those that are due and find no room, only the newest stays."""
        while self._has_room(now_s) and (group := self._due(stage, 0, now_s)):
            self._flying.append((group.t_ns, self._arrived_s(group)))
            self._sent_s = now_s
            yield stage.take()
        while self._due(stage, 0, now_s) and self._due(stage, 1, now_s):
            stage.drop()
            self.dropped += 1

    def done(self, t_ns: int) -> float | None:
        """When that frame's image arrived. Frames sent before it will get no answer now."""
        while any(flying_ns == t_ns for flying_ns, _ in self._flying):
            flying_ns, arrived_s = self._flying.popleft()
            if flying_ns == t_ns:
                return arrived_s
        return None

    def forget_flying(self) -> None:
        self._flying.clear()

    def _has_room(self, now_s: float) -> bool:
        return len(self._flying) < self._limit or now_s - self._sent_s > _PROBE_S

    def _due(self, stage: Sync, place: int, now_s: float) -> ImageGroup | None:
        """After a stall images are read sooner than the IMU's long queue, so they wait for it."""
        group = stage.due(place)
        if group is None or stage.has_imu(group):
            return group
        waited_s = now_s - min(self._arrived_s(group), self._imu_s)
        return group if waited_s >= self._imu_wait_s else None

    def _arrived_s(self, group: ImageGroup) -> float:
        """Of its last image; if that is forgotten, of the oldest that is not."""
        stamp_ns = group.t_ns + group.clock_offset_ns
        found = (seconds for t_ns, seconds in reversed(self._arrivals) if t_ns == stamp_ns)
        return next(found, self._arrivals[0][1])
