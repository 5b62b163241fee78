"""Frames made by hand."""

import numpy as np

from lumivo_ros.messages import IMU_SAMPLE, Frame, RectifiedImage


def stereo_frame(t_ns, left, right, imu=None, exposure_s=0.0):
    images = RectifiedImage("left", left, exposure_s=exposure_s), RectifiedImage("right", right)
    return Frame(t_ns, images, np.zeros(0, IMU_SAMPLE) if imu is None else imu)
