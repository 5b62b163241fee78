"""What every format of recording offers."""

import dataclasses
import heapq
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings.images import read_grey
from lumivo_ros.recordings.streams import (
    CAMERA_ROLES,
    Choice,
    ImageStream,
    Role,
    assign_streams,
    thermal_streams,
)
from lumivo_ros.recordings.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class RecordedImage:
    """One camera's image, not yet decoded."""

    camera: Role
    t_ns: int  # by that camera's clock
    source: str  # names it in messages
    decode: Callable[[], np.ndarray]  # grey uint8 or uint16; raises InputError
    exposure_s: float = 0.0  # 0 if it was not recorded


def file_shot(camera: Role, t_ns: int, path: Path, exposure_s: float = 0.0) -> RecordedImage:
    return RecordedImage(camera, t_ns, str(path), partial(read_grey, path), exposure_s)


def plausible_exposure_s(exposure_ns: float) -> float:
    """0 for a number that must be something else, such as a gain or a count."""
    return exposure_ns / 1e9 if 1e3 <= exposure_ns < 1e10 else 0.0


def probe_files(name: str, paths: Iterable[Path], said_thermal: bool = False) -> ImageStream:
    """Describe a stream by the first of its images that can be read."""
    for path in itertools.islice(paths, 50):
        try:
            image = read_grey(path)
        except InputError:
            continue  # playback warns of it
        return ImageStream(name, image.shape[::-1], image.itemsize > 1, said_thermal)
    return ImageStream(name, None, said_thermal=said_thermal)


class Recording(ABC):
    """Sensor data on disk. Ground truth has a method of its own, and never joins `messages`."""

    def __init__(self, path: Path, choice: Choice) -> None:
        self.path, self.choice = path, choice
        self.folder = path if path.is_dir() else path.parent  # where further files are looked for
        self.unpacked: object = None  # keeps an archive's temporary folder alive
        self._leading: str | None = None

    @staticmethod
    @abstractmethod
    def recognises(path: Path) -> bool: ...

    @abstractmethod
    def find_cameras(self) -> list[ImageStream]: ...

    def imus(self) -> list[str]:
        """The names of the IMU streams."""
        return []

    @abstractmethod
    def count(self, camera: str) -> int:
        """The number of images in a stream."""

    @abstractmethod
    def rig(self) -> Rig:
        """The calibration that comes with the recording."""

    @abstractmethod
    def shots(self, role: Role, stream: str) -> Iterator[RecordedImage]:
        """A stream's images in order of time."""

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        """Arrays of IMU_SAMPLE in order of time, none of them empty."""
        return iter(())

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        """The true poses of the body frame that `calibration` defines."""
        return None

    @cached_property
    def cameras(self) -> list[ImageStream]:
        return self.find_cameras()

    @property
    def hints(self) -> Choice:
        """The user's choice, with the thermal camera that the images reveal."""
        thermal = thermal_streams(self.cameras)
        named = (self.choice.left, self.choice.right)
        if self.choice.thermal or len(thermal) != 1 or thermal[0].name in named:
            return self.choice
        return dataclasses.replace(self.choice, thermal=thermal[0].name)

    @property
    def frame_count(self) -> int:
        """The images of the camera that makes the frames."""
        if self._leading is None:
            return max((self.count(camera.name) for camera in self.cameras), default=0)
        return self.count(self._leading)

    def assign(self, rig: Rig | None) -> dict[Role, str]:
        """The stream of each of the rig's sensors that has one; without a rig, of any sensor."""
        cameras, imus = self.cameras, self.imus()
        try:
            streams = assign_streams(cameras, imus, self.choice, rig)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self._leading = streams.get("left", streams.get("thermal"))
        return streams

    def messages(self, rig: Rig) -> Iterator[RecordedImage | np.ndarray]:
        """What `read` gives for the sensors of `rig`."""
        visible, thermal = rig.camera_to_imu_ns, rig.thermal_to_imu_ns
        return self.read(self.assign(rig), {"left": visible, "right": visible, "thermal": thermal})

    def read(
        self, streams: Mapping[Role, str], to_imu_ns: Mapping[Role, int] | None = None
    ) -> Iterator[RecordedImage | np.ndarray]:
        """Images and arrays of IMU_SAMPLE in order of time, which `to_imu_ns` shifts by role.

        An image follows the first IMU sample at or after it, which is when it can be tracked.
        At one time the thermal image comes first.
        """

        def imu_time(shot: RecordedImage) -> int:
            return shot.t_ns + (to_imu_ns or {}).get(shot.camera, 0)

        batches = self.imu_samples(streams["imu"]) if "imu" in streams else iter(())
        samples, stamps, sent_ns = np.empty(0, IMU_SAMPLE), np.empty(0, np.int64), None
        cameras = [self.shots(role, streams[role]) for role in CAMERA_ROLES if role in streams]
        for shot in heapq.merge(*cameras, key=imu_time):
            due = []
            while sent_ns is None or sent_ns < imu_time(shot):
                if not len(samples):
                    if not len(samples := next(batches, samples)):
                        break
                    stamps = np.ascontiguousarray(samples["t_ns"])
                end = min(int(stamps.searchsorted(imu_time(shot))) + 1, len(stamps))
                due.append(samples[:end])
                sent_ns, samples, stamps = int(stamps[end - 1]), samples[end:], stamps[end:]
            if due:
                yield due[0] if len(due) == 1 else np.concatenate(due)
            yield shot
