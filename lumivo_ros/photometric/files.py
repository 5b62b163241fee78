"""TUM monoVO's pcalib.txt and vignette.png (Engel et al. 2016)."""

import re
from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.errors import CalibrationError
from lumivo_ros.photometric.model import Calibration

RESPONSE_FILE, VIGNETTE_FILE = "pcalib.txt", "vignette.png"


def write_calibration(folder: Path, calibration: Calibration) -> None:
    for name, content in calibration_files(calibration).items():
        (folder / name).write_bytes(content)


def calibration_files(calibration: Calibration) -> dict[str, bytes]:
    energies = " ".join(f"{energy:.9g}" for energy in calibration.inverse_response)
    shares = np.clip(np.round(65535 * calibration.vignette), 1, 65535).astype(np.uint16)
    png = cv2.imencode(".png", shares)[1].tobytes()
    return {RESPONSE_FILE: f"{energies}\n".encode(), VIGNETTE_FILE: png}


def read_calibration(folder: Path, width: int, height: int) -> Calibration:
    """For raw images of the given size."""
    response = _read_response(folder / RESPONSE_FILE)
    return Calibration(response, _read_vignette(folder / VIGNETTE_FILE, width, height))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise CalibrationError(
            f"{path}: {error.strerror}; tracker.photometric=file needs {RESPONSE_FILE} and"
            f" {VIGNETTE_FILE} in tracker.photometric_folder"
        ) from None


def _read_response(path: Path) -> np.ndarray:
    data = _read(path)
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        energies = np.array([float(v) for v in re.findall(r"[^\s,]+", data.decode(encoding))])
    except ValueError:
        raise CalibrationError(f"{path}: must hold numbers only") from None
    if len(energies) < 256 or len(energies).bit_count() != 1:
        raise CalibrationError(f"{path}: {len(energies)} numbers, not one for each of 256 greys")
    if not np.isfinite(energies).all() or (np.diff(energies) < 0).any():
        raise CalibrationError(f"{path}: the inverse response must be finite and never fall")
    if energies[-1] == energies[0]:
        raise CalibrationError(f"{path}: the inverse response does not rise")
    # A table for 10, 12 or 16 bits covers the same range in finer steps.
    energies = np.interp(np.linspace(0, 1, 256), np.linspace(0, 1, len(energies)), energies)
    return 255 * (energies - energies[0]) / (energies[-1] - energies[0])


def _read_vignette(path: Path, width: int, height: int) -> np.ndarray:
    data = np.frombuffer(_read(path), np.uint8)
    image = cv2.imdecode(data, cv2.IMREAD_ANYDEPTH) if len(data) else None
    if image is None:
        raise CalibrationError(f"{path}: not an image, or a damaged one")
    if image.shape != (height, width):
        raise CalibrationError(
            f"{path}: {image.shape[1]}x{image.shape[0]}, but the camera's is {width}x{height}"
        )
    if not np.isfinite(image).all() or image.max() <= 0:
        raise CalibrationError(f"{path}: the vignette lets no light through")
    return image / float(image.max())
