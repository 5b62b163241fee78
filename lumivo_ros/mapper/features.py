"""Shi-Tomasi corners screened by the gradient of their region, with ORB descriptors (Liu 3.4)."""

from typing import NamedTuple

import cv2
import numpy as np

from lumivo_ros.compiled import kernel

_REGION = 16  # Liu's 32 pixels, in the half-size image
_RADIUS = 15  # of ORB's patch
_BORDER = 10  # ORB mirrors the image where its patch reaches beyond this
_FLAT = 0.6  # a region with less than this share of the mean gradient is screened out


class OrbFeatures(NamedTuple):
    pixels: np.ndarray  # (n, 2) float32
    descriptors: np.ndarray  # (n, 32) uint8


def find_features(image: np.ndarray, count: int, screening: bool) -> OrbFeatures:
    """Every region gives its best corner, then its second best, until there are `count`."""
    response = cv2.cornerMinEigenVal(image, 3)
    peaks = np.empty((image.size // 4, 3), np.float32)
    gradients = np.zeros([-(-side // _REGION) for side in image.shape], np.float32)
    _region_gradients(image, gradients)
    floor = _FLAT * float(gradients.mean()) * screening
    peaks = peaks[: _find_peaks(response, gradients, floor, peaks)]
    cells = (peaks[:, :2] // _REGION).astype(np.int64)
    regions = cells[:, 1] * gradients.shape[1] + cells[:, 0]
    order = np.lexsort((-peaks[:, 2], regions))
    peaks, regions = peaks[order], regions[order]
    ranks = np.arange(len(peaks)) - regions.searchsorted(regions)
    corners = peaks[np.lexsort((-peaks[:, 2], ranks))[:count]]
    _orient(image, corners)
    points = [cv2.KeyPoint(x, y, 2 * _RADIUS + 1, angle) for x, y, angle in corners.tolist()]
    points, descriptors = cv2.ORB_create(nlevels=1, edgeThreshold=_BORDER).compute(image, points)
    if descriptors is None:
        return OrbFeatures(np.zeros((0, 2), np.float32), np.zeros((0, 32), np.uint8))
    return OrbFeatures(cv2.KeyPoint_convert(points), descriptors)


@kernel
def _region_gradients(image: np.ndarray, sums: np.ndarray) -> None:
    for y in range(1, image.shape[0] - 1, 2):
        for x in range(1, image.shape[1] - 1, 2):
            along_x = np.float32(image[y, x + 1]) - np.float32(image[y, x - 1])
            along_y = np.float32(image[y + 1, x]) - np.float32(image[y - 1, x])
            sums[y // _REGION, x // _REGION] += abs(along_x) + abs(along_y)


@kernel
def _find_peaks(response: np.ndarray, gradients: np.ndarray, floor: float, out: np.ndarray) -> int:
    """Rows of x, y and response for what is highest within two pixels, in regions that pass."""
    count = 0
    for y in range(_BORDER, response.shape[0] - _BORDER):
        for x in range(_BORDER, response.shape[1] - _BORDER):
            if gradients[y // _REGION, x // _REGION] < floor:
                continue
            value = response[y, x]
            sides = max(response[y, x - 1], response[y, x + 1])
            if value <= max(sides, response[y - 1, x], response[y + 1, x]):
                continue
            higher = 0
            for dy in range(-2, 3):
                for dx in range(-2, 3):
                    higher += response[y + dy, x + dx] >= value
            if higher == 1:
                out[count, 0], out[count, 1], out[count, 2] = x, y, value
                count += 1
    return count


@kernel
def _orient(image: np.ndarray, corners: np.ndarray) -> None:
    """Put the direction of the intensity centroid, in degrees, into the third column."""
    for k in range(len(corners)):
        x, y = int(corners[k, 0]), int(corners[k, 1])
        along_x = along_y = np.int64(0)
        for dy in range(-_BORDER, _BORDER + 1):
            reach = int(np.sqrt(_BORDER**2 - dy**2))
            for dx in range(-reach, reach + 1):
                value = np.int64(image[np.uint64(y + dy), np.uint64(x + dx)])
                along_x, along_y = along_x + dx * value, along_y + dy * value
        corners[k, 2] = np.degrees(np.arctan2(float(along_y), float(along_x))) % 360.0
