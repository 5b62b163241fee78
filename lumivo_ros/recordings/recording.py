"""What every format of recording offers."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import HEIGHT_SENSORS, RangeFinder, Rig, is_extra
from lumivo_ros.recordings.images import read_grey
from lumivo_ros.recordings.ordering import ImuCursor, merge_spans
from lumivo_ros.recordings.streams import (
    CAMERA_ROLES,
    Choice,
    ImageStream,
    Role,
    assign_streams,
    thermal_streams,
)
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sync.images import RawImage, RawReading, SensorMessage, time_by_imu


def file_shot(camera: Role, t_ns: int, path: Path, exposure_s: float = 0.0) -> RawImage:
    return RawImage(camera, t_ns, str(path), partial(read_grey, path), exposure_s)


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
    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        """A stream's images in order of time, which goes back only where the clock did."""

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        """Arrays of IMU_SAMPLE in order of time, none of them empty."""
        return iter(())

    def height_streams(self, role: Role) -> list[str]:
        """The names of the barometers, or of the range finders."""
        return []

    def readings(self, role: Role, stream: str) -> Iterator[RawReading]:
        return iter(())

    def range_finder(self, rig: Rig, stream: str) -> RangeFinder:
        """With its pose on that rig, if the recording tells."""
        return RangeFinder(stream=stream)

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        """The true poses of the body frame that `calibration` defines."""
        return None

    def mounting(self, rig: Rig, base_frame: str) -> np.ndarray | None:
        """T_vehicle_body, if the robot's description was recorded."""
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
        for role in HEIGHT_SENSORS:
            sensor = getattr(rig, role, None)
            if sensor and (
                found := [n for n in self.height_streams(role) if sensor.stream in ("", n)]
            ):
                streams[role] = found[0]
        self._leading = streams.get("left", streams.get("thermal"))
        return streams

    def messages(self, rig: Rig) -> Iterator[SensorMessage]:
        """What `read` gives for the sensors of `rig`."""
        return self.read(self.assign(rig), rig.shifts_ns())

    def read(
        self, streams: Mapping[Role, str], to_imu_ns: Mapping[str, int] | None = None
    ) -> Iterator[SensorMessage]:
        """All messages in order of arrival. `to_imu_ns` shifts stamps by role.

        An image follows the first IMU sample at or after it, which is when it can be tracked.
        At one time the pair comes last.
        """

        def imu_time(message: RawImage | RawReading) -> int:
            return time_by_imu(message, to_imu_ns or {})

        imu = ImuCursor(self.imu_samples(streams["imu"]) if "imu" in streams else iter(()))
        others: list[Iterator[RawImage | RawReading]] = [
            self.readings(role, streams[role]) for role in HEIGHT_SENSORS if role in streams
        ]
        roles = [*filter(is_extra, streams), *CAMERA_ROLES]
        others += [self.shots(role, streams[role]) for role in roles if role in streams]
        for message in merge_spans(others, imu_time):
            if due := imu.until(imu_time(message)):
                yield due[0] if len(due) == 1 else np.concatenate(due)
            yield message
