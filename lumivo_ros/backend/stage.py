"""The backend stage: each keyframe in, the window's state out."""

import dataclasses
import math
from collections import deque
from typing import Any

import numpy as np

from lumivo_ros.backend.initialisation import Record, align_with_imu
from lumivo_ros.backend.window import Window
from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.poses import skew
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.start import MAX_SCALE_SIGMA, start_covariance
from lumivo_ros.messages import KEYFRAME_POSE, LANDMARK, Keyframe, WindowState

# No working IMU has such biases: rad/s and m/s^2.
_MAX_GYRO_BIAS, _MAX_ACCEL_BIAS = 0.5, 3.0
_MAX_BIAS_STEP = 1.5  # m/s^2 at one keyframe; the calibration has then absorbed a lie as well
_MOST_REJECTED = 0.5  # of a keyframe's landmarks: robust costs cannot save a minority
_STRAINED_KEYFRAMES = 3  # in a row with more; one or two may be a passing blur
_SCALE_KNOWN = 0.025  # its last change, and its standard deviation
_SECOND_NS = 1_000_000_000


class Backend:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._optics = rectify(rig, settings.sync.max_pixels, settings.sync.max_thermal_pixels)
        self._settings = settings
        self._has_imu = settings.rig_in_use(rig).imu is not None
        self._sensors = list(settings.rig_in_use(rig).shifts_ns())
        self._window: Window | None = None
        self._epoch = -1
        self._calibration: np.ndarray | None = None  # outlives a window
        self._unscaled: deque[Record] = deque(maxlen=settings.backend.keyframes)
        self._strained = 0  # keyframes in a row of which the window rejected most
        self._leapt = False  # the accelerometer's bias, at the last keyframe
        self._settled = 0  # keyframes in a row at which two spectra agreed on the scale

    def process(self, keyframe: Keyframe) -> WindowState:
        """A keyframe that does not follow on the last one starts a new window."""
        noise = Densities(*keyframe.imu_noise.tolist()) if self._has_imu else None
        try:
            window = self._take(keyframe, noise)
            newest = window.keyframes[-1]
            bias = window.motion(newest).bias[3:].copy()
            self._optimise(window, keyframe)
            self._leapt = math.dist(window.motion(newest).bias[3:], bias) > _MAX_BIAS_STEP
            covariances = self._covariances(window)
            window.slide(oldest_first=noise is not None and not window.metric)
            if noise is not None and not window.metric:
                self._unscaled.append(Record(keyframe, noise))
                window = self._window = self._with_imu(window) or window
                if window.metric:
                    covariances = self._covariances(window)
                    window.slide()
        except np.linalg.LinAlgError:
            self._window = None
            return _failure(keyframe)
        return self._describe(window, *covariances)

    def _take(self, keyframe: Keyframe, noise: Densities | None) -> Window:
        window = self._window
        if window and (self._epoch, window.keyframes[-1].id) == (
            keyframe.epoch,
            keyframe.previous_id,
        ):
            window.extend(keyframe, noise if window.inertial else None)
            return window
        self._window = window = self._open(keyframe, noise is not None and keyframe.metric)
        self._epoch, self._settled, self._strained = keyframe.epoch, 0, 0
        self._unscaled.clear()
        return window

    def _open(self, keyframe: Keyframe, inertial: bool) -> Window:
        window = Window(self._optics, self._settings, inertial, self._sensors)
        size = 15 if inertial else 6
        if self._calibration is None:
            window.calibration("time_offset")[:] = keyframe.time_offset_ns * 1e-9
            self._calibration = window.states.calibration.copy()
        window.states.calibration[:] = self._calibration
        window.start(keyframe, np.linalg.inv(keyframe.covariance[:size, :size]))
        return window

    def _optimise(self, window: Window, keyframe: Keyframe) -> None:
        """Two spectra give the scale once it is both settled and observable (Dai IV-D)."""
        seeing = set(keyframe.observations["camera"].tolist())
        if window.metric or len({self._optics.cameras[index].lead for index in seeing}) < 2:
            window.optimise()
            return
        grown = window.optimise(elastic=True)
        window.scale *= grown
        agreed = abs(grown - 1) < _SCALE_KNOWN and window.scale_sigma() < _SCALE_KNOWN
        self._settled = (self._settled + 1) * agreed
        window.metric = self._settled >= 2 and not self._has_imu

    def _with_imu(self, visual: Window) -> Window | None:
        """The same keyframes in an inertial window, if their motion shows scale and gravity."""
        records = list(self._unscaled)[-len(visual.keyframes) :]
        poses = visual.states.poses[[entry.slot for entry in visual.keyframes]]
        aligned = align_with_imu(poses, self._optics.first.T_body_cam[:3, 3], records)
        if aligned is None:
            return None
        first, (stretch, motions) = records[0].keyframe, aligned
        sigma_m = float(first.covariance[:3, :3].trace()) ** 0.5
        start: dict[str, Any] = motions[0]._asdict() | {
            "covariance": start_covariance(True, sigma_m)
        }
        window = self._open(dataclasses.replace(first, **start), inertial=True)
        window.metric, window.scale = True, visual.scale * stretch
        for factors in window.factors:
            factors.stretch(window.scale / first.scale)
        for (keyframe, noise), motion in zip(records[1:], motions[1:]):
            window.slide()
            window.extend(keyframe, noise, motion)
        described = visual.describe()
        for factors in window.factors:
            factors.take_over(described, stretch)
        window.scale *= window.optimise(elastic=True)
        if window.scale_sigma() > MAX_SCALE_SIGMA:
            return None
        window.optimise()
        return window

    def _covariances(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Of the newest state, and of its translation as seen from about a second before."""
        newest = window.keyframes[-1]
        earlier = min(window.keyframes, key=lambda m: abs(newest.t_ns - _SECOND_NS - m.t_ns))
        entries = window.entries(newest)
        joint = window.covariance(np.concatenate((window.entries(earlier)[:6], entries)))
        covariance = np.zeros((15, 15))
        covariance[: len(entries), : len(entries)] = joint[6:, 6:]
        poses = window.states.poses
        moved = poses[newest.slot, :3, 3] - poses[earlier.slot, :3, 3]
        J = np.hstack((-np.eye(3), skew(moved), np.eye(3)))
        if window.inertial:
            J[:, 3:5] = 0.0  # an error of tilt is an error of the motion; one of heading is not
        return covariance, J @ joint[:9, :9] @ J.T

    def _describe(self, window: Window, covariance: np.ndarray, moved: np.ndarray) -> WindowState:
        keyframes = np.empty(len(window.keyframes), KEYFRAME_POSE)
        keyframes["id"], keyframes["t_ns"] = zip(*[(k.id, k.t_ns) for k in window.keyframes])
        keyframes["T_odom_body"] = window.states.poses[[k.slot for k in window.keyframes]]
        _, velocity, bias = window.motion(window.keyframes[-1])
        calibration = window.states.calibration
        self._strained = (self._strained + 1) * (window.rejected_share > _MOST_REJECTED)
        healthy = bool(
            bias[:3] @ bias[:3] < _MAX_GYRO_BIAS**2
            and bias[3:] @ bias[3:] < _MAX_ACCEL_BIAS**2
            and not self._leapt
            and (np.abs(calibration) < window.layout.limits).all()
            and self._strained < _STRAINED_KEYFRAMES
        )
        if healthy:
            self._calibration = calibration.copy()
        return WindowState(
            self._epoch,
            keyframes,
            velocity.copy(),
            bias.copy(),
            covariance,
            moved,
            healthy=healthy,
            metric=window.metric,
            scale=window.scale,
            time_offset_ns=round(window.calibration("time_offset")[0] * 1e9),
            imu_rotation=window.calibration("imu_rotation").copy(),
            **window.describe(),
        )


def _failure(keyframe: Keyframe) -> WindowState:
    return WindowState(
        keyframe.epoch,
        np.array([(keyframe.id, keyframe.t_ns, keyframe.T_odom_body)], KEYFRAME_POSE),
        keyframe.velocity,
        keyframe.bias,
        keyframe.covariance,
        keyframe.covariance[:3, :3],
        np.zeros(0, LANDMARK),
        healthy=False,
    )
