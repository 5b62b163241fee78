"""How far the IMU is believed, by how it has agreed with the cameras."""

import numpy as np

from lumivo_ros.inertial.noise import GUESSED, Densities
from lumivo_ros.tracker.integrity.innovation import NOISIEST, Innovation, excess
from lumivo_ros.tracker.state.coasting import RIVAL
from lumivo_ros.tracker.state.estimate import Estimate

_PROVEN_S = 1.0  # of agreement, before the IMU may overrule a camera
_RIVAL_S = 4.0  # by then an overruled IMU has nothing more to say on the velocity
_RECOVERY_S = 0.7  # the time constant of the factor that a disagreement puts on its variances
_LEARNING_S = 1.5  # and of the one that a lasting excess does: longer than a lie needs to show
_CALM_FACTOR = 10.0  # with a larger one, an IMU agrees only because it is not asked
_USUAL_WORST_CHI2 = 6.0  # about the median of the worst span's, with three degrees of freedom


class ImuTrust:
    def __init__(self) -> None:
        self._acute, self._chronic = np.ones((2, 2))  # on the gyro's and accelerometer's variance
        self._agreed_s = self._rival_s = 0.0
        self.proven = False  # it has agreed for long enough once, and no dispute has outlasted that

    @property
    def may_overrule(self) -> bool:
        return self._agreed_s >= _PROVEN_S

    @property
    def _is_calm(self) -> bool:
        return bool(self._acute.max() < _CALM_FACTOR)

    def noise(self, noise: Densities, seconds: float) -> Densities:
        """As large as the last disagreements have shown it to be."""
        most = np.maximum((GUESSED.gyro / noise.gyro, GUESSED.accel / noise.accel), 1.0) ** 2
        self._acute = np.clip(self._acute * np.exp(-seconds / _RECOVERY_S), 1.0, most)
        gyro, accel = np.sqrt(np.minimum(self._acute * self._chronic, most)).tolist()
        return noise._replace(gyro=gyro * noise.gyro, accel=accel * noise.accel)

    def interrupt(self) -> None:
        """The samples may have a cut in them, as when a bag loops: it must prove itself anew."""
        self._agreed_s, self.proven = 0.0, False

    def overruled(self, estimate: Estimate, found: Innovation) -> None:
        self._acute *= np.maximum(found.chi2[found.worst_span, :0:-1] / 3, 1.0)
        estimate.coasting.overrule(found.worst_span)
        self._agreed_s = 0.0

    def agreed(
        self, estimate: Estimate, found: Innovation, gate: float, most: float, seconds: float
    ) -> None:
        """A camera's pose was accepted. Its rival is given up if that passes the `gate` too."""
        worst = found.chi2[:RIVAL, :0:-1].max(0)
        change = np.exp(excess(worst, _USUAL_WORST_CHI2, most) * seconds / _LEARNING_S)
        self._chronic = np.clip(self._chronic * change, 1.0, NOISIEST)
        self._agreed_s += seconds
        self.proven |= self._agreed_s > _PROVEN_S and not estimate.coasting.has_rival
        if self._rival_s > _PROVEN_S and self._is_calm and found.chi2[RIVAL, 0] < gate:
            self._rival_s = _RIVAL_S

    def follow_rival(self, estimate: Estimate, seconds: float) -> bool:
        """Once for each frame. Whether the IMU still disagrees with the cameras."""
        self._rival_s = self._rival_s + seconds if estimate.coasting.has_rival else 0.0
        # An IMU that has never agreed has no velocity of its own to hold against the cameras'.
        if self._rival_s > (_RIVAL_S if self.proven or not self._is_calm else _PROVEN_S):
            if self.proven:
                estimate.drop_rival()
            else:
                estimate.coasting.drop_rival()
            self._rival_s, self.proven = 0.0, False
        return self._rival_s > 0
