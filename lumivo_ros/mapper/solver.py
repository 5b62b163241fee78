"""Levenberg-Marquardt on a graph of similarities, each with four, six or seven freedoms."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lumivo_ros.mapper import similarity as sim

# Steps are taken about the map's axes, so that four freedoms are position and yaw, and two tilt.
_FREE = {0: [], 2: [3, 4], 4: [0, 1, 2, 5], 6: [0, 1, 2, 3, 4, 5], 7: [0, 1, 2, 3, 4, 5, 6]}
_MASKS = np.array([np.isin(np.arange(sim.SIZE), _FREE.get(n, [])) for n in range(8)])
# Cauchy's loss gives in to an edge within about twice the root of this many standard deviations
# of what the rest of the graph says, and lets go of one beyond.
_CAUCHY = 50.0


class Problem(NamedTuple):
    freedoms: np.ndarray  # per node; 0 holds it still
    ends: np.ndarray  # (m, 2) nodes a and b of each edge
    S_a_b: np.ndarray
    information: np.ndarray  # (m, 7, 7), along b's axes
    doubtful: np.ndarray  # which edges get the robust loss
    plumbs: np.ndarray  # per node: the measured up in its own axes, over its standard deviation


def solve(
    problem: Problem, poses: np.ndarray, iterations: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The poses, and each edge's chi2 in squared standard deviations.

    It stops once a step lowers the cost by less than `tolerance`.
    """
    free = _MASKS[problem.freedoms]
    columns = np.where(free, free.cumsum().reshape(free.shape) - 1, -1)
    S_b_a, damping = sim.inverse(problem.S_a_b), 1e-10
    chi2s = _chi2s(problem, S_b_a, poses)
    for _ in range(iterations if free.any() and len(chi2s) else 0):
        H, g, _ = edge_system(problem, poses, columns, free.sum())
        # A plumb line's lean along x answers to a turn about y, and the other way round.
        pulls, stiffness, leans = np.zeros(free.shape), np.zeros(free.shape), _leans(problem, poses)
        pulls[:, 3:5] = leans[:, 2:] * leans[:, 1::-1] * (-1, 1)
        stiffness[:, 3:5] = leans[:, 2:] ** 2
        g += pulls[free]
        H = H + sparse.diags(stiffness[free] + damping * H.diagonal() + 1e-9, format="csc")
        try:
            factors = splu(
                H, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # singular, or not finite: the poses stay as they are
            break
        step = np.zeros(free.shape)
        step[free] = -factors.solve(g)
        moved = stepped(poses, step)
        after = _chi2s(problem, S_b_a, moved)
        gain = _cost(problem, poses, chi2s) - _cost(problem, moved, after)
        if gain > 0:
            poses, chi2s, damping = moved, after, max(damping / 30, 1e-10)
        else:
            damping = max(damping * 30, 1e-6)
        if max(-g @ step[free], gain) < tolerance:
            break
    return poses, chi2s


def edge_system(
    problem: Problem, poses: np.ndarray, columns: np.ndarray, size: int
) -> tuple[sparse.csc_matrix, np.ndarray, float]:
    """The edges' Hessian and gradient, and the cost. `columns` are by node; -1 is held still."""
    S_b_a = sim.inverse(problem.S_a_b)
    chi2s = _chi2s(problem, S_b_a, poses)
    weights = 1 / (1 + problem.doubtful * chi2s / _CAUCHY)
    blocks, gradients = _linearise(problem, S_b_a, poses, weights)
    return *assemble(blocks, gradients, columns[problem.ends], size), _cost(problem, poses, chi2s)


def stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    moved = sim.from_step(steps)
    moved[:, :3, :3] = moved[:, :3, :3] @ poses[:, :3, :3]
    moved[:, :3, 3] += poses[:, :3, 3]
    return moved


def _chi2s(problem: Problem, S_b_a: np.ndarray, poses: np.ndarray) -> np.ndarray:
    a, b = problem.ends.T
    errors = sim.error_of(S_b_a @ sim.inverse(poses)[a] @ poses[b])
    return (errors[:, None] @ problem.information @ errors[..., None]).ravel()


def _leans(problem: Problem, poses: np.ndarray) -> np.ndarray:
    """The plumb lines in map."""
    return (poses[:, :3, :3] @ problem.plumbs[..., None])[..., 0]


def _cost(problem: Problem, poses: np.ndarray, chi2s: np.ndarray) -> float:
    losses = np.where(problem.doubtful, _CAUCHY * np.log1p(chi2s / _CAUCHY), chi2s)
    return float(losses.sum() + (_leans(problem, poses)[:, :2] ** 2).sum())


def _linearise(
    problem: Problem, S_b_a: np.ndarray, poses: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's 14x14 Hessian and its gradient."""
    a, b = problem.ends.T
    inverses = sim.inverse(poses)
    turns = inverses.copy()
    turns[:, :3, 3] = 0.0
    to_own_axes = sim.adjoint(turns)
    E = S_b_a @ inverses[a] @ poses[b]
    by_b = sim.error_jacobian(E)
    by_a = -by_b @ sim.adjoint(inverses[b] @ poses[a])
    J = np.concatenate((by_a @ to_own_axes[a], by_b @ to_own_axes[b]), axis=2)
    weighted = J.swapaxes(1, 2) @ (problem.information * weights[:, None, None])
    return weighted @ J, (weighted @ sim.error_of(E)[..., None])[..., 0]


def assemble(
    blocks: np.ndarray, gradients: np.ndarray, columns: np.ndarray, size: int
) -> tuple[sparse.csc_matrix, np.ndarray]:
    columns = columns.reshape(len(blocks), -1).astype(np.int32)
    used = columns >= 0
    pairs = used[:, :, None] & used[:, None, :]
    rows = np.broadcast_to(columns[:, :, None], pairs.shape)
    H = sparse.csc_matrix((blocks[pairs], (rows[pairs], rows.swapaxes(1, 2)[pairs])), (size, size))
    return H, np.bincount(columns[used], gradients[used], size)
