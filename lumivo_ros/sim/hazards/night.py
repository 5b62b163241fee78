"""Dim, flickering lamps, and cameras at their limit."""

import dataclasses

from lumivo_ros.sim.lighting import Lighting
from lumivo_ros.sim.rendering.imager import Sensitivity
from lumivo_ros.sim.scene import Scene

# Dimness shows only in what the camera must do about it: at mid grey, this gain leaves a signal
# seven times its noise. The shutter is open for 40 % of a frame's period.
NIGHT_SENSITIVITY = Sensitivity(shutter_s=0.02, gain=60.0, hot_share=3e-4)

_SCATTERED_SHARE = 1 / 15  # no daylight fills the corners
_FLICKER = 0.25  # of a lamp's light, as with cheap LEDs on the mains


def darkened(scene: Scene) -> Scene:
    return dataclasses.replace(scene, scattered_light=_SCATTERED_SHARE * scene.scattered_light)


def flickering(lighting: Lighting) -> Lighting:
    return dataclasses.replace(lighting, flicker=_FLICKER)
