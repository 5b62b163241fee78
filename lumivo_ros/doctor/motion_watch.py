"""Decides when the motion of a running rig is worth examining, and gathers the evidence."""

import copy
import math

import cv2
import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.doctor import intrinsics
from lumivo_ros.doctor.evidence import MAX_PIXELS, Evidence
from lumivo_ros.doctor.findings import Finding, Severity
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.messages import Frame, State, Status

_IMAGE_EVERY_NS = 90_000_000  # optical flow can follow at 10 Hz
_WINDOW_NS = 4_000_000_000  # twenty steps, of which the gyro's fit needs twelve
_TROUBLED = 0.15  # of a window's frames; something that passes by disturbs fewer
_AGREEMENT_S, _AGREEMENT_RAD = 3.0, 0.5  # a wrong mounting does not survive so much turning
_LEAST_TURN_RAD = 0.3  # in a window; with less, an examination could tell nothing
_EXPLAINED = ("frozen", "silent", "blind", "clipping", "a shock")  # the tracker names these itself


class MotionWatch:
    """Gathers a window of evidence while the tracker is in trouble."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        assert rig.left is not None
        self._rig, self._settings = rig, settings
        self._view = _smaller(RectifiedRig(rig, settings.sync.max_pixels))
        self._lens_in_doubt = rig.right is not None and intrinsics.is_off_centre(rig.left)
        self._settled = False
        self._evidence: Evidence | None = None
        self._troubled: list[bool] = []
        self._agreed_s = self._agreed_rad = self._window_rad = 0.0
        self._last_ns: int | None = None
        self._resume_ns, self._pause_ns = 0, _WINDOW_NS

    def shrunk(self, image: np.ndarray) -> np.ndarray:
        width, height = self._view.camera.width, self._view.camera.height
        factor = image.shape[1] // width
        whole = image[: height * factor, : width * factor]
        return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)

    def follow(self, frame: Frame, state: State) -> Evidence | None:
        """The evidence, when there is enough of it for an examination."""
        if self._settled:
            return None
        last_ns, self._last_ns = frame.t_ns if self._last_ns is None else self._last_ns, frame.t_ns
        if frame.t_ns < last_ns:
            self._evidence, self._resume_ns = None, 0
        seconds = max(frame.t_ns - last_ns, 0) / 1e9
        rate = frame.imu["gyro"][-1] if len(frame.imu) else state.angular_velocity
        turned = math.hypot(*rate.tolist()) * seconds
        troubled = self._lens_in_doubt or _shows_trouble(state)
        if troubled:
            self._agreed_s = self._agreed_rad = 0.0
        elif state.status is Status.TRACKING:
            self._agreed_s, self._agreed_rad = self._agreed_s + seconds, self._agreed_rad + turned
        if self._agreed_s > _AGREEMENT_S and self._agreed_rad > _AGREEMENT_RAD:
            self._settled, self._evidence = True, None
        if self._evidence is None and troubled and frame.t_ns >= self._resume_ns:
            sync, driver = self._settings.sync, self._settings.driver
            self._evidence = Evidence(self._rig, sync, driver, self._view)
            self._troubled, self._window_rad = [], 0.0
        if self._evidence is None:
            return None
        self._troubled.append(troubled)
        self._window_rad += turned
        return self._gather(self._evidence, frame)

    def conclude(self, findings: list[Finding]) -> None:
        """A verdict on the mounting is final, and so is any fault."""
        on_lens = [f for f in findings if f.subject == "left camera"]
        self._lens_in_doubt &= all(finding.level == Severity.NOTE for finding in on_lens)
        last = "camera to IMU" if self._rig.imu else "stereo"
        is_sound = not self._lens_in_doubt and any(
            f.subject == last and f.is_checked for f in findings
        )
        self._settled |= is_sound or any(f.level >= Severity.FAULT for f in findings)

    def _gather(self, evidence: Evidence, frame: Frame) -> Evidence | None:
        if len(frame.imu):
            samples = frame.imu.copy()
            samples["t_ns"] -= frame.time_offset_ns  # what has been learned is no fault
            evidence.add_imu(samples)
        stamps = evidence.stamps["left"]
        if frame.left is not None and (not stamps or frame.t_ns - stamps[-1] >= _IMAGE_EVERY_NS):
            for role, pixels in (("left", frame.left), ("right", frame.right)):
                if pixels is not None:
                    evidence.add_rectified(role, frame.t_ns, self.shrunk(pixels))
        if evidence.seconds * 1e9 < _WINDOW_NS:
            return None
        self._evidence = None
        if np.mean(self._troubled) < _TROUBLED or self._window_rad < _LEAST_TURN_RAD:
            return None
        self._resume_ns, self._pause_ns = frame.t_ns + self._pause_ns, 2 * self._pause_ns
        return evidence


def _shows_trouble(state: State) -> bool:
    unexplained = any(why not in _EXPLAINED for _, why in state.set_aside)
    return unexplained or state.reason.startswith("starting again")


def _smaller(full: RectifiedRig) -> RectifiedRig:
    """The view whose pixels are whole blocks of the tracker's."""
    camera, view = full.camera, copy.copy(full)
    factor = math.ceil(math.sqrt(camera.width * camera.height / MAX_PIXELS))
    view.shrink = full.shrink * factor
    view.camera = RectifiedCamera(
        camera.width // factor,
        camera.height // factor,
        camera.focal / factor,
        (camera.cx + 0.5) / factor - 0.5,
        (camera.cy + 0.5) / factor - 0.5,
        camera.baseline_m,
    )
    return view
