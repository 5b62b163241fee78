"""New landmarks: corners where a keyframe has none, with a depth or a guess at one."""

import cv2
import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.small import put_vec
from lumivo_ros.geometry.stereo import RectifiedCamera, unproject
from lumivo_ros.imaging.corners import best_corner, new_scratch
from lumivo_ros.imaging.disparity import NO_MATCH, find_disparity, new_scores, repeats
from lumivo_ros.imaging.lanes import WIDTH
from lumivo_ros.imaging.pyramid import Pyramid, level_of
from lumivo_ros.imaging.template import MARGIN, Template, new_template
from lumivo_ros.messages import OBSERVATION
from lumivo_ros.tracker.points.depth_filter import FIRST_COUNTS
from lumivo_ros.tracker.points.landmarks import TRACK
from lumivo_ros.tracker.points.search import (
    PixelMatch,
    PredictedView,
    find_landmark,
    off_its_row,
    put_observation,
)
from lumivo_ros.tracker.points.specks import is_speck
from lumivo_ros.tracker.points.surface import SLOPE_INFORMATION

_NOISE_THRESHOLD = 0.35  # a corner's gradient against the pixel noise; pure noise reaches 0.2
_HOST_SHARE = 0.5  # of a match's covariance that comes from the host's own image
_HOST_PX = 0.12  # and what stands for it when there is no match yet
_NEARBY = 0.08  # rad; within this angle neighbours have a say in a depth
_FAR_WEIGHT = 0.01
_MAX_ROW_ERROR_PX = 1.5


class CornerDetector:
    def __init__(self, camera: RectifiedCamera, mask: np.ndarray | None) -> None:
        self._camera = camera
        self.level = int(min(camera.width, camera.height) >= 300)
        self.cell = WIDTH << self.level
        self._shape = (-(-camera.height // self.cell), -(-camera.width // self.cell))
        self._scratch, self._scores = new_scratch(), new_scores(camera.width >> self.level)
        self._template = new_template()
        self.masked = np.zeros(self._shape, np.bool_)  # cells that touch the vehicle
        if mask is not None:
            rows, columns = np.nonzero(cv2.dilate(mask, np.ones((2 * MARGIN + 1,) * 2, np.uint8)))
            self.masked[rows // self.cell, columns // self.cell] = True

    def corners(
        self, image: Pyramid, noise: float, taken: np.ndarray, barred: np.ndarray | bool = False
    ) -> np.ndarray:
        """Rows of u and v away from the `taken` pixels, in the order in which to use them."""
        cells = np.full((*self._shape, 3), -1.0)
        cells[self.masked | barred] = 0.0
        column, row = (taken // self.cell).astype(np.int64).T
        cells[row, column] = np.c_[taken, np.full(len(taken), np.inf)]
        _fill_cells(image, self.level, self._scratch, cells)
        ranked = np.empty((cells.shape[0] * cells.shape[1], 3))
        floor = _NOISE_THRESHOLD * noise * (2 - self.level)
        ranked = ranked[: _rank(cells, floor, 0.4 * self.cell, ranked)]
        return ranked[np.argsort(ranked[:, 2], kind="stable"), :2]

    def guess_depths(
        self, image: Pyramid, corners: np.ndarray, neighbours: np.ndarray, usual: float
    ) -> np.ndarray:
        """TRACK rows with depth filters, which start at the inverse depths found nearby.

        `neighbours` are rows of u, v and inverse depth; `usual` serves where there are none.
        """
        born = np.zeros(len(corners), TRACK)
        _guess_depths(self._camera, image, corners, np.ascontiguousarray(neighbours), usual, born)
        return born

    def match_stereo(
        self,
        left: Pyramid,
        right: Pyramid,
        corners: np.ndarray,
        first_id: int,
        most: int,
        cameras: tuple[int, int],
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """TRACK rows of the corners that the right image shows too, and their OBSERVATION rows.

        The count is of the corners that it shows in more than one place.
        """
        born, seen = np.zeros(most, TRACK), np.zeros(2 * most, OBSERVATION)
        born["id"] = np.arange(first_id, first_id + most)
        tools = (self.level, self._scores, self._template)
        count, ambiguous = _match_stereo(self._camera, left, right, corners, tools, born, seen)
        seen["camera"] = np.take(cameras, seen["camera"])
        return born[:count], seen[: 2 * count], ambiguous


@kernel
def _fill_cells(image: Pyramid, index: int, scratch: np.ndarray, cells: np.ndarray) -> None:
    level = level_of(image, index)
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            if cells[row, column, 2] < 0:
                x, y, score = best_corner(image.pixels, level, column * WIDTH, row * WIDTH, scratch)
                put_vec(cells[row, column], 0, (float(x << index), float(y << index), score))


@kernel
def _rank(cells: np.ndarray, floor: float, spacing: float, ranked: np.ndarray) -> int:
    """A corner ranks by how many of its neighbours are taken or stronger, which spreads them."""
    count = 0
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            u, v, score = cells[row, column, 0], cells[row, column, 1], cells[row, column, 2]
            if not floor < score < np.inf:
                continue
            rivals, clear = 0.0, True
            for y in range(max(row - 1, 0), min(row + 2, cells.shape[0])):
                for x in range(max(column - 1, 0), min(column + 2, cells.shape[1])):
                    if cells[y, x, 2] > score:
                        rivals += 1.0
                        clear &= max(abs(cells[y, x, 0] - u), abs(cells[y, x, 1] - v)) > spacing
            if clear:
                put_vec(ranked[count], 0, (u, v, rivals + 8.0 * floor / score))
                count += 1
    return count


@inline
def place_anchor(track: np.record, image: Pyramid, u: float, v: float) -> None:
    track.anchor[0], track.anchor[1], track.pixel[0], track.pixel[1] = u, v, u, v
    track.slope_information[0] = track.slope_information[2] = SLOPE_INFORMATION
    track.grey, track.level = int(image.pixels[int(v) * image.width + int(u)]), 0
    track.speck = is_speck(image, int(u), int(v))


@kernel
def _guess_depths(
    camera: RectifiedCamera,
    image: Pyramid,
    corners: np.ndarray,
    neighbours: np.ndarray,
    usual: float,
    born: np.ndarray,
) -> None:
    for k, track in enumerate(born):
        u, v = corners[k, 0], corners[k, 1]
        weights, mean, squares = _FAR_WEIGHT, _FAR_WEIGHT * usual, _FAR_WEIGHT * 2 * usual**2
        for other in range(len(neighbours)):
            apart = (neighbours[other, 0] - u) ** 2 + (neighbours[other, 1] - v) ** 2
            weight = 1.0 / (1.0 + apart / (_NEARBY * camera.focal) ** 2) ** 3
            weights, mean = weights + weight, mean + weight * neighbours[other, 2]
            squares += weight * neighbours[other, 2] ** 2
        mean, squares = max(mean / weights, 0.05 * usual), squares / weights
        place_anchor(track, image, u, v)
        put_vec(
            track.point, 0, ((u - camera.cx) / camera.focal, (v - camera.cy) / camera.focal, mean)
        )
        track.sigma = np.sqrt(2.0 * max(squares - mean**2, 0.0) + (0.25 * mean) ** 2)
        track.span, (track.counts[0], track.counts[1]) = 4.0 * max(mean, usual), FIRST_COUNTS


def host_observations(born: np.ndarray, camera: int) -> np.ndarray:
    """OBSERVATION rows of landmarks where they were born."""
    seen = np.zeros(len(born), OBSERVATION)
    seen["landmark"], seen["camera"], seen["pixel"] = born["id"], camera, born["anchor"]
    seen["covariance"] = (_HOST_PX**2, 0.0, _HOST_PX**2)
    return seen


@kernel
def _match_stereo(
    camera: RectifiedCamera,
    left: Pyramid,
    right: Pyramid,
    corners: np.ndarray,
    tools: tuple[int, np.ndarray, Template],
    born: np.ndarray,
    seen: np.ndarray,
) -> tuple[int, int]:
    index, scores, template = tools
    level, count, ambiguous = level_of(left, index), 0, 0
    for k in range(len(corners)):
        if count == len(born):
            break
        u, v, track = corners[k, 0], corners[k, 1], born[count]
        disparity = find_disparity(left, right, level, int(u) >> index, int(v) >> index, scores)
        if disparity == NO_MATCH:
            ambiguous += repeats(scores)
            continue
        place_anchor(track, left, u, v)
        view = PredictedView(
            u - disparity * (1 << index), v, (1.0, 0.0, 0.0, 1.0), (0.0, 0.0), True
        )
        match = find_landmark(template, left, right, track, view, 0)
        if match.uu < 1.0 and abs(match.v - v) < _MAX_ROW_ERROR_PX and u - match.u > -1.0:
            put_vec(track.point, 0, unproject(camera, u, v, max(u - match.u, 0.0)))
            track.sigma = 1.5 * np.sqrt(match.uu) / (camera.focal * camera.baseline_m)
            uu, vv = _HOST_SHARE * match.uu, _HOST_SHARE * min(match.vv, 1.0)
            uv = _HOST_SHARE * match.uv / max(match.vv, 1.0) ** 0.5
            put_observation(seen[2 * count], track.id, 0, PixelMatch(u, v, uu, uv, vv))
            put_observation(seen[2 * count + 1], track.id, 1, off_its_row(match, v))
            count += 1
    return count, ambiguous
