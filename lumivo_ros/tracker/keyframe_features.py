"""What a picture gives to a keyframe: observations, new landmarks and patches."""

from dataclasses import dataclass

import numpy as np

from lumivo_ros.messages import LEFT, OBSERVATION, RIGHT
from lumivo_ros.tracker.camera_tracker import MIN_LANDMARKS, MIN_PATCHES, CameraImage, CameraTracker
from lumivo_ros.tracker.direct.patches import Patches
from lumivo_ros.tracker.direct.planes import refine_planes
from lumivo_ros.tracker.lines.tracking import KeyframeLines
from lumivo_ros.tracker.points.detection import host_observations
from lumivo_ros.tracker.points.landmarks import TRACK
from lumivo_ros.tracker.points.search import observe

FEW_LANDMARKS = 30
_TOP_UP_BELOW = 0.9  # of the landmarks wanted
_KNOWN_DEPTH = 0.15  # a sigma below this share of the usual inverse depth can carry a patch


@dataclass(frozen=True, eq=False)
class Hints:
    """What is known of depth from elsewhere: rows of u, v and inverse depth, and a usual one."""

    points: np.ndarray
    usual: float
    triangulated: np.ndarray | None = None  # from two views, with sigmas: the first landmarks
    steady_scale: bool = True  # lines cannot follow a window that is still being stretched


@dataclass(frozen=True, eq=False)
class KeyframeFeatures:
    vision: CameraTracker
    picture: CameraImage
    T_odom_body: np.ndarray
    born: np.ndarray  # TRACK
    observations: bytes  # OBSERVATION
    patches: Patches | None  # None too if `choose_patches` is left to the next frame
    points: np.ndarray  # u, v and inverse depth of those whose depth is known
    count: int
    depth_m: float
    lines: KeyframeLines | None

    @property
    def ids_used(self) -> int:
        return len(self.born) + (len(self.lines.born) if self.lines else 0)

    @property
    def T_odom_cam(self) -> np.ndarray:
        return self.T_odom_body @ self.picture.T_body_cam

    def keep(self, keyframe_id: int) -> None:
        vision = self.vision
        vision.patches, vision.T_odom_reference = self.patches, self.T_odom_cam
        vision.count, self.born["found"] = self.count, 1
        image, T_body_cam = self.picture.image, self.picture.T_body_cam
        vision.landmarks.add(keyframe_id, image, self.T_odom_body, T_body_cam, self.born)
        if vision.lines is not None and self.lines:
            vision.lines.keep(keyframe_id, self.lines)


def harvest(
    vision: CameraTracker,
    picture: CameraImage,
    T_odom_body: np.ndarray,
    hints: Hints,
    first_id: int,
) -> KeyframeFeatures | None:
    """None if the picture shows too little to track from."""
    T_odom_cam, right = T_odom_body @ picture.T_body_cam, picture.right()
    found = vision.landmarks.in_view(T_odom_cam)
    usual = _median(found[:, 2]) if len(found) >= MIN_LANDMARKS else hints.usual
    known = found[:, 3] < _KNOWN_DEPTH * np.maximum(found[:, 2], usual)
    points = found[known, :3]
    born, seen = np.zeros(0, TRACK), np.zeros(0, OBSERVATION)
    if len(found) < _TOP_UP_BELOW * vision.wanted:
        neighbours = np.vstack([points, hints.points])
        born, seen = _sow(
            vision, picture, found, Hints(neighbours, usual, hints.triangulated), first_id
        )
    sure = born["sigma"] < _KNOWN_DEPTH * np.maximum(born["point"][:, 2], usual)
    count, lines = len(found) + len(born), None
    if vision.lines is not None and hints.steady_scale and picture.camera == LEFT:
        tracks = vision.landmarks.tracks
        ids = np.concatenate((tracks["id"][tracks["found"] > 0], born["id"]))
        rows = np.vstack([found[:, :3], np.c_[born["pixel"], born["point"][:, 2]]])
        rows[:, 2] *= np.concatenate((known, sure))
        images, first_id = (picture.image, right), first_id + len(born)
        lines = vision.lines.harvest(
            images, picture.noise, T_odom_cam.copy(), (ids, rows), first_id
        )
        count += lines.count
    if vision.wanted and not count:
        return None
    points = np.vstack([points, np.c_[born["pixel"], born["point"][:, 2]][sure]])
    support = points if len(points) >= FEW_LANDMARKS else np.vstack([points, hints.points])
    patches = None if len(points) >= FEW_LANDMARKS else choose_patches(vision, picture, support)
    if count < 2 * MIN_LANDMARKS and (patches is None or right is None):
        return None
    depths = support[:, 2] if patches is None else patches.planes[:, 2]
    depth_m = 1.0 / max(_median(depths) if len(depths) else usual, 0.01)
    observations = _observe(vision, picture, T_odom_cam) + seen.tobytes()
    if picture.timing is not None:  # all of them share the error of the picture's own pose
        rows = np.frombuffer(bytearray(observations), OBSERVATION)
        rows["covariance"][:, ::2] += vision.camera.focal**2 * picture.timing[3, 3] * len(rows) / 6
        observations = rows.tobytes()
    return KeyframeFeatures(
        vision, picture, T_odom_body, born, observations, patches, points, count, depth_m, lines
    )


def choose_patches(
    vision: CameraTracker, picture: CameraImage, points: np.ndarray
) -> Patches | None:
    if vision.wanted and not vision.settings.direct:
        return None
    patches = vision.selector(picture.image, picture.right(), points, vision.detector.masked)
    if right := picture.right():
        refine_planes(vision.camera, patches, right, vision.selector.finest)
    return patches if len(patches.planes) >= MIN_PATCHES else None


def _sow(
    vision: CameraTracker, picture: CameraImage, found: np.ndarray, hints: Hints, first_id: int
) -> tuple[np.ndarray, np.ndarray]:
    """New landmarks, as TRACK rows, and their observations."""
    detector, image, right = vision.detector, picture.image, picture.right()
    room = vision.wanted - len(found)
    if hints.triangulated is not None:
        rows = hints.triangulated[:room]
        born = detector.guess_depths(
            image, np.ascontiguousarray(rows[:, :2]), rows[:0, :3], hints.usual
        )
        born["point"][:, 2], born["sigma"], born["span"] = rows[:, 2], rows[:, 3], 0.0
    else:
        corners = detector.corners(image, picture.noise, found[:, :2])
        if right is not None:
            born, seen = detector.match_stereo(image, right, corners, first_id, room)
            if len(born) >= 0.1 * min(len(corners), room) or len(found) < 2 * MIN_LANDMARKS:
                return born, seen  # else the right camera is blind, and the left one goes on alone
        born = detector.guess_depths(image, corners[:room], hints.points, hints.usual)
    born["id"] = np.arange(first_id, first_id + len(born))
    return born, host_observations(born, picture.camera)


def _observe(vision: CameraTracker, picture: CameraImage, T_odom_cam: np.ndarray) -> bytes:
    tracks, hosts, rows = vision.landmarks.tracks, vision.landmarks.hosts, b""
    out = np.empty(len(tracks), OBSERVATION)
    views = (picture.camera, picture.image, 0.0), (RIGHT, picture.right(), vision.camera.baseline_m)
    for side, pyramid, along_m in views:
        if pyramid is not None:
            T = T_odom_cam.copy()
            T[:3, 3] += along_m * T[:3, 0]
            count = observe(vision.camera, tracks, hosts, pyramid, T, side, vision.template, out)
            rows += out[:count].tobytes()
    return rows


def _median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])
