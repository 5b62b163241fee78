"""Writes a recording again as a bag, with the rosbags library."""

from pathlib import Path

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2, typesys
from scipy.spatial.transform import Rotation

from lumivo_ros.recordings import open_recording
from lumivo_ros.sync.images import RawImage

TOPICS = {"left": "/cam0/image_raw", "right": "/cam1/image_raw", "imu": "/imu0"}
FORMS = ("ros1", "ros1 bz2", "ros1 lz4", "sqlite", "sqlite file", "sqlite message", "mcap")
FORMS += ("mcap storage", "mcap file")


class Bag:
    """`form` is a storage, then perhaps a compression. Messages are given as nested dicts."""

    def __init__(self, path: Path, form: str):
        storage, _, compression = form.upper().partition(" ")
        self._is_ros1, self._connections, self._written = storage == "ROS1", {}, 0
        if self._is_ros1:
            self.path = path.with_name(path.name + ".bag")
            self._types = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
            field = "geometry_msgs/TransformStamped[] transforms"
            self._types.register(typesys.get_types_from_msg(field, "tf2_msgs/msg/TFMessage"))
            self._writer = rosbag1.Writer(self.path)
            if compression:
                self._writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
        else:
            self.path, self._types = path, typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
            plugin = rosbag2.StoragePlugin["MCAP" if storage == "MCAP" else "SQLITE3"]
            self._writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
            if compression:
                mode = rosbag2.CompressionMode[compression]
                self._writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)

    def __enter__(self):
        self._writer.open()
        return self

    def __exit__(self, *_):
        self._writer.close()

    def write(self, topic, kind, **fields):
        """The recorder's own clock has nothing to do with the headers'."""
        kind = kind.replace("/", "/msg/")
        if topic not in self._connections:
            connection = self._writer.add_connection(topic, kind, typestore=self._types)
            self._connections[topic] = connection
        serialise = self._types.serialize_ros1 if self._is_ros1 else self._types.serialize_cdr
        self._written += 1
        data = serialise(self._build(kind, fields), kind)
        self._writer.write(self._connections[topic], 10**9 + 1000 * self._written, data)

    def image(self, topic, t_ns, image, frame="camera"):
        if topic.endswith("/compressed"):
            fields = {"format": "mono8; png compressed ", "data": cv2.imencode(".png", image)[1]}
            self.write(topic, "sensor_msgs/CompressedImage", header=header(t_ns, frame), **fields)
            return
        (height, width), encoding = image.shape, f"mono{8 * image.itemsize}"
        fields = {"height": height, "width": width, "step": image.strides[0], "encoding": encoding}
        data = image.view(np.uint8)
        self.write(topic, "sensor_msgs/Image", header=header(t_ns, frame), data=data, **fields)

    def imu(self, topic, sample):
        gyro, accel = (dict(zip("xyz", sample[name])) for name in ("gyro", "accel"))
        fields = {"angular_velocity": gyro, "linear_acceleration": accel}
        self.write(topic, "sensor_msgs/Imu", header=header(int(sample["t_ns"]), "imu"), **fields)

    def camera_info(self, topic, camera, frame):
        size = {"width": camera.width, "height": camera.height, "distortion_model": "plumb_bob"}
        matrices = {"d": camera.distortion, "k": camera.K, "r": np.eye(3)}
        self.write(topic, "sensor_msgs/CameraInfo", header=header(0, frame), **size, **matrices)

    def transform(self, parent, child, T):
        rotation = dict(zip("xyzw", Rotation.from_matrix(T[:3, :3]).as_quat()))
        pose = {"translation": dict(zip("xyz", T[:3, 3])), "rotation": rotation}
        stamped = {"header": header(0, parent), "child_frame_id": child, "transform": pose}
        self.write("/tf_static", "tf2_msgs/TFMessage", transforms=[stamped])

    def _build(self, kind, given):
        fields = self._types.fielddefs[kind][1]
        values = {name: self._value(*form, given.get(name.lower())) for name, form in fields}
        return self._types.types[kind](**values)

    def _value(self, node, detail, value):
        if node.name == "NAME":
            return self._build(detail, value or {})
        if node.name == "BASE":
            return value if value is not None else "" if detail[0] == "string" else 0
        (inner, element), length = detail
        if inner.name == "NAME":
            return [self._build(element, item) for item in value]
        return np.ravel(np.zeros(length) if value is None else value).astype(element[0])


def header(t_ns, frame):
    return {"stamp": dict(zip(("sec", "nanosec"), divmod(t_ns, 10**9))), "frame_id": frame}


def copy_into(bag, folder, topics=TOPICS, keep=lambda t_ns: True):
    recording = open_recording(folder)
    for message in recording.messages(recording.rig()):
        if not isinstance(message, RawImage):
            for sample in message[[keep(t_ns) for t_ns in message["t_ns"]]]:
                bag.imu(topics["imu"], sample)
        elif keep(message.t_ns):
            bag.image(topics[message.camera], message.t_ns, message.decode())


def write_bag(folder, path, form, topics=TOPICS):
    with Bag(path, form) as bag:
        copy_into(bag, folder, topics)
    return bag.path
