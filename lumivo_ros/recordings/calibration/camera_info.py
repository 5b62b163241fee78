"""ROS's description of a camera, from a CameraInfo message or from its YAML file."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import Camera, Lens
from lumivo_ros.recordings.calibration.values import (
    CalibrationFile,
    Size,
    check_intrinsics,
    is_rigid,
)

log = logging.getLogger(__name__)

_NEGLIGIBLE_SKEW = 1e-3  # of the focal length: a quarter of a pixel at the rim of a usual image

LENSES: dict[str, Lens] = {
    **dict.fromkeys(("plumb_bob", "rational_polynomial", "radtan", ""), "radtan"),
    **dict.fromkeys(("equidistant", "fisheye", "kannala_brandt"), "equidistant"),
}


@dataclass(frozen=True, eq=False)
class CameraInfo:
    where: str  # names it in messages
    size: Size
    model: str
    D: np.ndarray
    K: np.ndarray
    R: np.ndarray  # turns the raw camera's frame into the rectified one's
    P: np.ndarray

    @classmethod
    def from_message(cls, message: Any, name: str) -> "CameraInfo":
        """With binning and the region of interest applied. ROS 1 writes the fields in capitals."""
        where = f"camera_info of the {name} camera"
        D, K, R, P = (
            np.array(getattr(message, key if hasattr(message, key) else key.upper()), float)
            for key in "dkrp"
        )
        if not (K[0] > 0 and np.abs(np.concatenate([D, K, R, P])).max() < 1e9):
            raise CalibrationError(f"{where}: K is empty or broken: the camera is not calibrated")
        size, model, roi = (message.width, message.height), message.distortion_model, message.roi
        info = cls(where, size, model.lower(), D, K.reshape(3, 3), R.reshape(3, 3), P.reshape(3, 4))
        region = roi.x_offset, roi.y_offset, roi.width, roi.height
        return info._cropped(region, (message.binning_x, message.binning_y))

    @classmethod
    def from_file(
        cls, file: CalibrationFile, size: Size, keys: Sequence[str], model: str = ""
    ) -> "CameraInfo":
        """`keys` name D, K, R and P; the last two may be missing."""
        D, K = file.numbers(keys[0]), file.numbers(keys[1], 9)
        R = file.numbers(keys[2], 9) if file.has(keys[2]) else np.zeros(9)
        P = file.numbers(keys[3], 12) if file.has(keys[3]) else np.zeros(12)
        where = f"{file.path}: {keys[1]}"
        info = cls(where, size, model, D, K.reshape(3, 3), R.reshape(3, 3), P.reshape(3, 4))
        region = [
            file.number(f"roi.{name}", 0) for name in ("x_offset", "y_offset", "width", "height")
        ]
        binning = [file.number(f"binning_{axis}", 0) for axis in "xy"]
        return info._cropped([*map(int, region)], [*map(int, binning)])

    @property
    def has_baseline(self) -> bool:
        return bool(self.P[:2, 3].any() and self.P[0, 0] > 1e-9 and self.P[1, 1] > 1e-9)

    def baseline_from(self, left: "CameraInfo") -> np.ndarray:
        """The way from the left camera to this one in their rectified frame; zero if P has none.

        Drivers put it on either camera or on both, with either sign. So P gives only its length,
        and a level baseline points to the right.
        """
        way = self._position() - left._position()
        way = self._position() if self.repeats_baseline_of(left) else way
        return -way if way[0] < -abs(way[1]) else way

    def repeats_baseline_of(self, left: "CameraInfo") -> bool:
        same = np.allclose(self._position(), left._position(), atol=1e-4)
        return self is not left and self.has_baseline and same

    def pose_from(self, left: "CameraInfo", sign: float = 1.0) -> np.ndarray:
        """T_left_this, between the raw cameras of a pair that was calibrated together."""
        T = np.eye(4)
        T[:3, 3] = sign * self.baseline_from(left)
        return left._T_raw_rectified() @ T @ self._T_raw_rectified().T

    def camera(self, T_body_raw: np.ndarray, rectified: bool) -> Camera:
        if rectified and self.P[0, 0] > 0:
            fx, fy, cx, cy = self.P[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()
            camera = Camera(*self.size, fx, fy, cx, cy, T_body_raw @ self._T_raw_rectified())
        else:
            if self.model not in LENSES:
                known = ", ".join(filter(None, LENSES))
                raise CalibrationError(f"{self.where}: {self.model[:40]!r} is not one of {known}")
            fx, fy, cx, cy = self.K[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()
            if abs(self.K[0, 1]) > _NEGLIGIBLE_SKEW * abs(fx):
                log.warning("%s: the skew of %.3g is not applied", self.where, self.K[0, 1])
            D = (*self.D.tolist(), *[0.0] * (4 - len(self.D)))
            if LENSES[self.model] == "equidistant" and not any(D[4:]):
                D = D[:4]  # some drivers always send five
            camera = Camera(*self.size, fx, fy, cx, cy, T_body_raw, LENSES[self.model], D)
        check_intrinsics(camera, self.where)
        return camera

    def _cropped(self, region: Sequence[int], binning: Sequence[int]) -> "CameraInfo":
        """`region` is x, y, width and height. Zeros, there or in `binning`, change nothing."""
        (x, y, width, height), (bx, by) = region, (max(factor, 1) for factor in binning)
        size = (width or self.size[0]) // bx, (height or self.size[1]) // by
        crop = np.diag([1 / bx, 1 / by, 1.0])
        crop[:2, 2] = (0.5 - x) / bx - 0.5, (0.5 - y) / by - 0.5
        return dataclasses.replace(self, size=size, K=crop @ self.K, P=crop @ self.P)

    def _position(self) -> np.ndarray:
        """In the pair's rectified frame: P = K [I | -position]."""
        if not self.has_baseline:
            return np.zeros(3)
        return np.array([-self.P[0, 3] / self.P[0, 0], -self.P[1, 3] / self.P[1, 1], 0.0])

    def _T_raw_rectified(self) -> np.ndarray:
        T = np.eye(4)
        if self.R.any():  # drivers of single cameras may leave it empty
            T[:3, :3] = self.R.T
        if not is_rigid(T):
            raise CalibrationError(f"{self.where}: the rectification matrix is not a rotation")
        U, _, Vt = np.linalg.svd(T[:3, :3])
        T[:3, :3] = U @ Vt
        return T
