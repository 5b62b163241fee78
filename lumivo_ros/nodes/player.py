"""The player node: publishes any recording in real time."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.nodes.outputs.drivers import Drivers
from lumivo_ros.nodes.runtime.component import BackgroundWorker, Component
from lumivo_ros.nodes.runtime.health import OK, Health, Throttle
from lumivo_ros.nodes.runtime.node import ComponentNode
from lumivo_ros.recordings import calibrate
from lumivo_ros.recordings.pacing import Pace
from lumivo_ros.recordings.playback import read_ahead
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.sync.images import RawImage, RawReading, time_by_imu

log = logging.getLogger(__name__)

_CLOCK_HZ = 40
_AHEAD = 48  # messages
_DRAIN_S = 0.5


class PlayerComponent(Component):
    name = "player"

    def __init__(self, node: ComponentNode) -> None:
        super().__init__(node)
        options = node.options
        self._recording = options.recording(self.settings)
        self._rig: Rig | None = None
        try:
            calibration = calibrate(self._recording, options.calib)
        except CalibrationError:
            if options.calib or options.sensors:
                raise
        else:
            self._rig = select_sensors(self._recording, calibration, options.sensors or None)
            mounting = self._recording.mounting(self._rig, self.settings.ros.base_frame)
            self._rig = replace(self._rig, T_vehicle_body=mounting)
        self._streams = self._recording.assign(self._rig)
        if not self._streams:
            raise InputError(f"{options.bag}: has no images and no IMU samples")
        self._drivers = Drivers(node, list(self._streams), self._rig)
        self._images = 0

    def begin(self) -> None:
        BackgroundWorker(self.node, 1).submit(self._play, lambda _: self.node.stop())

    def report(self) -> Health:
        return Health(OK, "playing" if self._images else "waiting", {"images": self._images})

    def _play(self) -> None:
        options = self.node.options
        if options.wait:
            log.info("waiting for a subscriber")
            self._drivers.wait_for_subscribers()
        else:
            self.node.soon(self._drivers.describe_rig)
        log.info("playing %s", options.bag)
        self._play_once()
        while options.loop and not self.node.stopping.is_set():
            self._play_once()
        if not self.node.stopping.wait(_DRAIN_S):
            log.info("played %d images", self._images)

    def _play_once(self) -> None:
        clock, pace = Throttle(_CLOCK_HZ), Pace(self.node.options.rate)
        for t_ns, message, image in read_ahead(self._decoded(), _AHEAD):
            wait_s, now_ns = pace.step(t_ns, time.monotonic())
            if self.node.stopping.wait(wait_s):
                return
            if clock.due(now_ns):
                self._drivers.tell_time(now_ns)
            if isinstance(message, RawReading):
                self._drivers.send_reading(message)
            elif not isinstance(message, RawImage):
                self._drivers.send_imu(message)
            elif image is not None:
                self._drivers.send_image(message.camera, message.t_ns, image, message.exposure_s)
                self._images += 1

    def _decoded(self) -> Iterator[tuple[int, RawImage | RawReading | np.void, np.ndarray | None]]:
        """With stamps by the IMU's clock."""
        shifts = self._rig.shifts_ns() if self._rig else {}
        for message in self._recording.read(self._streams, shifts):
            if isinstance(message, np.ndarray):
                yield from ((int(sample["t_ns"]), sample, None) for sample in message)
                continue
            try:
                image = message.decode() if isinstance(message, RawImage) else None
                yield time_by_imu(message, shifts), message, image
            except InputError as error:
                log.warning("%s; it is left out", error)
