"""The two energies of one pair of stereo frames, as the frontend and the tracker build them.

A pose is T_before_now of the rectified left camera; steps are along the camera's own axes.
"""

from typing import Protocol

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.frontend.egomotion import estimate_motion, reprojection
from lumivo_ros.frontend.features import Detector
from lumivo_ros.frontend.matching import StereoView, match_circles, match_stereo, refine_circles
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rigid import Pose, pose_of
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import LEVELS, build_pyramid, noise_level
from lumivo_ros.imaging.template import new_template
from lumivo_ros.settings.estimator import TrackerSettings
from lumivo_ros.tracker.direct import alignment as direct
from lumivo_ros.tracker.direct.patches import VALUE, PatchSelector

Images = tuple[np.ndarray, np.ndarray]  # rectified, left and right

_REACH_PX, _RANSAC_ATTEMPTS, _MOST_MATCHES = 64.0, 200, 150
_FEWEST_MATCHES, _FEWEST_PATCHES = 10, 4
_STUDENT_T = 5.0


class Energy(Protocol):
    levels: tuple[int, ...]  # the order in which its optimisation visits the pyramid

    def value(self, T: np.ndarray) -> float: ...

    def system(self, T: np.ndarray, level: int) -> np.ndarray:
        """Gauss-Newton's Hessian, with the gradient beside it."""

    def measurements(self, T: np.ndarray) -> np.ndarray:
        """The h of Kim (14), one for each point; NaN where the point is not seen."""


class FeatureEnergy:
    """Kim (12): the mean squared reprojection error of the matches that RANSAC kept."""

    levels: tuple[int, ...] = (0,)

    def __init__(
        self, camera: RectifiedCamera, before: Images, now: Images, guess: np.ndarray
    ) -> None:
        self._camera = camera
        matches = _match(camera, before, now, guess)
        count, inliers = 0, np.empty(len(matches), np.int64)
        if len(matches) >= _FEWEST_MATCHES:
            triples = np.random.default_rng(0).integers(len(matches), size=(_RANSAC_ATTEMPTS, 3))
            system = np.empty((6, 7))
            count = estimate_motion(camera, matches, triples, guess.copy(), inliers, system)[0]
        if count < _FEWEST_MATCHES:
            raise InputError(f"only {count} features match between the two frames")
        self.matches = matches[inliers[:count]]

    def value(self, T: np.ndarray) -> float:
        return float(np.mean(np.sum(self._linearise(T)[0] ** 2, axis=1)))

    def system(self, T: np.ndarray, level: int) -> np.ndarray:
        errors, rows = self._linearise(T)
        J = rows.reshape(-1, 6)
        return J.T @ np.c_[J, errors.ravel()]

    def measurements(self, T: np.ndarray) -> np.ndarray:
        return self._linearise(T)[0][:, 0] + self.matches[:, 3]

    def _linearise(self, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        motion: Pose = pose_of(inverse(T))
        errors, rows = zip(*(reprojection(self._camera, motion, match) for match in self.matches))
        both = [0, 1, 2, 1]  # the right image has the same v
        return np.array(errors)[:, both], np.array(rows)[:, both]


class DirectEnergy:
    """Kim (13): the mean weighted squared photometric error, after each patch's gain and offset."""

    def __init__(
        self,
        camera: RectifiedCamera,
        before: Images,
        now: Images,
        matches: np.ndarray,
        settings: TrackerSettings,
    ) -> None:
        self._camera, self._image = camera, build_pyramid(now[0])
        select = PatchSelector(camera, settings)
        self.levels = tuple(range(LEVELS - 1, select.finest - 1, -1))
        self._shared_gain = settings.gains == "global"
        self._work = direct.new_workspace(settings.patches, settings.patch_samples)
        features = matches[:, :3] * (1.0, 1.0, 1.0 / (camera.focal * camera.baseline_m))
        left, right = map(build_pyramid, before)
        self.patches = select(left, right, features, np.zeros((1, 1), bool))
        if (count := len(self.patches.planes)) < _FEWEST_PATCHES:
            raise InputError(f"only {count} patches are planar")

    def value(self, T: np.ndarray) -> float:
        images, squares = self.measurements(T).reshape(len(self.patches.planes), -1), []
        for k, image in enumerate(images):
            if (seen := np.isfinite(image)).mean() >= direct.MIN_VALID_SHARE:
                light = direct.fit_lighting(self._work.moments[-1 if self._shared_gain else k])
                template = self.patches.samples[k, self.levels[-1], VALUE]
                squares.append((light.gain * image + light.offset - template)[seen] ** 2)
        return _student_t_energy(np.concatenate(squares)) if squares else np.nan

    def system(self, T: np.ndarray, level: int) -> np.ndarray:
        camera, patches, work = self._camera, self.patches, self._work
        direct.linearise(camera, patches, self._image, level, self._shared_gain, pose_of(T), work)
        return work.system.copy()

    def measurements(self, T: np.ndarray) -> np.ndarray:
        self.system(T, self.levels[-1])
        warped = self._work.warped[: len(self.patches.planes)].astype(float)
        return np.where(warped[:, direct.MASK] > 0, warped[:, direct.IMAGE], np.nan).ravel()


def _student_t_energy(squares: np.ndarray) -> float:
    """The mean of weight times square, which at its fixed point is the distribution's variance."""
    variance = squares.mean() + 1e-9
    for _ in range(10):
        variance = np.mean(squares * (_STUDENT_T + 1) / (_STUDENT_T + squares / variance)) + 1e-9
    return float(variance)


def _match(camera: RectifiedCamera, before: Images, now: Images, guess: np.ndarray) -> np.ndarray:
    """Rows of u, v and disparity before, and the same now."""
    level = int(min(camera.width, camera.height) >= 200)
    detect, views = Detector(camera.width, camera.height, level), []
    for images in (before, now):
        left, right = map(build_pyramid, images)
        features = [detect(pyramid, noise_level(images[0])) for pyramid in (left, right)]
        partners = np.empty(len(features[0].x), np.int64)
        views.append(StereoView(left, right, features[0], features[1], partners))
        match_stereo(views[-1])
    circles = np.empty((len(views[0].partners), 2), np.int64)
    count = match_circles(camera, level, *views, guess, _REACH_PX, circles)
    circles = circles[np.linspace(0, count - 1, min(count, _MOST_MATCHES)).astype(int)]
    matches = np.empty((len(circles), 6))
    return matches[: refine_circles(level, *views, circles, new_template(), matches)]
