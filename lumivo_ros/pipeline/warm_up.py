"""A moment of made-up flight past some walls, which takes the stages through all their kernels."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.sync.images import SensorMessage, sensor_messages

Shots = Iterator[Iterator[SensorMessage]]  # the messages of one frame after another

_WIDTH, _HEIGHT = 256, 192
_SPEEDS = (1, 3, 2, 4)  # pixels a frame, of four walls one above the other
_FRAMES_APART = 2  # the right camera is this far ahead
_FRAMES, _FRAME_NS, _SAMPLE_NS = 14, 100_000_000, 10_000_000


def warm_up_flights(thermal: bool = True) -> Iterator[tuple[Rig, Shots]]:
    """Stereo with an IMU, then one camera without; a stereo rig may lose either in flight."""
    T_body_right = np.eye(4)
    T_body_right[0, 3] = 0.1
    left, right = (
        Camera(_WIDTH, _HEIGHT, 200.0, 200.0, _WIDTH / 2, _HEIGHT / 2, T, "radtan", (1e-3, 0, 0, 0))
        for T in (np.eye(4), T_body_right)
    )
    yield Rig(left, right, ImuNoise(), thermal=left if thermal else None), _shots()
    yield Rig(replace(left, readout_s=1e-3)), _shots()


def without_files(settings: Settings) -> Settings:
    """The user's files are made for the user's rig."""
    photometric = "off" if settings.tracker.photometric == "off" else "online"
    changes: dict[str, dict] = {
        "sync": {"mask": ""},
        "tracker": {"photometric": photometric},
        "mapper": {"load": "", "save": ""},
    }
    sections = {
        name: getattr(settings, name).model_copy(update=new) for name, new in changes.items()
    }
    return settings.model_copy(update=sections)


def _shots() -> Shots:
    rng = np.random.default_rng(0)
    texture = rng.integers(30, 160, (_HEIGHT // 4, _WIDTH // 2), np.uint8)
    texture = cv2.resize(texture, None, fx=4, fy=4, interpolation=cv2.INTER_LINEAR)
    texture[:, 150:162] = 230  # a post, for the lines
    walls = np.split(texture, len(_SPEEDS))

    def view(k: int) -> np.ndarray:
        return np.vstack([w[:, k * s : k * s + _WIDTH] for w, s in zip(walls, _SPEEDS)])

    for k in range(_FRAMES):
        samples = np.zeros(_FRAME_NS // _SAMPLE_NS, IMU_SAMPLE)
        samples["t_ns"] = k * _FRAME_NS + (np.arange(len(samples)) + 2) * _SAMPLE_NS
        samples["accel"] = (0.0, -9.81, 0.0)
        # A shake that ends where it began, so that a rolling shutter is looked for.
        samples["gyro"][:, 2] = rng.normal(0, 0.5) * np.sin(np.arange(2, 12) * 0.2 * np.pi + 3.8)
        heat = 8000 + 20 * view(k).astype(np.uint16)
        t_ns = (k + 1) * _FRAME_NS
        yield sensor_messages(t_ns, view(k), view(k + _FRAMES_APART), samples, [(t_ns, heat)])
