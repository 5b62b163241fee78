"""Runs the networks on frames, and keeps their result for the anchor."""

import numpy as np

from lumivo_ros.frontend.learned.location import StereoAnchor, disparities_of, locate
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import Pyramid, build_pyramid
from lumivo_ros.messages import MotionPrior
from lumivo_ros.networks.loading import load_networks
from lumivo_ros.settings.frontend import FrontendSettings

_ANCHOR_LIFE_NS = 15_000_000_000


class Locator:
    """The anchor is the frame that later ones are located against. Use it from one thread."""

    def __init__(self, camera: RectifiedCamera, settings: FrontendSettings) -> None:
        self._camera = camera
        self._detect, self._match = load_networks(settings)
        self._anchor: StereoAnchor | None = None
        blank = build_pyramid(np.zeros((32, 32), np.uint8))
        disparities_of(np.zeros((1, 2)), blank, blank)  # compiles

    def describe(
        self, t_ns: int, image: np.ndarray, left: Pyramid, right: Pyramid | None
    ) -> StereoAnchor:
        points = self._detect(image)
        return StereoAnchor(t_ns, points, disparities_of(points.pixels, left, right))

    def keep(self, scene: StereoAnchor) -> bool:
        """Make it the anchor, if enough of its points have a depth."""
        if scene.can_anchor:
            self._anchor = scene
        return scene.can_anchor

    def locate(self, scene: StereoAnchor) -> MotionPrior | None:
        anchor = self._anchor
        if anchor is None or not 0 < scene.t_ns - anchor.t_ns < _ANCHOR_LIFE_NS:
            return None
        return locate(self._camera, anchor, scene, self._match(anchor.points, scene.points))
