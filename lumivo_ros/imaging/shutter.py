"""How a rolling shutter shifts a point: by its flow, times the time at which its row is read.

A frame's stamp is that of the middle row. Any other choice of the driver's is a time offset.
"""

import functools

import numpy as np

from lumivo_ros.compiled import inline
from lumivo_ros.geometry.optics import Optics, RigCamera
from lumivo_ros.geometry.small import add, cross, scale, vec_at
from lumivo_ros.messages import SHUTTER

UNKNOWN_S = 0.02  # the sigma of a readout time; no video camera needs over 50 ms
_TERMS = 8
GLOBAL = np.zeros(_TERMS + 6)  # a sweep: `row_phases`, then the camera's twist times the readout


def first_shutters(optics: Optics, estimated: bool) -> np.ndarray:
    """SHUTTER rows, as the calibration has them. A bolometer's lag hides its readout."""
    shutters = np.zeros(len(optics.cameras), SHUTTER)
    for camera in optics.leads:
        if (known := camera.raw.readout_s) is not None:
            shutters[camera.index] = known, known, 0.0
        elif estimated and not camera.thermal:
            shutters["sigma_s"][camera.index] = UNKNOWN_S
    return shutters


@functools.lru_cache(16)
def row_phases(camera: RigCamera) -> np.ndarray:
    """A polynomial in x/z and y/z for the raw row, from -0.5 to 0.5. The lens bends the rows."""
    pinhole, steps = camera.pinhole, np.linspace(0, 1, 9)
    pixels = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2) * (pinhole.width, pinhole.height)
    rows = camera.rectified.source_pixels(pinhole, camera.raw, pixels)[:, 1]
    x, y = ((pixels - (pinhole.cx, pinhole.cy)) / pinhole.focal).T
    known = np.isfinite(rows)
    terms = np.column_stack(_terms.py_func(x, y))[known]
    return np.linalg.lstsq(terms, rows[known] / camera.raw.height - 0.5, rcond=None)[0]


def sweep_of(phases: np.ndarray, T_body_cam: np.ndarray, twist: np.ndarray) -> np.ndarray:
    """From the body's velocity and rate along its own axes, each times the readout time."""
    R, lever = T_body_cam[:3, :3], T_body_cam[:3, 3]
    return np.concatenate((phases, (twist[:3] + np.cross(twist[3:], lever)) @ R, twist[3:] @ R))


@inline
def _terms(x: float, y: float) -> tuple[float, ...]:
    radius2 = x * x + y * y
    return 1.0 + 0.0 * x, x, y, x * y, x * x, y * y, x * radius2, y * radius2


@inline
def rolls(sweep: np.ndarray) -> bool:
    return sweep[_TERMS + 3] != 0.0 or sweep[_TERMS] != 0.0


@inline
def _flow(sweep: np.ndarray, x: float, y: float, inverse_depth: float) -> tuple[float, float]:
    moved = add(
        scale(inverse_depth, vec_at(sweep, _TERMS)), cross(vec_at(sweep, _TERMS + 3), (x, y, 1.0))
    )
    return x * moved[2] - moved[0], y * moved[2] - moved[1]


@inline
def skew_at(
    sweep: np.ndarray, x: float, y: float, inverse_depth: float, share: float
) -> tuple[float, float]:
    """What a point that is seen at x/z and y/z has been shifted by, per `share` of the sweep."""
    phase = 0.0
    for k, term in enumerate(_terms(x, y)):
        phase += sweep[k] * term
    along_x, along_y = _flow(sweep, x, y, inverse_depth)
    half = 0.5 * phase * share
    along_x, along_y = _flow(sweep, x - half * along_x, y - half * along_y, inverse_depth)
    return phase * along_x, phase * along_y
