"""What marginalised keyframes and landmarks leave behind: a Gaussian on the window's states.

Its Jacobian stays at the first estimate, in right-invariant errors (Barrau and Bonnabel 2017). In
those, a shift or a yaw of the whole window is the same vector at every estimate, so the prior
never gains information on either, however the states move.
"""

import numpy as np

from lumivo_ros.backend.states import States, difference, shift_pivots


class Prior:
    def __init__(self, states: States, size: int) -> None:
        self._H, self._g = np.zeros((size, size)), np.zeros(size)
        self._at = states.copy()

    def linearise(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and the gradient, which the caller may change."""
        error, levers = np.zeros((2, len(self._g)))
        difference(states, self._at, error, levers)
        H, g = self._H.copy(), self._g + self._H @ error
        shift_pivots(H, g, len(states.poses), states.owners, levers)
        return H, g

    def loosen(self, entry: int, variance: float) -> None:
        """Let one unknown take a step of a random walk."""
        row = self._H[entry].copy()
        gain = row / (1.0 / variance + row[entry])
        self._H, self._g = self._H - np.outer(gain, row), self._g - gain * self._g[entry]

    def replace(self, states: States, H: np.ndarray, g: np.ndarray, gone: np.ndarray) -> None:
        """Become this system at these states, with the entries `gone` marginalised."""
        if len(gone):
            rows = H[gone]
            block = rows[:, gone]
            block[np.diag_indices(len(gone))] += 1e-9 + 1e-13 * block.diagonal()
            root = np.linalg.inv(np.linalg.cholesky(block))
            rows = root @ rows
            H, g = H - rows.T @ rows, g - rows.T @ (root @ g[gone])
            H[gone], H[:, gone], g[gone] = 0.0, 0.0, 0.0
        self._H, self._g, self._at = 0.5 * (H + H.T), g, states.copy()
