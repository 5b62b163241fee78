"""A simulated flight as the driver of each bought camera would send it, as nested dicts."""

import functools
from dataclasses import dataclass, field

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from tiny_bags import Bag, header

from lumivo_ros.recordings import open_recording
from lumivo_ros.sync.images import RawImage

T_OPTICAL_LINK = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])


@dataclass
class Traffic:
    messages: list = field(default_factory=list)  # stamp, topic, type and fields
    transforms: list = field(default_factory=list)  # parent, child and T_parent_child
    qos: dict = field(default_factory=dict)  # by topic, where it is not reliable and volatile

    def images(self, topic, frame, series, encoding="mono8"):
        for t_ns, image in series:
            fields = {"height": len(image), "width": image.shape[1], "step": image[0].nbytes}
            fields |= {"encoding": encoding, "data": image.ravel().view(np.uint8)}
            self._add(t_ns, topic, "Image", frame, fields)

    def infos(self, topic, frame, series, K, tx, D=(0.0,) * 5, R=None, P=None):
        """One with each image."""
        (height, width), P = series[0][1].shape, np.c_[K if P is None else P, [tx, 0, 0]]
        model = "rational_polynomial" if len(D) == 8 else "plumb_bob"
        fields = {"width": width, "height": height, "distortion_model": model, "d": np.array(D)}
        fields |= {"k": K.ravel(), "r": np.ravel(np.eye(3) if R is None else R), "p": P.ravel()}
        for t_ns, _ in series:
            self._add(t_ns, topic, "CameraInfo", frame, fields)

    def imu(self, topic, frame, samples, gyro=1.0, accel=1.0):
        for t_ns, rate, acceleration in samples.tolist():
            fields = {"angular_velocity": dict(zip("xyz", (gyro * rate).tolist()))}
            fields["linear_acceleration"] = dict(zip("xyz", (accel * acceleration).tolist()))
            self._add(t_ns, topic, "Imu", frame, fields)

    def in_order(self):
        return sorted(self.messages, key=lambda message: message[0])

    def save(self, path):
        with Bag(path, "mcap") as bag:
            for transform in self.transforms:
                bag.transform(*transform)
            for _, topic, kind, fields in self.in_order():
                bag.write(topic, f"sensor_msgs/{kind}", **fields)
        return bag.path

    def _add(self, t_ns, topic, kind, frame, fields):
        self.messages.append((t_ns, topic, kind, fields | {"header": header(t_ns, frame)}))


class Source:
    """A recording's pair, raw and as OpenCV rectifies it."""

    def __init__(self, folder):
        recording, self.raw, imu = open_recording(folder), ([], []), []
        self.rig = recording.rig()
        for message in recording.messages(self.rig):
            if not isinstance(message, RawImage):
                imu.append(message)
            elif message.camera != "thermal":
                self.raw[message.camera == "right"].append((message.t_ns, message.decode()))
        self.imu, self.truth = np.concatenate(imu), recording.ground_truth(self.rig)
        self.cameras = left, right = self.rig.left, self.rig.right
        T, size = np.linalg.inv(right.T_body_cam) @ left.T_body_cam, (left.width, left.height)
        lenses = [m for c in self.cameras for m in (c.K, np.array(c.distortion))]
        *self.R, _, P = cv2.stereoRectify(
            *lenses, size, T[:3, :3].copy(), T[:3, 3:].copy(), alpha=0
        )[:4]
        self.K, self.tx, self.rectified, self.poses = P[:, :3], P[0, 3], [], []
        for camera, R, series in zip(self.cameras, self.R, self.raw):
            D = np.array(camera.distortion)
            maps = cv2.initUndistortRectifyMap(camera.K, D, R, self.K, size, cv2.CV_32FC1)
            self.rectified.append([(t, cv2.remap(i, *maps, cv2.INTER_LINEAR)) for t, i in series])
            self.poses.append(camera.T_body_cam.copy())
            self.poses[-1][:3, :3] = camera.T_body_cam[:3, :3] @ R.T

    def depth(self):
        """Every tenth frame, in millimetres, with the band that only one camera sees."""
        image = np.full(self.raw[0][0][1].shape, 2000, np.uint16)
        image[:, :30] = 0
        return [(t_ns, image) for t_ns, _ in self.raw[0][::10]]


source = functools.cache(Source)


def halved(samples):
    """At half the rate, and filtered first as a sensor does, so that no vibration is aliased."""
    smooth = samples.copy()
    for name in ("gyro", "accel"):
        smooth[name][1:-1] = (samples[name][:-2] + 2 * samples[name][1:-1] + samples[name][2:]) / 4
    return smooth[::2]


def realsense(flight, united):
    sent, root = Traffic(), "/camera/camera"
    for k, tx in enumerate((0.0, flight.tx)):
        topic, frame = f"{root}/infra{k + 1}", f"camera_infra{k + 1}_optical_frame"
        sent.images(f"{topic}/image_rect_raw", frame, flight.rectified[k])
        sent.qos[f"{topic}/image_rect_raw"] = "transient local"
        sent.infos(
            f"{topic}/camera_info", "camera_infra1_optical_frame", flight.raw[k], flight.K, tx
        )
        sent.transforms.append(("camera_link", frame, flight.poses[k]))
    sent.images(f"{root}/depth/image_rect_raw", "camera_depth", flight.depth(), "16UC1")
    topics = {"gyro": "gyro/sample", "accel": "accel/sample"} | ({"imu": "imu"} if united else {})
    for name, topic in topics.items():
        frame, samples = (
            f"camera_{name}_optical_frame",
            halved(flight.imu) if name == "accel" else flight.imu,
        )
        sent.imu(f"{root}/{topic}", frame, samples, name != "accel", name != "gyro")
        sent.qos[f"{root}/{topic}"] = "best effort"
        sent.transforms.append(("camera_link", frame, np.eye(4)))
    return sent


def oak(flight):
    """Its TF is nominal: the right camera is not turned against the left one, and 5 mm off."""
    sent, nominal = Traffic(), flight.cameras[0].T_body_cam.copy()
    for k, (side, tx) in enumerate((("left", flight.tx), ("right", 0.0))):
        camera, frame = flight.cameras[k], f"oak_{side}_camera_optical_frame"
        sent.images(f"/oak/{side}/image_raw", frame, flight.raw[k])
        lens = {"D": (*camera.distortion[:4], 0.0, 0.0, 0.0, 0.0), "R": flight.R[k], "P": flight.K}
        sent.infos(f"/oak/{side}/camera_info", frame, flight.raw[k], camera.K, tx, **lens)
        sent.transforms.append(("oak", frame, nominal.copy()))
        nominal[:3, 3] += 0.115 * nominal[:3, 0]
    sent.images("/oak/stereo/image_raw", "oak_rgb_camera_optical_frame", flight.depth(), "16UC1")
    sent.imu("/oak/imu/data", "oak_imu_frame", flight.imu)
    sent.transforms.append(("oak", "oak_imu_frame", np.eye(4)))
    return sent


def zed(flight):
    """Its colour pair and its second IMU topic leave the choice to the configuration."""
    sent, root = Traffic(), "/zed/zed_node"
    for k, (side, tx) in enumerate((("left", 0.0), ("right", flight.tx))):
        frame = f"zed_{side}_camera_frame_optical"
        colour = [(t, cv2.cvtColor(i, cv2.COLOR_GRAY2BGRA)) for t, i in flight.rectified[k][::20]]
        for kind, series, encoding in (
            ("gray", flight.rectified[k], "mono8"),
            ("color", colour, "bgra8"),
        ):
            sent.images(f"{root}/{side}/{kind}/rect/image", frame, series, encoding)
            sent.infos(f"{root}/{side}/{kind}/rect/camera_info", frame, flight.raw[k], flight.K, tx)
        sent.transforms.append(("zed_camera_link", frame, flight.poses[k]))
    sent.imu(f"{root}/imu/data", "zed_imu_link", halved(flight.imu))
    sent.imu(f"{root}/imu/data_raw", "zed_imu_link", flight.imu[::20])
    sent.transforms.append(("zed_camera_link", "zed_imu_link", np.eye(4)))
    return sent


def gazebo(flight, topic="/stereo/{}/image", with_baseline=True):
    """Its frames are links. Both cameras carry the baseline, or neither if the world has none."""
    sent = Traffic()
    for k, side in enumerate(("left", "right")):
        frame, image_topic = f"{side}_camera_link", topic.format(side)
        sent.images(image_topic, frame, flight.rectified[k])
        info_topic = f"{image_topic.rpartition('/')[0]}/camera_info"
        sent.infos(info_topic, frame, flight.raw[k], flight.K, flight.tx * with_baseline)
        sent.transforms.append(("imu_link", frame, flight.poses[k] @ T_OPTICAL_LINK))
    sent.imu("/imu", "imu_link", flight.imu)
    return sent


def side_by_side(flight):
    sent = Traffic()
    sent.images(
        "/image_raw", "camera", [(t, np.hstack([a, b])) for (t, a), (_, b) in zip(*flight.raw)]
    )
    sent.imu("/imu", "imu", flight.imu)
    return sent


def degrees_between(T_a, T_b):
    return np.degrees(Rotation.from_matrix(T_a[:3, :3].T @ T_b[:3, :3]).magnitude())


DRIVERS = {  # by the name of the configuration
    "realsense_d435i": functools.partial(realsense, united=False),
    "realsense_d455": functools.partial(realsense, united=True),
    "oak_d": oak,
    "zed": zed,
    "gazebo": gazebo,
}
