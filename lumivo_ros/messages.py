"""The plain data that passes between stages.

`T_a_b` is a 4x4 matrix that maps points from frame b into frame a. Pixels are those of the
rectified images, and `camera` is an index into the rig's list of cameras. A pose's error is
position first, then rotation about the fixed axes.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.rig import CameraRole

IMU_SAMPLE = np.dtype([("t_ns", "i8"), ("gyro", "f8", 3), ("accel", "f8", 3)])  # rad/s, m/s^2

READING = np.dtype([("t_ns", "i8"), ("sensor", "i8"), ("value", "f8")])
"""`sensor` is an index into HEIGHT_SENSORS. Pascals, or metres with infinity for no return."""

SHUTTER = np.dtype([("readout_s", "f8"), ("estimate_s", "f8"), ("sigma_s", "f8")])
"""A camera's readout time as it is applied, and what is known of it. A sigma of zero is final."""

FEATURE = np.dtype([("u", "f4"), ("v", "f4"), ("disparity", "f4")])

PATCH = np.dtype(
    [("u", "f4"), ("v", "f4"), ("size", "f4"), ("gain", "f4"), ("offset", "f4"), ("used", "u1")]
)
"""A patch where it lies now: keyframe = gain * frame + offset, Kim (8)."""

LANDMARK = np.dtype(
    [
        ("id", "i8"),
        ("host", "i8"),
        ("point", "f8", 3),
        ("inverse_depth_sigma", "f8"),
        ("camera", "i8"),
    ]
)
"""`point` is (x/z, y/z, 1/z) in the rectified `camera` of the keyframe `host`."""

OBSERVATION = np.dtype(
    [("landmark", "i8"), ("camera", "i8"), ("pixel", "f8", 2), ("covariance", "f8", 3)]
)
"""`covariance` is (uu, uv, vv) in square pixels."""

LINE = np.dtype([("id", "i8"), ("host", "i8"), ("pluecker", "f8", 6)])
"""The normal and then the direction, Xu (3), in the left camera of the keyframe `host`."""

LINE_OBSERVATION = np.dtype([("line", "i8"), ("side", "i8"), ("ends", "f8", 4), ("sigma", "f8")])
"""Both ends of a segment in pixels, and their sigma across it. `side` is 1 in a pair's second."""

MAP_LINE = np.dtype([("id", "i8"), ("ends", "f4", (2, 3))])

KEYFRAME_POSE = np.dtype([("id", "i8"), ("t_ns", "i8"), ("T_odom_body", "f8", (4, 4))])

MAP_POINT = np.dtype([("id", "i8"), ("position", "f4", 3), ("grey", "u1"), ("heat", "u2")])
"""`heat` is the thermal camera's count, or zero."""


class Status(str, Enum):
    STARTING = "starting"  # no pose yet
    TRACKING = "tracking"
    SCALE_UNKNOWN = "scale_unknown"
    PREDICTED = "predicted"  # the cameras see nothing; the motion model carries the pose
    LOST = "lost"  # the pose is not to be trusted

    @property
    def has_pose(self) -> bool:
        """One that may be handed to whoever does not read the status."""
        return self is not Status.STARTING and self is not Status.LOST


@dataclass(frozen=True, eq=False)
class RectifiedImage:
    """What one camera gives to a frame."""

    role: CameraRole
    pixels: np.ndarray | None  # uint8, or a thermal camera's uint16; None if it gave no image
    age_ns: int = 0  # it was taken so long before the frame's stamp
    exposure_s: float = 0.0  # zero if the camera does not tell
    noise: float = 0.0  # of a pixel, where sync has measured it
    frozen: bool = False  # the camera is correcting its flat field; `pixels` is None
    lit: bool = False  # by a projector that spares the frames between; `pixels` is None
    T_body_cam: np.ndarray | None = None  # in a keyframe, where it was if it is out of step

    @property
    def present(self) -> bool:
        return self.pixels is not None


class DeferredImage(RectifiedImage):
    """Its pixels are made when they are first read. Most frames need only one image of a pair."""

    @classmethod
    def of(cls, role: CameraRole, make: Callable[[], np.ndarray]) -> "DeferredImage":
        image = cls(role, None)
        del vars(image)["pixels"]
        vars(image)["make"] = make
        return image

    @functools.cached_property
    def pixels(self) -> np.ndarray | None:  # type: ignore[override]
        return vars(self).pop("make")()

    @property
    def present(self) -> bool:
        return "make" in vars(self) or super().present

    def __reduce__(self) -> tuple:
        return RectifiedImage, tuple(getattr(self, each.name) for each in fields(self))


class _WithImages:
    """Finds the pixels of a message's images by their roles."""

    images: tuple[RectifiedImage, ...]  # one for each camera of the rig

    def image(self, role: CameraRole) -> RectifiedImage:
        for image in self.images:
            if image.role == role:
                return image
        return RectifiedImage(role, None)

    @property
    def left(self) -> np.ndarray | None:
        return self.image("left").pixels

    @property
    def right(self) -> np.ndarray | None:
        return self.image("right").pixels

    @property
    def thermal(self) -> np.ndarray | None:
        return self.image("thermal").pixels


@dataclass(frozen=True, eq=False)
class Frame(_WithImages):
    """Rectified images, stamped by the IMU's clock with any steps taken out."""

    t_ns: int
    images: tuple[RectifiedImage, ...]
    imu: np.ndarray  # IMU_SAMPLE, from the previous frame's stamp to this one's, both included
    time_offset_ns: int = 0  # the IMU's samples were cut this much after the stamp
    clock_offset_ns: int = 0  # the steps: the sensors' clock read `t_ns` plus this
    readings: np.ndarray = field(default_factory=lambda: np.zeros(0, READING))  # since the last
    foreseen: bool = False  # the IMU and a window that knows the velocity predict its motion
    cache: dict = field(default_factory=dict, repr=False)  # pyramids that stages share; not sent

    def with_pixels(self, role: CameraRole, pixels: np.ndarray | None) -> "Frame":
        images = (replace(i, pixels=pixels) if i.role == role else i for i in self.images)
        return replace(self, images=tuple(images), cache={})


@dataclass(frozen=True, eq=False)
class MotionPrior:
    """The frontend's motion of the left camera since the previous frame."""

    t_ns: int
    previous_t_ns: int
    T_previous_current: np.ndarray | None  # None when matching failed
    covariance: np.ndarray  # 6x6, along the current camera's axes
    features: np.ndarray  # FEATURE, the inliers
    preferred: bool = False  # the frontend can find this frame again, so it suits a keyframe
    searching: bool = False  # it is looking for an older frame; the answer is a few frames away


class SetAside(NamedTuple):
    """A sensor that the tracker does not use for now."""

    sensor: str  # such as "left camera" or "IMU"
    why: str  # "frozen" and "silent" are faults of its driver


@dataclass(frozen=True, eq=False)
class State:
    """Where the body is at one instant, and how well that is known."""

    t_ns: int
    status: Status
    T_odom_body: np.ndarray
    velocity: np.ndarray  # m/s, in odom
    angular_velocity: np.ndarray  # rad/s, in the body frame
    gyro_bias: np.ndarray
    accel_bias: np.ndarray
    covariance: np.ndarray  # 9x9 of position, rotation and velocity, in odom
    motion_covariance: np.ndarray  # 3x3 of the translation over the last second, in odom
    resets: int
    reason: str = ""  # why the status is not `tracking`, or which sensors are set aside
    set_aside: tuple[SetAside, ...] = ()

    @property
    def position(self) -> np.ndarray:
        return self.T_odom_body[:3, 3]

    @property
    def sigma_m(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    @property
    def motion_sigma_m(self) -> float:
        return float(np.sqrt(np.trace(self.motion_covariance)))


class Gauged(NamedTuple):
    metres: float
    variance: float


@dataclass(frozen=True, eq=False)
class Keyframe(_WithImages):
    """What the tracker hands to the backend."""

    id: int
    epoch: int  # counts resets; a new epoch starts a new window
    previous_id: int  # the keyframe that `imu` and `T_previous_body` start from, or -1
    t_ns: int
    T_odom_body: np.ndarray
    velocity: np.ndarray
    bias: np.ndarray  # gyro, then accelerometer
    covariance: np.ndarray  # 15x15 of pose, velocity and bias: the prior if this starts a window
    imu: np.ndarray  # IMU_SAMPLE
    landmarks: np.ndarray  # LANDMARK, those born here
    observations: np.ndarray  # OBSERVATION
    T_previous_body: np.ndarray  # the tracker's motion since the previous keyframe
    motion_information: np.ndarray  # 6x6 of that motion along body axes; zero if landmarks hold it
    images: tuple[RectifiedImage, ...]
    depths: np.ndarray = field(default_factory=lambda: np.zeros(0, LANDMARK))  # by depth filters
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, LINE))  # those born here
    line_observations: np.ndarray = field(default_factory=lambda: np.zeros(0, LINE_OBSERVATION))
    imu_noise: np.ndarray = field(default_factory=lambda: np.zeros(0))  # `Densities` of `imu`
    rejected: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # ids; they move
    time_offset_ns: int = 0  # the frame's
    metric: bool = True  # this and the next are those of the last WindowState
    scale: float = 1.0
    shutters: np.ndarray = field(default_factory=lambda: np.zeros(0, SHUTTER))  # by camera
    twist: np.ndarray = field(default_factory=lambda: np.zeros(6))  # along the body's axes
    altitude: Gauged | None = None  # by the barometer, since the start
    rise: Gauged | None = None  # by the range finder, since the previous keyframe


@dataclass(frozen=True, eq=False)
class WindowState:
    """The backend's latched result, the one message that flows backward."""

    epoch: int
    keyframes: np.ndarray  # KEYFRAME_POSE, oldest first
    velocity: np.ndarray  # this and the next two belong to the newest keyframe
    bias: np.ndarray
    covariance: np.ndarray  # 15x15 of pose, velocity and bias
    motion_covariance: np.ndarray  # 3x3 of the translation over about the last second
    landmarks: np.ndarray  # LANDMARK
    healthy: bool  # False when the sensors contradict each other, so the tracker must start again
    metric: bool = True  # False while lengths are in an unknown unit, as with one camera alone
    scale: float = 1.0  # how much all lengths have been stretched since the epoch began
    time_offset_ns: int = 0  # what the cameras' stamps still lack to be on the IMU's clock
    imu_rotation: np.ndarray = field(default_factory=lambda: np.zeros(3))  # log of R_body_imu
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, LINE))
    disparity_offset_px: float = 0.0  # what the rectified pair's disparities lack
    shutters: np.ndarray = field(default_factory=lambda: np.zeros(0, SHUTTER))  # by camera


@dataclass(frozen=True, eq=False)
class CameraReport:
    """What a camera with landmarks of its own, or the one that stands in for it, found."""

    role: CameraRole
    pixels: np.ndarray  # (n, 2) float32: the landmarks found in this frame
    share: float = 0.0  # of the information on this frame's position


@dataclass(frozen=True, eq=False)
class Tracked:
    """The tracker's result for one frame."""

    state: State
    keyframe: Keyframe | None  # set if this frame became one
    reference_id: int  # the last keyframe before this frame in this epoch, or -1
    T_reference_body: np.ndarray  # the pose relative to it, before the output is smoothed
    exposure: float  # brightness relative to the first frame
    cameras: tuple[CameraReport, ...]
    patches: np.ndarray  # PATCH, in the visible image
    map_points: np.ndarray  # MAP_POINT in odom: landmarks with a good depth, when they changed
    segments: np.ndarray = field(default_factory=lambda: np.zeros((0, 4), np.float32))  # pixels
    map_lines: np.ndarray = field(default_factory=lambda: np.zeros(0, MAP_LINE))  # as map_points
    # Semi-dense MAP_POINT rows of the reference keyframe, in its body frame; sent once.
    cloud: np.ndarray = field(default_factory=lambda: np.zeros(0, MAP_POINT))

    def camera(self, *roles: CameraRole) -> CameraReport:
        """The first with one of these roles; an empty report if there is none."""
        found = (camera for camera in self.cameras if camera.role in roles)
        return next(found, None) or CameraReport(roles[0], np.zeros((0, 2), np.float32))

    @property
    def set_aside(self) -> tuple[SetAside, ...]:
        return self.state.set_aside

    @property
    def pixels(self) -> np.ndarray:
        return self.camera("left", "right").pixels

    @property
    def left_blind(self) -> bool:
        """The right camera stands in, and `pixels` are those of its image."""
        return any(camera.role == "right" for camera in self.cameras)

    @property
    def thermal_frozen(self) -> bool:
        return SetAside("thermal camera", "frozen") in self.set_aside
