"""Tells a thermal freeze by the residual (Dai IV-E): the rig moves, and the image does not."""

import cv2

from lumivo_ros.imaging.pyramid import Pyramid, level_view

_LEVEL = 2  # coarse enough for the noise to be gone
_MOVING_PX = 2.5  # between two images; less proves nothing
_STILL = 0.15  # of the residual that one pixel of that level would give


class FreezeWatch:
    def __init__(self) -> None:
        self._images: list[tuple[int, Pyramid]] = []

    def see(self, t_ns: int, image: Pyramid) -> None:
        self._images = [*self._images[-1:], (t_ns, image)]

    def is_frozen(self, flow_px_s: float) -> bool:
        """Of the last image, which should have moved at this speed."""
        seconds = (self._images[-1][0] - self._images[0][0]) * 1e-9
        if flow_px_s * seconds < _MOVING_PX:
            return False
        before, now = (level_view(image, _LEVEL) for _, image in self._images)
        residual, across, down = (
            cv2.meanStdDev(difference)[1].item()
            for difference in (now - before, now[:, 1:] - now[:, :-1], now[1:] - now[:-1])
        )
        return residual < _STILL * min(across, down) * min(flow_px_s * seconds / 4, 2.0)
