"""ROS 1 and ROS 2 bags, of one file or several. Time comes from the messages' headers."""

import dataclasses
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.geometry.rig import RangeFinder, Rig, extra_role, is_extra
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import bag_truth, ros_heights, ros_images
from lumivo_ros.recordings.drivers import imu_halves, side_by_side
from lumivo_ros.recordings.drivers.frames import rig_from_camera_info
from lumivo_ros.recordings.ordering import in_spans, merge_spans
from lumivo_ros.recordings.paths import children
from lumivo_ros.recordings.recording import Recording, plausible_exposure_s
from lumivo_ros.recordings.ros_frames import anchor_role, body_pose
from lumivo_ros.recordings.streams import Choice, ImageStream, Role, sounds_thermal, unused_cameras
from lumivo_ros.recordings.trajectory import Trajectory
from lumivo_ros.sync.images import RawImage, RawReading

log = logging.getLogger(__name__)

_BAG_FILE = re.compile(r"(.*?)(_?\d{4}(-\d\d){5})?(_\d+)?\.(bag(\.active)?|(db3|mcap)(\.zstd)?)")
_IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_IMU = "sensor_msgs/msg/Imu"
_TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
# What Lumivo itself sent while the bag was recorded, and would take for a sensor's.
_OUR_OWN = re.compile(r"/lumivo/(_?internal/\w+|overlay(/compressed)?)$")
_IMAGE_DISORDER, _IMU_DISORDER = 8, 256  # so many places out of order are put right
_IMU_BATCH = 256
_HOLES = 0.005  # of the pixels are zero in any depth image, and none in one of heat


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
        self._both_views = ""  # the topic that has them side by side
        self._told_of_halves = False

    @staticmethod
    def recognises(path: Path) -> bool:
        return bool(_bag_files(path))

    def find_cameras(self) -> list[ImageStream]:
        cameras, causes, depths = [], {}, set()
        for topic in self._topics(*_IMAGES):
            causes[topic] = "no readable message"
            for message in itertools.islice(self._read(topic), 10):
                try:
                    image = ros_images.decode_image(message)
                except InputError as error:
                    causes[topic] = str(error)
                    continue
                cameras.append(ImageStream(topic, image.shape[::-1], image.itemsize > 1))
                if image.itemsize > 1 and _shows_depth(topic, message, image):
                    depths.add(topic)
                break
        # Alone, it may be a visible camera of 16 bits with black in its view.
        if any(not camera.deep for camera in cameras):
            depths -= {self.choice.left, self.choice.right, self.choice.thermal}
            cameras = [camera for camera in cameras if camera.name not in depths]
        if cameras:
            return cameras
        if causes:
            raise InputError(f"{self.path}: " + "; ".join(f"{t}: {c}" for t, c in causes.items()))
        held = ", ".join(f"{t} ({kind.rpartition('/')[2]})" for t, kind in self._kinds.items())
        raise InputError(f"{self.path}: has no images to track; it holds {held or 'no messages'}")

    def imus(self) -> list[str]:
        """Whole ones if there are any. Of two halves, the gyro's topic stands for both."""
        topics, halves = self._topics(_IMU), self._halves
        if self.choice.imu:
            return topics
        whole = [topic for topic in topics if topic not in halves]
        return whole or [topic for topic in topics if halves[topic] == "gyro"] or topics

    def assign(self, rig: Rig | None) -> dict[Role, str]:
        streams, sizes = super().assign(rig), {c.name: c.size for c in self.cameras}
        if side_by_side.holds_both(sizes.get(streams.get("left", "")), rig):
            self._both_views = streams["right"] = streams["left"]
        return streams

    def count(self, camera: str) -> int:
        return sum(file.topics[camera, self._kinds[camera]] for file in self._files)

    def rig(self) -> Rig:
        """From camera_info and TF. An IMU that TF does not place is left out."""
        streams, infos = self.assign(None), dict[str, Any]()
        for role, topic in streams.items():
            if role != "imu" and (info := self._info(topic, streams.values())) is not None:
                infos[role] = info
        if "left" in infos and "thermal" in infos and not _is_calibrated(infos["thermal"]):
            del infos["thermal"]  # a Boson's is empty
        needed = [r for r in ["left", "right"] if r in streams] or ["thermal"]
        if "right" in needed and self.choice.leaves_out("right"):
            needed, infos = ["left"], {role: i for role, i in infos.items() if role != "right"}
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
        if "extra" in (self.choice.sensors or "").lower():
            self._add_extra_cameras(streams, infos, partial(tree.lookup, first))
        rectified = [role for role, topic in streams.items() if ros_images.is_rectified(topic)]
        first_samples = next(self.imu_samples(streams["imu"]), None) if imu_frame else None
        up = None if first_samples is None else first_samples["accel"].mean(axis=0)
        try:
            rig = rig_from_camera_info(infos, tree.lookup, imu_frame, rectified, up)
        except CalibrationError as error:
            raise CalibrationError(f"{self.path}: {error}") from None
        named: dict[str, Any] = {
            role: dataclasses.replace(camera, stream=streams[role])
            for role, camera in rig.cameras().items()
        }
        extra = tuple(named.pop(role) for role in list(named) if is_extra(role))
        return dataclasses.replace(rig, imu_stream=streams.get("imu", ""), extra=extra, **named)

    def _add_extra_cameras(
        self, streams: dict[Role, str], infos: dict[str, Any], placed: Callable[[str], object]
    ) -> None:
        """Each other visible camera that has a calibration and a place in TF."""
        for topic in unused_cameras(self.cameras, streams.values()):
            info = self._info(topic, streams.values())
            if info and _is_calibrated(info) and placed(info.header.frame_id) is not None:
                role = extra_role(sum(map(is_extra, streams)))
                streams[role], infos[role] = topic, info

    def height_streams(self, role: Role) -> list[str]:
        """MAVROS's differential pressure is an airspeed sensor's."""
        return [topic for topic in self._topics(ros_heights.TYPES[role]) if "diff" not in topic]

    def readings(self, role: Role, stream: str) -> Iterator[RawReading]:
        return (ros_heights.reading(role, m) for _, m in self._timed(stream, _IMAGE_DISORDER))

    def range_finder(self, rig: Rig, stream: str) -> RangeFinder:
        first = next(self._read(stream), None)
        T_sensor_body = self.mounting(rig, first.header.frame_id) if first else None
        return RangeFinder(None if T_sensor_body is None else np.linalg.inv(T_sensor_body), stream)

    def shots(self, role: Role, stream: str) -> Iterator[RawImage]:
        for t_ns, message in self._timed(stream, _IMAGE_DISORDER):
            source, frame = f"{self.path}: {stream} at {t_ns}", message.header.frame_id
            # UMA-VI writes the exposure in place of a frame's name.
            exposure_s = plausible_exposure_s(int(frame)) if re.fullmatch(r"\d{1,12}", frame) else 0
            image = RawImage(role, t_ns, source, partial(_decode, message, source), exposure_s)
            yield side_by_side.half(image, role) if stream == self._both_views else image

    def imu_samples(self, stream: str) -> Iterator[np.ndarray]:
        if (other := self._other_half(stream)) is None:
            return self._samples(stream)
        if self.choice.imu and not self._told_of_halves:
            self._told_of_halves, has = True, self._halves[stream]
            log.warning("%s is half an IMU, only the %s; it is joined with %s", stream, has, other)
        singly = [self._singly(topic) for topic in (stream, other)]
        return imu_halves.joined(merge_spans(singly, lambda each: int(each[1]["t_ns"][0])))

    @cached_property
    def _halves(self) -> dict[str, str]:
        """Which half each topic has that is no whole IMU. Only rates can do without a partner."""
        found = {}
        for topic in self._topics(_IMU):
            rows = [_imu_row(0, message) for message in itertools.islice(self._read(topic), 50)]
            found[topic] = imu_halves.half_of(np.array(rows, IMU_SAMPLE))
        has_rates = "gyro" in found.values()
        return {topic: half for topic, half in found.items() if half and has_rates}

    def _other_half(self, topic: str) -> str | None:
        if topic not in self._halves:
            return None
        others = [other for other, half in self._halves.items() if half != self._halves[topic]]
        named = [other for other in others if other == imu_halves.other_half(topic)]
        return (named or others)[0] if len(named or others) == 1 else None

    def _singly(self, topic: str) -> Iterator[tuple[str, np.ndarray]]:
        for samples in self._samples(topic):
            yield from ((self._halves[topic], samples[k : k + 1]) for k in range(len(samples)))

    def _info(self, topic: str, in_use: Iterable[str]) -> Any:
        """Gazebo may send two cameras' on one topic, and then their frames tell them apart."""
        beside = _info_topic(topic)
        if self._kinds.get(beside) != "sensor_msgs/msg/CameraInfo":
            return None
        infos = list(itertools.islice(self._read(beside), 20))
        if sum(_info_topic(other) == beside for other in in_use) > 1:
            frame = next(self._read(topic)).header.frame_id
            infos = [info for info in infos if info.header.frame_id == frame] or infos
        return infos[0] if infos else None

    def _samples(self, stream: str) -> Iterator[np.ndarray]:
        messages = self._timed(stream, _IMU_DISORDER)
        while batch := list(itertools.islice(messages, _IMU_BATCH)):
            samples = np.array([_imu_row(t_ns, message) for t_ns, message in batch], IMU_SAMPLE)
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


def _info_topic(image_topic: str) -> str:
    return re.sub(r"[^/]*(/compressed)?$", "", image_topic, count=1) + "camera_info"


def _is_calibrated(info: Any) -> bool:
    return bool((info.k if hasattr(info, "k") else info.K)[0] > 0)


def _shows_depth(topic: str, message: Any, image: np.ndarray) -> bool:
    """An OAK sends depth as /oak/stereo/image_raw, in the encoding that REP 118 keeps for it."""
    if getattr(message, "encoding", "").upper() != "16UC1" or sounds_thermal(topic):
        return False
    middle = image[len(image) // 4 : -len(image) // 4]  # rectifying may leave a black rim
    return "/stereo/image" in topic or bool((middle[:, 8:-8] == 0).mean() > _HOLES)


def _imu_row(t_ns: int, message: Any) -> tuple:
    return t_ns, _xyz(message.angular_velocity), _xyz(message.linear_acceleration)


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z
