"""The two sets of axes that ROS gives a camera (REP 103)."""

import numpy as np

# A link has x forward and z up. An optical frame has z forward and y down.
R_LINK_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
