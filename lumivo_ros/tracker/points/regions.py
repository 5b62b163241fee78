"""Where in the image landmarks have turned out to move, so that new ones are sought elsewhere.

A passer-by bars a cell for a moment. What moves with the camera, such as a leg, a shadow or dirt,
fails in the same cell again and again, and each time bars it for twice as long.
"""

import numpy as np

_FIRST_BAR_S, _LONGEST_BAR_S = 0.3, 10.0  # a walker crosses a cell; dirt may be blown off
_FAILURES = 2  # among a cell and its neighbours: one landmark alone may be a bad match


class Regions:
    def __init__(self, shape: tuple[int, ...], cell_px: int) -> None:
        self._cell_px = cell_px
        self._left_s, self._bar_s = np.zeros(shape), np.zeros(shape)

    @property
    def barred(self) -> np.ndarray:
        return self._left_s > 0

    def bars(self, pixels: np.ndarray) -> np.ndarray:
        return self.barred[self._cells(pixels)]

    def update(self, rejected: np.ndarray, proven: np.ndarray, seconds: float) -> None:
        """The pixels of landmarks that were just rejected, and of those that agree."""
        self._left_s -= seconds
        if len(rejected) < _FAILURES and not self._bar_s.any():
            return
        rows, columns = self._cells(rejected)
        apart = np.maximum(np.abs(rows - rows[:, None]), np.abs(columns - columns[:, None]))
        together = (apart <= 1).sum(1) >= _FAILURES
        cells = rows[together], columns[together]
        self._bar_s[cells] = np.clip(2 * self._bar_s[cells], _FIRST_BAR_S, _LONGEST_BAR_S)
        self._left_s[cells] = self._bar_s[cells]
        cells = self._cells(proven)
        self._left_s[cells] = self._bar_s[cells] = 0.0

    def _cells(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last = np.array(self._left_s.shape[::-1]) - 1
        columns, rows = np.clip(pixels // self._cell_px, 0, last).astype(np.int64).T
        return rows, columns
