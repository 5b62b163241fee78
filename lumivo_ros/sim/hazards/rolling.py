"""A rolling shutter: each row shows the scene at its own instant."""

import cv2
import numpy as np

from lumivo_ros.geometry.lenses import project, unproject
from lumivo_ros.geometry.rig import Camera
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.rendering.renderer import Rendering

READOUT_S = 0.025  # a cheap sensor's at 30 frames a second
_STEP = 1e-4


class RollingShutter:
    """It bends the image of the middle row's instant along the flow of each pixel's surface."""

    def __init__(self, camera: Camera, readout_s: float) -> None:
        self._camera, shape = camera, (camera.height, camera.width)
        self._grid = np.dstack(np.meshgrid(np.arange(shape[1]), np.arange(shape[0]))).astype(
            np.float32
        )
        rays = unproject(camera, self._grid.reshape(-1, 2).astype(float))
        rays = rays / rays[:, 2:]
        here = project(camera, rays)
        moves = [*np.eye(3)[:, None], *(np.cross(axis, rays) for axis in np.eye(3))]
        flows = np.array([project(camera, rays - _STEP * move) - here for move in moves]) / _STEP
        delays_s = readout_s * (np.arange(shape[0]) / (shape[0] - 1) - 0.5)
        # The pixels that a point has moved by when its row is read, per unit of the camera's twist.
        self._shifts = (
            np.nan_to_num(flows).reshape(6, *shape, 2) * delays_s[:, None, None]
        ).astype(np.float32)

    def bend(self, rendering: Rendering, motion: TrueMotion) -> None:
        R, lever = self._camera.T_body_cam[:3, :3], self._camera.T_body_cam[:3, 3]
        velocity = (
            motion.velocity @ motion.T_world_body[:3, :3] + np.cross(motion.rate, lever)
        ) @ R
        image = rendering.radiance
        near = rendering.inverse_depth[: image.shape[0], : image.shape[1], None]
        moved = np.tensordot(velocity.astype(np.float32), self._shifts[:3], 1) * near
        moved += np.tensordot((motion.rate @ R).astype(np.float32), self._shifts[3:], 1)
        source = self._grid - moved
        image[:] = cv2.remap(
            image, source[..., 0], source[..., 1], cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        ).clip(0)
