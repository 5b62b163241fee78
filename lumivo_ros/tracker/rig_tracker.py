"""The trackers of all cameras together, and what they give to a keyframe."""

from dataclasses import replace
from typing import Any

import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.imaging.shutter import first_shutters, row_phases, sweep_of
from lumivo_ros.messages import MAP_POINT, PATCH, CameraReport, Frame, SetAside, WindowState
from lumivo_ros.photometric.stage import Photometry
from lumivo_ros.tracker.camera_images import CameraImage, out_of_step_image, visible_image
from lumivo_ros.tracker.camera_tracker import CameraTracker
from lumivo_ros.tracker.direct.cloud import semi_dense_cloud
from lumivo_ros.tracker.exposure import ExposureChain
from lumivo_ros.tracker.integrity.freezes import FreezeWatch
from lumivo_ros.tracker.keyframe_features import (
    DepthHints,
    KeyframeFeatures,
    choose_patches,
    extract_features,
)
from lumivo_ros.tracker.points.groups import FEWEST_WITH_IMU, MIN_LANDMARKS
from lumivo_ros.tracker.points.two_views import TwoViewStart
from lumivo_ros.tracker.results import TrackingResult
from lumivo_ros.tracker.state.estimate import Estimate

_FIRST_DEPTH_M = 4.0  # a room's; one camera alone takes this for its unit
_STILL_PX, _STILL_S = 0.6, 0.375  # in a room, that is a speed under 15 mm/s
_NO_POINTS: np.ndarray = np.zeros((0, 3))


class RigTracker:
    """Its dicts go by the index of a lead camera, in the order of the rig's list."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.optics = rectify(rig, settings.sync.max_pixels, settings.sync.max_thermal_pixels)
        self.photometry: Photometry | None = None
        self.trackers: dict[int, CameraTracker] = {}
        for camera in self.optics.leads:
            mask = None
            if camera.role == "left":  # the mask and the photometric files are that camera's
                mask = load_mask(settings.sync.mask, camera.raw, camera.rectified)
                self.photometry = Photometry(rig, camera.rectified, settings.tracker)
            self.trackers[camera.index] = CameraTracker(camera, settings, mask)
        self._first = self.trackers[self.optics.first.index]
        self._starts = {
            index: TwoViewStart(tracker.pinhole, tracker.detector, tracker.wanted)
            for index, tracker in self.trackers.items()
        }
        self._freezes = {c.index: FreezeWatch(c.thermal, bool(rig.imu)) for c in self.optics.leads}
        self.images: dict[int, CameraImage] = {}  # of the frame at hand
        self.set_aside: list[SetAside] = []  # cameras whose images in it are of no use
        self._has_imu, self._still_s = rig.imu is not None, dict.fromkeys(self.trackers, 0.0)
        self.only_stereo_has_scale = len(self.trackers) == 1 and rig.imu is None
        self.depth_m = _FIRST_DEPTH_M  # of the scene
        self._stood_in: set[int] = set()  # leads whose partner stands in for them
        self._unfinished: tuple[Frame, list[KeyframeFeatures]] | None = None
        self._cloud, self._patches = np.zeros(0, MAP_POINT), np.zeros(0, PATCH)
        self._exposure = ExposureChain()
        self.shutters = first_shutters(self.optics, self._has_imu and settings.backend.calibrate)
        self._phases = [row_phases(camera) for camera in self.optics.cameras]

    def take(self, frame: Frame, metric: bool, twist: np.ndarray) -> None:
        """Make a frame's images ready. Until lengths are `metric`, a pair counts as one camera.

        `twist` holds the velocity and the rate that the body surely has.
        """
        self._finish_keyframe()
        self.images, self._steady_scale = {}, metric or self.only_stereo_has_scale
        self.set_aside = [SetAside(f"{i.role} camera", "frozen") for i in frame.images if i.frozen]
        if frame.left is None and self.photometry is not None and not frame.image("left").lit:
            others = any(image.present or image.frozen for image in frame.images)
            absent = SetAside("left camera", "sends no images")
            self.set_aside.append(absent if others else SetAside("cameras", "silent"))
        for index, tracker in self.trackers.items():
            if not metric and self._waits_for_scale(tracker):
                continue
            filtered = tracker.specks.active and not tracker.camera.thermal
            seen = _without_specks(frame, tracker) if filtered else frame
            if not tracker.camera.synchronised or self.photometry is None:
                image = out_of_step_image(seen, tracker.camera)
            else:
                suspect = index in self._stood_in or not tracker.landmarks.tracks["found"].any()
                image = visible_image(seen, self.optics, tracker.camera, self.photometry, suspect)
            if image is not None and self._is_frozen(frame, image, twist):
                self.set_aside.append(SetAside(f"{image.camera.role} camera", "frozen"))
            elif image is not None:
                self.images[index] = image if metric else image.alone()
                self._stood_in.discard(index)
                if not image.camera.is_lead:
                    self._stood_in.add(index)
                    self.set_aside.append(SetAside(f"{tracker.camera.role} camera", "blind"))
            if tracker.stereo_fault and tracker.camera.partner is not None:
                partner = self.optics.cameras[tracker.camera.partner].role
                self.set_aside.append(SetAside(f"{partner} camera", tracker.stereo_fault))

    def _waits_for_scale(self, tracker: CameraTracker) -> bool:
        """A further camera's guessed depths would bend the poses that give the scale."""
        further = tracker is not self._first and not tracker.camera.thermal
        return self._has_imu and further and not len(tracker.landmarks.tracks)

    def follow_shutters(self, estimate: Estimate) -> None:
        """Tell the images of rolling shutters how the body moved while they were read."""
        for index, image in self.images.items():
            if readout_s := self.shutters["readout_s"][index]:
                phases, twist = self._phases[image.camera.index], readout_s * estimate.twist()
                sweep = sweep_of(phases, image.T_body_cam, twist)
                self.images[index] = replace(image, sweep=sweep)

    def _is_frozen(self, frame: Frame, image: CameraImage, twist: np.ndarray) -> bool:
        across = (twist @ image.T_body_cam[:3, :3])[:, :2]
        flow = np.hypot(*(across[0] / self.depth_m + across[1, ::-1] * (1, -1)))
        watch, focal = self._freezes[image.camera.lead], image.camera.pinhole.focal
        return watch.is_frozen(frame.t_ns - image.age_ns, image.pyramid, focal * flow)

    def commit(
        self,
        frame: Frame,
        results: dict[int, TrackingResult],
        T_odom_body: np.ndarray,
        seconds: float,
    ) -> None:
        for index, tracker in self.trackers.items():
            tracker.commit(results.get(index), T_odom_body, seconds)
        first = results.get(self._first.camera.index) if self.photometry else None
        self._patches = first.patches if first else self._patches[:0]
        own = first.image.pyramid if first and first.image.camera.is_lead else None
        self._exposure.follow(frame, own, self._first.landmarks, first.gain if first else None)

    def take_rejected(self) -> list[int]:
        """The ids of the landmarks that were found to move since this was last asked."""
        ids = [id_ for tracker in self.trackers.values() for id_ in tracker.rejected]
        for tracker in self.trackers.values():
            tracker.rejected.clear()
        return ids

    def clear(self) -> None:
        self._unfinished, self._cloud = None, self._cloud[:0]
        for index, tracker in self.trackers.items():
            tracker.clear()
            self._starts[index].clear()

    def has_stereo(self, frame: Frame) -> bool:
        partner = self.optics.first.partner
        return partner is not None and frame.images[partner].present and not self._stood_in

    def keyframe_features(
        self,
        T_odom_body: np.ndarray,
        matches: np.ndarray,
        first_id: int,
        inertial: bool = False,
        proven: bool = False,
    ) -> list[KeyframeFeatures]:
        """From each image that shows enough. `matches` are the frontend's FEATURE rows."""
        found: list[KeyframeFeatures] = []
        fewest = FEWEST_WITH_IMU if inertial else 2 * MIN_LANDMARKS
        for index, image in self.images.items():
            tracker, points = self.trackers[index], _NO_POINTS
            if image.paired and len(matches):
                to_depth = (1.0, 1.0, 1.0 / (tracker.pinhole.focal * tracker.pinhole.baseline_m))
                points = matches.view(np.float32).reshape(-1, 3) * to_depth
            elif found:
                points = _seen_by(tracker, T_odom_body @ image.T_body_cam, found[0])
            hints = DepthHints(points, 1 / self.depth_m, None, self._steady_scale, fewest, proven)
            if features := extract_features(tracker, image, T_odom_body, hints, first_id):
                found.append(features)
                first_id += features.ids_used
        return found

    def first_features(
        self, T_odom_body: np.ndarray, matches: np.ndarray, first_id: int, resting_s: float
    ) -> tuple[list[KeyframeFeatures], bool]:
        """From stereo if that sees, or else from two views; and whether lengths are metres.

        With an IMU, one camera that stands still starts at once. Its landmarks hold the pose at any
        depth, and the first motion, which the IMU measures well, gives them theirs. `resting_s` is
        the frame's duration if the gyro shows rest, and else zero.
        """
        if any(image.paired for image in self.images.values()):
            found = self.keyframe_features(T_odom_body, matches, first_id)
            if found and (found[0].image.paired or (found[0].stereo_fault and self._has_imu)):
                return found, True
        first_sees = False
        for index, image in self.images.items():
            if image.paired and self.only_stereo_has_scale:
                continue
            if first_sees and self._waits_for_scale(self.trackers[index]):
                continue
            rows = self._starts[index](image.pyramid, image.noise)
            first_sees |= self.trackers[index] is self._first and self._starts[index].is_following
            still = self._starts[index].flow_px < _STILL_PX
            self._still_s[index] = (self._still_s[index] + resting_s) * (still and resting_s > 0)
            if self._has_imu and self._still_s[index] > _STILL_S:
                self.images[index] = image.alone()
                return self.keyframe_features(T_odom_body, matches[:0], first_id), True
            if rows is not None:
                rows[:, 2:] /= self.depth_m
                hints = DepthHints(_NO_POINTS, 1 / self.depth_m, rows, steady_scale=False)
                tracker = self.trackers[index]
                features = extract_features(tracker, image.alone(), T_odom_body, hints, first_id)
                return [features] if features else [], False
        return [], False

    def keep(self, keyframe_id: int, frame: Frame, found: list[KeyframeFeatures]) -> None:
        for index in self.images:
            self.trackers[index].count = 0
        for features in found:
            features.keep(keyframe_id)
        first, self.depth_m = found[0], found[0].depth_m
        if self.photometry and first.tracker is self._first:
            self._exposure.anchor(frame, keyframe_id, first.tracker.landmarks.host_ids)
            hosts = first.tracker.landmarks.host_ids, first.tracker.landmarks.hosts.pyramids
            if first.image.camera.is_lead and self.photometry.adopt(keyframe_id, frame, *hosts):
                image = replace(first.image, pyramid=self.photometry.left(frame))
                found = [replace(first, image=image, patches=None), *found[1:]]
        self._unfinished = frame, found

    def _finish_keyframe(self) -> None:
        """Only the next frame needs the patches, and making them then evens out the load."""
        if self._unfinished is not None:
            (frame, found), self._unfinished = self._unfinished, None
            for each in found:
                each.tracker.patches = each.patches or choose_patches(
                    each.tracker, each.image, each.points
                )
            self._cloud = semi_dense_cloud(found, frame)

    def stretch(self, factor: float, pivot: np.ndarray) -> None:
        self._finish_keyframe()
        self.depth_m *= factor
        for tracker in self.trackers.values():
            tracker.stretch(factor, pivot)

    def adopt(self, window: WindowState, correction: np.ndarray) -> None:
        ids, landmarks = window.keyframes["id"], np.require(window.landmarks, None, ("C", "W"))
        if len(window.shutters):
            self.shutters = np.array(window.shutters)
        for tracker in self.trackers.values():
            tracker.T_odom_reference = correction @ tracker.T_odom_reference
            tracker.landmarks.adopt(ids, window.keyframes["T_odom_body"], landmarks, correction)
            if tracker.lines is not None:
                T_odom_cam = window.keyframes["T_odom_body"] @ tracker.camera.T_body_cam
                tracker.lines.adopt(ids, T_odom_cam, window.lines, correction)

    def describe(self, frame: Frame, shares: dict[int, float], with_map: bool) -> dict[str, Any]:
        """Tracked's fields for what the frame showed, and `with_map` for the landmarks."""
        cameras = []
        for index, tracker in self.trackers.items():
            shown_by = tracker.camera.partner if index in self._stood_in else None
            role = self.optics.cameras[shown_by or index].role
            cameras.append(CameraReport(role, tracker.pixels(), shares.get(index, 0.0)))
        fields: dict[str, Any] = {
            "cameras": tuple(cameras),
            "exposure": self._measure_exposure(frame),
            "patches": self._patches,
            "segments": self._first.segments.astype(np.float32),
            "cloud": self._cloud,
            "map_points": self._cloud[:0],
        }
        self._cloud, self._patches = self._cloud[:0], self._patches[:0]
        if with_map:
            rows = (tracker.landmarks.map_points().tobytes() for tracker in self.trackers.values())
            fields["map_points"] = np.frombuffer(bytearray().join(rows), MAP_POINT)
            if self._first.lines is not None:
                fields["map_lines"] = self._first.lines.map_lines()
        return fields

    def _measure_exposure(self, frame: Frame) -> float:
        """By the photometric calibration if that is on, and else by the chain."""
        if self.photometry is not None and not self._stood_in:
            learned = self.photometry.observe(frame, self._first.landmarks.tracks)
            self._exposure.value = learned or self._exposure.value
        return self._exposure.value


def _without_specks(frame: Frame, tracker: CameraTracker) -> Frame:
    images = list(frame.images)
    for index in (tracker.camera.index, tracker.camera.partner):
        if index is not None and (pixels := images[index].pixels) is not None:
            images[index] = replace(images[index], pixels=tracker.specks(pixels))
    return replace(frame, images=tuple(images), cache={})


def _seen_by(tracker: CameraTracker, T_odom_cam: np.ndarray, other: KeyframeFeatures) -> np.ndarray:
    """The other camera's points as rows of u, v and inverse depth in this one, Dai (7)."""
    source, target, (u, v, depth) = other.tracker.pinhole, tracker.pinhole, other.points.T
    rays = np.array(
        [(u - source.cx) / source.focal, (v - source.cy) / source.focal, u * 0 + 1, depth]
    )
    x, y, z, depth = inverse(T_odom_cam) @ other.T_odom_cam @ rays
    rows = np.c_[target.focal * x, target.focal * y, depth][z > 0.2] / z[z > 0.2, None]
    return rows + (target.cx, target.cy, 0.0)
