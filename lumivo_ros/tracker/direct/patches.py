"""Chooses a keyframe's patches, and finds their depth (Kim 5.2.1)."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.small import Vec, add, cross, dot, scale
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.disparity import NO_MATCH, find_disparity, new_scores
from lumivo_ros.imaging.lanes import WIDTH
from lumivo_ros.imaging.pyramid import LEVELS, Level, Pyramid, level_of, level_view
from lumivo_ros.settings.estimator import TrackerSettings

X, Y, INVERSE_DEPTH, VALUE, ALONG_X, ALONG_Y = range(6)  # what a patch holds of each pixel
_PROBES = 3  # stereo matches along a patch's side
_PLANARITY_PX = 0.75  # of disparity
_FEWEST_SAMPLES = 8  # along a side; on coarse levels a patch grows to keep so many
_TRIES = 2  # features tried in a cell before its blob


class Patches(NamedTuple):
    planes: np.ndarray  # (n, 5): the centre's u and v, its inverse depth, and that one's slopes
    samples: np.ndarray  # (n, LEVELS, 6, pixels) float32; a VALUE of zero marks an unused pixel


class PatchSelector:
    def __init__(self, camera: RectifiedCamera, settings: TrackerSettings) -> None:
        self._camera, self._settings = camera, settings
        self.side = min(settings.patch_px, camera.height // 5, camera.width // 5)
        rows = max(int(np.sqrt(settings.patches * camera.height / camera.width) + 0.5), 1)
        self._grid = (max(settings.patches // rows, 1), rows)
        self._level = int(min(camera.width, camera.height) >= 300)
        self.finest = max(settings.finest_level - 1 + self._level, 0)  # small images start halved
        self._scores = new_scores(camera.width >> self._level)
        self._points = np.empty((64, 4))

    def __call__(
        self, left: Pyramid, right: Pyramid | None, features: np.ndarray, masked: np.ndarray
    ) -> Patches:
        """`features` are rows of u, v and inverse depth. Without a right image they give depth.

        `masked` marks the cells of a grid over the image that patches must keep off.
        """
        columns, rows = self._grid
        planes = np.empty((columns * rows, 5))
        blobs = np.abs(level_view(left, 2)[::2, ::2] - level_view(left, 3))  # a band-pass filter
        stereo = (left, right or left, self._level if right else -1, self._scores)
        count = _place(
            self._camera, stereo, features, blobs, self._grid, self.side, self._points, planes
        )
        planes = planes[:count]
        if masked.any():
            planes = planes[[not self._touches(masked, u, v) for u, v in planes[:, :2]]]
        return self.fill(left, planes)

    def fill(self, left: Pyramid, planes: np.ndarray) -> Patches:
        side, finest = self._settings.patch_samples, self.finest
        pixels = -(-side * side // WIDTH) * WIDTH
        patches = Patches(planes, np.zeros((len(planes), LEVELS, 6, pixels), np.float32))
        _sample(self._camera, left, patches, self.side, side, finest)
        return patches

    def _touches(self, masked: np.ndarray, u: float, v: float) -> bool:
        cell, reach = WIDTH << self._level, self.side // 4  # the cells have a margin of their own
        rows = slice(int(v - reach) // cell, int(v + reach) // cell + 1)
        return bool(masked[rows, int(u - reach) // cell : int(u + reach) // cell + 1].any())


Stereo = tuple[Pyramid, Pyramid, int, np.ndarray]  # the level to match on is -1 with one camera


@kernel
def _place(
    camera: RectifiedCamera,
    stereo: Stereo,
    features: np.ndarray,
    blobs: np.ndarray,
    grid: tuple[int, int],
    side: int,
    points: np.ndarray,
    planes: np.ndarray,
) -> int:
    """One patch per cell: round a feature near its middle if that is planar, or round a blob."""
    width, height, count = camera.width / grid[0], camera.height / grid[1], 0
    for cell in range(grid[0] * grid[1]):
        middle = ((cell % grid[0] + 0.5) * width, (cell // grid[0] + 0.5) * height)
        tried = -1.0
        for attempt in range(_TRIES + 1):
            u, v, tried = _next_feature(features, middle, width / 2, height / 2, tried)
            last = attempt == _TRIES or tried == np.inf
            if last:
                u, v = _strongest_blob(blobs, middle, width / 2, height / 2)
            u = min(max(u, side / 2 + 2), camera.width - side / 2 - 3)
            v = min(max(v, side / 2 + 2), camera.height - side / 2 - 3)
            found = _gather_depths(camera, stereo, features, u, v, side, points)
            planar, plane = _fit_plane(points[:found], 1 if stereo[2] < 0 else 3)
            if planar:
                to_depth = 1.0 / _disparity_per_depth(camera)
                planes[count, 0], planes[count, 1], planes[count, 2] = u, v, plane[0] * to_depth
                planes[count, 3] = plane[1] * to_depth / side
                planes[count, 4] = plane[2] * to_depth / side
                count += 1
            if planar or last:
                break
    return count


@inline
def _disparity_per_depth(camera: RectifiedCamera) -> float:
    """Planarity is judged in pixels of disparity; one camera gets a usual baseline for that."""
    return camera.focal * (camera.baseline_m if camera.baseline_m > 0 else 0.05)


@inline
def _next_feature(
    features: np.ndarray, middle: tuple[float, float], reach_u: float, reach_v: float, tried: float
) -> tuple[float, float, float]:
    """The feature nearest to the middle but further than `tried`, and its distance."""
    u, v, least = middle[0], middle[1], np.inf
    for k in range(len(features)):
        du, dv = features[k, 0] - middle[0], features[k, 1] - middle[1]
        if abs(du) < reach_u and abs(dv) < reach_v and tried < du * du + dv * dv < least:
            u, v, least = features[k, 0], features[k, 1], du * du + dv * dv
    return u, v, least * 1.001 + 1e-6


@inline
def _strongest_blob(
    blobs: np.ndarray, middle: tuple[float, float], reach_u: float, reach_v: float
) -> tuple[float, float]:
    u, v, strongest = middle[0], middle[1], 0.0
    for y in range(int(middle[1] - reach_v) // 8, int(middle[1] + reach_v) // 8):
        for x in range(int(middle[0] - reach_u) // 8, int(middle[0] + reach_u) // 8):
            if blobs[y, x] > strongest:
                u, v, strongest = 8.0 * x, 8.0 * y, blobs[y, x]
    return u, v


@inline
def _gather_depths(
    camera: RectifiedCamera,
    stereo: Stereo,
    features: np.ndarray,
    u: float,
    v: float,
    side: int,
    points: np.ndarray,
) -> int:
    """Rows of offset from the centre, in sides, and disparity."""
    left, right, index, scores = stereo
    count = 0
    if index >= 0:
        level, size = level_of(left, index), 1 << index
        step = side // (_PROBES * size)
        for probe in range(_PROBES**2):
            x0 = int((u - side / 2) / size) + probe % _PROBES * step
            y0 = int((v - side / 2) / size) + probe // _PROBES * step
            x, y = _steepest(left.pixels, level, x0, y0, step, step, 0.0)
            disparity = find_disparity(left, right, level, x, y, scores)
            if disparity != NO_MATCH:
                points[count, 0], points[count, 1] = (x * size - u) / side, (y * size - v) / side
                points[count, 2] = disparity * size
                count += 1
    for k in range(len(features)):
        du, dv = (features[k, 0] - u) / side, (features[k, 1] - v) / side
        if max(abs(du), abs(dv)) < 0.55 and count < len(points):
            points[count, 0], points[count, 1] = du, dv
            points[count, 2] = features[k, 2] * _disparity_per_depth(camera)
            count += 1
    return count


@kernel
def _fit_plane(points: np.ndarray, fewest: int) -> tuple[bool, Vec]:
    """A robust plane in disparity, and the planarity test: most points must lie on it."""
    plane, least = (0.0, 0.0, 0.0), np.inf
    for k in range(len(points)):  # start from the median
        spread = 0.0
        for other in range(len(points)):
            spread += abs(points[other, 2] - points[k, 2])
        if spread < least:
            plane, least = (points[k, 2], 0.0, 0.0), spread
    on_plane = 0
    for width in (4.0, 2.0, 1.0, 1.0, 0.7):
        a, b, c = (1e-9, 0.0, 0.0), (0.0, 2e-3, 0.0), (0.0, 0.0, 2e-3)  # slopes lean toward zero
        sums, on_plane = (0.0, 0.0, 0.0), 0
        for k in range(len(points)):
            row = (1.0, points[k, 0], points[k, 1])
            error = abs(points[k, 2] - dot(plane, row))
            on_plane += error < _PLANARITY_PX + 0.02 * plane[0]
            weighted = scale(1.0 / (1.0 + (error / (width * _PLANARITY_PX)) ** 2) ** 2, row)
            a, b = add(a, weighted), add(b, scale(row[1], weighted))
            c, sums = add(c, scale(row[2], weighted)), add(sums, scale(points[k, 2], weighted))
        adjugate = (dot(cross(b, c), sums), dot(cross(c, a), sums), dot(cross(a, b), sums))
        plane = scale(1.0 / dot(a, cross(b, c)), adjugate)
    return on_plane >= max(fewest, 0.65 * len(points)), plane


@inline
def _steepest(
    pixels: np.ndarray, level: Level, x0: int, y0: int, width: int, height: int, upright: float
) -> tuple[int, int]:
    """The pixel of a box with most gradient, whose vertical part counts `upright` times."""
    best_x, best_y, best = -1, -1, -1.0
    for y in range(max(y0, 1), min(y0 + height, level.height - 1)):
        for x in range(max(x0, 1), min(x0 + width, level.width - 1)):
            along_x, along_y = _gradient(pixels, level, x, y)
            strength = abs(along_x) + upright * abs(along_y)
            if strength > best:
                best_x, best_y, best = x, y, strength
    return best_x, best_y


@inline
def _gradient(pixels: np.ndarray, level: Level, x: int, y: int) -> tuple[float, float]:
    at = level.start + y * level.width + x
    along_x = pixels[np.uint64(at + 1)] - pixels[np.uint64(at - 1)]
    along_y = pixels[np.uint64(at + level.width)] - pixels[np.uint64(at - level.width)]
    return 0.5 * along_x, 0.5 * along_y


@kernel
def _sample(
    camera: RectifiedCamera, image: Pyramid, patches: Patches, side: int, most: int, finest: int
) -> None:
    """On each level, cut the patch into boxes and keep the steepest pixel of each."""
    for index in range(finest, LEVELS):
        level, size = level_of(image, index), 1 << index
        span = max(side // size, _FEWEST_SAMPLES)
        samples = min(most, span)
        for k in range(len(patches.planes)):
            plane, out = patches.planes[k], patches.samples[k, index]
            left, top = int(plane[0] / size - span / 2 + 1), int(plane[1] / size - span / 2 + 1)
            for box in range(samples * samples):
                x0 = left + box % samples * span // samples
                y0 = top + box // samples * span // samples
                x, y = _steepest(image.pixels, level, x0, y0, span // samples, span // samples, 1.0)
                if x < 0:
                    continue
                u, v = x * size, y * size
                out[X, box] = (u - camera.cx) / camera.focal
                out[Y, box] = (v - camera.cy) / camera.focal
                out[INVERSE_DEPTH, box] = (
                    plane[2] + plane[3] * (u - plane[0]) + plane[4] * (v - plane[1])
                )
                out[VALUE, box] = image.pixels[level.start + y * level.width + x]
                out[ALONG_X, box], out[ALONG_Y, box] = _gradient(image.pixels, level, x, y)
