"""The sync stage: sensor messages in, in order of arrival; rectified frames out.

Each frame has the IMU samples since the last one, and lies on one continuous time line.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.rectification import Rectifier
from lumivo_ros.geometry.rig import HEIGHT_SENSORS, Rig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.inertial.samples import ImuBuffer
from lumivo_ros.messages import (
    IMU_SAMPLE,
    READING,
    DeferredImage,
    Frame,
    RectifiedImage,
    WindowState,
)
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.grouping import Grouper, ImageGroup, ImuListener
from lumivo_ros.sync.images import ImageLoader, RawImage, SensorMessage, check_pixels
from lumivo_ros.sync.projector import AlternatingProjector
from lumivo_ros.sync.thermal import ThermalCleaner
from lumivo_ros.sync.timeline import LEAP_NS

log = logging.getLogger(__name__)

_REACH_NS = 80_000_000  # how much older than its frame an image may be: two periods at 25 Hz
_SAME_INSTANT_NS = 2_000_000  # cameras on one trigger are stamped this close
_OFFSET_SLEW = 0.06  # of the time between frames, so that no interval of the IMU is much distorted
_EARLY_NS = 100_000_000  # of samples that the first frame gets, to find gravity
_HELD_NS = 1_000_000  # a reading is good for so long: stamps are not known any better
_IMU_SILENT_NS = 500_000_000  # the estimator bridges a shorter gap
_KNOWN_M_S = 0.05  # a velocity's sigma that moves an image by under a pixel a frame, at 1 m or more
_FORESEEN_NS = 700_000_000  # after a keyframe; unless tracking fails, the next comes sooner


class Sync:
    """Push messages, then take the frames that are due. Only those that are taken are decoded."""

    def __init__(
        self,
        rig: Rig,
        settings: SyncSettings,
        imu_listener: ImuListener | None = None,
        prompt: bool = False,
    ) -> None:
        """`imu_listener` hears each sample as soon as it has its place on the time line.

        If `prompt`, a frame that ends just after a sample holds that reading instead of waiting for
        the next. Or a time offset of microseconds would cost a whole period of the IMU in latency.
        """
        self._rig, self._held_ns = rig, _HELD_NS if prompt else 0
        self._patience_ns = int(settings.imu_wait_ms * 1e6)
        optics = rectify(rig, settings.max_pixels, settings.max_thermal_pixels)
        self._cameras = optics.cameras
        self._rectifiers = {c.role: Rectifier(c.rectified, c.raw) for c in optics.cameras}
        left, thermal = optics.by_role("left"), optics.by_role("thermal")
        self._mask = load_mask(settings.mask, left.raw, left.rectified) if left else None
        self._cleaner, self._binning = ThermalCleaner(), thermal.rectified.shrink if thermal else 1
        self._imu, self._imu_listener = ImuBuffer() if rig.imu else None, imu_listener
        self._grouper = Grouper(rig, settings.stereo_skew_ms, self._take_imu)
        self._waiting, self._loader = self._grouper.groups, ImageLoader(rig)
        self._first_ns: int | None = None  # of the frames, taken or dropped
        self._last_ns = 0
        self._cut_ns: int | None = None  # where the last frame's IMU samples ended
        self._offset_ns = self._wanted_offset_ns = 0  # of the cameras' stamps against the IMU's
        self._imu_is_silent, self._projector = False, AlternatingProjector()
        self._sure_ns: int | None = None  # the last keyframe, if the window knew its velocity
        self.imu_clock_offset_ns = 0  # the newest sample's stamp less its time on the line

    @property
    def refused(self) -> int:
        """How many messages were left out for their stamps."""
        return self._grouper.timeline.refused

    @property
    def time_offset_ns(self) -> int:
        """What the cameras' stamps lack to be on the IMU's clock, as far as it is applied."""
        return self._offset_ns

    @property
    def has_images(self) -> bool:
        """Whether a frame waits to be taken, due or not."""
        return bool(self._waiting)

    def check(self, image: RawImage) -> None:
        """Raise InputError for an image that is known to be unusable as soon as it arrives."""
        check_pixels(image.decode(), self._rig.cameras().get(image.camera), image.camera)
        self._grouper.check(image)

    def push(self, message: SensorMessage) -> None:
        """What is unusable costs a warning."""
        self._grouper.push(message)

    def frames(self) -> list[Frame]:
        """Take all that are due."""
        frames = []
        while self.due():
            frames.append(self.take())
        return frames

    def finish(self) -> list[Frame]:
        """Take all frames, also those that still wait for an image or for the IMU."""
        self._grouper.finish()
        return [self.take() for _ in range(len(self._waiting))]

    def due(self, place: int = 0) -> ImageGroup | None:
        """The next frame's images, or a later one's, if it need wait no longer.

        It waits until the IMU reaches it, or until later images show that the IMU is late.
        """
        if place >= len(self._waiting):
            return None
        group = self._waiting[place]
        waited_ns = self._waiting[-1].t_ns - group.t_ns
        return group if waited_ns >= self._patience_ns or self.has_imu(group) else None

    def has_imu(self, group: ImageGroup) -> bool:
        """Whether all the samples have come that this frame can expect."""
        if self._imu is None:
            return True
        return self._imu.newest_ns >= self._imu_interval(group.t_ns)[1] - self._held_ns

    def take(self) -> Frame:
        """The next frame, which should be due."""
        group, samples = self._waiting.popleft(), np.zeros(0, IMU_SAMPLE)
        if self._imu is not None:
            since, until = self._imu_interval(group.t_ns)
            samples = self._imu.between(since, until)
            self._imu.forget_before(until)
            self._cut_ns, self._offset_ns = until, until - group.t_ns
        self._tell_of_gaps(group.t_ns, samples)
        return self._assemble(group, samples)

    def drop(self) -> None:
        """Leave out the next frame's images. The frame after it gets its IMU samples."""
        group = self._waiting.popleft()
        for camera in self._cameras:
            self._grouper.until(camera.role, group.t_ns)
        self._last_ns = group.t_ns

    def adopt(self, window: WindowState) -> None:
        """Take the backend's time offset. The cuts through the IMU's samples follow it slowly."""
        if window.healthy:
            self._wanted_offset_ns = int(window.time_offset_ns)
        sure = window.healthy and window.metric
        sure = sure and window.covariance[6:9, 6:9].trace() < _KNOWN_M_S**2
        self._sure_ns = int(window.keyframes["t_ns"][-1]) if sure else None

    def resume(self, clock_offset_ns: int) -> None:
        """Before the first message: go on along the time line of a stage that has ended."""
        self._grouper.timeline.resume(clock_offset_ns)

    def imu_since_last_frame(self) -> np.ndarray:
        if self._imu is None or self._cut_ns is None:
            return np.zeros(0, IMU_SAMPLE)
        return self._imu.between(self._cut_ns, max(self._imu.newest_ns, self._cut_ns))

    def _take_imu(self, samples: np.ndarray, clock_offset_ns: int) -> None:
        assert self._imu is not None
        self._imu.extend(samples)
        self.imu_clock_offset_ns = clock_offset_ns
        if self._imu_listener:
            self._imu_listener(samples, clock_offset_ns)

    def _imu_interval(self, t_ns: int) -> tuple[int, int]:
        end_ns = t_ns + self._offset_ns
        since = end_ns - _EARLY_NS if self._cut_ns is None else self._cut_ns
        slew = int(_OFFSET_SLEW * (end_ns - since))
        return since, end_ns + min(max(self._wanted_offset_ns - self._offset_ns, -slew), slew)

    def _tell_of_gaps(self, t_ns: int, samples: np.ndarray) -> None:
        if self._first_ns is None:
            self._first_ns = self._last_ns = t_ns
        gap_ns, self._last_ns = t_ns - self._last_ns, t_ns
        if gap_ns > LEAP_NS:
            if len(samples) > 1 and np.diff(samples["t_ns"]).max() <= LEAP_NS:
                log.warning("a gap of %.1f s in the images; the IMU went on", gap_ns / 1e9)
            else:
                log.warning("a pause of all sensors: no data for %.1f s", gap_ns / 1e9)
        if self._imu is not None:
            silent_ns = t_ns - max(self._imu.newest_ns, self._first_ns)
            if silent_ns > _IMU_SILENT_NS and not self._imu_is_silent:
                log.warning("the IMU is silent: no samples for %.1f s", silent_ns / 1e9)
            self._imu_is_silent = silent_ns > _IMU_SILENT_NS

    def _assemble(self, group: ImageGroup, samples: np.ndarray) -> Frame:
        lead, (left, right) = group.left or group.right, self._visible(group)
        exposure_s, lit = lead.exposure_s if lead else 0.0, lead is not None and left is None
        pair = {
            "left": RectifiedImage("left", left, exposure_s=exposure_s, lit=lit),
            "right": right,
        }
        images = []
        for camera in self._cameras:
            newest = self._thermal if camera.thermal else self._extra
            images.append(pair.get(camera.role) or newest(camera.role, group.t_ns))
        offsets_ns = self._offset_ns, group.clock_offset_ns
        readings, foreseen = self._readings(group.t_ns), self._is_foreseen(group.t_ns, samples)
        return Frame(group.t_ns, tuple(images), samples, *offsets_ns, readings, foreseen)

    def _is_foreseen(self, t_ns: int, samples: np.ndarray) -> bool:
        recent = self._sure_ns is not None and 0 < t_ns - self._sure_ns < _FORESEEN_NS
        return recent and len(samples) > 1

    def _visible(self, group: ImageGroup) -> tuple[np.ndarray | None, RectifiedImage]:
        absent = RectifiedImage("right", None)
        if group.left is None and group.right is None:
            return None, absent
        left, right = self._loader.pair(group.left, group.right)
        if self._projector.is_lit(group.t_ns, left):
            return None, absent
        left = self._rectifiers["left"](left)
        if self._mask is not None:
            np.copyto(left, np.uint8(left[::16, ::16].mean()), where=self._mask.view(np.bool_))
        if right is None:
            return left, absent
        # A copy, as the caller may reuse its buffer.
        return left, DeferredImage.of("right", partial(self._rectifiers["right"], right.copy()))

    def _thermal(self, role: str, t_ns: int) -> RectifiedImage:
        """The newest usable image since the last frame. The cleaner learns from all of them."""
        newest_ns, newest = 0, None
        for image_ns, image in self._grouper.until(role, t_ns + _SAME_INSTANT_NS):
            pixels = self._loader.load(image)
            if pixels is not None and (counts := self._cleaner(image_ns, pixels)) is not None:
                newest_ns, newest = image_ns, counts
        found = self._aged(role, newest, t_ns - newest_ns)
        frozen = found.pixels is None and self._cleaner.frozen_at(t_ns)
        return replace(found, noise=self._cleaner.noise / self._binning, frozen=frozen)

    def _extra(self, role: str, t_ns: int) -> RectifiedImage:
        for image_ns, image in self._grouper.until(role, t_ns + _SAME_INSTANT_NS)[-1:]:
            return self._aged(role, self._loader.load(image), t_ns - image_ns)
        return RectifiedImage(role, None)

    def _aged(self, role: str, pixels: np.ndarray | None, age_ns: int) -> RectifiedImage:
        if pixels is None or age_ns >= _REACH_NS:
            return RectifiedImage(role, None, age_ns)
        return RectifiedImage(role, self._rectifiers[role](pixels), age_ns)

    def _readings(self, t_ns: int) -> np.ndarray:
        rows = [
            (reading_ns, index, reading.value)
            for index, role in enumerate(HEIGHT_SENSORS)
            if getattr(self._rig, role)
            for reading_ns, reading in self._grouper.until(role, t_ns)
        ]
        return np.array(sorted(rows), READING)
