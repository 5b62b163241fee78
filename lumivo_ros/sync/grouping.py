"""Decides from the stamps alone which images make a frame, and when on the time line."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.samples import as_kernels_take
from lumivo_ros.sync.images import RawImage, RawReading, SensorMessage
from lumivo_ros.sync.pairing import Pair, StereoPairer
from lumivo_ros.sync.timeline import LEAP_NS, Placed, Timeline

_SILENCE_NS = 150_000_000  # three frames of the pair at 20 Hz; after it, others make the frames
_SHARED_NS = 25_000_000  # an image so soon after another camera's frame waits for the next
_BLIND_PERIOD_NS = 40_000_000  # of the frames that readings make while all cameras are silent
_BACKLOG = 64  # of one sensor: a second at 60 Hz, longer than a frame waits by default
_IMU_BACKLOG = 1000  # messages: a second of single samples at 1 kHz

ImuListener = Callable[[np.ndarray, int], object]  # samples on the time line, and the clock offset


class ImageGroup(NamedTuple):
    """The pair's images in one frame. With neither, another sensor has made the frame."""

    t_ns: int  # on the time line
    clock_offset_ns: int
    left: RawImage | None = None
    right: RawImage | None = None


class Grouper:
    """Takes messages in order of arrival, and adds to `groups` in order of time."""

    def __init__(self, rig: Rig, skew_ms: float, take_imu: ImuListener) -> None:
        self._to_imu_ns = rig.shifts_ns()
        self._take_imu = take_imu
        self.timeline: Timeline[Any] = Timeline(self._to_imu_ns)
        self._pairer: StereoPairer[tuple[Placed, RawImage]] = StereoPairer(skew_ms)
        self.groups: deque[ImageGroup] = deque()
        self._out_of_step: dict[str, deque[tuple[int, Any]]] = {
            role: deque(maxlen=_BACKLOG) for role in self._to_imu_ns
        }
        self._recent_imu: deque[bytes] = deque(maxlen=_IMU_BACKLOG)
        self._imu_stamp_ns = 0  # of the last new sample
        self._visible_ns: int | None = None  # of the last visible image that leads a frame
        self._image_ns: int | None = None  # and of the last image of any camera
        self._group_ns: int | None = None
        self._maker = ""  # the camera that last made a frame out of step

    def check(self, image: RawImage) -> None:
        self.timeline.check(image.camera, image.t_ns + self._to_imu_ns[image.camera])

    def push(self, message: SensorMessage) -> None:
        """Messages of a sensor that the rig lacks are ignored."""
        if isinstance(message, RawImage):
            if (shift_ns := self._to_imu_ns.get(message.camera)) is not None:
                self._route(self.timeline.push(message.camera, message.t_ns + shift_ns, message))
        elif isinstance(message, RawReading):
            if message.sensor in self._to_imu_ns:
                self._route(self.timeline.push(message.sensor, message.t_ns, message))
        elif "imu" in self._to_imu_ns and len(message):
            self._push_imu(as_kernels_take(message))

    def finish(self) -> None:
        self._add_pairs(self._pairer.flush())

    def until(self, role: str, t_ns: int) -> list[tuple[int, Any]]:
        """Take the messages up to this time, of a sensor that is out of step with the frames."""
        waiting, taken = self._out_of_step[role], []
        while waiting and waiting[0][0] <= t_ns:
            taken.append(waiting.popleft())
        return taken

    def _push_imu(self, samples: np.ndarray) -> None:
        stamps = samples["t_ns"].tolist()
        if (offset_ns := self.timeline.push_regular("imu", stamps)) is not None:
            self._recent_imu.append(samples.tobytes())
            self._imu_stamp_ns = stamps[-1]
            self._pass_imu(samples, offset_ns)
            return
        for k, stamp_ns in enumerate(stamps):
            sample = samples[k : k + 1].copy()
            if self._is_sent_again(stamp_ns, sample.tobytes()):
                self.timeline.refused += 1
                continue
            self._recent_imu.append(sample.tobytes())
            self._imu_stamp_ns = stamp_ns
            self._route(self.timeline.push("imu", stamp_ns, sample))

    def _is_sent_again(self, stamp_ns: int, sample: bytes) -> bool:
        """By its stamps alone, a block that a driver repeats would pass for a step back."""
        is_recent = 0 <= self._imu_stamp_ns - stamp_ns <= LEAP_NS
        return is_recent and any(sample in block for block in reversed(self._recent_imu))

    def _route(self, messages: list[tuple[Placed, Any]]) -> None:
        for place, message in messages:
            if place.sensor == "imu":
                self._pass_imu(message, place.offset_ns)
                continue
            if isinstance(message, RawReading):
                self._add_reading(place, message)
                continue
            self._image_ns = place.t_ns
            if place.sensor not in ("left", "right"):
                self._add_out_of_step(place, message)
            elif place.sensor == "right":
                self._add_pairs(self._pairer.push_right(place.t_ns, (place, message)))
            else:
                self._visible_ns = place.t_ns
                wait = "right" in self._to_imu_ns and not message.unpaired
                self._add_pairs(self._pairer.push_left(place.t_ns, (place, message), wait))

    def _pass_imu(self, samples: np.ndarray, offset_ns: int) -> None:
        if offset_ns:
            samples = samples.copy()
            samples["t_ns"] -= offset_ns
        self._take_imu(samples, offset_ns)

    def _add_out_of_step(self, place: Placed, image: RawImage) -> None:
        """It joins the pair's next frame, or is a frame of its own if those have stopped."""
        self._out_of_step[place.sensor].append((place.t_ns, image))
        if self._visible_ns is None:
            self._visible_ns = place.t_ns
        if "left" in self._to_imu_ns and place.t_ns - self._visible_ns <= _SILENCE_NS:
            return
        if self._maker in ("", place.sensor) or self._since_group_ns(place) > _SHARED_NS:
            self.finish()
            self._add(ImageGroup(place.t_ns, place.offset_ns))
            self._maker = place.sensor

    def _add_reading(self, place: Placed, reading: RawReading) -> None:
        self._out_of_step[place.sensor].append((place.t_ns, reading))
        silent = self._image_ns is not None and place.t_ns - self._image_ns > 2 * _SILENCE_NS
        if silent and self._since_group_ns(place) > _BLIND_PERIOD_NS:
            self.finish()
            self._add(ImageGroup(place.t_ns, place.offset_ns))

    def _since_group_ns(self, place: Placed) -> int:
        return LEAP_NS if self._group_ns is None else place.t_ns - self._group_ns

    def _add_pairs(self, pairs: list[Pair[tuple[Placed, RawImage]]]) -> None:
        for pair in pairs:
            left, right = (side[1] if side else None for side in (pair.left, pair.right))
            if left is None:
                self._visible_ns = pair.t_ns
            self._add(ImageGroup(pair.t_ns, pair.lead[0].offset_ns, left, right))

    def _add(self, group: ImageGroup) -> None:
        if self._group_ns is None or group.t_ns > self._group_ns:  # else it has been overtaken
            self._group_ns = group.t_ns
            self.groups.append(group)
