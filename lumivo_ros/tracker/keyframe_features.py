"""What an image gives to a keyframe: observations, new landmarks and patches."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.messages import OBSERVATION
from lumivo_ros.tracker.camera_images import CameraImage
from lumivo_ros.tracker.camera_tracker import FEW_LANDMARKS, MIN_PATCHES, CameraTracker
from lumivo_ros.tracker.direct.patches import Patches
from lumivo_ros.tracker.direct.planes import refine_planes
from lumivo_ros.tracker.lines.tracking import KeyframeLines
from lumivo_ros.tracker.points.detection import host_observations
from lumivo_ros.tracker.points.groups import MIN_LANDMARKS
from lumivo_ros.tracker.points.landmarks import TRACK
from lumivo_ros.tracker.points.search import observe, unskew

_TOP_UP_BELOW = 0.9  # of the landmarks wanted
_MATCHED = 0.1  # a partner that works finds far more than this share of the features
_AMBIGUOUS = 2.0  # times the unique matches: then those are chance too, at the image's border
_CLEAR = 0.1  # and with fewer, the pattern has gone
_REPEATING = "a repeating pattern makes its disparities ambiguous"
_KNOWN_DEPTH = 0.15  # a sigma below this share of the usual inverse depth can carry a patch


@dataclass(frozen=True, eq=False)
class DepthHints:
    """What is known of depth from elsewhere: rows of u, v and inverse depth, and a usual one."""

    points: np.ndarray
    usual: float
    triangulated: np.ndarray | None = None  # from two views, with sigmas: the first landmarks
    steady_scale: bool = True  # lines cannot follow a window that is still being stretched
    fewest: int = 2 * MIN_LANDMARKS  # landmarks that make a keyframe
    proven: bool = False  # the IMU bears out the landmarks' depths, so they can judge the partner


@dataclass(frozen=True, eq=False)
class KeyframeFeatures:
    tracker: CameraTracker
    image: CameraImage
    T_odom_body: np.ndarray
    born: np.ndarray  # TRACK
    observations: bytes  # OBSERVATION
    patches: Patches | None  # None too if `choose_patches` is left to the next frame
    points: np.ndarray  # u, v and inverse depth of those whose depth is known
    count: int
    depth_m: float
    lines: KeyframeLines | None
    stereo_fault: str  # why the second camera of the pair was left out

    @property
    def ids_used(self) -> int:
        return len(self.born) + (len(self.lines.born) if self.lines else 0)

    @property
    def T_odom_cam(self) -> np.ndarray:
        return self.T_odom_body @ self.image.T_body_cam

    def keep(self, keyframe_id: int) -> None:
        tracker = self.tracker
        tracker.patches, tracker.T_odom_reference = self.patches, self.T_odom_cam
        tracker.stereo_fault = self.stereo_fault
        if len(self.born):
            tracker.repeating = self.stereo_fault == _REPEATING
        tracker.count, self.born["found"] = self.count, 1
        pyramid, T_body_cam = self.image.pyramid, self.image.T_body_cam
        tracker.landmarks.add(keyframe_id, pyramid, self.T_odom_body, T_body_cam, self.born)
        if tracker.lines is not None and self.lines:
            tracker.lines.keep(keyframe_id, self.lines)


def extract_features(
    tracker: CameraTracker,
    image: CameraImage,
    T_odom_body: np.ndarray,
    hints: DepthHints,
    first_id: int,
) -> KeyframeFeatures | None:
    """None if the image shows too little to track from."""
    T_odom_cam, right = T_odom_body @ image.T_body_cam, image.partner()
    found = tracker.landmarks.in_view(T_odom_cam)
    usual = _median(found[:, 2]) if len(found) >= MIN_LANDMARKS else hints.usual
    known = found[:, 3] < _KNOWN_DEPTH * np.maximum(found[:, 2], usual)
    points = found[known, :3]
    born, seen = np.zeros(0, TRACK), np.zeros(0, OBSERVATION)
    observations, by_partner = _observe(tracker, image, T_odom_cam)
    fault = ""
    if (
        hints.proven
        and right is not None
        and len(points) >= FEW_LANDMARKS
        and by_partner < _MATCHED * len(points)
    ):
        image, right, fault = image.alone(), None, "its disparities do not fit the landmarks"
    if len(found) < _TOP_UP_BELOW * tracker.wanted:
        neighbours = np.vstack([points, hints.points])
        born, seen, unmatched = _new_landmarks(
            tracker, image, found, DepthHints(neighbours, usual, hints.triangulated), first_id
        )
        unskew(tracker.pinhole, born, image.sweep)
        if unmatched:
            image, right, fault = image.alone(), None, unmatched
    sure = born["sigma"] < _KNOWN_DEPTH * np.maximum(born["point"][:, 2], usual)
    count, lines = len(found) + len(born), None
    if tracker.lines is not None and hints.steady_scale and image.camera.is_lead:
        tracks = tracker.landmarks.tracks
        ids = np.concatenate((tracks["id"][tracks["found"] > 0], born["id"]))
        rows = np.vstack([found[:, :3], np.c_[born["pixel"], born["point"][:, 2]]])
        rows[:, 2] *= np.concatenate((known, sure))
        images, first_id = (image.pyramid, right), first_id + len(born)
        lines = tracker.lines.keyframe_lines(
            images, image.noise, T_odom_cam.copy(), (ids, rows), first_id, tracker.regions.bars
        )
        count += lines.count
    if tracker.wanted and not count:
        return None
    points = np.vstack([points, np.c_[born["pixel"], born["point"][:, 2]][sure]])
    support = points if len(points) >= FEW_LANDMARKS else np.vstack([points, hints.points])
    patches = None if len(points) >= FEW_LANDMARKS else choose_patches(tracker, image, support)
    if count < hints.fewest and (patches is None or right is None):
        return None
    depths = support[:, 2] if patches is None else patches.planes[:, 2]
    depth_m = 1.0 / max(_median(depths) if len(depths) else usual, 0.01)
    observations += seen.tobytes()
    if image.timing is not None:  # all of them share the error of the image's own pose
        rows = np.frombuffer(bytearray(observations), OBSERVATION)
        rows["covariance"][:, ::2] += tracker.pinhole.focal**2 * image.timing[3, 3] * len(rows) / 6
        observations = rows.tobytes()
    return KeyframeFeatures(
        tracker,
        image,
        T_odom_body,
        born,
        observations,
        patches,
        points,
        count,
        depth_m,
        lines,
        fault,
    )


def choose_patches(
    tracker: CameraTracker, image: CameraImage, points: np.ndarray
) -> Patches | None:
    if tracker.wanted and not tracker.settings.direct:
        return None
    barred = tracker.barred(len(points))
    patches = tracker.selector(image.pyramid, image.partner(), points, barred)
    if right := image.partner():
        refine_planes(tracker.pinhole, patches, right, tracker.selector.finest)
    return patches if len(patches.planes) >= MIN_PATCHES else None


def _new_landmarks(
    tracker: CameraTracker, image: CameraImage, found: np.ndarray, hints: DepthHints, first_id: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """New landmarks as TRACK rows, their observations, and why stereo gave no depths."""
    detector, pyramid, right = tracker.detector, image.pyramid, image.partner()
    room, fault = tracker.wanted - len(found), ""
    if hints.triangulated is not None:
        rows = hints.triangulated[:room]
        born = detector.guess_depths(
            pyramid, np.ascontiguousarray(rows[:, :2]), rows[:0, :3], hints.usual
        )
        born["point"][:, 2], born["sigma"], born["span"] = rows[:, 2], rows[:, 3], 0.0
    else:
        corners = detector.corners(pyramid, image.noise, found[:, :2], tracker.barred(len(found)))
        if right is not None and image.camera.partner is not None:
            pair = image.camera.index, image.camera.partner
            born, seen, ambiguous = detector.match_stereo(
                pyramid, right, corners, first_id, room, pair
            )
            allowed = (
                _CLEAR * len(born)
                if tracker.repeating
                else max(_AMBIGUOUS * len(born), FEW_LANDMARKS)
            )
            if ambiguous > allowed:
                fault = _REPEATING
            elif len(born) >= _MATCHED * min(len(corners), room) or len(found) < 2 * MIN_LANDMARKS:
                return born, seen, ""
            elif min(len(corners), room) >= 2 * FEW_LANDMARKS:
                fault = "it matches none of the new corners"
        born = detector.guess_depths(pyramid, corners[:room], hints.points, hints.usual)
    born["id"] = np.arange(first_id, first_id + len(born))
    return born, host_observations(born, image.camera.index), fault


def _observe(
    tracker: CameraTracker, image: CameraImage, T_odom_cam: np.ndarray
) -> tuple[bytes, int]:
    """OBSERVATION rows of the landmarks that were found, and how many the last camera gave."""
    tracks, hosts, camera = tracker.landmarks.tracks, tracker.landmarks.hosts, image.camera
    out, rows = np.empty(len(tracks), OBSERVATION), b""
    views = (
        (camera.index, image.pyramid, 0.0),
        (camera.partner, image.partner(), tracker.pinhole.baseline_m),
    )
    for index, pyramid, along_m in views:
        if pyramid is not None:
            T, second = T_odom_cam.copy(), index != camera.lead
            T[:3, 3] += along_m * T[:3, 0]
            count = observe(
                tracker.pinhole, tracks, hosts, pyramid, T, index, second, tracker.template, out
            )
            rows += out[:count].tobytes()
    return rows, count


def _median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])
