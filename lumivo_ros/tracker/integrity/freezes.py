"""Tells a frozen camera (Dai IV-E): the rig moves, and the image does not."""

import cv2
import numpy as np

from lumivo_ros.imaging.pyramid import Pyramid, level_view

_LEVEL = 2  # coarse enough for the noise to be gone
_MOVING_PX = 2.5  # between two images; less proves nothing
_REPEAT_PX = 0.15  # and this changes some grey value, even where there is no noise
_STILL = 0.15  # of the residual that one pixel of that level would give


class FreezeWatch:
    def __init__(self, noisy_freezes: bool, has_imu: bool) -> None:
        """Some thermal cameras add fresh noise to the image that they hold."""
        self._noisy_freezes = noisy_freezes
        self._images: list[tuple[int, Pyramid]] = []
        self._has_imu, self._frozen, self._noiseless = has_imu, False, False

    def is_frozen(self, t_ns: int, image: Pyramid, flow_px_s: float) -> bool:
        """Call it with each image, and the speed at which that has surely moved."""
        self._images = [*self._images[-1:], (t_ns, image)]
        seconds = (t_ns - self._images[0][0]) * 1e-9
        before, now = (
            level_view(image, _LEVEL) for _, image in self._images[:1] + self._images[-1:]
        )
        repeated = seconds > 0 and np.array_equal(before, now) and np.ptp(now) > 1.0
        self._frozen = bool(repeated and (self._frozen or flow_px_s * seconds > _REPEAT_PX))
        # Without an IMU the speed is only the last one, and a noiseless camera may have stopped.
        self._noiseless |= bool(repeated and not (self._frozen or self._has_imu))
        self._frozen &= not self._noiseless
        if self._frozen or not self._noisy_freezes or flow_px_s * seconds < _MOVING_PX:
            return self._frozen
        residual, across, down = (
            cv2.meanStdDev(difference)[1].item()
            for difference in (now - before, now[:, 1:] - now[:, :-1], now[1:] - now[:-1])
        )
        return residual < _STILL * min(across, down) * min(flow_px_s * seconds / 4, 2.0)
