"""The rig's cameras together: the visible ones first, then the thermal one."""

import dataclasses
import functools

import cv2
import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.optics import rectify
from lumivo_ros.geometry.poses import inverse
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.imaging.mask import load_mask
from lumivo_ros.imaging.pyramid import (
    COUNTS_PER_GREY,
    noise_level,
    thermal_pyramid,
)
from lumivo_ros.messages import LEFT, MAP_POINT, RIGHT, THERMAL, Frame, WindowState
from lumivo_ros.photometric.stage import Photometry
from lumivo_ros.tracker.camera_tracker import CameraImage, CameraTracker
from lumivo_ros.tracker.direct.cloud import semi_dense_cloud
from lumivo_ros.tracker.exposure import ExposureChain
from lumivo_ros.tracker.integrity.freezes import FreezeWatch
from lumivo_ros.tracker.keyframe_features import Hints, KeyframeFeatures, choose_patches, harvest
from lumivo_ros.tracker.points.two_views import TwoViewStart
from lumivo_ros.tracker.state.estimate import Estimate

_LEAST_NOISE = 1.0  # in a nearly black image, clipping and rounding hide the rest of it
_BLIND = 0.3  # a left image with less than this share of the right one's detail
_NO_POINTS: np.ndarray = np.zeros((0, 3))


class RigTracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.optics = optics = rectify(
            rig, settings.sync.max_pixels, settings.sync.max_thermal_pixels
        )
        self.photometry: Photometry | None = None
        self.visions: dict[int, CameraTracker] = {}
        if rig.left and optics.visible:
            mask = load_mask(settings.sync.mask, rig.left, optics.visible)
            self.photometry = Photometry(rig, optics.visible, settings.tracker)
            self.visions[LEFT] = CameraTracker(LEFT, optics.visible.camera, settings, mask)
        if optics.thermal:
            self.visions[THERMAL] = CameraTracker(THERMAL, optics.thermal.camera, settings)
        self._T_body_cam = optics.poses()
        self._starts = {
            index: TwoViewStart(vision.camera, vision.detector, vision.wanted)
            for index, vision in self.visions.items()
        }
        self._unfinished: tuple[Frame, list[KeyframeFeatures]] | None = None
        self._cloud = np.zeros(0, MAP_POINT)
        self.exposure = ExposureChain()
        self.pictures: dict[int, CameraImage] = {}
        self.left_blind = False  # the right camera stands in for it, alone
        self.never_metric = not (rig.thermal or (rig.imu and settings.sync.use_imu))
        self.depth_m = 4.0  # of the scene; one camera alone takes this for its unit
        self._freezes, self._thermal_age_ns = FreezeWatch(), 0

    def look(self, frame: Frame, stereo: bool) -> None:
        """Take a frame's pictures. Without `stereo` the right image is left out."""
        self._finish_keyframe()
        self.pictures, self._steady_scale = {}, stereo or self.never_metric
        if frame.left is not None and self.photometry:
            self.pictures[LEFT] = self._visible_picture(frame, self.photometry, stereo)
        if frame.thermal is not None:
            image, noise = thermal_pyramid(frame.thermal), frame.thermal_noise / COUNTS_PER_GREY
            self.pictures[THERMAL] = CameraImage(THERMAL, image, noise, self._T_body_cam[THERMAL])
            self._thermal_age_ns = frame.t_ns - frame.thermal_t_ns
            self._freezes.see(frame.thermal_t_ns, image)
        for index, vision in self.visions.items():
            if index not in self.pictures:
                vision.overlook()

    def _visible_picture(self, frame: Frame, photometry: Photometry, stereo: bool) -> CameraImage:
        """The left camera's, unless that has stopped finding landmarks and only the right sees."""
        left, right = frame.left, frame.right
        assert left is not None
        doubted = self.left_blind or not self.visions[LEFT].landmarks.tracks["found"].any()
        self.left_blind = doubted and right is not None and _detail(left) < _BLIND * _detail(right)
        if self.left_blind and right is not None and (image := photometry.right(frame)):
            noise = max(noise_level(right), _LEAST_NOISE)
            return CameraImage(RIGHT, image, noise, self._T_body_cam[RIGHT])
        noise = max(noise_level(left), _LEAST_NOISE)
        picture = CameraImage(LEFT, photometry.left(frame), noise, self._T_body_cam[LEFT])
        partner = functools.partial(photometry.right, frame)
        return dataclasses.replace(picture, right=partner) if stereo else picture

    def clear(self) -> None:
        self._unfinished, self._cloud = None, self._cloud[:0]
        for index, vision in self.visions.items():
            vision.clear()
            self._starts[index].clear()

    def time_thermal(self, estimate: Estimate, informed: bool) -> CameraImage | None:
        """Place the thermal picture at its own instant. None if it is frozen.

        That can be told only if another sensor has `informed` the estimate.
        """
        picture = self.pictures[THERMAL]
        twist = (estimate.twist().reshape(2, 3) @ picture.T_body_cam[:3, :3])[:, :2]
        flow = np.hypot(*(twist[0] / self.depth_m + twist[1, ::-1] * (1, -1)))
        if informed and self._freezes.is_frozen(self.visions[THERMAL].camera.focal * flow):
            del self.pictures[THERMAL]
            self.visions[THERMAL].overlook()
            return None
        if self._thermal_age_ns:
            T, timing = estimate.look_back(self._thermal_age_ns)
            picture = dataclasses.replace(picture, T_body_cam=T @ picture.T_body_cam, timing=timing)
        self.pictures[THERMAL] = picture
        return picture

    def harvest(
        self, T_odom_body: np.ndarray, features: np.ndarray, first_id: int
    ) -> list[KeyframeFeatures]:
        """From each picture that shows enough. `features` are the frontend's FEATURE rows."""
        crops: list[KeyframeFeatures] = []
        for index, picture in self.pictures.items():
            vision, points = self.visions[index], _NO_POINTS
            if index == LEFT and picture.right() is not None and len(features):
                to_depth = (1.0, 1.0, 1.0 / (vision.camera.focal * vision.camera.baseline_m))
                points = features.view(np.float32).reshape(-1, 3) * to_depth
            elif crops:
                points = _seen_by(vision, T_odom_body @ picture.T_body_cam, crops[0])
            crop = harvest(
                vision,
                picture,
                T_odom_body,
                Hints(points, 1 / self.depth_m, None, self._steady_scale),
                first_id,
            )
            if crop is not None:
                crops.append(crop)
                first_id += crop.ids_used
        return crops

    def first_harvest(
        self, T_odom_body: np.ndarray, features: np.ndarray, first_id: int
    ) -> tuple[list[KeyframeFeatures], bool]:
        """From stereo if that sees, or else from two views; and whether its lengths are metres."""
        left = self.pictures.get(LEFT)
        if left is not None and left.right() is not None:
            crops = self.harvest(T_odom_body, features, first_id)
            if crops and crops[0].vision.index == LEFT:
                return crops, True
        for index, picture in self.pictures.items():
            if picture.right() is not None and self.never_metric:
                continue  # nothing but this stereo pair could ever give the scale
            rows = self._starts[index](picture.image, picture.noise)
            if rows is not None:
                rows[:, 2:] /= self.depth_m
                hints = Hints(_NO_POINTS, 1 / self.depth_m, rows, steady_scale=False)
                alone = dataclasses.replace(picture, right=lambda: None)
                crop = harvest(self.visions[index], alone, T_odom_body, hints, first_id)
                return [crop] if crop else [], False
        return [], False

    def keep(self, keyframe_id: int, frame: Frame, crops: list[KeyframeFeatures]) -> None:
        for index in self.pictures:
            self.visions[index].count = 0
        for crop in crops:
            crop.keep(keyframe_id)
        self.depth_m, first = crops[0].depth_m, crops[0].vision
        if self.photometry and first.index == LEFT:
            self.exposure.anchor(frame)
            hosts = first.landmarks.host_ids, first.landmarks.hosts.pyramids
            if not self.left_blind and self.photometry.adopt(keyframe_id, frame, *hosts):
                picture = dataclasses.replace(crops[0].picture, image=self.photometry.left(frame))
                crops = [dataclasses.replace(crops[0], picture=picture, patches=None), *crops[1:]]
        self._unfinished = frame, crops

    def _finish_keyframe(self) -> None:
        """Only the next frame needs the patches, and making them then evens out the load."""
        if self._unfinished is not None:
            (frame, crops), self._unfinished = self._unfinished, None
            for crop in crops:
                crop.vision.patches = crop.patches or choose_patches(
                    crop.vision, crop.picture, crop.points
                )
            self._cloud = semi_dense_cloud(crops, frame)

    def measure_exposure(self, frame: Frame) -> float:
        """By the photometric calibration if that is on, and else by the patches' gains."""
        if self.photometry is not None and not self.left_blind:
            learned = self.photometry.observe(frame, self.visions[LEFT].landmarks.tracks)
            self.exposure.value = learned or self.exposure.value
        return self.exposure.value

    def stretch(self, factor: float, pivot: np.ndarray) -> None:
        self._finish_keyframe()
        self.depth_m *= factor
        for vision in self.visions.values():
            vision.stretch(factor, pivot)

    def adopt(self, window: WindowState, correction: np.ndarray) -> None:
        ids, landmarks = window.keyframes["id"], np.require(window.landmarks, None, ("C", "W"))
        for vision in self.visions.values():
            vision.T_odom_reference = correction @ vision.T_odom_reference
            vision.landmarks.adopt(ids, window.keyframes["T_odom_body"], landmarks, correction)
            if vision.lines is not None:
                T_odom_cam = window.keyframes["T_odom_body"] @ self._T_body_cam[LEFT]
                vision.lines.adopt(ids, T_odom_cam, window.lines, correction)

    def found(self) -> dict[str, np.ndarray]:
        """Tracked's fields for what the last frame showed."""
        left, thermal = self.visions.get(LEFT), self.visions.get(THERMAL)
        fields = {"pixels": left.pixels() if left else np.zeros((0, 2), np.float32)}
        fields["cloud"], self._cloud = self._cloud, self._cloud[:0]
        if thermal:
            fields["thermal_pixels"] = thermal.pixels()
        if left and left.lines is not None:
            fields["segments"] = left.lines.segments.astype(np.float32)
        return fields

    def mapped(self) -> dict[str, np.ndarray]:
        """Tracked's fields for the map."""
        rows = bytearray().join(v.landmarks.map_points().tobytes() for v in self.visions.values())
        fields, left = {"map_points": np.frombuffer(rows, MAP_POINT)}, self.visions.get(LEFT)
        if left and left.lines is not None:
            fields["map_lines"] = left.lines.map_lines()
        return fields


def _detail(image: np.ndarray) -> float:
    """The mean step between blocks of 8x8 pixels, in which little noise is left."""
    blocks = cv2.resize(image, None, fx=1 / 8, fy=1 / 8, interpolation=cv2.INTER_AREA)
    return float(np.abs(np.diff(blocks.astype(np.float32))).mean()) + 0.2


def _seen_by(vision: CameraTracker, T_odom_cam: np.ndarray, other: KeyframeFeatures) -> np.ndarray:
    """The other camera's points as rows of u, v and inverse depth in this one, Dai (7)."""
    source, target, (u, v, depth) = other.vision.camera, vision.camera, other.points.T
    rays = np.array(
        [(u - source.cx) / source.focal, (v - source.cy) / source.focal, u * 0 + 1, depth]
    )
    x, y, z, depth = inverse(T_odom_cam) @ other.T_odom_cam @ rays
    rows = np.c_[target.focal * x, target.focal * y, depth][z > 0.2] / z[z > 0.2, None]
    return rows + (target.cx, target.cy, 0.0)
