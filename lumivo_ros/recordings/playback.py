"""Reads and decodes a recording's messages ahead of their use."""

import dataclasses
import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.sync.images import RawImage, SensorMessage

Item = TypeVar("Item")

_BATCH = 3  # messages, those of a stereo frame with an IMU: each handover between threads costs


class RecordingReader:
    def __init__(self, recording: Recording, rig: Rig) -> None:
        self._recording, self._rig = recording, rig
        self._depths = {role: EightBits() for role in rig.cameras() if role != "thermal"}
        self.cpu_s = 0.0  # spent so far on reading and decoding

    def messages(self) -> Iterator[SensorMessage]:
        """In order of arrival. Visible images decode to 8 bits, when they are asked to."""
        for message in self._recording.messages(self._rig):
            if isinstance(message, RawImage) and (depth := self._depths.get(message.camera)):
                message = dataclasses.replace(message, decode=_then(message.decode, depth))
            yield message

    def decoded_batches(self) -> Generator[list[SensorMessage], None, None]:
        """The same messages with the decoding done, which another thread can then do."""
        messages = self.messages()
        while True:
            start_s = time.thread_time()
            batch = [_decoded(message) for message in itertools.islice(messages, _BATCH)]
            self.cpu_s += time.thread_time() - start_s
            if not batch:
                return
            yield batch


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


def _then(
    decode: Callable[[], np.ndarray], convert: Callable[[np.ndarray], np.ndarray]
) -> Callable[[], np.ndarray]:
    return lambda: convert(decode())


def _decoded(message: SensorMessage) -> SensorMessage:
    if not isinstance(message, RawImage):
        return message
    try:
        pixels = message.decode()
    except InputError:
        return message  # it fails again for sync, which warns of it
    return dataclasses.replace(message, decode=lambda: pixels)
