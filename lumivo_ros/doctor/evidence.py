"""The plain data that the checks look at, gathered from a recording or from live topics."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rectification import RectifiedRig, Rectifier
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import Choice, calibrate, open_recording
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.recordings.recording import Recording
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.images import RawImage, SensorMessage

START_S = 1.0  # of data, for the checks before a run

_RECORDING_S = 180.0  # of data, for all checks: as long as the doctor may listen to live topics
_MAX_PIXELS = 130_000
_MAX_IMAGES = 600  # of each camera
_LEAST_STEP_NS = 40_000_000
_READING_BUDGET_S = 15.0

Series = list[tuple[int, np.ndarray]]


class Evidence:
    """Every stamp and IMU sample, and small rectified images from the first half minute.

    Stamps are by the IMU's clock.
    """

    def __init__(self, rig: Rig, settings: SyncSettings) -> None:
        self.rig, self.skew_ms = rig, settings.stereo_skew_ms
        cameras = {"left": rig.left, "right": rig.right, "thermal": rig.thermal}
        self.cameras: dict[str, Camera] = {role: c for role, c in cameras.items() if c is not None}
        self.lead = next(iter(self.cameras))  # the camera whose motion is measured
        self.stamps: dict[str, list[int]] = {role: [] for role in self.cameras}
        self.sizes: dict[str, Counter[tuple[int, int]]] = {role: Counter() for role in self.cameras}
        self.images: dict[str, Series] = {role: [] for role in self.cameras}
        self.unreadable: dict[str, list[str]] = {role: [] for role in self.cameras}
        views = {
            role: RectifiedRig(Rig(camera) if role == "thermal" else rig, _MAX_PIXELS)
            for role, camera in self.cameras.items()
        }
        self.view = views[self.lead]
        self._rectifiers = {role: Rectifier(views[role], c) for role, c in self.cameras.items()}
        self._depths = {"left": EightBits(), "right": EightBits()}
        self._imu = [np.empty(0, IMU_SAMPLE)]
        hidden = load_mask(settings.mask, rig.left, self.view) if rig.left else None
        self.mask = None if hidden is None else hidden == 0  # where the view is free

    def add(self, message: SensorMessage) -> None:
        """As it arrived. It bypasses sync, which would hide the faults of its stamp."""
        if isinstance(message, RawImage):
            self.add_image(message.camera, message.t_ns, message.decode)
        else:
            self.add_imu(message)

    def add_imu(self, samples: np.ndarray) -> None:
        self._imu.append(samples.copy())

    def add_image(self, role: str, t_ns: int, decode: Callable[[], np.ndarray]) -> None:
        """`role` is left, right or thermal, and `t_ns` by its own clock.

        `decode` is called at once, if the image is wanted, and may raise InputError.
        """
        t_ns += self.rig.thermal_to_imu_ns if role == "thermal" else self.rig.camera_to_imu_ns
        self.stamps[role].append(t_ns)
        kept, camera = self.images[role], self.cameras[role]
        if self.sizes[role].total() + len(self.unreadable[role]) >= _MAX_IMAGES:
            return
        if kept and t_ns // _LEAST_STEP_NS <= kept[-1][0] // _LEAST_STEP_NS:
            return  # by slots of time, so that both cameras keep the same moments
        try:
            image = decode()
        except InputError as error:
            self.unreadable[role].append(str(error))
            return
        self.sizes[role][image.shape[1], image.shape[0]] += 1
        if image.shape == (camera.height, camera.width):
            image = self._depths[role](image) if role in self._depths else image
            kept.append((t_ns, self._rectifiers[role](image)))

    @property
    def imu(self) -> np.ndarray:
        """Finite samples with rising stamps."""
        if len(self._imu) > 1:
            samples = np.concatenate(self._imu)
            samples = samples[np.isfinite(np.hstack([samples["gyro"], samples["accel"]])).all(1)]
            self._imu = [samples[np.unique(samples["t_ns"], return_index=True)[1]]]
        return self._imu[0]

    @property
    def seconds(self) -> float:
        """How long the leading camera has been heard."""
        stamps = self.stamps[self.lead]
        return (stamps[-1] - stamps[0]) / 1e9 if stamps else 0.0

    def read(self, recording: Recording, seconds: float) -> "Evidence":
        """Add a recording's first seconds, or as many as can be read in a quarter of a minute."""
        deadline = time.monotonic() + _READING_BUDGET_S
        for message in recording.messages(self.rig):
            self.add(message)
            if self.seconds >= seconds or time.monotonic() > deadline:
                break
        return self


def read_evidence(
    path: Path, choice: Choice, calib: Sequence[Path], sensors: str | None, settings: Settings
) -> Evidence:
    """For all checks, from the sensors that a run with these arguments would use."""
    recording = open_recording(path, choice)
    rig = select_sensors(recording, calibrate(recording, calib), sensors)
    return Evidence(settings.rig_in_use(rig), settings.sync).read(recording, _RECORDING_S)
