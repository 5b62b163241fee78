"""Tells from the IMU alone that the rig stands still, while no camera can say so."""

import numpy as np
from scipy.special import chdtri

from lumivo_ros.tracker.integrity.imu_health import ImuReport
from lumivo_ros.tracker.state.estimate import Estimate
from lumivo_ros.tracker.state.measurements import ZeroVelocity

_SPEED_M_S = 0.002  # of a rig that stands on something
_GATE = float(chdtri(6, 1e-3))
_STOPPING = 0.15  # m/s^2; no less can have brought a moving rig to rest
_SETTLING_S = 0.25  # a turning point of a smooth motion is over sooner


class RestDetector:
    """A hover shakes the IMU. A lift or a creep does not, but the filter knows its velocity."""

    def __init__(self) -> None:
        self._moving, self._still_s = False, 0.0
        self._velocity = np.zeros(3)

    def measure(self, estimate: Estimate, imu: ImuReport, seconds: float) -> ZeroVelocity | None:
        """Call it for each frame, so that it knows what the cameras saw last."""
        velocity, before = estimate.motion.velocity, self._velocity
        self._velocity = velocity
        if not (imu.quiet and estimate.inertial and seconds > 0):
            self._moving, self._still_s = False, 0.0
            return None
        gyro = estimate.mean_reading("gyro")
        rest = ZeroVelocity(gyro, imu.noise.gyro**2 / seconds, _SPEED_M_S**2)
        if estimate.chi2(rest) > _GATE:
            self._moving, self._still_s = True, 0.0
        # A steady velocity does not become zero by growing uncertain.
        elif estimate.local_covariance()[6:9, 6:9].trace() < (5 * _SPEED_M_S) ** 2 or (
            np.linalg.norm(velocity - before) > _STOPPING * seconds
        ):
            self._moving = False
        self._still_s = 0.0 if self._moving else self._still_s + seconds
        return rest if self._still_s > _SETTLING_S else None
