"""Images of more than eight bits."""

import numpy as np


class EightBits:
    """Brings one visible camera's images to uint8.

    Sixteen bits may hold 8, 10, 12, 14 or 16. The depth is the least that has held every image so
    far, so that the brightness does not flicker with the scene.
    """

    def __init__(self) -> None:
        self._bits = 8

    def __call__(self, image: np.ndarray) -> np.ndarray:
        if image.dtype == np.uint8:
            return image
        used = int(image.max()).bit_length()
        self._bits = max(self._bits, used + used % 2)
        return (image >> (self._bits - 8)).astype(np.uint8)
