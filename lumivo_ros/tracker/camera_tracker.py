"""What one camera says of a frame's pose: direct alignment, then landmarks (Kim, Forster)."""

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import RigCamera
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.imaging.template import new_template
from lumivo_ros.messages import PATCH
from lumivo_ros.tracker.camera_images import CameraImage
from lumivo_ros.tracker.direct.alignment import align_patches, describe_patches, new_workspace
from lumivo_ros.tracker.direct.patches import INVERSE_DEPTH, Patches, PatchSelector
from lumivo_ros.tracker.lines.tracking import LineTracker
from lumivo_ros.tracker.lines.trust import NONE_FOUND
from lumivo_ros.tracker.points.consensus import TRUSTED_S, judge_tracks, weigh
from lumivo_ros.tracker.points.depth_filter import update_depths
from lumivo_ros.tracker.points.detection import CornerDetector
from lumivo_ros.tracker.points.groups import Matches, find_groups
from lumivo_ros.tracker.points.landmarks import Landmarks, copied, without
from lumivo_ros.tracker.points.regions import Regions
from lumivo_ros.tracker.points.relocalisation import relocalise
from lumivo_ros.tracker.points.search import PER_CELL, find_landmarks
from lumivo_ros.tracker.points.specks import SpeckFilter
from lumivo_ros.tracker.results import (
    Prediction,
    Prior,
    TrackingResult,
    body_fix,
    in_camera,
    loosened,
)
from lumivo_ros.tracker.state.measurements import PoseFix

FEW_LANDMARKS = 30  # with fewer, a pose is worth help from elsewhere
MIN_PATCHES = 4  # for a fix: each holds two directions or more, and a pose has six
_SPARE_HOSTS = 4  # for keyframes that the backend has yet to answer
_INFLATION = 9.0  # factor on the guess's covariance: it only holds what the images leave open
_NARROW_PX = 2.0  # an alignment on the finest levels finds its way over this distance
_WIDE_PX = 20.0  # a guess that is less sure than this rules out no chance matches
_BY_CHANCE = 0.15  # share of the landmarks that may fit a wrong pose, where corners look alike
_IN_NOISE = 0.08  # and that may fit a sure one, in an image that shows none of them
_CONVINCING = 0.4  # a share of them that is well above that
_AGREEING_PATCHES = 0.3  # likewise, of the patches in view
_DIRECT_FLOOR = np.diag([2e-3**2] * 3 + [5e-4**2] * 3)  # from the patches' depths
_TO_ANGLE = np.array([0.1, 0.1, 0.05, 0.5, 0.5, 0.2])  # variances to that of a ray, at about 2 m


class CameraTracker:
    """The landmarks, patches and lines of one camera, or of a pair."""

    def __init__(self, camera: RigCamera, settings: Settings, mask: np.ndarray | None) -> None:
        self.camera, self.pinhole = camera, camera.pinhole
        self.settings = s = settings.tracker
        self.wanted = s.landmarks_of(camera.role)
        self.landmarks = Landmarks(self.pinhole, settings.backend.keyframes + _SPARE_HOSTS)
        self.detector = CornerDetector(self.pinhole, mask)
        self.regions = Regions(self.detector.masked.shape, self.detector.cell)
        self.specks = SpeckFilter(self.detector.level)
        self.stereo_fault = ""  # why the last keyframe got no depths from the partner
        self.repeating = False  # the last new landmarks lay on a pattern that repeats
        self.selector = PatchSelector(self.pinhole, s)
        self.template, self._work = new_template(), new_workspace(s.patches, s.patch_samples)
        with_lines = settings.frontend.lines and camera.role == "left"
        self.lines = LineTracker(self.pinhole, self.detector.level) if with_lines else None
        self.segments = NONE_FOUND[:, 6:10]  # where the last frame showed them
        # Of its last keyframe:
        self.patches: Patches | None = None
        self.T_odom_reference = np.eye(4)
        self.count = 0  # landmarks
        self.newly_rejected = 0.0  # in the last frame, as a share of the landmarks in view
        self.rejected: list[int] = []  # the ids of landmarks that were found to move, since
        self._searches = 0
        self._held = True  # the last image gave a pose, so a few matches in the next are no chance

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
        self, image: CameraImage, prediction: Prediction, guess: Prediction, hint: PoseFix | None
    ) -> TrackingResult:
        """Changes no state.

        The `guess` says where to look first, and may have heard other cameras. A `hint` is a pose
        to try if that fails.
        """
        result, prior = TrackingResult(image), _loose_prior(image, guess)
        reach_px = self._reach_px(image, guess)
        if self.patches is not None and self.settings.direct:
            self._align(self.patches, prior, reach_px, result)
        if not (len(self.landmarks.tracks) or self.lines):
            return result
        searches, vouched = [(prior[0], 0)], prediction.gate < np.inf
        if result.direct is not None:
            aligned = result.direct.T_odom_body @ image.T_body_cam, 0
            searches.insert(not prediction.allows(result.direct), aligned)
            searches = searches[: 1 + vouched]
        if hint is not None:
            searches.append((hint.T_odom_body @ image.T_body_cam, 1 + prediction.open))
        if reach_px > _NARROW_PX or vouched:  # even a sure prediction may be wrong
            searches.append((prior[0], 2 if _NARROW_PX < reach_px < _WIDE_PX else 3))
        wide = reach_px > _WIDE_PX
        shares = (
            max(_BY_CHANCE * (wide and result.direct is None), _IN_NOISE * (not self._held)),
            np.inf if prediction.open else _CONVINCING,
        )
        self._find(searches, prior, prediction, shares, result)
        if not (vouched or result.groups or result.direct):
            self._search_by_looks(prediction, result)
        return result

    def commit(
        self, result: TrackingResult | None, T_odom_body: np.ndarray, seconds: float
    ) -> None:
        """Keep what the frame showed, given the pose that all sensors have agreed on."""
        landmarks, group = self.landmarks, result.chosen if result else None
        if result is not None:
            self._searches, self._held = self._searches + 1, bool(result.groups)
        self.segments = (group.lines if group else NONE_FOUND)[:, 6:10]
        tracks, rejected = landmarks.tracks, np.zeros(len(landmarks.tracks), np.bool_)
        if result is not None and group is not None:
            tracks, T_odom_cam = group.tracks, T_odom_body @ result.image.T_body_cam
            update_depths(self.pinhole, tracks, landmarks.hosts.T_odom_cam, T_odom_cam)
            judge_tracks(tracks, seconds, rejected)
            if self.lines is not None:
                self.rejected += self.lines.judge(group.lines, T_odom_cam, seconds)
        else:  # misses do not count: the frame was at fault
            tracks["found"] = 0
        pixels = tracks["pixel"]
        if result is not None and result.refused is not None:  # the group goes as a whole
            moving = result.refused.tracks["found"] > tracks["found"]
            pixels = np.where(moving[:, None], result.refused.tracks["pixel"], pixels)
            rejected |= moving
        self.regions.update(
            pixels[rejected],
            pixels[(tracks["found"] > 0) & (tracks["agreed_s"] > TRUSTED_S)],
            seconds,
        )
        self.specks.count(tracks, rejected, seconds)
        self.newly_rejected = np.count_nonzero(rejected) / max(self.count, FEW_LANDMARKS)
        self.rejected += tracks["id"][rejected].tolist()
        landmarks.tracks = without(tracks, rejected)

    def _search_by_looks(self, prediction: Prediction, result: TrackingResult) -> None:
        image, level = result.image, self.detector.level
        corners = self.detector.corners(image.pyramid, image.noise, np.zeros((0, 2)))
        T = relocalise(self.pinhole, self.landmarks, image.pyramid, corners, level)
        if T is not None:
            prior = T, _loose_prior(image, prediction)[1]
            self._find([(T, 1 + level)], prior, prediction, (_BY_CHANCE, _CONVINCING), result)

    def _reach_px(self, image: CameraImage, prediction: Prediction) -> float:
        variances = in_camera(image, prediction.covariance).diagonal()
        return 3 * self.pinhole.focal * float(np.sqrt(variances @ _TO_ANGLE))

    def barred(self, found: int) -> np.ndarray:
        """The cells to keep new features out of. With few landmarks, every cell gets its chance."""
        return self.detector.masked | (self.regions.barred & (found >= FEW_LANDMARKS))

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
        H, g = loosened(work.system[:, :6], np.zeros(6), _DIRECT_FLOOR)
        result.direct = body_fix(result.image, self.T_odom_reference @ T, H, g)
        result.gain = sorted(rows["gain"][rows["used"] > 0].tolist())[agreeing // 2]

    def _find(
        self,
        searches: list[tuple[np.ndarray, int]],
        prior: Prior,
        prediction: Prediction,
        shares: tuple[float, float],
        result: TrackingResult,
    ) -> None:
        """Each search starts from a pose and a pyramid level; the first convincing one ends them.

        `shares` of what was tried: the least that must fit a pose, and that which convinces.
        """
        hosts, image, fresh = self.landmarks.hosts, result.image, copied(self.landmarks.tracks)
        weigh(fresh, prediction.busy)
        for start, coarsest in searches:
            tracks, crowd = copied(fresh), self.detector.masked * PER_CELL
            effort = (self.wanted, coarsest, -1 if coarsest else self._searches + 1)
            cell, lines = self.detector.cell, NONE_FOUND
            tried = find_landmarks(
                self.pinhole,
                tracks,
                hosts,
                image.pyramid,
                start.copy(),
                effort,
                cell,
                crowd,
                self.template,
                image.sweep,
            )
            if self.lines:
                lines = self.lines.find(image.pyramid, image.noise, start.copy(), 3 + 2 * coarsest)
            matches = Matches(
                self.pinhole, image, tracks, hosts.T_odom_cam, lines, shares[0] * tried
            )
            result.groups += find_groups(matches, start, prior, prediction)
            if any(group.allowed and group.share > shares[1] for group in result.groups):
                return


def _loose_prior(image: CameraImage, guess: Prediction) -> Prior:
    covariance = _INFLATION * in_camera(image, guess.covariance) + 100 * _DIRECT_FLOOR
    return guess.T_odom_body @ image.T_body_cam, np.linalg.inv(covariance)
