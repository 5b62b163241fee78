"""Decides from the stamps alone which images make a frame, and when on the time line."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.samples import as_kernels_take
from lumivo_ros.sync.images import RawImage, SensorMessage
from lumivo_ros.sync.pairing import Pair, StereoPairer
from lumivo_ros.sync.timeline import LEAP_NS, Placed, Timeline

_SILENCE_NS = 150_000_000  # three visible frames at 20 Hz; after it, thermal ones make the frames
_THERMAL_BACKLOG = 64  # images: a second at 60 Hz, longer than a frame waits by default
_IMU_BACKLOG = 1000  # messages: a second of single samples at 1 kHz

ImuListener = Callable[[np.ndarray, int], object]  # samples on the time line, and the clock offset


class ImageGroup(NamedTuple):
    """The visible images of one frame. With neither, a thermal image makes the frame."""

    t_ns: int  # on the time line
    clock_offset_ns: int
    left: RawImage | None = None
    right: RawImage | None = None


class Grouper:
    """Takes messages in order of arrival, and adds to `groups` in order of time."""

    def __init__(self, rig: Rig, skew_ms: float, take_imu: ImuListener) -> None:
        shifts_ns = {
            "left": rig.camera_to_imu_ns,
            "right": rig.camera_to_imu_ns,
            "thermal": rig.thermal_to_imu_ns,
            "imu": 0,
        }
        self._to_imu_ns = {role: ns for role, ns in shifts_ns.items() if getattr(rig, role)}
        self._take_imu = take_imu
        self.timeline: Timeline[Any] = Timeline(self._to_imu_ns)
        self._pairer: StereoPairer[tuple[Placed, RawImage]] = StereoPairer(skew_ms)
        self.groups: deque[ImageGroup] = deque()
        self._thermal: deque[tuple[int, RawImage]] = deque(maxlen=_THERMAL_BACKLOG)
        self._recent_imu: deque[bytes] = deque(maxlen=_IMU_BACKLOG)
        self._imu_stamp_ns = 0  # of the last new sample
        self._visible_ns: int | None = None  # of the last visible image that leads a frame
        self._group_ns: int | None = None

    def check(self, image: RawImage) -> None:
        self.timeline.check(image.camera, image.t_ns + self._to_imu_ns[image.camera])

    def push(self, message: SensorMessage) -> None:
        """Messages of a sensor that the rig lacks are ignored."""
        if isinstance(message, RawImage):
            if (shift_ns := self._to_imu_ns.get(message.camera)) is not None:
                self._route(self.timeline.push(message.camera, message.t_ns + shift_ns, message))
        elif "imu" in self._to_imu_ns and len(message):
            self._push_imu(as_kernels_take(message))

    def finish(self) -> None:
        self._add_pairs(self._pairer.flush())

    def thermal_until(self, t_ns: int) -> list[tuple[int, RawImage]]:
        """Take the thermal images up to this time."""
        taken = []
        while self._thermal and self._thermal[0][0] <= t_ns:
            taken.append(self._thermal.popleft())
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
            elif place.sensor == "thermal":
                self._add_thermal(place, message)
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

    def _add_thermal(self, place: Placed, image: RawImage) -> None:
        """It joins the next visible frame, or is a frame of its own if those have stopped."""
        self._thermal.append((place.t_ns, image))
        if self._visible_ns is None:
            self._visible_ns = place.t_ns
        if "left" not in self._to_imu_ns or place.t_ns - self._visible_ns > _SILENCE_NS:
            self.finish()
            self._add(ImageGroup(place.t_ns, place.offset_ns))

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
