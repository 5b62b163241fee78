"""How far a keyframe lies above the one before, where the range finder saw one surface in both."""

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations, add_robust
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.messages import Gauged, Keyframe


class RiseFactors(Factors):
    sensor = "range"

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._by_later: dict[WindowKeyframe, tuple[WindowKeyframe, Gauged]] = {}

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        return context.window.inertial

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if keyframe.rise is not None and len(self.window.keyframes) > 1:
            before, after = self.window.keyframes[-2:]
            self._by_later[after] = before, keyframe.rise

    def forget_interval(self, later: WindowKeyframe) -> None:
        self._by_later.pop(later, None)

    def add_interval(self, system: NormalEquations, later: WindowKeyframe) -> None:
        if later not in self._by_later:
            return
        (before, rise), heights = self._by_later[later], self.window.states.poses[:, 2, 3]
        entries = np.array([self.window.layout.pose_entries(k.slot)[2] for k in (before, later)])
        error = heights[later.slot] - heights[before.slot] - rise.metres
        add_robust(system, entries, error, (-1, 1), rise.variance)
