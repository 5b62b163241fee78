"""Finds the frames that a projector lights, where it lights only every second one."""

import numpy as np

LEAST_DOT_SHARE = 0.008  # a depth camera's thousands of dots give several times this; dust, less

_REACH_PX = 3  # from a dot's middle to the ground around it
_CONTRAST = 16  # grey levels by which a dot stands out; several times a camera's noise
_EXCESS = 4.0  # a scene keeps its own spots from frame to frame
_MOST_IN_A_ROW = 3  # lit frames, where those between were lost; after more, it is always on
_MEMORY_NS = 500_000_000  # several frames of the slowest camera
_REST_NS = 1_000_000_000  # between looks, while no dots are seen
_DARK = 8  # grey levels: a frame as dark as this is a blackout, and no better than a lit one


class AlternatingProjector:
    """Give it one camera's images in order. It costs two looks a second while there are no dots."""

    def __init__(self) -> None:
        self._lit_share = self._plain_share = 0.0  # of the last frames with and without dots
        self._lit_ns: int | None = None
        self._lit_in_a_row = _MOST_IN_A_ROW  # since a plain frame that followed a lit one
        self._looks, self._resume_ns = 0, 0

    def is_looking(self, t_ns: int) -> bool:
        return not self._resume_ns - _REST_NS <= t_ns < self._resume_ns

    def is_lit(self, t_ns: int, image: np.ndarray) -> bool:
        """Whether to leave this image out, because those between have no dots."""
        if not self.is_looking(t_ns):
            return False
        follows_dots = self._lit_ns is not None and 0 <= t_ns - self._lit_ns < _MEMORY_NS
        # A scene's dark spots count against the dots, unless a plain frame has shown them.
        if (share := dot_share(image)) > LEAST_DOT_SHARE + follows_dots * min(self._plain_share, 0):
            self._lit_share, self._lit_ns, self._looks = share, t_ns, 0
            self._lit_in_a_row += 1
            return self._lit_in_a_row <= _MOST_IN_A_ROW
        self._plain_share = share
        is_plain = _EXCESS * share < self._lit_share and image[::16, ::16].mean() > _DARK
        self._lit_in_a_row = 0 if follows_dots and is_plain else _MOST_IN_A_ROW
        self._looks = 0 if follows_dots else self._looks + 1
        if self._looks == 2:
            self._looks, self._resume_ns = 0, t_ns + _REST_NS
        return False


def dot_share(image: np.ndarray) -> float:
    """The share of pixels that are brighter than all four sides, beyond what a scene explains.

    A scene has about as many that are darker.
    """
    (height, width), r = image.shape, _REACH_PX
    step = max(round((height * width / 10_000) ** 0.5), 1)  # some eighty hits at the least share
    middle, *sides = (
        image[r + y : height - r + y : step, r + x : width - r + x : step].astype(np.int16)
        for x, y in ((0, 0), (r, 0), (-r, 0), (0, r), (0, -r))
    )
    bright = np.count_nonzero(middle - np.maximum.reduce(sides) > _CONTRAST)
    dark = np.count_nonzero(np.minimum.reduce(sides) - middle > _CONTRAST)
    return float(bright - 2 * dark) / max(middle.size, 1)
