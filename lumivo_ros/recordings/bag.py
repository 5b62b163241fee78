"""ROS 1 and ROS 2 bags, of one file or several. Time comes from the messages' headers."""

import dataclasses
import itertools
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import bag_truth, ros_images
from lumivo_ros.recordings.ordering import in_spans
from lumivo_ros.recordings.paths import children
from lumivo_ros.recordings.recording import Recording, plausible_exposure_s
from lumivo_ros.recordings.ros_frames import anchor_role, body_pose
from lumivo_ros.recordings.streams import Choice, ImageStream, Role
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sync.images import RawImage

log = logging.getLogger(__name__)

_BAG_FILE = re.compile(r"(.*?)(_?\d{4}(-\d\d){5})?(_\d+)?\.(bag(\.active)?|(db3|mcap)(\.zstd)?)")
_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
# What Lumivo itself sent while the bag was recorded, and would take for a sensor's.
_OUR_OWN = re.compile(r"/lumivo/(_?internal/\w+|overlay(/compressed)?)$")
_IMAGE_DISORDER, _IMU_DISORDER = 8, 256  # so many places out of order are put right
_IMU_BATCH = 256


class BagRecording(Recording):
    def __init__(self, path: Path, choice: Choice) -> None:
        from lumivo_ros.recordings.bag_files import BagFile  # a flying node loads no bag library

        super().__init__(path, choice)
        paths = _bag_files(path)
        if len({_BAG_FILE.sub(r"\1", file.name.lower()) for file in paths}) > 1:
            raise InputError(f"{path}: holds several bags: {', '.join(p.name for p in paths)}")
        self._files = []
        for file in paths:
            try:
                self._files.append(BagFile(file))
            except InputError as error:
                if file == paths[0]:
                    raise
                log.warning("%s; skipped", error)
        held = sorted(key for file in self._files for key in file.topics)
        self._kinds = {topic: kind for topic, kind in held if not _OUR_OWN.search(topic)}

    @staticmethod
    def recognises(path: Path) -> bool:
        return bool(_bag_files(path))

    def find_cameras(self) -> list[ImageStream]:
        cameras, causes = [], {}
        for topic in self._topics(*_IMAGES):
            causes[topic] = "no readable message"
            for message in itertools.islice(self._read(topic), 10):
                try:
                    image = ros_images.decode_image(message)
                except InputError as error:
                    causes[topic] = str(error)
                    continue
                cameras.append(ImageStream(topic, image.shape[::-1], image.itemsize > 1))
                break
        if cameras:
            return cameras
        if causes:
            raise InputError(f"{self.path}: " + "; ".join(f"{t}: {c}" for t, c in causes.items()))
        held = ", ".join(f"{t} ({kind.rpartition('/')[2]})" for t, kind in self._kinds.items())
        raise InputError(f"{self.path}: has no images to track; it holds {held or 'no messages'}")

    def imus(self) -> list[str]:
        return self._topics("sensor_msgs/msg/Imu")

    def count(self, camera: str) -> int:
        return sum(file.topics[camera, self._kinds[camera]] for file in self._files)

    def rig(self) -> Rig:
        """From camera_info and TF. An IMU that TF does not place is left out."""
        streams, infos = self.assign(None), dict[str, Any]()
        for role, topic in streams.items():
            beside = re.sub(r"[^/]*(/compressed)?$", "", topic, count=1) + "camera_info"
            if role != "imu" and self._kinds.get(beside) == "sensor_msgs/msg/CameraInfo":
                infos[str(role)] = next(self._read(beside), None)
        infos = {role: info for role, info in infos.items() if info is not None}
        needed = [r for r in ["left", "right"] if r in streams] or ["thermal"]
        if not all(role in infos for role in needed):
            raise CalibrationError(
                f"{self.path}: has no camera_info; give the calibration with --calib"
                " (for EuRoC's own bags, --calib euroc)"
            )
        tree, first = self._transforms(), infos[needed[0]].header.frame_id
        imu = next(self._read(streams["imu"]), None) if "imu" in streams else None
        imu_frame = imu.header.frame_id if imu else None
        if not imu_frame or tree.lookup(imu_frame, first) is None:
            imu_frame = None
        if "thermal" in infos and tree.lookup(first, infos["thermal"].header.frame_id) is None:
            del infos["thermal"]
        rectified = [role for role, topic in streams.items() if ros_images.is_rectified(topic)]
        try:
            rig = ros_images.rig_from_camera_info(infos, tree.lookup, imu_frame, rectified)
        except CalibrationError as error:
            raise CalibrationError(f"{self.path}: {error}") from None
        named: dict[str, Any] = {
            role: dataclasses.replace(getattr(rig, role), stream=topic)
            for role, topic in streams.items()
            if role in infos
        }
        return dataclasses.replace(rig, imu_stream=streams.get("imu", ""), **named)

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        for t_ns, message in self._timed(stream, _IMAGE_DISORDER):
            source, frame = f"{self.path}: {stream} at {t_ns}", message.header.frame_id
            # UMA-VI writes the exposure in place of a frame's name.
            exposure_s = plausible_exposure_s(int(frame)) if re.fullmatch(r"\d{1,12}", frame) else 0
            yield RawImage(role, t_ns, source, partial(_decode, message, source), exposure_s)

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        messages = self._timed(stream, _IMU_DISORDER)
        while batch := list(itertools.islice(messages, _IMU_BATCH)):
            rows = [(t, _xyz(m.angular_velocity), _xyz(m.linear_acceleration)) for t, m in batch]
            samples = np.array(rows, IMU_SAMPLE)
            good = (np.abs(np.hstack([samples["gyro"], samples["accel"]])) < 1e30).all(axis=1)
            if not good.all():
                log.warning("%s: %s: %d samples are not finite", self.path, stream, (~good).sum())
            if good.any():
                yield samples[good]

    def ground_truth(self, calibration: Rig) -> Trajectory | None:
        """Where /tf_static does not place its marker on the rig, only the positions count."""
        streams = self.assign(calibration)
        topic = bag_truth.truth_topic(
            self._kinds, streams.get("left") or streams.get("thermal", "")
        )
        if topic is None:
            return None
        truth = bag_truth.read_poses(self._read(topic), f"{self.path}: {topic}")
        marker = getattr(next(self._read(topic)), "child_frame_id", "") or "base_link"
        T_marker_body = self.mounting(calibration, marker) if truth.oriented else None
        if T_marker_body is None:
            return Trajectory(truth.t_ns, truth.poses, oriented=False)
        return Trajectory(truth.t_ns, truth.poses @ T_marker_body)

    def mounting(self, rig: Rig, base_frame: str) -> np.ndarray | None:
        role, streams = anchor_role(rig), self.assign(rig)
        first = next(
            (m for r, topic in streams.items() if r == role for m in self._read(topic)), None
        )
        if first is None:
            return None
        frame, tree = first.header.frame_id, self._transforms(only="tf_static")
        prefixed = f"{frame.rpartition('/')[0]}/{base_frame}"
        found = (
            body_pose(rig, {role: frame}, base, tree.lookup) for base in (prefixed, base_frame)
        )
        return next((T for T in found if T is not None), None)

    def _topics(self, *kinds: str) -> list[str]:
        return [topic for topic, kind in self._kinds.items() if kind in kinds]

    def _read(self, topic: str) -> Iterator[Any]:
        kind = self._kinds[topic]
        for file in (file for file in self._files if (topic, kind) in file.topics):
            for data in file.messages(topic):
                try:
                    yield file.deserialise(data, kind)
                except InputError as error:
                    log.warning("%s: %s: %s; skipped", file.path, topic, error)

    def _timed(self, topic: str, disorder: int) -> Iterator[tuple[int, Any]]:
        messages = self._read(topic)
        first = list(itertools.islice(messages, disorder))
        if len(first) > 4 and len(set(map(_stamp_ns, first))) == 1:
            raise InputError(f"{self.path}: {topic}: the stamps in its headers do not advance")
        stamped = ((_stamp_ns(message), message) for message in itertools.chain(first, messages))
        return in_spans(stamped, disorder, f"{self.path}: {topic}")

    def _transforms(self, only: str = "") -> ros_images.TransformTree:
        """The static ones, and the first of the others: ROS 1 often sends fixed ones on /tf."""
        tree = ros_images.TransformTree()
        for topic in (topic for topic in self._topics(*_TRANSFORMS) if topic.endswith(only)):
            for message in itertools.islice(self._read(topic), 200):
                for transform in message.transforms:
                    tree.add(transform)
        return tree


def _bag_files(path: Path) -> list[Path]:
    """A folder's metadata.yaml is not needed: a recorder that is cut off never writes it."""
    if path.name.lower() == "metadata.yaml":
        path = path.parent
    files = children(path) if path.is_dir() else [path]
    files = [file for file in files if _BAG_FILE.fullmatch(file.name.lower()) and file.is_file()]
    return [file for file in files if file.with_suffix("") not in files]  # x.db3 before x.db3.zstd


def _stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def _decode(message: Any, source: str) -> np.ndarray:
    try:
        return ros_images.decode_image(message)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z
