"""The adapter for cv_bridge: image messages to grey arrays."""

from typing import Any, NamedTuple

import numpy as np

from lumivo_ros.recordings.drivers.side_by_side import cut
from lumivo_ros.recordings.ros_images import decode_image

try:
    from cv_bridge import CvBridge, CvBridgeError
except ImportError:
    CvBridge = CvBridgeError = None

# Bytes a pixel. Left out are those that cv_bridge turns to 8 bits, or only in some releases.
_BRIDGED = {
    "mono8": 1,
    "rgb8": 3,
    "bgr8": 3,
    "rgba8": 4,
    "bgra8": 4,
    "yuv422": 2,
    **{f"bayer_{mosaic}8": 1 for mosaic in ("rggb", "bggr", "gbrg", "grbg")},
}


class OneView(NamedTuple):
    """The left or the right half of a message that has both views side by side."""

    header: Any
    whole: Any
    role: str


class Decoder:
    def __init__(self, use_ros: bool = True) -> None:
        self._bridge = CvBridge() if use_ros and CvBridge else None

    def __call__(self, message: Any) -> np.ndarray:
        """uint8 or uint16, from an Image or a CompressedImage; InputError if it is unusable."""
        if isinstance(message, OneView):
            return cut(self(message.whole), message.role)
        if self._bridge is None or not _is_plain(message):
            return decode_image(message)
        try:
            wanted = "passthrough" if message.encoding == "mono8" else "mono8"
            return self._bridge.imgmsg_to_cv2(message, wanted)
        except CvBridgeError:
            return decode_image(message)


def _is_plain(message: Any) -> bool:
    """cv_bridge misreads padding that is no whole number of pixels, and swaps bytes wrongly."""
    size = _BRIDGED.get(getattr(message, "encoding", ""))
    return (
        size is not None
        and not message.is_bigendian
        and message.step == message.width * size
        and 0 < message.step * message.height == len(message.data)
    )
