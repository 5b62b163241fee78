"""The geofence: a box that stays where it is in the room when the estimator resets."""

import numpy as np

from lumivo_ros.settings.control import FailsafeSettings


class Fence:
    def __init__(self, settings: FailsafeSettings) -> None:
        self._low, self._high = np.array(settings.fence_min_m), np.array(settings.fence_max_m)
        self.restart()

    def restart(self) -> None:
        """Put it where the settings say."""
        self._R_odom_fence, self._origin = np.eye(3), np.zeros(3)

    def outside_m(self, positions: np.ndarray) -> float:
        """How far the worst of one or more positions is outside; negative if all are inside."""
        local = (positions - self._origin) @ self._R_odom_fence
        return float(np.maximum(self._low - local, local - self._high).max())

    def corners_from(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The low and the high corner as seen from `position` along the fence's axes, and those."""
        local = (position - self._origin) @ self._R_odom_fence
        return self._low - local, self._high - local, self._R_odom_fence

    def move(self, R_new_old: np.ndarray, shift: np.ndarray) -> None:
        self._R_odom_fence = R_new_old @ self._R_odom_fence
        self._origin = R_new_old @ self._origin + shift
