"""A frame's brightness relative to the first, where no photometric calibration measures it."""

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.imaging.pyramid import Level, Pyramid, level_of
from lumivo_ros.messages import Frame
from lumivo_ros.tracker.points.landmarks import Landmarks

_LEVEL = 3  # its pixels are means over about a landmark's patch, which blur does not change
_DARKEST, _BRIGHTEST = 4.0, 220.0  # beyond them, some of the pixels in such a mean are clipped
_FEWEST = 8  # landmarks, for a median
_SAME_RING = 0.04  # of the squared half diagonal: a vignette differs by under 2 % across it


class ExposureChain:
    """Each landmark compares the frame with its host. As they last long, this drifts little."""

    def __init__(self) -> None:
        self.value = 1.0
        self._keyframe: tuple[float, float] | None = None  # its value and its mean grey
        self._hosts: dict[int, float] = {}  # their values, by id

    def follow(
        self, frame: Frame, image: Pyramid | None, landmarks: Landmarks, gain: float | None
    ) -> None:
        """Without landmarks the median patch's `gain` stands in, and without that the mean grey."""
        if self._keyframe is None or frame.left is None:
            return
        by_landmarks = image and self._by_landmarks(image, landmarks)
        self.value = by_landmarks or self._keyframe[0] / (
            gain or self._keyframe[1] / _mean_grey(frame)
        )

    def anchor(self, frame: Frame, keyframe_id: int, host_ids: np.ndarray) -> None:
        self._keyframe = self.value, _mean_grey(frame)
        values = self._hosts | {keyframe_id: self.value}
        self._hosts = {id_: values[id_] for id_ in host_ids.tolist() if id_ in values}

    def _by_landmarks(self, image: Pyramid, landmarks: Landmarks) -> float | None:
        values = np.array([self._hosts.get(id_, 0.0) for id_ in landmarks.host_ids.tolist()])
        implied = np.empty(len(landmarks.tracks))
        count = _implied(landmarks.tracks, landmarks.hosts.pyramids, values, image, implied)
        return float(np.sort(implied[:count])[count // 2]) if count >= _FEWEST else None


def _mean_grey(frame: Frame) -> float:
    assert frame.left is not None
    return max(float(frame.left[8::16, 8::16].mean()), 0.1)


@kernel
def _implied(
    tracks: np.ndarray, hosts: np.ndarray, values: np.ndarray, image: Pyramid, out: np.ndarray
) -> int:
    """The frame's value by each landmark that is as far from the middle as it was in its host."""
    level, count = level_of(image, _LEVEL), 0
    for track in tracks:
        if not (track.found and values[track.slot] > 0):
            continue
        if abs(_radius2(image, track.pixel) - _radius2(image, track.anchor)) < _SAME_RING:
            then = _grey(hosts[track.slot], level, track.anchor)
            now = _grey(image.pixels, level, track.pixel)
            if min(then, now) > _DARKEST and max(then, now) < _BRIGHTEST:
                out[count] = values[track.slot] * now / then
                count += 1
    return count


@inline
def _radius2(image: Pyramid, pixel: np.ndarray) -> float:
    x, y = 2 * pixel[0] - image.width, 2 * pixel[1] - image.height
    return (x * x + y * y) / (image.width**2 + image.height**2)


@inline
def _grey(pixels: np.ndarray, level: Level, pixel: np.ndarray) -> float:
    x = min(max(pixel[0] / (1 << _LEVEL), 0.0), level.width - 1.01)
    y = min(max(pixel[1] / (1 << _LEVEL), 0.0), level.height - 1.01)
    at, right, down = level.start + int(y) * level.width + int(x), x - int(x), y - int(y)
    top = pixels[at] + right * (pixels[at + 1] - pixels[at])
    at += level.width
    return top + down * (pixels[at] + right * (pixels[at + 1] - pixels[at]) - top)
