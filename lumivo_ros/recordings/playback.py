"""Turns a recording's messages into what the estimator takes: IMU samples and decoded images."""

import logging
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.recordings.recording import RecordedImage, Recording
from lumivo_ros.sync.pairing import LeftWatch, Pair, StereoPairer

log = logging.getLogger(__name__)

Item = TypeVar("Item")

SILENCE_NS = 150_000_000  # after so long without a visible image, thermal ones make the packets
_CONSEQUENCES = {
    "left": "the frame goes on without it",
    "right": "the left image is tracked alone",
    "thermal": "skipped",
}


@dataclass(frozen=True, eq=False)
class Packet:
    """A left image and all that goes before it, or a thermal image where there is no left one."""

    imu: list[np.ndarray]  # the samples since the previous packet
    t_ns: int  # by the clock of the camera that made the packet
    left: np.ndarray | None  # uint8
    right: np.ndarray | None
    source: str  # names the image in messages
    reading_cpu_s: float  # spent on reading and decoding the files
    thermal: list[tuple[int, np.ndarray]] = field(default_factory=list)  # up to and at `t_ns`
    exposure_s: float = 0.0  # of the left image; 0 if it was not recorded


def play(recording: Recording, rig: Rig, skew_ms: float) -> Generator[Packet, None, None]:
    """One packet for each left image, and for each right one while the left camera is silent.

    Black takes the place of a missing or unusable left image, so that the frame keeps its pose.
    """
    decode, start = _Decoder(rig), time.thread_time()
    for imu, shots, pair in _Grouper(rig, skew_ms).groups(recording.messages(rig)):
        thermal = [(shot.t_ns, image) for shot in shots if (image := decode(shot)) is not None]
        left = right = None
        if pair is not None and rig.left is not None:
            left, right = decode.pair(pair, rig.left)
        lead, spent_s = pair.lead if pair else shots[-1], time.thread_time() - start
        exposure_s = lead.exposure_s if pair else 0.0
        yield Packet(imu, lead.t_ns, left, right, lead.source, spent_s, thermal, exposure_s)
        start = time.thread_time()


def read_ahead(items: Iterator[Item], depth: int = 8) -> Generator[Item, None, None]:
    """The same items, made in another thread at most `depth` ahead of their use."""
    pool = ThreadPoolExecutor(1, "read-ahead")
    try:
        coming = deque(pool.submit(next, items, None) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


_Group = tuple[list[np.ndarray], list[RecordedImage], Pair[RecordedImage] | None]


class _Grouper:
    """Gathers IMU samples and thermal images until a pair, or its absence, closes the group."""

    def __init__(self, rig: Rig, skew_ms: float) -> None:
        self._rig = rig
        self._pairer: StereoPairer[RecordedImage] = StereoPairer(
            skew_ms, 0 if rig.right is None else 2
        )
        self._watch = LeftWatch()
        self._imu: list[np.ndarray] = []
        self._thermal: deque[RecordedImage] = deque()
        self._heard_ns: int | None = None  # of the last visible image that leads a frame

    def groups(self, messages: Iterator[RecordedImage | np.ndarray]) -> Iterator[_Group]:
        for message in messages:
            if not isinstance(message, RecordedImage):
                self._imu.append(message)
            elif message.camera == "thermal":
                yield from self._push_thermal(message)
            else:
                yield from map(self._close, self._pair(message))
        yield from map(self._close, self._pairer.flush())

    def _pair(self, shot: RecordedImage) -> list[Pair[RecordedImage]]:
        if shot.camera == "left":
            self._watch.hear_left()
            self._heard_ns = self._time(shot)
            return self._pairer.push_left(shot.t_ns, shot)
        pairs = self._pairer.push_right(shot.t_ns, shot)
        if self._watch.hear_right():
            self._heard_ns = self._time(shot)
            pairs.append(Pair(shot.t_ns, None, shot))
        return pairs

    def _push_thermal(self, shot: RecordedImage) -> Iterator[_Group]:
        self._thermal.append(shot)
        if self._heard_ns is None:
            self._heard_ns = self._time(shot)
        if self._rig.left is None or self._time(shot) - self._heard_ns >= SILENCE_NS:
            yield from map(self._close, self._pairer.flush())
            yield self._close(None)

    def _close(self, pair: Pair[RecordedImage] | None) -> _Group:
        imu, self._imu, thermal = self._imu, [], []
        while self._thermal and (not pair or self._time(self._thermal[0]) <= self._time(pair.lead)):
            thermal.append(self._thermal.popleft())
        return imu, thermal, pair

    def _time(self, shot: RecordedImage) -> int:
        rig = self._rig
        return shot.t_ns + (
            rig.thermal_to_imu_ns if shot.camera == "thermal" else rig.camera_to_imu_ns
        )


class _Decoder:
    """Gives a shot's image, or a warning and None."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._depths = {"left": EightBits(), "right": EightBits()}
        self._left_has_worked = self._left_is_silent = False

    def pair(
        self, pair: Pair[RecordedImage], camera: Camera
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A left camera that has never worked is set up wrongly, so the right does not stand in."""
        if pair.left is None and not self._left_is_silent:
            log.warning("%s: the left camera is silent; the right goes on alone", pair.lead.source)
        left = self(pair.left) if pair.left else None
        self._left_is_silent = pair.left is None
        self._left_has_worked |= left is not None
        right = self(pair.right) if pair.right and self._left_has_worked else None
        return np.zeros((camera.height, camera.width), np.uint8) if left is None else left, right

    def __call__(self, shot: RecordedImage) -> np.ndarray | None:
        camera, consequence = getattr(self._rig, shot.camera), _CONSEQUENCES[shot.camera]
        try:
            image = shot.decode()
        except InputError as error:
            log.warning("%s; %s", error, consequence)
            return None
        if image.shape != (camera.height, camera.width):
            sizes = (*image.shape[::-1], camera.width, camera.height)
            log.warning("%s: %dx%d, but calibrated for %dx%d; %s", shot.source, *sizes, consequence)
            return None
        return image if shot.camera == "thermal" else self._depths[shot.camera](image)
