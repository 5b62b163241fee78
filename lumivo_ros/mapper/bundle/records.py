"""What the bundle adjustment needs of each keyframe. It waits in a file, so memory stays flat."""

import pickle
import tempfile
import weakref
from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.geometry.optics import Optics
from lumivo_ros.mapper.odometry import Settled
from lumivo_ros.messages import Keyframe, WindowState

# The least time between two kept images grows with the file, so the file grows with the root of
# the flight's length: to about 2 GB in an hour.
_IMAGE_GAP_NS_PER_BYTE = 0.8


class KeyframeRecord(NamedTuple):
    t_ns: int
    epoch: int
    observations: np.ndarray  # OBSERVATION
    T_body_cams: np.ndarray  # by camera; one that is out of step differs from the rig's
    twist: np.ndarray  # velocity and rate along the body's axes
    imu: np.ndarray  # IMU_SAMPLE since the previous record; empty if the two are not in a row
    imu_noise: np.ndarray
    cut_s: float  # the samples end so long after the stamp
    motion: np.ndarray  # the window's gyro bias, accelerometer bias and time offset
    height_variance: float  # of what a barometer or a range finder said; else infinite


class Spool:
    """Values by key, in a temporary file that has no name. Any method may raise OSError."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._places: dict[tuple[str, int], tuple[int, int]] = {}
        self.size = 0

    def __contains__(self, key: tuple[str, int]) -> bool:
        return key in self._places

    def __setitem__(self, key: tuple[str, int], value: object) -> None:
        data = memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        self._places[key] = self._file.seek(self.size), len(data)
        while data:
            written = self._file.write(data)
            data, self.size = data[written:], self.size + written

    def __getitem__(self, key: tuple[str, int]) -> Any:
        start, size = self._places[key]
        self._file.seek(start)
        return pickle.loads(self._file.read(size))


class Records:
    """By the number of the keyframe's node: its "record", and its left "image" if that is kept."""

    def __init__(self, optics: Optics) -> None:
        self.optics, self.spool = optics, Spool()
        self.numbers = range(0)
        self.moving = bytearray()  # keys of the landmarks that the tracker rejected
        self.window: WindowState | None = None  # the last, with the best calibration
        self._T_body_cams = optics.poses()
        self._last_id, self._image_ns = -1, -(1 << 62)

    def add(self, number: int, entry: Settled) -> None:
        keyframe, window = entry.keyframe, entry.window
        in_a_row = entry.follows and keyframe.previous_id == self._last_id
        T_body_cams = self._T_body_cams.copy()
        for camera, image in enumerate(keyframe.images):
            if image.T_body_cam is not None:
                T_body_cams[camera] = image.T_body_cam
        velocity = keyframe.velocity @ keyframe.T_odom_body[:3, :3] * window.scale / keyframe.scale
        self.spool["record", number] = KeyframeRecord(
            keyframe.t_ns,
            keyframe.epoch,
            keyframe.observations,
            T_body_cams,
            np.concatenate((velocity, keyframe.twist[3:])),
            keyframe.imu if in_a_row else keyframe.imu[:0],
            keyframe.imu_noise,
            keyframe.time_offset_ns * 1e-9,
            np.append(window.bias, window.time_offset_ns * 1e-9),
            _height_variance(keyframe),
        )
        waited_ns = abs(keyframe.t_ns - self._image_ns)
        if keyframe.left is not None and waited_ns >= _IMAGE_GAP_NS_PER_BYTE * self.spool.size:
            self.spool["image", number], self._image_ns = keyframe.left, keyframe.t_ns
        self.moving += landmark_keys(keyframe.epoch, keyframe.rejected).tobytes()
        self.numbers = range(self.numbers.start if self.numbers else number, number + 1)
        self._last_id, self.window = keyframe.id, window

    def __getitem__(self, number: int) -> KeyframeRecord:
        return self.spool["record", number]


def landmark_keys(epoch: int, ids: np.ndarray) -> np.ndarray:
    """Ids that no other epoch has."""
    return ids + (epoch << 40)


def _height_variance(keyframe: Keyframe) -> float:
    return min((g.variance for g in (keyframe.altitude, keyframe.rise) if g), default=np.inf)
