"""The faults that the doctor must name, planted in a sound recording's plain data."""

import dataclasses
from dataclasses import dataclass

import cv2
import numpy as np
from tiny_recordings import transform

from lumivo_ros.doctor import Evidence, Severity
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.recordings import open_recording
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.images import RawImage


@dataclass(frozen=True)
class Clip:
    rig: Rig
    imu: np.ndarray
    left: list  # of stamps and images
    right: list

    @classmethod
    def read(cls, path, frames):
        recording = open_recording(path)
        rig, imu = select_sensors(recording, recording.rig(), "stereo,imu"), []
        images = {"left": [], "right": []}
        for message in recording.messages(rig):
            if not isinstance(message, RawImage):
                imu.append(message)
            elif len(images[message.camera]) == frames:
                break
            else:
                images[message.camera].append((message.t_ns, message.decode()))
        return cls(rig, np.concatenate(imu), **images)

    def evidence(self, mask=""):
        evidence = Evidence(self.rig, SyncSettings(mask=str(mask)))
        evidence.add_imu(self.imu)
        for role in evidence.cameras:
            for t_ns, image in getattr(self, role):
                evidence.add_image(role, t_ns, image.view)
        return evidence


def with_rig(clip, **changes):
    return dataclasses.replace(clip, rig=dataclasses.replace(clip.rig, **changes))


def with_dots(image):
    spots = np.float32(np.random.default_rng(0).random(image.shape) < 0.01)
    return cv2.add(image // 2, np.uint8(np.clip(700 * cv2.GaussianBlur(spots, (0, 0), 1), 0, 255)))


def one_camera(clip):
    return with_rig(clip, right=None)


def placed(clip, left=lambda T: T, pair=lambda T: T):
    """With T_imu_left and T_left_right changed."""
    a, b = clip.rig.left, clip.rig.right
    T, T_pair = left(a.T_body_cam.copy()), pair(np.linalg.inv(a.T_body_cam) @ b.T_body_cam)
    a, b = dataclasses.replace(a, T_body_cam=T), dataclasses.replace(b, T_body_cam=T @ T_pair)
    return with_rig(clip, left=a, right=b)


def stretched(factor):
    return lambda T: np.c_[T[:, :3], T[:, 3] * [factor, factor, factor, 1]]


def turned(*degrees):
    return lambda T: T @ transform(np.radians(degrees), [0, 0, 0])


def as_link(T):
    return T @ np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def imu(clip, **changes):
    samples = clip.imu.copy()
    for name, change in changes.items():
        samples[name] = change(samples[name])
    return dataclasses.replace(clip, imu=samples)


def images(clip, change):
    left, right = ([(t, change(image)) for t, image in side] for side in (clip.left, clip.right))
    return dataclasses.replace(clip, left=left, right=right)


def late_right(clip, frames, stamp_ns=0):
    right = [(t + stamp_ns, image) for (t, _), (_, image) in zip(clip.right, clip.right[frames:])]
    return dataclasses.replace(clip, right=right)


def frozen(clip):
    left = [(t, clip.left[min(k, 30) if k < 50 else k][1]) for k, (t, _) in enumerate(clip.left)]
    return dataclasses.replace(clip, left=left)


def dots(image, count=600):
    spots, (height, width) = np.zeros_like(image), image.shape
    for x, y in np.random.default_rng(0).integers(0, (width, height), (count, 2)).tolist():
        cv2.circle(spots, (x, y), 2, 70, -1)
    return cv2.add(image, spots)


def alternating(clip):
    left, right = (
        [(t, image if k % 2 else dots(image, 3000)) for k, (t, image) in enumerate(side)]
        for side in (clip.left, clip.right)
    )
    return dataclasses.replace(clip, left=left, right=right)


def stamped_on_arrival(clip):
    late = np.random.default_rng(0).integers(0, 30_000_000, len(clip.left)).tolist()
    left, right = ([(t + ns, i) for (t, i), ns in zip(s, late)] for s in (clip.left, clip.right))
    return dataclasses.replace(clip, left=left, right=right)


def stabilised(clip):
    """The left camera alone, turned back by the quick part of what the gyro feels."""
    camera, stamps = clip.rig.left, [t for t, _ in clip.left]
    angles = np.cumsum(clip.imu["gyro"] @ camera.T_body_cam[:3, :3], axis=0) / 200
    angles = angles[np.minimum(clip.imu["t_ns"].searchsorted(stamps), len(angles) - 1)]
    quick = angles - cv2.blur(angles, (1, 17), borderType=cv2.BORDER_REPLICATE)
    size, lens, left = (camera.width, camera.height), np.array(camera.distortion), []
    for (t_ns, image), turn in zip(clip.left, quick):
        R = cv2.Rodrigues(turn)[0]
        maps = cv2.initUndistortRectifyMap(camera.K, lens, R, camera.K, size, cv2.CV_16SC2)
        left.append((t_ns, cv2.remap(image, *maps, cv2.INTER_LINEAR)))
    ideal = dataclasses.replace(camera, distortion=(0.0,) * 4)
    return with_rig(dataclasses.replace(clip, left=left), left=ideal, right=None)


def yawing_over_ground(height_m, tile_m=None):
    """A level pair that looks down at blots or tiles, and turns to and fro for four seconds."""
    rng, size, texel_m = np.random.default_rng(0), (320, 240), 0.008
    ground = cv2.GaussianBlur(rng.normal(120, 200, (768, 768)).astype(np.float32), (0, 0), 2)
    if tile_m:
        ground, texel_m = np.pad(np.full((12, 12), 180, np.float32), 2), tile_m / 16
    t = np.arange(-0.2, 4.2, 0.005)
    samples = np.zeros(len(t), IMU_SAMPLE)
    samples["t_ns"] = np.round(t * 1e9) + 10**9
    samples["gyro"] = np.outer(0.6 * np.cos(2 * t), (0, 0, 1)) + rng.normal(0, 2e-3, (len(t), 3))
    samples["accel"] = rng.normal((0, 0, 9.81), 0.02, (len(t), 3))
    poses = [transform([np.pi, 0, 0], [x, 0, 0]) for x in (0, 0.11)]
    cameras, sides = [Camera(*size, 200, 200, 159.5, 119.5, T) for T in poses], ([], [])
    for seconds in np.arange(0, 4, 0.1):
        T_world_body = transform([0, 0, 0.3 * np.sin(2 * seconds)], [0, 0, height_m])
        for camera, side in zip(cameras, sides):
            T = np.linalg.inv(T_world_body @ camera.T_body_cam)
            H = camera.K @ T[:3, [0, 1, 3]] @ np.diag([texel_m, texel_m, 1])
            image = cv2.warpPerspective(ground, H, size, borderMode=cv2.BORDER_WRAP)
            image = np.uint8(np.clip(image + rng.normal(0, 1.5, image.shape), 0, 255))
            side.append((round(seconds * 1e9) + 10**9, image))
    return Clip(Rig(*cameras, ImuNoise()), samples, *sides)


def guard(image):
    return cv2.circle(image.copy(), (60, image.shape[0] + 40), 230, 25, 14)


def without_gravity(accel):
    return accel - cv2.blur(np.ascontiguousarray(accel), (1, 101))


def in_bursts(t_ns):
    number = np.arange(len(t_ns))
    return t_ns[np.minimum(number // 8 * 8 + 7, len(t_ns) - 1)] + number % 8 * 20_000


def clipped(gyro):
    return np.clip(gyro, None, np.percentile(gyro.max(axis=1), 90))


def halved(image):
    return image[::2, ::2]


def shifted(ns):
    return lambda clip: imu(clip, t_ns=lambda t: t + ns)


FAULT, NOTE = Severity.FAULT, Severity.NOTE
FAULTS = {  # how to plant it, the least level, and words that name it
    "swapped": (lambda c: dataclasses.replace(c, left=c.right, right=c.left), FAULT, "are swapped"),
    "baseline sign": (lambda c: placed(c, pair=stretched(-1)), FAULT, "wrong sign"),
    "pair inverted": (lambda c: placed(c, pair=np.linalg.inv), FAULT, "invert the pair's"),
    "baseline in mm": (lambda c: placed(c, pair=stretched(1000)), FAULT, "millimetres"),
    "baseline doubled": (lambda c: placed(c, pair=stretched(2)), FAULT, "baseline's unit"),
    "image size": (lambda c: images(c, halved), FAULT, "another image size"),
    "rectification": (lambda c: placed(c, pair=turned(0.3, 0, 0)), FAULT, "poor rectification"),
    "stereo stamps": (lambda c: late_right(c, 0, 20_000_000), FAULT, "lie +20.0 ms from"),
    "stereo content": (lambda c: late_right(c, 1), FAULT, "ms later than the left"),
    "in g": (lambda c: imu(c, accel=lambda a: a / 9.81), FAULT, "is in g"),
    "in degrees": (lambda c: imu(c, gyro=np.degrees), FAULT, "are in degrees"),
    "no gravity": (lambda c: imu(c, accel=without_gravity), FAULT, "gravity has been removed"),
    "gyro axis": (lambda c: imu(c, gyro=lambda w: w * [1, -1, 1]), FAULT, "(x, -y, z)"),
    "accel axis": (lambda c: imu(c, accel=lambda a: a * [1, 1, -1]), FAULT, "(x, y, -z)"),
    "accel negated": (lambda c: imu(c, accel=np.negative), FAULT, "(-x, -y, -z)"),
    "both axes": (
        lambda c: imu(c, gyro=lambda w: w * [1, -1, -1], accel=lambda a: a * [1, -1, -1]),
        FAULT,
        "flipped axes and gives (x, -y, -z)",
    ),
    "clipping": (lambda c: imu(c, gyro=clipped), FAULT, "clipping"),
    "gap": (
        lambda c: dataclasses.replace(c, imu=np.delete(c.imu, np.s_[400:560])),
        FAULT,
        "805 ms",
    ),
    "bursts": (lambda c: imu(c, t_ns=in_bursts), FAULT, "bursts, one every 40 ms"),
    "noise figures": (lambda c: with_rig(c, imu=ImuNoise(5e-6, 5e-5)), FAULT, "times below"),
    "mounting inverted": (lambda c: placed(c, left=np.linalg.inv), FAULT, "transform is inverted"),
    "mounting 10 degrees": (
        lambda c: placed(c, left=turned(0, 10, 0)),
        FAULT,
        "transform is wrong",
    ),
    "mounting 2.5 degrees": (lambda c: placed(c, left=turned(0, 2.5, 0)), NOTE, "estimator learns"),
    "offset 120 ms": (shifted(120_000_000), FAULT, "must be added"),
    "offset -30 ms": (shifted(-30_000_000), NOTE, "must be added"),
    "epochs": (shifted(-1_400_000_000 * 10**9), FAULT, "different epochs"),
    "dark": (lambda c: images(c, lambda image: image // 25), FAULT, "too dark"),
    "blurred": (lambda c: images(c, lambda image: cv2.blur(image, (11, 11))), FAULT, "blurred"),
    "only accelerations": (lambda c: imu(c, gyro=np.zeros_like), FAULT, "half an IMU"),
    "only rates": (lambda c: imu(c, accel=np.zeros_like), FAULT, "half an IMU"),
    "stamps on arrival": (stamped_on_arrival, FAULT, "as if taken on arrival"),
    "stabilised": (stabilised, FAULT, "the video is stabilised"),
    "link frame": (lambda c: placed(c, left=as_link), FAULT, "is a link with x forward"),
    "frozen": (frozen, FAULT, "frozen"),
    "dots": (lambda c: images(c, dots), FAULT, "moves with the camera"),
    "guard": (lambda c: images(c, guard), FAULT, "moves with the camera"),
}
