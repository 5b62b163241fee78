"""The sync stage: rectified frames, each with the IMU samples since the last one."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.rectification import Rectifier
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.inertial.samples import ImuBuffer
from lumivo_ros.messages import IMU_SAMPLE, Frame, RectifiedImage, WindowState
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.thermal import ThermalCleaner

_SILENCE_NS = 150_000_000  # after this without a visible image, thermal ones make the frames
_THERMAL_REACH_NS = 80_000_000  # how much older than its frame a thermal image may be
_LEAP_NS = 2_000_000_000  # a longer step in time needs the IMU or the next image to confirm it
_SAME_INSTANT_NS = 2_000_000
_OFFSET_SLEW = 0.06  # of the time between frames
_EARLY_NS = 100_000_000  # of samples that the first frame gets, to find gravity


@dataclass(frozen=True, eq=False)
class _Exposure:
    t_ns: int
    left: np.ndarray | None = None
    right: np.ndarray | None = None
    seconds: float = 0.0


class Sync:
    def __init__(self, rig: Rig, settings: SyncSettings) -> None:
        self._rig = rig
        self._patience_ns = int(settings.imu_wait_ms * 1e6)
        optics = rectify(rig, settings.max_pixels, settings.max_thermal_pixels)
        self._cameras = optics.cameras
        self._rectifiers = {c.role: Rectifier(c.rectified, c.raw) for c in optics.cameras}
        left, thermal = optics.by_role("left"), optics.by_role("thermal")
        self._mask = load_mask(settings.mask, left.raw, left.rectified) if left else None
        self._cleaner, self._binning = ThermalCleaner(), thermal.rectified.shrink if thermal else 1
        self._imu = ImuBuffer() if rig.imu and settings.use_imu else None
        self._waiting: deque[_Exposure] = deque()
        self._thermal: deque[tuple[int, np.ndarray]] = deque(maxlen=16)
        self._newest: dict[str, int] = {}  # stamps, by camera and of the last "frame"
        self._cut_ns: int | None = None  # where the last frame's IMU samples ended
        self._offset_ns = self._wanted_offset_ns = 0

    def push_imu(self, samples: np.ndarray) -> list[Frame]:
        if self._imu is not None:
            self._imu.extend(samples)
        return self._release(self._patience_ns)

    def push_images(
        self, t_ns: int, left: np.ndarray, right: np.ndarray | None, exposure_s: float = 0.0
    ) -> list[Frame]:
        _check(left, self._rig.left, "left")
        right = right if self._rig.right else None
        if right is not None:
            _check(right, self._rig.right, "right")
        t_ns = self._stamp("left", int(t_ns) + self._rig.camera_to_imu_ns)
        if t_ns > self._newest.get("frame", t_ns - 1):  # else a thermal frame has overtaken it
            left = self._rectifiers["left"](left)
            if self._mask is not None:
                np.copyto(left, np.uint8(left[::16, ::16].mean()), where=self._mask.view(np.bool_))
            right = None if right is None else self._rectifiers["right"](right)
            self._queue(_Exposure(t_ns, left, right, exposure_s))
        return self._release(self._patience_ns)

    def push_thermal(self, t_ns: int, image: np.ndarray) -> list[Frame]:
        """It joins the next visible frame, or is a frame of its own if those have stopped."""
        _check(image, self._rig.thermal, "thermal")
        t_ns = self._stamp("thermal", int(t_ns) + self._rig.thermal_to_imu_ns)
        counts = self._cleaner(t_ns, image)
        if counts is not None:
            self._thermal.append((t_ns, counts))
        heard_ns = self._newest.get("left", self._newest.setdefault("first thermal", t_ns))
        if self._rig.left is None or t_ns - heard_ns > _SILENCE_NS:
            self._queue(_Exposure(t_ns))
        return self._release(self._patience_ns)

    def adopt(self, window: WindowState) -> None:
        """Take the backend's time offset. The cuts through the IMU's samples follow it slowly."""
        if window.healthy:
            self._wanted_offset_ns = int(window.time_offset_ns)

    def finish(self) -> list[Frame]:
        return self._release(0)

    def imu_since_last_frame(self) -> np.ndarray:
        if self._imu is None or self._cut_ns is None:
            return np.zeros(0, IMU_SAMPLE)
        return self._imu.between(self._cut_ns, max(self._imu.newest_ns, self._cut_ns))

    def _stamp(self, camera: str, t_ns: int) -> int:
        last = self._newest.get(camera)
        if last is not None and t_ns <= last:
            raise InputError(f"the {camera} image's stamp {t_ns} is not after the last, {last}")
        doubted = self._newest.pop(f"doubted {camera}", None)
        confirmed = (doubted, self._imu.newest_ns if self._imu else None)
        if last is not None and all(
            abs(t_ns - t) > _LEAP_NS for t in (last, *confirmed) if t is not None
        ):
            self._newest[f"doubted {camera}"] = t_ns  # taking it would shut out all that follow
            raise InputError(f"the {camera} image's stamp {t_ns} leaps ahead of the last, {last}")
        self._newest[camera] = t_ns
        return t_ns

    def _queue(self, exposure: _Exposure) -> None:
        self._newest["frame"] = exposure.t_ns
        self._waiting.append(exposure)

    def _release(self, patience_ns: int) -> list[Frame]:
        """A frame waits until the IMU reaches it, or until later images show the IMU is silent."""
        frames = []
        while self._waiting:
            t_ns, samples = self._waiting[0].t_ns, np.zeros(0, IMU_SAMPLE)
            if self._imu is not None:
                since = t_ns + self._offset_ns - _EARLY_NS if self._cut_ns is None else self._cut_ns
                slew = int(_OFFSET_SLEW * (t_ns + self._offset_ns - since))
                change = min(max(self._wanted_offset_ns - self._offset_ns, -slew), slew)
                until = t_ns + self._offset_ns + change
                if self._imu.newest_ns < until and self._waiting[-1].t_ns - t_ns < patience_ns:
                    break
                samples = self._imu.between(since, until)
                self._imu.forget_before(until)
                self._cut_ns, self._offset_ns = until, self._offset_ns + change
            frames.append(self._assemble(self._waiting.popleft(), samples))
        return frames

    def _assemble(self, exposure: _Exposure, samples: np.ndarray) -> Frame:
        thermal, thermal_ns = None, 0
        while self._thermal and self._thermal[0][0] <= exposure.t_ns + _SAME_INSTANT_NS:
            thermal_ns, thermal = self._thermal.popleft()
        if thermal is not None and exposure.t_ns - thermal_ns < _THERMAL_REACH_NS:
            thermal = self._rectifiers["thermal"](thermal)
        else:
            thermal = None
        images = {
            "left": RectifiedImage("left", exposure.left, exposure_s=exposure.seconds),
            "right": RectifiedImage("right", exposure.right),
            "thermal": RectifiedImage(
                "thermal",
                thermal,
                age_ns=exposure.t_ns - thermal_ns,
                noise=self._cleaner.noise / self._binning,
                frozen=thermal is None and self._cleaner.frozen_at(exposure.t_ns),
            ),
        }
        in_order = tuple(images[camera.role] for camera in self._cameras)
        return Frame(exposure.t_ns, in_order, samples, self._offset_ns)


def _check(image: np.ndarray, camera: Camera | None, side: str) -> None:
    if camera is None:
        raise InputError(f"the rig has no {side} camera")
    kinds = ("uint16", "uint8") if side == "thermal" else ("uint8",)
    if not isinstance(image, np.ndarray) or image.dtype not in kinds or image.ndim != 2:
        is_array = isinstance(image, np.ndarray)
        kind = f"{image.dtype} {image.shape}" if is_array else type(image).__name__
        raise InputError(f"the {side} image must be a 2D array of {' or '.join(kinds)}, not {kind}")
    if image.shape != (camera.height, camera.width):
        raise InputError(
            f"the {side} image is {image.shape[1]}x{image.shape[0]},"
            f" but its calibration is for {camera.width}x{camera.height}"
        )
