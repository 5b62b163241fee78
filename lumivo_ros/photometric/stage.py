"""The tracker's photometric calibration: it measures exposure, learns, and corrects images."""

from pathlib import Path

import numpy as np

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.imaging.pyramid import Pyramid, build_pyramid, left_pyramid, right_pyramid
from lumivo_ros.messages import Frame
from lumivo_ros.photometric import model
from lumivo_ros.photometric.correction import Correction
from lumivo_ros.photometric.exposure import ExposureMeter
from lumivo_ros.photometric.files import read_calibration
from lumivo_ros.photometric.learning import Learner
from lumivo_ros.photometric.trails import BRIGHTNESS, sample_spots
from lumivo_ros.settings.estimator import TrackerSettings

_WORTHWHILE = 0.015  # the change of a log grey that is worth correcting all hosts again for
_BETWEEN_CHANGES_NS = 1_940_000_000  # about 2 s: each change costs as much as several frames
_PROBED_GREYS = np.arange(32, 225, 32)
_PROBED_RADII2 = np.linspace(0, 0.7, 8)


class Photometry:
    """With `tracker.photometric=off` it hands out the raw pyramids and measures nothing.

    Images are corrected with the calibration in force, which only `adopt` changes.
    """

    def __init__(self, rig: Rig, rectified: RectifiedRig, settings: TrackerSettings) -> None:
        self._raw = rig.left
        self._corrections: list[Correction] = []  # left, then right
        self._learner: Learner | None = None
        self._meter: ExposureMeter | None = None
        self._hosts: dict[int, np.ndarray] = {}
        self._adopted = np.zeros(model.COEFFICIENTS)
        self._adopted_ns: int | None = None
        self._exponent = 1.0
        if settings.photometric == "off" or rig.left is None:
            return
        cameras = [camera for camera in (rig.left, rig.right) if camera is not None]
        sources = [_source_pixels(rectified, camera) for camera in cameras]
        self._radii2 = [
            model.squared_radius(x, y, camera.width, camera.height).astype(np.float32)
            for (x, y), camera in zip(sources, cameras)
        ]
        self._meter = ExposureMeter()
        if settings.photometric == "online":
            if not settings.landmarks:
                raise SettingsError("tracker.photometric=online needs tracker.landmarks above 0")
            self._learner = Learner()
            self._correct_by(self._adopted)
        else:
            self._load(settings.photometric_folder, cameras, sources)

    def left(self, frame: Frame) -> Pyramid:
        return self._corrected(frame, 0, left_pyramid(frame))

    def right(self, frame: Frame) -> Pyramid | None:
        raw = right_pyramid(frame)
        return raw and self._corrected(frame, 1, raw)

    def observe(self, frame: Frame, tracks: np.ndarray) -> float | None:
        """The frame's exposure relative to the first. `tracks` have `id`, `pixel` and `found`."""
        if self._meter is None or frame.left is None:
            return None
        found = tracks["found"] > 0
        ids = tracks["id"][found]
        observations = np.zeros(len(ids), BRIGHTNESS)
        observations["pixel"] = tracks["pixel"][found]
        sample_spots(left_pyramid(frame), observations)
        height, width = frame.left.shape
        x, y = np.clip(observations["pixel"] + 0.5, 0, (width - 1, height - 1)).astype(int).T
        observations["radius2"] = self._radii2[0][y, x]
        if self._learner is None:
            observations["falloff"] = self._log_vignette[y, x]
            self._meter.measure(frame, ids, observations, self._log_response, None)
            return self._meter.exposure(self._exponent)
        coefficients = self._learner.coefficients
        response = model.log_response(coefficients)
        self._meter.measure(frame, ids, observations, response, coefficients)
        self._learner.learn(self._meter.lesson())
        return self._meter.exposure(self._learner.exponent)

    def adopt(
        self, keyframe_id: int, frame: Frame, host_ids: np.ndarray, hosts: np.ndarray
    ) -> bool:
        """Call this once a keyframe is stored: it may put a newer calibration in force.

        If so it returns True, and each row of `hosts` is the newly corrected pyramid of the
        keyframe in `host_ids`. Whatever else was taken from `left(frame)` must be taken again.
        """
        if self._learner is None or frame.left is None:
            return False
        self._hosts[keyframe_id] = frame.left
        self._hosts = {id_: self._hosts[id_] for id_ in host_ids.tolist() if id_ in self._hosts}
        change = self._learner.coefficients - self._adopted
        if self._adopted_ns is None:
            self._adopted_ns = frame.t_ns
        if abs(frame.t_ns - self._adopted_ns) < _BETWEEN_CHANGES_NS or _size(change) < _WORTHWHILE:
            return False
        self._adopted, self._adopted_ns = self._learner.coefficients, frame.t_ns
        self._correct_by(self._adopted)
        for slot, id_ in enumerate(host_ids.tolist()):
            if id_ in self._hosts:
                hosts[slot] = self._corrections[0](build_pyramid(self._hosts[id_])).pixels
        return True

    def calibration(self) -> model.Calibration | None:
        """What has been learned of the left camera, or None unless calibration is online."""
        if self._learner is None or self._raw is None:
            return None
        learned = self._learner.coefficients, self._learner.exponent
        return model.to_calibration(*learned, self._raw.width, self._raw.height)

    def _corrected(self, frame: Frame, side: int, raw: Pyramid) -> Pyramid:
        if not self._corrections:
            return raw
        correction = self._corrections[side]
        if correction not in frame.cache:
            frame.cache[correction] = correction(raw)
        return frame.cache[correction]

    def _correct_by(self, coefficients: np.ndarray) -> None:
        response = model.log_response(coefficients)
        self._corrections = [
            Correction(response, model.log_vignette(coefficients, radii2))
            for radii2 in self._radii2
        ]

    def _load(self, folder: str, cameras: list[Camera], sources: list[np.ndarray]) -> None:
        if not folder:
            raise SettingsError("tracker.photometric=file needs tracker.photometric_folder")
        width, height = cameras[0].width, cameras[0].height
        calibration = read_calibration(Path(folder).expanduser(), width, height)
        self._log_response, self._exponent = model.scaled_log_response(calibration.inverse_response)
        falloffs = []
        for camera, (x, y) in zip(cameras, sources):
            x = np.clip((x + 0.5) * width / camera.width, 0, width - 1).astype(int)
            y = np.clip((y + 0.5) * height / camera.height, 0, height - 1).astype(int)
            falloffs.append(self._exponent * np.log(np.maximum(calibration.vignette[y, x], 1e-3)))
        self._log_vignette = falloffs[0]
        self._corrections = [Correction(self._log_response, falloff) for falloff in falloffs]


def _source_pixels(rectified: RectifiedRig, raw: Camera) -> np.ndarray:
    """The raw x and y of each rectified pixel, as (2, height, width)."""
    camera = rectified.camera
    grid = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
    source = rectified.source_pixels(camera, raw, grid.reshape(-1, 2))
    return source.T.reshape(2, camera.height, camera.width)


def _size(change: np.ndarray) -> float:
    """The most that a change of coefficients bends the vignette or the response."""
    bend = model.log_response(change)[_PROBED_GREYS] - model.LOG_GREYS[_PROBED_GREYS]
    return float(max(np.ptp(model.log_vignette(change, _PROBED_RADII2)), 0.25 * np.ptp(bend)))
