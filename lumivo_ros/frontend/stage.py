"""The frontend stage: each frame's motion since the last one that it could use."""

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.frontend.egomotion import estimate_motion
from lumivo_ros.frontend.features import Detector
from lumivo_ros.frontend.matching import StereoView, match_circles, match_stereo, refine_circles
from lumivo_ros.geometry.poses import pose_error, pose_matrix, pose_step, rotation_matrix
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.imaging.pyramid import left_pyramid, noise_level, right_pyramid
from lumivo_ros.imaging.template import new_template
from lumivo_ros.messages import FEATURE, Frame, MotionPrior

_REACHES = (8.0, 64.0)  # round the prediction, in pixels of the level; the second is the fallback
_MIN_INLIERS = 10
_ENOUGH_INLIERS = 30
_RANSAC_ATTEMPTS = 100
_REFERENCE_LIFE_NS = 3_000_000_000
_OVERCONFIDENCE = 4.0  # of the variance, as the earlier frame's depths count as exact


class Frontend:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        rectified = RectifiedRig(rig, settings.sync.max_pixels)
        self._camera, self._R_body_cam = rectified.camera, rectified.T_body_cam[:3, :3]
        self._max_matches = settings.frontend.matches
        self._level = int(min(self._camera.width, self._camera.height) >= 200)
        self._detect = Detector(self._camera.width, self._camera.height, self._level)
        self._template = new_template()
        self._draws = np.random.default_rng(0).random((_RANSAC_ATTEMPTS, 3))
        self._reference: tuple[int, StereoView] | None = None
        self._twist = np.zeros(6)  # the last motion, per second
        self._gyro_turn: np.ndarray | None = None  # since the reference
        self._learned = None
        if settings.frontend.points == "learned":
            from lumivo_ros.frontend.learned.schedule import schedule_networks

            self._learned = schedule_networks(self._camera, settings)

    def process(self, frame: Frame) -> MotionPrior:
        self._follow_gyro(frame.imu)
        view = self._look(frame)
        prior = self._by_corners(frame, view)
        return self._learned(frame, prior, view is not None) if self._learned else prior

    def _by_corners(self, frame: Frame, view: StereoView | None) -> MotionPrior:
        prior = MotionPrior(frame.t_ns, frame.t_ns, None, np.zeros((6, 6)), np.zeros(0, FEATURE))
        if view is None:  # keep the reference, to match against when the light is back
            return prior
        if self._reference and 0 < frame.t_ns - self._reference[0] < _REFERENCE_LIFE_NS:
            prior = self._match(*self._reference, frame.t_ns, view) or prior
        self._twist = np.zeros(6)
        if prior.T_previous_current is not None:
            seconds = (frame.t_ns - prior.previous_t_ns) * 1e-9
            self._twist = pose_error(np.eye(4), prior.T_previous_current) / seconds
        self._reference, self._gyro_turn = (frame.t_ns, view), np.eye(3)
        return prior

    def _follow_gyro(self, samples: np.ndarray) -> None:
        if len(samples) < 2 or self._gyro_turn is None:
            self._gyro_turn = None
            return
        seconds = (samples["t_ns"][-1] - samples["t_ns"][0]) * 1e-9
        turn = samples["gyro"].sum(0) @ self._R_body_cam * (seconds / len(samples))
        self._gyro_turn = self._gyro_turn @ rotation_matrix(turn)

    def _look(self, frame: Frame) -> StereoView | None:
        if frame.left is None or (right := right_pyramid(frame)) is None:
            return None
        left = left_pyramid(frame)
        noise = noise_level(frame.left)
        features = self._detect(left, noise), self._detect(right, noise)
        view = StereoView(left, right, *features, np.empty(len(features[0].x), np.int64))
        return view if match_stereo(view) >= _ENOUGH_INLIERS else None

    def _match(
        self, before_ns: int, before: StereoView, now_ns: int, now: StereoView
    ) -> MotionPrior | None:
        guess = pose_step(self._twist * min((now_ns - before_ns) * 1e-9, 0.3))
        if self._gyro_turn is not None:
            guess = pose_matrix(self._gyro_turn, guess[:3, 3])
        best = None
        for reach in _REACHES:
            matches = self._circles(before, now, guess, reach)
            if len(matches) < _MIN_INLIERS:
                continue
            T, inliers, system = guess.copy(), np.empty(len(matches), np.int64), np.empty((6, 7))
            triples = (self._draws * len(matches)).astype(np.int64)
            count, energy = estimate_motion(self._camera, matches, triples, T, inliers, system)
            if count >= max(_MIN_INLIERS, 0.3 * len(matches), len(best.features) if best else 0):
                variance = _OVERCONFIDENCE * max(energy / (3 * count - 6), 0.01)
                covariance = variance * np.linalg.inv(system[:, :6] + 1e-6 * np.eye(6))
                features = matches[inliers[:count], 3:].astype(np.float32, order="C").view(FEATURE)
                best = MotionPrior(now_ns, before_ns, T, covariance, features[:, 0])
                if count >= _ENOUGH_INLIERS:
                    break
        return best

    def _circles(
        self, before: StereoView, now: StereoView, guess: np.ndarray, reach: float
    ) -> np.ndarray:
        circles = np.empty((len(before.partners), 2), np.int64)
        count = match_circles(self._camera, self._level, before, now, guess, reach, circles)
        kept = min(count, self._max_matches)
        circles = circles[np.arange(kept) * count // max(kept, 1)]  # evenly over the buckets
        matches = np.empty((kept, 6))
        return matches[: refine_circles(self._level, before, now, circles, self._template, matches)]
