"""Takes small bright specks out of the images, while they are found not to stand still.

Dust, snow and a projector's dots are the strongest corners of an image. They would take the place
of the still world's, and spoil each patch that they cross.
"""

import cv2
import numpy as np

from lumivo_ros.compiled import inline
from lumivo_ros.imaging.pyramid import Pyramid
from lumivo_ros.tracker.points.consensus import TRUSTED_S

_CONTRAST = 12  # grey levels above all around it; noise in dim light stays below that
_RING_PX = 6  # a speck is narrower than a landmark's patch
_EVIDENCE, _MEMORY_S = 25.0, 1.0  # so many more specks than other landmarks must have failed
_STILL_COUNTS = 3.0  # times a failed one: where specks are landmarks, they must stay
_FILTER_S = 8.0  # then it looks again whether they are still there


class SpeckFilter:
    def __init__(self, level: int) -> None:
        self._shape = np.ones((7 + 2 * level,) * 2, np.uint8)
        self._evidence = self._left_s = 0.0

    @property
    def active(self) -> bool:
        return self._left_s > 0

    def count(self, tracks: np.ndarray, rejected: np.ndarray, seconds: float) -> None:
        self._left_s -= seconds
        self._evidence *= np.exp(-seconds / _MEMORY_S)
        if rejected.any():
            specks = tracks["speck"] > 0
            self._evidence += 2 * np.count_nonzero(specks & rejected) - np.count_nonzero(rejected)
            self._evidence = max(self._evidence, 0.0)
            still = np.count_nonzero(
                specks & (tracks["found"] > 0) & (tracks["agreed_s"] > TRUSTED_S)
            )
            if self._evidence > max(_EVIDENCE, _STILL_COUNTS * still):
                self._left_s, self._evidence = _FILTER_S, 0.0

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Each speck and its rim get the grey around it, by a morphological opening."""
        around = cv2.morphologyEx(image, cv2.MORPH_OPEN, self._shape)
        # The opening lies below the mean by the noise's lower tail, and so would leave dark spots.
        above = cv2.subtract(image, around)
        usual = float(np.median(above[::8, ::8]))
        specks = cv2.dilate(cv2.compare(above, usual + _CONTRAST, cv2.CMP_GT), None)
        return cv2.copyTo(cv2.add(around, usual), specks, image.copy())


@inline
def is_speck(image: Pyramid, u: int, v: int) -> bool:
    peak = ring = 0.0
    for y in range(-1, 2):
        for x in range(-1, 2):
            peak = max(peak, image.pixels[(v + 2 * y) * image.width + u + 2 * x])
            if x or y:
                ring = max(ring, image.pixels[(v + _RING_PX * y) * image.width + u + _RING_PX * x])
    return peak > ring + _CONTRAST
