"""The plain data that the checks look at, gathered from a recording or from live topics."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from lumivo_ros.doctor.unwrapping import StampUnwrapper
from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rectification import RectifiedRig, Rectifier
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.imaging.bit_depth import EightBits
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.settings.driver import DriverSettings
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.images import RawImage, SensorMessage
from lumivo_ros.sync.projector import AlternatingProjector

START_S = 1.0  # of data, for the checks before a run
RECORDING_S = 180.0  # of data, for all checks: as long as the doctor may listen to live topics
MAX_PIXELS = 130_000

_MAX_IMAGES = 600  # of each camera
_LEAST_STEP_NS = 40_000_000
_READING_BUDGET_S = 15.0
_ANY_DRIVER = DriverSettings()

Series = list[tuple[int, np.ndarray]]


class Evidence:
    """Every stamp and IMU sample, and small rectified images from the first half minute.

    Stamps are by the IMU's clock, without its steps.
    """

    def __init__(
        self,
        rig: Rig,
        settings: SyncSettings,
        driver: DriverSettings = _ANY_DRIVER,
        view: RectifiedRig | None = None,
    ) -> None:
        """`view` is that of the leading camera's images, if they come rectified."""
        self.rig, self.skew_ms, self.driver = rig, settings.stereo_skew_ms, driver
        cameras = {"left": rig.left, "right": rig.right, "thermal": rig.thermal}
        self.cameras: dict[str, Camera] = {role: c for role, c in cameras.items() if c is not None}
        self.lead = next(iter(self.cameras))  # the camera whose motion is measured
        self.stamps: dict[str, list[int]] = {role: [] for role in self.cameras}
        self.sizes: dict[str, Counter[tuple[int, int]]] = {role: Counter() for role in self.cameras}
        self.images: dict[str, Series] = {role: [] for role in self.cameras}
        self.unreadable: dict[str, list[str]] = {role: [] for role in self.cameras}
        self.clock, self.projector_alternates = StampUnwrapper(), False
        self.view = view or self._view_of(self.lead)
        self._rectifiers: dict[str, Rectifier] = {}
        self._depths: dict[str, EightBits] = defaultdict(EightBits)
        self._projectors: dict[str, AlternatingProjector] = defaultdict(AlternatingProjector)
        self._imu, self._steps = [np.empty(0, IMU_SAMPLE)], 0
        hidden = load_mask(settings.mask, rig.left, self.view) if rig.left else None
        self.mask = None if hidden is None else hidden == 0  # where the view is free

    def add(self, message: SensorMessage) -> None:
        """As it arrived. It bypasses sync, which would hide the faults of its stamp."""
        if isinstance(message, np.ndarray):
            self.add_imu(message)
        elif isinstance(message, RawImage) and message.camera in self.cameras:
            self.add_image(message.camera, message.t_ns, message.decode)

    def add_imu(self, samples: np.ndarray) -> None:
        self._imu.append(samples.copy())
        self._imu[-1]["t_ns"] = self.clock.place_all("imu", samples["t_ns"])
        self._catch_up("imu")

    def add_image(self, role: str, t_ns: int, decode: Callable[[], np.ndarray]) -> None:
        """`role` is left, right or thermal, and `t_ns` by its own clock.

        `decode` is called at once, if the image is wanted, and may raise InputError.
        """
        t_ns += self.rig.thermal_to_imu_ns if role == "thermal" else self.rig.camera_to_imu_ns
        self.stamps[role].append(t_ns := self.clock.place(role, t_ns))
        self._catch_up(role)
        kept, camera, is_visible = self.images[role], self.cameras[role], role != "thermal"
        if max(len(kept), self.sizes[role].total() / 2) + len(self.unreadable[role]) >= _MAX_IMAGES:
            return
        # By slots of time, so that both cameras keep the same moments.
        is_due = not kept or t_ns // _LEAST_STEP_NS > kept[-1][0] // _LEAST_STEP_NS
        if not (is_due or (is_visible and self._projectors[role].is_looking(t_ns))):
            return
        try:
            image = decode()
        except InputError as error:
            self.unreadable[role].append(str(error))
            return
        self.sizes[role][image.shape[1], image.shape[0]] += 1
        if image.shape != (camera.height, camera.width):
            return
        image = self._depths[role](image) if is_visible else image
        if is_visible and self._projectors[role].is_lit(t_ns, image):
            self._leave_out_lit_images()
        elif is_due:
            kept.append((t_ns, self._rectify(role, image)))

    def add_rectified(self, role: str, t_ns: int, image: np.ndarray) -> None:
        """An image in `view`, from a frame that sync has made."""
        self.stamps[role].append(t_ns)
        self.images[role].append((t_ns, image))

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

    def read(self, messages: Iterable[SensorMessage], seconds: float) -> "Evidence":
        """Add the first seconds, or as many as can be read in a quarter of a minute."""
        deadline = time.monotonic() + _READING_BUDGET_S
        for message in messages:
            self.add(message)
            if self.seconds >= seconds or time.monotonic() > deadline:
                break
        return self

    def _catch_up(self, leader: str) -> None:
        if len(self.clock.steps_ns) == self._steps:
            return
        self._steps = len(self.clock.steps_ns)
        for sensor, shift_ns in self.clock.catch_up(leader).items():
            if sensor == "imu":
                for samples in self._imu:
                    samples["t_ns"] += shift_ns
            else:
                self.stamps[sensor] = [t_ns + shift_ns for t_ns in self.stamps[sensor]]
                self.images[sensor] = [(t + shift_ns, image) for t, image in self.images[sensor]]

    def _view_of(self, role: str) -> RectifiedRig:
        return RectifiedRig(Rig(self.cameras[role]) if role == "thermal" else self.rig, MAX_PIXELS)

    def _rectify(self, role: str, image: np.ndarray) -> np.ndarray:
        if role not in self._rectifiers:
            view = self._view_of(role) if role == "thermal" else self.view
            self._rectifiers[role] = Rectifier(view, self.cameras[role])
        return self._rectifiers[role](image)

    def _leave_out_lit_images(self) -> None:
        """The first lit one was kept, as nothing showed yet that others would have no dots."""
        if not self.projector_alternates and self.seconds < START_S:
            for role in ("left", "right"):
                self.images.get(role, []).clear()
        self.projector_alternates = True
