"""Images and readings as they arrive, and what becomes of images that cannot be used."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, Rig

log = logging.getLogger(__name__)

_CONSEQUENCES = {
    "left": "the frame goes on without it",
    "right": "the left image is tracked alone",
}


@dataclass(frozen=True, eq=False)
class RawImage:
    """One camera's image. It is decoded only if a frame is made of it."""

    camera: str  # its role
    t_ns: int  # by that camera's clock
    source: str  # names it in messages
    decode: Callable[[], np.ndarray]  # grey; raises InputError
    exposure_s: float = 0.0  # 0 if the camera does not tell
    unpaired: bool = False  # a left image that is known to have no right one, and so need not wait


@dataclass(frozen=True)
class RawReading:
    """Of a barometer in pascals, or of a range finder in metres, with infinity for no return."""

    sensor: str  # baro or range
    t_ns: int  # by the IMU's clock
    value: float


SensorMessage = RawImage | RawReading | np.ndarray  # the array holds IMU_SAMPLE rows


def time_by_imu(message: SensorMessage, shifts_ns: Mapping[str, int]) -> int:
    """`shifts_ns` are the rig's. Of IMU samples, the first counts."""
    if isinstance(message, np.ndarray):
        return int(message["t_ns"][0])
    return message.t_ns + (shifts_ns.get(message.camera, 0) if isinstance(message, RawImage) else 0)


def raw_image(
    camera: str, t_ns: int, pixels: np.ndarray, exposure_s: float = 0.0, unpaired: bool = False
) -> RawImage:
    """Of pixels in memory, which must not change until their frame is tracked."""
    source = f"the {camera} image at {t_ns}"
    return RawImage(camera, int(t_ns), source, lambda: pixels, exposure_s, unpaired)


def sensor_messages(
    t_ns: int,
    left: np.ndarray | None,
    right: np.ndarray | None = None,
    imu: np.ndarray | None = None,
    thermal: Sequence[tuple[int, np.ndarray]] = (),
    exposure_s: float = 0.0,
) -> Iterator[SensorMessage]:
    """A pair and what went before it, in order of time. A simulated `Shot` has these arguments."""
    if imu is not None and len(imu):
        yield imu
    for thermal_ns, image in thermal:
        yield raw_image("thermal", thermal_ns, image)
    if left is not None:
        yield raw_image("left", t_ns, left, exposure_s, unpaired=right is None)
    if right is not None:
        yield raw_image("right", t_ns, right)


def check_pixels(pixels: np.ndarray, camera: Camera | None, role: str) -> None:
    if camera is None:
        raise InputError(f"the rig has no {role} camera")
    kinds = ("uint16", "uint8") if role == "thermal" else ("uint8",)
    if not isinstance(pixels, np.ndarray) or pixels.dtype not in kinds or pixels.ndim != 2:
        is_array = isinstance(pixels, np.ndarray)
        kind = f"{pixels.dtype} {pixels.shape}" if is_array else type(pixels).__name__
        raise InputError(f"the {role} image must be a 2D array of {' or '.join(kinds)}, not {kind}")
    if pixels.shape != (camera.height, camera.width):
        raise InputError(
            f"the {role} image is {pixels.shape[1]}x{pixels.shape[0]},"
            f" but its calibration is for {camera.width}x{camera.height}"
        )


class ImageLoader:
    """Decodes images. One that cannot be used costs a warning."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._left_has_worked = False

    def pair(
        self, left: RawImage | None, right: RawImage | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Black takes the place of a missing left image, so that the frame keeps its pose.

        A left camera that has never worked is set up wrongly, so the right does not stand in.
        """
        camera, pixels = self._rig.left, self.load(left) if left else None
        assert camera is not None
        self._left_has_worked |= pixels is not None
        if pixels is None:
            pixels = np.zeros((camera.height, camera.width), np.uint8)
        return pixels, self.load(right) if right and self._left_has_worked else None

    def load(self, image: RawImage) -> np.ndarray | None:
        consequence, about = _CONSEQUENCES.get(image.camera, "skipped"), {"about": image.camera}
        try:
            pixels = image.decode()
        except InputError as error:
            log.warning("%s; %s", error, consequence, extra=about)
            return None
        try:
            check_pixels(pixels, self._rig.cameras().get(image.camera), image.camera)
        except InputError as error:
            log.warning("%s: %s; %s", image.source, error, consequence, extra=about)
            return None
        return pixels
