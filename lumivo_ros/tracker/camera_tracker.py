"""What one spectrum says of a frame's pose: direct alignment, then landmarks (Kim, Forster)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.poses import adjoint, inverse
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import Pyramid
from lumivo_ros.imaging.template import new_template
from lumivo_ros.messages import LEFT, PATCH, THERMAL
from lumivo_ros.tracker.direct.alignment import align_patches, describe_patches, new_workspace
from lumivo_ros.tracker.direct.patches import INVERSE_DEPTH, Patches, PatchSelector
from lumivo_ros.tracker.lines.tracking import LineTracker
from lumivo_ros.tracker.points.depth_filter import update_depths
from lumivo_ros.tracker.points.detection import CornerDetector
from lumivo_ros.tracker.points.landmarks import TRACK, Landmarks
from lumivo_ros.tracker.points.refinement import refine_pose
from lumivo_ros.tracker.points.search import PER_CELL, find_landmarks
from lumivo_ros.tracker.state.filter import PoseFix

MIN_LANDMARKS = 8  # for a fix
MIN_PATCHES = 4
_SPARE_HOSTS = 4  # for keyframes that the backend has yet to answer
_DOUBT = 9.0  # factor on the guess's covariance: it only holds what the images leave open
_WIDE_PX = 20.0  # a guess that is less sure than this rules out no chance matches
_BY_CHANCE = 0.15  # share of the landmarks that may fit a wrong pose, where corners look alike
_DIRECT_FLOOR = np.diag([2e-3**2] * 3 + [5e-4**2] * 3)  # from the patches' depths
_NO_LINES = np.zeros((0, 11))
_TO_ANGLE = np.array([0.1, 0.1, 0.05, 0.5, 0.5, 0.2])  # variances to that of a ray, at about 2 m


@dataclass(frozen=True, eq=False)
class CameraImage:
    """One spectrum's part of a frame."""

    camera: int  # RIGHT if that stands in for a blind LEFT
    image: Pyramid
    noise: float
    T_body_cam: np.ndarray  # for a camera that is out of step, with the body's motion since
    right: Callable[[], Pyramid | None] = lambda: None
    timing: np.ndarray | None = None  # the 6x6 covariance of that motion


@dataclass(eq=False)
class TrackingResult:
    fix: PoseFix | None = None
    direct: PoseFix | None = None  # by the patches alone
    landmarks: int = 0
    valid_patches: float = 1.0  # their share
    gain: float | None = None  # the median patch's
    patches: np.ndarray = field(default_factory=lambda: np.zeros(0, PATCH))


class CameraTracker:
    def __init__(
        self,
        index: int,
        camera: RectifiedCamera,
        settings: Settings,
        mask: np.ndarray | None = None,
    ) -> None:
        self.index, self.camera = index, camera
        self.settings = s = settings.tracker
        self.wanted = s.thermal_landmarks if index == THERMAL else s.landmarks
        self.landmarks = Landmarks(camera, settings.backend.keyframes + _SPARE_HOSTS)
        self.detector, self.selector = CornerDetector(camera, mask), PatchSelector(camera, s)
        self.template, self._work = new_template(), new_workspace(s.patches, s.patch_samples)
        self.lines = (
            LineTracker(camera, self.detector.level)
            if settings.frontend.lines and index == LEFT
            else None
        )
        # Of its last keyframe:
        self.patches: Patches | None = None
        self.T_odom_reference = np.eye(4)
        self.count = 0  # landmarks
        self._systems = np.zeros((2, 6, 7))
        self._searches = 0

    def clear(self) -> None:
        self.landmarks.clear()
        self.patches, self.count = None, 0
        if self.lines is not None:
            self.lines.clear()

    def stretch(self, factor: float, pivot: np.ndarray) -> None:
        self.landmarks.stretch(factor, pivot)
        self.T_odom_reference[:3, 3] = pivot + factor * (self.T_odom_reference[:3, 3] - pivot)
        if self.patches is not None:
            self.patches.planes[:, 2:] /= factor
            self.patches.samples[:, :, INVERSE_DEPTH] /= factor

    def locate(
        self, picture: CameraImage, guess: np.ndarray, covariance: np.ndarray
    ) -> TrackingResult:
        """The guess is the body's pose, and its covariance is along the body's axes."""
        sighting = TrackingResult()
        self._T_cam_body, self._timing = inverse(picture.T_body_cam), picture.timing
        self._to_camera = adjoint(self._T_cam_body)
        covariance = self._to_camera @ covariance @ self._to_camera.T
        reach_px = 3 * self.camera.focal * np.sqrt(covariance.diagonal() @ _TO_ANGLE)
        prior = guess @ picture.T_body_cam, np.linalg.inv(_DOUBT * covariance + 100 * _DIRECT_FLOOR)
        start = prior[0]
        if self.patches is not None and self.settings.direct:
            self._align(picture.image, self.patches, prior, reach_px, sighting)
            if sighting.direct is not None:
                start = sighting.direct.T_odom_body @ picture.T_body_cam
        sighting.fix = sighting.direct
        if len(self.landmarks.tracks) or self.lines:
            searches = [(start, 0)]
            if reach_px > 2:
                searches.append((prior[0], 2 if reach_px < _WIDE_PX else 3))
            adrift = reach_px > _WIDE_PX and sighting.direct is None
            self._find(picture, searches, prior, _BY_CHANCE * adrift, sighting)
        return sighting

    def learn_depths(self, T_odom_cam: np.ndarray) -> None:
        landmarks = self.landmarks
        update_depths(self.camera, landmarks.tracks, landmarks.hosts.T_odom_cam, T_odom_cam)

    def overlook(self) -> None:
        """Nothing counts as found in this frame."""
        self.landmarks.tracks["found"] = 0
        if self.lines is not None:
            self.lines.segments = self.lines.segments[:0]

    def pixels(self) -> np.ndarray:
        tracks = self.landmarks.tracks
        return tracks["pixel"][tracks["found"] > 0].astype(np.float32)

    def _align(
        self,
        image: Pyramid,
        patches: Patches,
        prior: tuple[np.ndarray, np.ndarray],
        reach_px: float,
        sighting: TrackingResult,
    ) -> None:
        finest, shared = self.selector.finest, self.settings.gains == "global"
        coarsest = max(finest, 1 + self.detector.level + int(reach_px > 4) + int(reach_px > 24))
        T = inverse(self.T_odom_reference) @ prior[0]
        work, rows = self._work, np.empty(len(patches.planes), PATCH)
        align_patches(self.camera, patches, image, (coarsest, finest), shared, T, prior[1], work)
        valid, agreeing = describe_patches(self.camera, patches, T, shared, work, rows)
        rows["size"] = self.selector.side
        sighting.patches, sighting.valid_patches = rows, valid / len(rows)
        if agreeing < max(MIN_PATCHES, 0.3 * valid):
            rows["used"] = 0
            return
        H, g = _loosened(work.system[:, :6], np.zeros(6), _DIRECT_FLOOR)
        sighting.direct = self._fix(self.T_odom_reference @ T, H, g)
        sighting.gain = sorted(rows["gain"][rows["used"] > 0].tolist())[agreeing // 2]

    def _find(
        self,
        picture: CameraImage,
        searches: list[tuple[np.ndarray, int]],
        prior: tuple[np.ndarray, np.ndarray],
        least_share: float,
        sighting: TrackingResult,
    ) -> None:
        """Each search starts from a pose and a pyramid level; the first good one is kept.

        At least `least_share` of the landmarks that were tried must fit the pose.
        """
        tracks, hosts, (system, step) = self.landmarks.tracks, self.landmarks.hosts, self._systems
        misses, counts, best = tracks["misses"].copy(), tracks["counts"].copy(), None
        self._searches, image, lines = self._searches + 1, picture.image, _NO_LINES
        for start, coarsest in searches:
            crowd, T = self.detector.masked * PER_CELL, start.copy()
            effort = (self.wanted, coarsest, -1 if coarsest else self._searches)
            tried = find_landmarks(
                self.camera,
                tracks,
                hosts,
                image,
                T,
                effort,
                self.detector.cell,
                crowd,
                self.template,
            )
            if self.lines:
                lines = self.lines.find(image, picture.noise, T, 3 + 2 * coarsest)
            matched = np.count_nonzero(tracks["found"]) + len(lines)
            inliers = refine_pose(
                self.camera, tracks, hosts.T_odom_cam, lines, prior, T, system, step
            )
            least = max(MIN_LANDMARKS, 0.4 * matched, least_share * tried, sighting.landmarks + 1)
            if inliers >= least:
                sighting.fix = self._fix(T, system[:, :6], system[:, 6])
                sighting.landmarks = inliers
                tracks["misses"][tracks["found"] > 0] = 0
                if inliers > 0.4 * tried:
                    return
                best = tracks.tobytes()
            tracks["misses"], tracks["counts"] = misses, counts  # the frame was at fault
        self.overlook()
        if best is not None:
            tracks[:] = np.frombuffer(best, TRACK)

    def _fix(self, T_odom_cam: np.ndarray, H: np.ndarray, g: np.ndarray) -> PoseFix:
        H, g = self._to_camera.T @ H @ self._to_camera, self._to_camera.T @ g
        if self._timing is not None:
            H, g = _loosened(H, g, self._timing)
        return PoseFix(T_odom_cam @ self._T_cam_body, H, g)


def _loosened(
    H: np.ndarray, g: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The system of a measurement with this covariance added to its own."""
    blend = np.linalg.inv(np.eye(6) + H @ covariance)
    return blend @ H, blend @ g
