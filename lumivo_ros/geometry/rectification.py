"""Turns a calibrated pair into one ideal stereo camera, or one camera into an ideal pinhole."""

import cv2
import numpy as np

from lumivo_ros.geometry import lenses
from lumivo_ros.geometry.resampling import Resampler
from lumivo_ros.geometry.rig import Camera, ImpossibleRigError, Rig
from lumivo_ros.geometry.stereo import RectifiedCamera

MIN_SIDE_PX = 96  # the coarsest pyramid level must still hold a few pixels
_WIDEST_VIEW = np.radians(115.0)  # beyond it a pinhole stretches a fisheye's rim out of use


class RectifiedRig:
    """The ideal camera and where it sits on the body. Every pixel of it sees the scene.

    Its x axis points from `rig.left` to `rig.right`, so the images of a pair that is mounted
    upside down or on end are turned. Without `rig.right` its baseline is 0.
    """

    def __init__(self, rig: Rig, max_pixels: int) -> None:
        left, right = rig.left, rig.right
        if left is None:
            raise ImpossibleRigError("the rig has no visible camera")
        if min(left.width, left.height) < MIN_SIDE_PX:
            raise ImpossibleRigError(f"{left.width}x{left.height} images are too small to track")
        self.T_body_cam = left.T_body_cam.copy() if right is None else _rectified_pose(left, right)
        self.shrink = 1
        while (
            left.width * left.height > max_pixels * self.shrink**2
            and min(left.width, left.height) // (self.shrink + 1) >= MIN_SIDE_PX
        ):
            self.shrink += 1
        self.camera = self._fit([left] if right is None else [left, right])

    def source_pixels(self, camera: RectifiedCamera, raw: Camera, pixels: np.ndarray) -> np.ndarray:
        """Where (n, 2) pixels of the ideal camera lie in a raw image."""
        rays = np.c_[(pixels - (camera.cx, camera.cy)) / camera.focal, np.ones(len(pixels))]
        return lenses.project(raw, rays @ (self.T_body_cam[:3, :3].T @ raw.T_body_cam[:3, :3]))

    def _fit(self, raws: list[Camera]) -> RectifiedCamera:
        """The widest view, down to 0.7 of the focal length, that all raw images fill."""
        width, height, cx, cy = self._frame(raws[0])
        baseline_m = float(np.linalg.norm((raws[-1].T_body_cam - raws[0].T_body_cam)[:3, 3]))
        along = np.linspace(0, 1, 17)[:, None]
        sides = [along * (1, 0), along * (0, 1), 1 - along * (1, 0), 1 - along * (0, 1)]
        border = np.concatenate(sides) * (width - 1, height - 1)
        focals = 1.01 ** np.arange(-36, 100) * lenses.central_focal(raws[0]) / self.shrink
        for focal in focals[focals > max(width, height) / 2 / np.tan(_WIDEST_VIEW / 2)]:
            camera = RectifiedCamera(width, height, float(focal), cx, cy, baseline_m)
            if all(self._fills(camera, raw, border) for raw in raws):
                return camera
        if len(raws) == 1:
            raise ImpossibleRigError("the lens model leaves no usable view; check its coefficients")
        raise ImpossibleRigError(
            "the two cameras' views barely overlap; check their poses and lenses"
        )

    def _frame(self, left: Camera) -> tuple[int, int, float, float]:
        """The left image's size and principal point, after shrinking and turning."""
        s = self.shrink
        width, height = left.width // s, left.height // s
        cx, cy = (left.cx + 0.5) / s - 0.5, (left.cy + 0.5) / s - 0.5
        x, y, _ = left.T_body_cam[:3, :3].T @ self.T_body_cam[:3, 0]
        for _ in range(round(np.arctan2(y, x) / (np.pi / 2)) % 4):
            width, height, cx, cy = height, width, cy, width - 1 - cx
        return width, height, float(cx), float(cy)

    def _fills(self, camera: RectifiedCamera, raw: Camera, border: np.ndarray) -> bool:
        pixels = self.source_pixels(camera, raw, border)
        return bool(np.all((pixels > -0.5) & (pixels < (raw.width - 0.5, raw.height - 0.5))))


class Rectifier:
    """Resamples one camera's raw images. uint8, uint16 and float32 keep their depth."""

    def __init__(self, rectified: RectifiedRig, raw: Camera) -> None:
        camera, self._shrink = rectified.camera, rectified.shrink
        grid = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
        source = rectified.source_pixels(camera, raw, grid.reshape(-1, 2)).reshape(grid.shape)
        source = np.nan_to_num((source + 0.5) / self._shrink - 0.5)
        same_size = (raw.width, raw.height) == (camera.width, camera.height)
        self._resample = None
        if not same_size or np.abs(source - grid).max() > 1e-3:
            self._resample = Resampler(
                source, (raw.height // self._shrink, raw.width // self._shrink)
            )

    def __call__(self, image: np.ndarray) -> np.ndarray:
        if self._resample is None:
            return image.copy()  # the caller may reuse its buffer
        if self._shrink > 1:
            height, width = (side // self._shrink for side in image.shape)
            image = image[: height * self._shrink, : width * self._shrink]
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        return self._resample(image)


def _rectified_pose(left: Camera, right: Camera) -> np.ndarray:
    """At the left camera, with x along the baseline and z between the two optical axes."""
    T, T_right = left.T_body_cam.copy(), right.T_body_cam
    x = T_right[:3, 3] - T[:3, 3]
    if not abs(x @ T[:3, 2]) < 0.7 * np.linalg.norm(x):
        offset = np.round(T[:3, :3].T @ x, 3).tolist()
        raise ImpossibleRigError(
            f"the right camera is not beside the left one but at {offset} m in its frame"
        )
    y = np.cross(T[:3, 2] + T_right[:3, 2], x)
    if np.linalg.norm(y) < np.linalg.norm(x):
        raise ImpossibleRigError("the two cameras look in different directions; check their poses")
    T[:3, :3] = np.column_stack([v / np.linalg.norm(v) for v in (x, y, np.cross(x, y))])
    return T
