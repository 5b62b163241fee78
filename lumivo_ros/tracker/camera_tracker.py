"""What one camera says of a frame's pose: direct alignment, then landmarks (Kim, Forster)."""

from dataclasses import dataclass, field

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import RigCamera
from lumivo_ros.geometry.poses import adjoint, inverse
from lumivo_ros.imaging.template import new_template
from lumivo_ros.messages import PATCH
from lumivo_ros.tracker.camera_images import CameraImage
from lumivo_ros.tracker.direct.alignment import align_patches, describe_patches, new_workspace
from lumivo_ros.tracker.direct.patches import INVERSE_DEPTH, Patches, PatchSelector
from lumivo_ros.tracker.lines.tracking import LineTracker
from lumivo_ros.tracker.points.depth_filter import update_depths
from lumivo_ros.tracker.points.detection import CornerDetector
from lumivo_ros.tracker.points.landmarks import Landmarks, copied
from lumivo_ros.tracker.points.refinement import refine_pose
from lumivo_ros.tracker.points.search import PER_CELL, find_landmarks
from lumivo_ros.tracker.state.measurements import PoseFix

MIN_LANDMARKS = 8  # for a fix: more than twice the three that determine a pose
MIN_PATCHES = 4  # likewise, as each holds two directions or more
_SPARE_HOSTS = 4  # for keyframes that the backend has yet to answer
_INFLATION = 9.0  # factor on the guess's covariance: it only holds what the images leave open
_NARROW_PX = 2.0  # an alignment on the finest levels finds its way over this distance
_WIDE_PX = 20.0  # a guess that is less sure than this rules out no chance matches
_BY_CHANCE = 0.15  # share of the landmarks that may fit a wrong pose, where corners look alike
_CONVINCING = 0.4  # a share of them that is well above that
_AGREEING_PATCHES = 0.3  # likewise, of the patches in view
_DIRECT_FLOOR = np.diag([2e-3**2] * 3 + [5e-4**2] * 3)  # from the patches' depths
_NO_LINES = np.zeros((0, 11))
_TO_ANGLE = np.array([0.1, 0.1, 0.05, 0.5, 0.5, 0.2])  # variances to that of a ray, at about 2 m

Prior = tuple[np.ndarray, np.ndarray]  # T_odom_cam, and its information along the camera's axes


@dataclass(eq=False)
class TrackingResult:
    image: CameraImage
    fix: PoseFix | None = None
    direct: PoseFix | None = None  # by the patches alone
    landmarks: int = 0  # points and lines that fit the fix
    valid_patches: float = 1.0  # their share
    gain: float | None = None  # the median patch's
    patches: np.ndarray = field(default_factory=lambda: np.zeros(0, PATCH))
    tracks: np.ndarray | None = None  # TRACK, as the search left its copy of them
    lines: np.ndarray = field(default_factory=lambda: _NO_LINES)  # the rows that were found

    def refused(self) -> "TrackingResult":
        """The same search, in which nothing counts as found."""
        return TrackingResult(self.image, patches=self.patches, tracks=self.tracks)


class CameraTracker:
    """The landmarks, patches and lines of one camera, or of a pair."""

    def __init__(self, camera: RigCamera, settings: Settings, mask: np.ndarray | None) -> None:
        self.camera, self.pinhole = camera, camera.pinhole
        self.settings = s = settings.tracker
        self.wanted = s.landmarks_of(camera.thermal)
        self.landmarks = Landmarks(self.pinhole, settings.backend.keyframes + _SPARE_HOSTS)
        self.detector = CornerDetector(self.pinhole, mask)
        self.selector = PatchSelector(self.pinhole, s)
        self.template, self._work = new_template(), new_workspace(s.patches, s.patch_samples)
        with_lines = settings.frontend.lines and camera.role == "left"
        self.lines = LineTracker(self.pinhole, self.detector.level) if with_lines else None
        self.segments = _NO_LINES[:, 6:10]  # where the last frame showed them
        # Of its last keyframe:
        self.patches: Patches | None = None
        self.T_odom_reference = np.eye(4)
        self.count = 0  # landmarks
        self._systems = np.zeros((2, 6, 7))
        self._searches = 0

    def clear(self) -> None:
        self.landmarks.clear()
        self.patches, self.count, self.segments = None, 0, self.segments[:0]
        if self.lines is not None:
            self.lines.clear()

    def stretch(self, factor: float, pivot: np.ndarray) -> None:
        self.landmarks.stretch(factor, pivot)
        self.T_odom_reference[:3, 3] = pivot + factor * (self.T_odom_reference[:3, 3] - pivot)
        if self.patches is not None:
            self.patches.planes[:, 2:] /= factor
            self.patches.samples[:, :, INVERSE_DEPTH] /= factor

    def measure(
        self, image: CameraImage, guess: np.ndarray, covariance: np.ndarray
    ) -> TrackingResult:
        """Changes no state. The guess is the body's pose, with a covariance along its axes."""
        result, to_camera = TrackingResult(image), adjoint(inverse(image.T_body_cam))
        covariance = to_camera @ covariance @ to_camera.T
        reach_px = 3 * self.pinhole.focal * np.sqrt(covariance.diagonal() @ _TO_ANGLE)
        start = guess @ image.T_body_cam
        prior = start, np.linalg.inv(_INFLATION * covariance + 100 * _DIRECT_FLOOR)
        if self.patches is not None and self.settings.direct:
            self._align(self.patches, prior, reach_px, result)
            if result.direct is not None:
                start = result.direct.T_odom_body @ image.T_body_cam
        result.fix = result.direct
        if len(self.landmarks.tracks) or self.lines:
            searches = [(start, 0)]
            if reach_px > _NARROW_PX:
                searches.append((prior[0], 2 if reach_px < _WIDE_PX else 3))
            adrift = reach_px > _WIDE_PX and result.direct is None
            self._find(searches, prior, _BY_CHANCE * adrift, result)
        return result

    def commit(self, result: TrackingResult | None, T_odom_body: np.ndarray) -> None:
        """Keep what the frame showed, given the pose that all sensors have agreed on."""
        landmarks = self.landmarks
        if result is not None and result.tracks is not None:
            landmarks.tracks, self._searches = result.tracks, self._searches + 1
        if result is not None and result.landmarks:
            T_odom_cam = T_odom_body @ result.image.T_body_cam
            update_depths(self.pinhole, landmarks.tracks, landmarks.hosts.T_odom_cam, T_odom_cam)
        else:
            landmarks.tracks["found"] = 0
        self.segments = (result.lines if result else _NO_LINES)[:, 6:10]

    def pixels(self) -> np.ndarray:
        tracks = self.landmarks.tracks
        return tracks["pixel"][tracks["found"] > 0].astype(np.float32)

    def _align(
        self, patches: Patches, prior: Prior, reach_px: float, result: TrackingResult
    ) -> None:
        finest, shared = self.selector.finest, self.settings.gains == "global"
        coarsest = max(finest, 1 + self.detector.level + int(reach_px > 4) + int(reach_px > 24))
        T, pyramid = inverse(self.T_odom_reference) @ prior[0], result.image.pyramid
        work, rows = self._work, np.empty(len(patches.planes), PATCH)
        align_patches(self.pinhole, patches, pyramid, (coarsest, finest), shared, T, prior[1], work)
        valid, agreeing = describe_patches(self.pinhole, patches, T, shared, work, rows)
        rows["size"] = self.selector.side
        result.patches, result.valid_patches = rows, valid / len(rows)
        if agreeing < max(MIN_PATCHES, _AGREEING_PATCHES * valid):
            rows["used"] = 0
            return
        H, g = _loosened(work.system[:, :6], np.zeros(6), _DIRECT_FLOOR)
        result.direct = _body_fix(result.image, self.T_odom_reference @ T, H, g)
        result.gain = sorted(rows["gain"][rows["used"] > 0].tolist())[agreeing // 2]

    def _find(
        self,
        searches: list[tuple[np.ndarray, int]],
        prior: Prior,
        least_share: float,
        result: TrackingResult,
    ) -> None:
        """Each search starts from a pose and a pyramid level; the first convincing one ends them.

        At least `least_share` of the landmarks that were tried must fit the pose.
        """
        hosts, (system, step), image = self.landmarks.hosts, self._systems, result.image
        result.tracks = unfound = copied(self.landmarks.tracks)
        for start, coarsest in searches:
            tracks, crowd, T = copied(unfound), self.detector.masked * PER_CELL, start.copy()
            effort = (self.wanted, coarsest, -1 if coarsest else self._searches + 1)
            cell, lines = self.detector.cell, _NO_LINES
            tried = find_landmarks(
                self.pinhole, tracks, hosts, image.pyramid, T, effort, cell, crowd, self.template
            )
            if self.lines:
                lines = self.lines.find(image.pyramid, image.noise, T, 3 + 2 * coarsest)
            matched = np.count_nonzero(tracks["found"]) + len(lines)
            inliers = refine_pose(
                self.pinhole, tracks, hosts.T_odom_cam, lines, prior, T, system, step
            )
            least = max(MIN_LANDMARKS, _CONVINCING * matched, least_share * tried)
            if inliers >= least and inliers > result.landmarks:
                tracks["misses"][tracks["found"] > 0] = 0
                result.fix = _body_fix(image, T, system[:, :6], system[:, 6])
                result.landmarks, result.tracks, result.lines = inliers, tracks, lines
                if inliers > _CONVINCING * tried:
                    return
            unfound["level"] = tracks["level"]  # misses do not count: the frame was at fault


def _body_fix(image: CameraImage, T_odom_cam: np.ndarray, H: np.ndarray, g: np.ndarray) -> PoseFix:
    T_cam_body = inverse(image.T_body_cam)
    to_camera = adjoint(T_cam_body)
    H, g = to_camera.T @ H @ to_camera, to_camera.T @ g
    if image.timing is not None:
        H, g = _loosened(H, g, image.timing)
    return PoseFix(T_odom_cam @ T_cam_body, H, g)


def _loosened(
    H: np.ndarray, g: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The system of a measurement with this covariance added to its own."""
    blend = np.linalg.inv(np.eye(6) + H @ covariance)
    return blend @ H, blend @ g
