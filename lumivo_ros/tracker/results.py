"""What goes into a camera's measurement, and what comes out of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.poses import adjoint, inverse
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.messages import PATCH
from lumivo_ros.tracker.camera_images import CameraImage
from lumivo_ros.tracker.state.measurements import PoseFix

STILL_PX = 2.5  # a projector's dots shift by about this with the depth of what they fall on
_MOST = 0.8  # of a group; the rest may be poor depths
_GRID = (6, 4)  # so coarse that 50 landmarks can fill it

Prior = tuple[np.ndarray, np.ndarray]  # T_odom_cam, and its information along the camera's axes


class Prediction(NamedTuple):
    """The body's pose before any camera is heard, with a covariance along its axes."""

    T_odom_body: np.ndarray
    covariance: np.ndarray
    gate: float = np.inf  # the largest chi2 that it allows; infinite if it vouches for nothing
    open: bool = False  # it cannot tell groups apart, so all of them must be found
    wary: bool = False  # the view has lately held things that move with the camera
    busy: bool = False  # or things that move at all
    chi2: Callable[[PoseFix], float] = lambda fix: 0.0  # the worst, of this frame and of all spans

    def allows(self, fix: PoseFix) -> bool:
        return self.chi2(fix) < self.gate


@dataclass(eq=False)
class Group:
    """Landmarks that move as one rigid thing, and the pose that they give."""

    fix: PoseFix
    tracks: np.ndarray  # TRACK: a copy in which its members are `found`
    lines: np.ndarray
    count: int
    trusted: int  # of them
    votes: float  # fewer, the less likely the prediction finds its pose
    share: float  # of the votes of all that were searched for
    unanimity: float  # and of all that were matched
    chi2: float  # against the prediction
    allowed: bool
    in_view: float  # the share of the landmarks that were matched at all
    flow_px: float  # how far its members have usually moved in the image since they were placed
    pinhole: RectifiedCamera

    @property
    def stands_in_image(self) -> bool:
        return self.flow_px < STILL_PX

    def shape(self, agreed_s: float = 0.0) -> tuple[float, float]:
        """The radius in metres that holds most of it, and the share of the image that it covers.

        Only members count that have agreed for so long.
        """
        found = (self.tracks["found"] > 0) & (self.tracks["agreed_s"] >= agreed_s)
        if not found.any():
            return 0.0, 0.0
        camera = self.pinhole
        pixels, near = self.tracks["pixel"][found], self.tracks["point"][found, 2:]
        rays = np.c_[(pixels - (camera.cx, camera.cy)) / camera.focal, np.ones(len(pixels))]
        points = rays / np.maximum(near, 0.01)
        radii = np.sort(np.linalg.norm(points - np.sort(points, 0)[len(points) // 2], axis=1))
        cells = (pixels * _GRID / (camera.width, camera.height)).astype(np.int64) @ (1, _GRID[0])
        return float(radii[int(_MOST * len(radii))]), len(set(cells.tolist())) / _GRID[0] / _GRID[1]

    def apart_from(self, other: "Group") -> int:
        return int(np.count_nonzero(self.tracks["found"] > other.tracks["found"]))


@dataclass(eq=False)
class TrackingResult:
    image: CameraImage
    groups: list[Group] = field(default_factory=list)
    direct: PoseFix | None = None  # by the patches alone
    valid_patches: float = 1.0  # their share
    gain: float | None = None  # the median patch's
    patches: np.ndarray = field(default_factory=lambda: np.zeros(0, PATCH))
    # What the test of consistency makes of it:
    chosen: Group | None = None
    refused: Group | None = None  # it moves, and no still landmark is in view

    @property
    def landmarks(self) -> int:
        return self.chosen.count if self.chosen else 0

    @property
    def heaviest(self) -> Group | None:
        return max(self.groups, key=lambda group: group.votes, default=None)


def in_camera(image: CameraImage, covariance: np.ndarray) -> np.ndarray:
    to_camera = adjoint(inverse(image.T_body_cam))
    return to_camera @ covariance @ to_camera.T


def body_fix(image: CameraImage, T_odom_cam: np.ndarray, H: np.ndarray, g: np.ndarray) -> PoseFix:
    T_cam_body = inverse(image.T_body_cam)
    to_camera = adjoint(T_cam_body)
    H, g = to_camera.T @ H @ to_camera, to_camera.T @ g
    if image.timing is not None:
        H, g = loosened(H, g, image.timing)
    return PoseFix(T_odom_cam @ T_cam_body, H, g)


def loosened(H: np.ndarray, g: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The system of a measurement with this covariance added to its own."""
    blend = np.linalg.inv(np.eye(6) + H @ covariance)
    return blend @ H, blend @ g
