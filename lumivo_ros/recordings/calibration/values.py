"""What holds for calibration files of any format: how values are taken, and what is possible."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.geometry.rig import Camera, ImpossibleRigError, ImuNoise, Lens
from lumivo_ros.recordings.images import MAX_IMAGE_SIDE
from lumivo_ros.settings.files import read_yaml

log = logging.getLogger(__name__)

Size = tuple[int, int]

_MIN_BASELINE_M = 1e-3
_ROTATION_TOLERANCE = 5e-3  # lets a matrix with three decimals through
_LARGEST_NUMBER = 1e15
_LONGEST_READOUT_S = 0.2  # a sensor reads all rows within a frame, and 5 Hz is slow
_NEGLIGIBLE = 1e-3  # of a scale or an angle: less than the estimator's own errors
_COEFFICIENTS: dict[Lens, tuple[int, ...]] = {
    "radtan": (4, 5, 8, 12, 14),
    "equidistant": (4,),
    "unified": (5,),
    "extended_unified": (2,),
    "double_sphere": (2,),
    "fov": (1,),
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A camera of a calibration, before it has a role."""

    camera: Camera
    key: str  # what the calibration calls it, such as cam0
    where: str  # names it in messages
    to_imu_ns: int = 0
    thermal: bool = False


@dataclass(frozen=True, eq=False)
class Chain:
    """What one or more files say of a rig."""

    entries: list[Entry] = field(default_factory=list)
    in_imu_frame: bool = False  # otherwise the poses only relate the cameras to each other
    noise: ImuNoise | None = None
    imu_stream: str = ""


class CalibrationFile:
    """A YAML file whose values are checked as they are taken, so that errors name file and key.

    Dots in a key lead into nested mappings and lists. Letter case does not count.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        tree = read_yaml(path, CalibrationError)
        if not isinstance(tree, Mapping):
            raise CalibrationError(f"{path}: expected lines of the form 'key: value'")
        self._values = dict(_dotted(tree, ""))

    def refuse(self, key: str, cause: str) -> NoReturn:
        raise CalibrationError(f"{self.path}: {key}: {cause}")

    def warn(self, key: str, consequence: str) -> None:
        log.warning("%s: %s: %s", self.path, key, consequence)

    def warn_unless(self, key: str, neutral: np.ndarray, what: str) -> None:
        """Name a correction that is not applied, if it would change anything."""
        if self.has(key):
            numbers = self.numbers(key)
            if (
                numbers.size != neutral.size
                or np.abs(numbers - neutral.ravel()).max() > _NEGLIGIBLE
            ):
                self.warn(key, f"{what} is not applied")

    def is_on(self, key: str) -> bool:
        return self.text(key).lower() in ("true", "1", "1.0")

    def readout_s(self, key: str, factor: float) -> float:
        """A rolling shutter's time from the first row to the last: `factor` times the number."""
        seconds = self.number(key) * factor
        if abs(seconds) > _LONGEST_READOUT_S:
            self.refuse(key, f"gives {seconds:.3g} s for reading one image; check its unit")
        return seconds

    def has(self, key: str) -> bool:
        return self._values.get(key.lower()) is not None

    def first(self, *keys: str) -> str | None:
        """The first of some spellings that the file uses."""
        return next(filter(self.has, keys), None)

    def value(self, key: str) -> Any:
        if not self.has(key):
            self.refuse(key, "the key is missing")
        return self._values[key.lower()]

    def text(self, key: str) -> str:
        """Empty if the key is missing."""
        return str(self.value(key)).strip() if self.has(key) else ""

    def choice(self, key: str, known: Collection[str]) -> str:
        name = str(self.value(key)).strip().lower()
        if name not in known:
            self.refuse(key, f"{name[:40]!r} is not one of {', '.join(known)}")
        return name

    def numbers(self, key: str, *counts: int) -> np.ndarray:
        """A number, nested lists of them, or a matrix with `data`; of any length by default."""
        key = self.first(f"{key}.data") or key
        try:
            numbers = np.array(self.value(key), dtype=float).ravel()
        except (TypeError, ValueError, OverflowError):
            self.refuse(key, "holds something that is not a number")
        if counts and len(numbers) not in counts:
            expected = " or ".join(map(str, counts))
            self.refuse(key, f"has {len(numbers)} numbers, expected {expected}")
        if not (np.abs(numbers) < _LARGEST_NUMBER).all():
            self.refuse(key, "holds a number that is not finite, or far too large")
        return numbers

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.has(key):
            return default
        return float(self.numbers(key, 1)[0])

    def named(self, prefix: str, names: str) -> list[float]:
        """The numbers whose keys are `prefix` and each word of `names`."""
        return [self.number(prefix + name) for name in names.split()]

    def positive(self, key: str) -> float:
        number = self.number(key)
        if number <= 0:
            self.refuse(key, f"must be positive, not {number:g}")
        return number

    def offset_ns(self, key: str, unit_ns: float = 1e9) -> int:
        offset = self.number(key, 0.0) * unit_ns
        if abs(offset) > 4e18:
            self.refuse(key, "is larger than any time stamp")
        return round(offset)

    def image_size(self, *keys: str) -> Size:
        """From one key that holds both, or from two."""
        size = np.concatenate([self.numbers(key, 2 // len(keys)) for key in keys])
        if (size % 1).any() or size.min() < 1 or size.max() > MAX_IMAGE_SIDE:
            cause = f"width and height must be whole numbers from 1 to {MAX_IMAGE_SIDE}"
            self.refuse(keys[0], cause)
        return int(size[0]), int(size[1])

    def transform(self, key: str) -> np.ndarray:
        T = np.append(self.numbers(key, 16, 12), (0, 0, 0, 1))[:16].reshape(4, 4)
        return self.rigid(key, T)

    def pose(self, key: str, R: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.rigid(key, np.vstack([np.column_stack([R.reshape(3, 3), t]), (0, 0, 0, 1)]))

    def rigid(self, key: str, T: np.ndarray) -> np.ndarray:
        if not is_rigid(T):
            self.refuse(key, "not a rigid transform: a rotation, a translation, then 0 0 0 1")
        U, _, Vt = np.linalg.svd(T[:3, :3])
        T[:3, :3], T[3] = U @ Vt, (0, 0, 0, 1)  # undo the file's rounding
        return T

    def noise(self, *keys: str) -> ImuNoise:
        """From four keys in the order of ImuNoise; of a value per axis, the largest."""
        values = [float(self.numbers(key, 1, 3).max()) for key in keys]
        for key, value in zip(keys, values):
            if value <= 0:
                self.refuse(key, f"must be positive, not {value:g}")
        return ImuNoise(*values)

    def beside(self, key: str) -> "CalibrationFile":
        """The file that a value names."""
        name = str(self.value(key))
        if "\0" in name:
            self.refuse(key, "is not a file name")
        return CalibrationFile(self.path.parent / name)


def _dotted(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, child in node.items() if isinstance(node, Mapping) else enumerate(node):
        key = prefix + str(name).strip().lower()
        yield key, child
        if isinstance(child, Mapping | list):
            yield from _dotted(child, f"{key}.")


def make_camera(
    where: str, size: Size, pinhole: Any, T: np.ndarray, lens: Lens, k: Any, stream: str = ""
) -> Camera:
    """A checked camera from fx, fy, cx and cy, and a lens with its coefficients."""
    fx, fy, cx, cy = map(float, pinhole)
    camera = Camera(*size, fx, fy, cx, cy, T, lens, tuple(map(float, k)), stream)
    check_intrinsics(camera, where)
    return camera


def is_rigid(T: np.ndarray) -> bool:
    R = T[:3, :3]
    errors = np.append(np.linalg.svd(R, compute_uv=False) - 1, T[3] - (0, 0, 0, 1))
    return bool(np.abs(errors).max() < _ROTATION_TOLERANCE and np.linalg.det(R) > 0)


def check_intrinsics(camera: Camera, where: str) -> None:
    if not (0 < camera.width <= MAX_IMAGE_SIDE and 0 < camera.height <= MAX_IMAGE_SIDE):
        raise ImpossibleRigError(f"{where}: width and height must be from 1 to {MAX_IMAGE_SIDE}")
    if min(camera.fx, camera.fy) <= 0:
        raise ImpossibleRigError(f"{where}: focal lengths must be positive")
    if not (0 <= camera.cx <= camera.width and 0 <= camera.cy <= camera.height):
        raise ImpossibleRigError(
            f"{where}: the principal point lies outside the {camera.width}x{camera.height} image;"
            " is the calibration for another image size?"
        )
    if cause := _lens_fault(camera.lens, camera.distortion):
        raise ImpossibleRigError(f"{where}: the {camera.lens.replace('_', ' ')} lens {cause}")


def _lens_fault(lens: Lens, k: tuple[float, ...]) -> str | None:
    if len(k) not in _COEFFICIENTS[lens]:
        return f"takes {' or '.join(map(str, _COEFFICIENTS[lens]))} coefficients, not {len(k)}"
    if any(k[12:]):
        return "has a tilted sensor, which is not supported"
    if lens == "unified" and k[0] <= -1:
        return "needs xi above -1"
    if lens == "extended_unified" and not (0 <= k[0] <= 1 and k[1] > 0):
        return "needs alpha from 0 to 1 and beta above 0"
    if lens == "double_sphere" and not (k[0] > -1 and 0 <= k[1] <= 1):
        return "needs xi above -1 and alpha from 0 to 1"
    if lens == "fov" and not abs(k[0]) < 3:
        return "needs w in radians, below 3"
    return None


def check_baseline(left: Camera, right: Camera, where: str) -> None:
    x, y, z = (np.linalg.inv(left.T_body_cam) @ right.T_body_cam)[:3, 3]
    if np.linalg.norm([x, y, z]) < _MIN_BASELINE_M:
        raise ImpossibleRigError(
            f"{where}: the baseline is zero: both cameras are within 1 mm; is its unit the metre?"
        )
    if abs(z) > np.hypot(x, y):
        raise ImpossibleRigError(
            f"{where}: the right camera is not beside the left one, "
            f"but at x, y, z = {x:.3f}, {y:.3f}, {z:.3f} m"
        )
