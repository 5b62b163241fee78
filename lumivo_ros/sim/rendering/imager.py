"""From radiance to grey levels: optical blur, vignette, noise and the response curve."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np
from numpy import float32

from lumivo_ros.compiled import kernel
from lumivo_ros.sim.seeds import random_stream

OPTICAL_SIGMA = 0.6  # pixels, on top of the renderer's own filter
_SHOT_VARIANCE = 1.2e-4  # at full scale and unit gain
_READ_VARIANCE = 4e-6
_ENERGY_STEPS = 16383


@dataclass(frozen=True)
class Sensitivity:
    """What poor light forces on a camera. Its auto-exposure may ask for more."""

    shutter_s: float = 0.0
    gain: float = 1.0
    hot_share: float = 0.0  # of the pixels: those whose dark current shows


def response(energy: np.ndarray) -> np.ndarray:
    """The grey level for an energy from 0 to 1: a power law with a slight shoulder."""
    power = energy**0.7
    return 255 * 1.1 * power / (1 + 0.1 * power)


def vignette(height: int, width: int) -> np.ndarray:
    """The share of light that reaches each pixel: a cos^4 law that leaves 0.59 in the corners."""
    v, u = np.indices((height, width))
    radius = np.hypot(u - (width - 1) / 2, v - (height - 1) / 2) / np.hypot(width / 2, height / 2)
    return (1 / (1 + 0.3 * radius**2) ** 2).astype(float32)


class Imager:
    """The optics and the chip of one camera."""

    def __init__(
        self,
        height: int,
        width: int,
        rng: np.random.Generator,
        sensitivity: Sensitivity | None = None,
    ) -> None:
        self._rng, self._sensitivity = rng, sensitivity or Sensitivity()
        self._vignette = vignette(height, width)
        self._greys = np.round(response(np.linspace(0, 1, _ENERGY_STEPS + 1))).astype(np.uint8)
        self._blurred = np.empty((height, width), float32)
        self._steps = np.empty(width, np.uint32)
        hot = round(self._sensitivity.hot_share * height * width)
        self._hot = rng.integers(height * width, size=hot)
        self._hot_radiance = rng.random(hot) / self._vignette.flat[self._hot]  # up to full scale

    def develop(self, radiance: np.ndarray, exposure: float) -> np.ndarray:
        """A uint8 image. Above an exposure of 1 the chip amplifies, and noise grows."""
        height, width = radiance.shape
        cv2.GaussianBlur(radiance, (3, 3), OPTICAL_SIGMA, dst=self._blurred)
        self._blurred.flat[self._hot] += self._hot_radiance / exposure
        gain = max(exposure, self._sensitivity.gain)
        variances = float32(_SHOT_VARIANCE * gain), float32(_READ_VARIANCE * gain)
        noise = _noise_bank()
        noise_starts = self._rng.integers(len(noise) - width, size=height)
        image = np.empty((height, width), np.uint8)
        _digitise(
            self._blurred,
            self._vignette,
            float32(exposure),
            variances,
            noise,
            noise_starts,
            self._greys,
            self._steps,
            image,
        )
        return image


@functools.cache
def _noise_bank() -> np.ndarray:
    """Each row of an image reads this from a random place; fresh draws would cost 3 ms."""
    return random_stream(0, "noise bank").standard_normal(1 << 19, float32)


@kernel
def _digitise(
    radiance: np.ndarray,
    falloff: np.ndarray,
    exposure: float32,
    variances: tuple[float32, float32],
    noise: np.ndarray,
    noise_starts: np.ndarray,
    greys: np.ndarray,
    steps: np.ndarray,
    image: np.ndarray,
) -> None:
    shot, read = variances
    for v in range(image.shape[0]):
        draws = noise[noise_starts[v] :]
        for u in range(image.shape[1]):
            energy = max(exposure * falloff[v, u] * radiance[v, u], float32(0))
            energy += np.sqrt(shot * energy + read) * draws[u]
            energy = min(max(energy, float32(0)), float32(1))
            steps[u] = np.int32(energy * float32(_ENERGY_STEPS) + float32(0.5))
        for u in range(image.shape[1]):
            image[v, u] = greys[steps[u]]
