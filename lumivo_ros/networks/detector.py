"""Keypoints with descriptors, from XFeat or from a user's export of SuperPoint."""

from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.networks.runtime import Model

_STRIDE, _CELL = 32, 8
_BORDER_PX = 4
_LEAST_SCORE = 0.005


class Keypoints(NamedTuple):
    pixels: np.ndarray  # (n, 2), in the image as it was given
    scores: np.ndarray
    descriptors: np.ndarray  # (n, d), of unit length
    size: tuple[int, int]  # the image's width and height


class LearnedDetector:
    def __init__(self, model: Model, count: int, side_px: int) -> None:
        self._model, self._count, self._side_px = model, count, side_px
        shapes = list(model.inputs.values())
        if (
            len(shapes) != 1
            or len(shapes[0]) != 4
            or not {"scores", "descriptors"} <= {*model.outputs}
        ):
            raise model.unknown("detector")
        self._shape = shapes[0]

    def __call__(self, image: np.ndarray) -> Keypoints:
        size = image.shape[1], image.shape[0]
        width, height = self._working_size(*size)
        small = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA) / np.float32(255)
        out = self._model(dict.fromkeys(self._model.inputs, small[None]))
        out = {name: np.asarray(value, np.float32) for name, value in out.items()}
        if "keypoints" in out:
            pixels, scores, descriptors = self._from_lists(out)
        elif out["scores"].size == width * height and out["descriptors"].ndim == 4:
            pixels, scores, descriptors = self._from_maps(out, width, height)
        else:
            raise self._model.unknown("detector")
        descriptors = descriptors / (np.linalg.norm(descriptors, axis=1, keepdims=True) + 1e-9)
        pixels = (pixels + 0.5) * size / (width, height) - 0.5
        return Keypoints(pixels, scores, descriptors, size)

    def _working_size(self, width: int, height: int) -> tuple[int, int]:
        fixed_height, fixed_width = self._shape[2:]
        if isinstance(fixed_width, int) and isinstance(fixed_height, int):
            return fixed_width, fixed_height
        scale = min(self._side_px / max(width, height), 1.0) / _STRIDE
        return _STRIDE * max(round(width * scale), 1), _STRIDE * max(round(height * scale), 1)

    def _from_lists(self, out: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        pixels, scores = out["keypoints"].reshape(-1, 2), out["scores"].ravel()
        descriptors = out["descriptors"].reshape(out["descriptors"].shape[-2:])
        if len(descriptors) != len(pixels):
            descriptors = descriptors.T
        best = self._best(scores)
        return pixels[best], scores[best], descriptors[best]

    def _from_maps(
        self, out: dict[str, np.ndarray], width: int, height: int
    ) -> tuple[np.ndarray, ...]:
        heat = out["scores"].reshape(height, width)
        peaks = (heat > _LEAST_SCORE) & (heat == cv2.dilate(heat, np.ones((5, 5), np.uint8)))
        y, x = np.nonzero(peaks[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX])
        pixels = np.c_[x, y] + _BORDER_PX
        scores = heat[pixels[:, 1], pixels[:, 0]]
        if "reliability" in out:
            scores = scores * _interpolate(out["reliability"][0], pixels)[:, 0]
        best = self._best(scores)
        cells = out["descriptors"][0]
        cells = cells / (np.linalg.norm(cells, axis=0) + 1e-9)
        return pixels[best], scores[best], _interpolate(cells, pixels[best])

    def _best(self, scores: np.ndarray) -> np.ndarray:
        return np.argsort(-scores, kind="stable")[: self._count]


def _interpolate(cells: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Bilinear (n, channels) values of a (channels, rows, columns) map with one value a cell."""
    last = np.array(cells.shape[:0:-1]) - 1.001
    places = np.clip((pixels + 0.5) / _CELL - 0.5, 0, last)
    (x, y), (right, down) = places.astype(int).T, (places % 1).astype(np.float32).T
    top = cells[:, y, x] * (1 - right) + cells[:, y, x + 1] * right
    bottom = cells[:, y + 1, x] * (1 - right) + cells[:, y + 1, x + 1] * right
    return (top + down * (bottom - top)).T
