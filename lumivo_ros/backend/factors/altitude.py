"""The barometer's altitude of each keyframe, with its drifting bias and its error of scale."""

import numpy as np

from lumivo_ros.backend.factors.interface import FactorContext, Factors, NormalEquations, add_robust
from lumivo_ros.backend.states import CalibrationUnknown
from lumivo_ros.backend.variables import WindowKeyframe
from lumivo_ros.inertial.atmosphere import DRIFT, SCALE_SIGMA
from lumivo_ros.messages import Gauged, Keyframe

_FIRST_BIAS_M = 10.0  # a new window may begin after any blind flight


class AltitudeFactors(Factors):
    sensor = "baro"
    unknowns = (
        CalibrationUnknown("baro_bias", 1, np.inf, DRIFT),
        CalibrationUnknown("baro_scale", 1, 0.5),
    )

    def __init__(self, context: FactorContext) -> None:
        super().__init__(context)
        self._altitudes: dict[WindowKeyframe, Gauged] = {}

    @classmethod
    def applies(cls, context: FactorContext) -> bool:
        return context.window.inertial

    def first_information(self) -> dict[str, float]:
        return {"baro_bias": _FIRST_BIAS_M**-2, "baro_scale": SCALE_SIGMA**-2}

    def add_keyframe(self, keyframe: Keyframe) -> None:
        if keyframe.altitude is not None and len(self.window.keyframes) > 1:
            self._altitudes[self.window.keyframes[-1]] = keyframe.altitude

    def forget_interval(self, later: WindowKeyframe) -> None:
        self._altitudes.pop(later, None)

    def add_interval(self, system: NormalEquations, later: WindowKeyframe) -> None:
        if (measured := self._altitudes.get(later)) is None:
            return
        window, names = self.window, [unknown.name for unknown in self.unknowns]
        bias, scale = (window.calibration(name)[0] for name in names)
        error = window.states.poses[later.slot, 2, 3] - (1 + scale) * measured.metres - bias
        entries = [
            window.layout.pose_entries(later.slot)[2:3],
            *map(window.layout.calibration_entries, names),
        ]
        add_robust(
            system, np.concatenate(entries), error, (1, -1, -measured.metres), measured.variance
        )
