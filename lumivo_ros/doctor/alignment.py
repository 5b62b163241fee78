"""Fits the IMU's readings to the motion that the camera saw."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from lumivo_ros.doctor.tracks import nearest_rotation
from lumivo_ros.geometry.scipy_rotation import scipy_rotation

SEARCH_S = 3.0
SIGNED_PERMUTATIONS = [
    np.diag(signs) @ np.eye(3)[list(order)]
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]
_LONGEST_SPAN_S = 3.0  # over which the gyro alone may carry the attitude
_LEAST_SECOND_AXIS = 0.01  # rad/s; a flying drone's gyro has this much noise over a step
_SLOW_S = 1.1  # video stabilisers smooth over about this time
_RAY_NOISE = 1e-3  # rad
_OVERCONFIDENCE = 2.0  # the errors of one step's corners are not independent


@dataclass(frozen=True, eq=False)
class CameraMotion:
    """The camera's steps. Times are in seconds from the first IMU sample."""

    start_s: np.ndarray
    end_s: np.ndarray
    rays: np.ndarray  # 2 x steps x corners x 3: at the start and the end; NaN for lost ones
    turns: np.ndarray  # rotation vectors
    shifts: np.ndarray | None  # in the camera's frame at each step's start; None for one camera


@dataclass(frozen=True, eq=False)
class GyroFit:
    """gyro(t + offset_s) = scale * R_gyro_cam @ (the camera's rate at t) + bias"""

    offset_s: float
    scale: float
    R_gyro_cam: np.ndarray  # a reflection if the gyro's axes are left-handed
    bias: np.ndarray
    unexplained: float  # as a share of the turning
    offset_sigma_s: float
    rotation_sigma: float  # about the worst axis
    only_axis: np.ndarray | None  # in the gyro's frame, if it turned about no other


def fit_gyro(motion: CameraMotion, t_s: np.ndarray, gyro: np.ndarray) -> GyroFit | None:
    """None if too few steps lie within the IMU's time."""
    integral, seconds = _integral(t_s, gyro), (motion.end_s - motion.start_s)[:, None]
    seen = motion.turns / seconds

    def felt(offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        start, end = motion.start_s + offset_s, motion.end_s + offset_s
        rates = (_at(end, t_s, integral) - _at(start, t_s, integral)) / seconds
        return rates, _is_covered(start, end, t_s)

    def misfit(offset_s: float, trusted: np.ndarray) -> float:
        rates, known = felt(offset_s)
        if (known := known & trusted).sum() < max(12, 0.4 * len(seen)):
            return np.inf
        return _similarity(seen[known], rates[known])[3]

    trusted = np.ones(len(seen), bool)
    offset_s = min(
        np.arange(-SEARCH_S, SEARCH_S, 0.025), key=lambda s: (misfit(s, trusted), abs(s))
    )
    if misfit(offset_s, trusted) > 0.8 * misfit(0.0, trusted):
        offset_s = 0.0  # a periodic motion fits at other offsets too
    for reach_s in (0.03, 0.01, 0.003):
        if not np.isfinite(misfit(offset_s, trusted)):
            return None
        rates, known = felt(offset_s)
        scale, R, bias, _ = _similarity(seen[known & trusted], rates[known & trusted])
        errors = np.linalg.norm((rates - bias) / scale - seen @ R.T, axis=1)
        trusted = errors <= 3 * np.median(errors[known])
        offset_s = min(
            offset_s + np.linspace(-1, 1, 21) * reach_s, key=lambda s: misfit(s, trusted)
        )
    if not np.isfinite(misfit(offset_s, trusted)):
        return None
    rates, known = felt(offset_s)
    used = known & trusted
    scale, R, bias, unexplained = _similarity(seen[used], rates[used])
    spread = np.linalg.svd(seen[used] - seen[used].mean(axis=0), compute_uv=False)
    noise = unexplained * np.linalg.norm(spread) / np.sqrt(3 * used.sum())
    change = np.linalg.norm((felt(offset_s + 0.01)[0] - rates)[used]) / 0.01 / scale
    _, felt_spread, axes = np.linalg.svd(rates[used] - rates[used].mean(axis=0), False)
    # Noise spreads the rates about the other axes too, but tells nothing of the rotation.
    others = min(np.hypot(*spread[1:]), np.hypot(*felt_spread[1:]) / scale)
    signal = np.sqrt(max(others**2 - 0.5 * 3 * used.sum() * noise**2, 1e-18))
    sigmas = float(noise / max(change, 1e-9)), float(min(noise / signal, np.pi))
    is_one = np.hypot(*felt_spread[1:]) / scale < _LEAST_SECOND_AXIS * np.sqrt(used.sum())
    return GyroFit(
        float(offset_s), scale, R, bias, unexplained, *sigmas, axes[0] if is_one else None
    )


def lacks_quick_turns(
    motion: CameraMotion, fit: GyroFit, t_s: np.ndarray, gyro: np.ndarray
) -> bool:
    """Whether the images follow the gyro's slow turning, but show little of its quick turning."""
    start, end = motion.start_s + fit.offset_s, motion.end_s + fit.offset_s
    integral, seconds = _integral(t_s, gyro), (end - start)[:, None]
    felt = (_at(end, t_s, integral) - _at(start, t_s, integral)) / seconds
    rates = np.array([motion.turns / seconds @ fit.R_gyro_cam.T, felt])
    near = np.abs(start[:, None] - start) < _SLOW_S / 2
    slow = near @ rates / near.sum(axis=1, keepdims=True)
    quick, slow = rates - slow, slow - slow.mean(axis=1, keepdims=True)
    (quick_gain, quick_sigma), (slow_gain, slow_sigma) = _gain(*quick), _gain(*slow)
    return slow_gain > 8 * slow_sigma and quick_gain + 2 * quick_sigma < 0.6 * slow_gain


def _gain(seen: np.ndarray, felt: np.ndarray) -> tuple[float, float]:
    """The factor from felt to seen and its sigma, without the steps that were measured wrongly."""
    seen, felt, kept = seen.ravel(), felt.ravel(), np.ones(seen.size, bool)
    for _ in range(3):
        power = max(float(felt[kept] @ felt[kept]), 1e-12)
        gain = float(seen[kept] @ felt[kept]) / power
        errors = np.abs(seen - gain * felt)
        kept = errors <= 4 * np.median(errors)
    return gain, float(1.48 * np.median(errors) / power**0.5)


def refine_by_rays(
    fit: GyroFit, motion: CameraMotion, t_s: np.ndarray, gyro: np.ndarray
) -> GyroFit:
    """One camera confuses turning with moving, so fit the gyro to the rays themselves.

    With the right rotation, the planes through each step's pairs of rays share one line (Kneip and
    Lynen 2013).
    """
    start, end = motion.start_s + fit.offset_s, motion.end_s + fit.offset_s
    known = np.isfinite(motion.rays).all(axis=(0, 3)) & _is_covered(start, end, t_s)[:, None]
    a, b = np.where(known[..., None], motion.rays, 0.0)
    attitude = _attitudes(t_s, gyro - fit.bias).reshape(-1, 9)

    def off_plane(x: np.ndarray) -> np.ndarray:
        first, last = (_at(t + x[6], t_s, attitude).reshape(-1, 3, 3) for t in (start, end))
        drift = scipy_rotation().from_rotvec(-np.outer(end - start, x[3:6])).as_matrix()
        R = fit.R_gyro_cam @ scipy_rotation().from_rotvec(x[:3]).as_matrix()
        turn = R.T @ first.transpose(0, 2, 1) @ last @ drift @ R
        normals, weights = np.cross(a, b @ turn.transpose(0, 2, 1)), np.ones(known.shape)
        for _ in range(3):
            scatter = (normals * weights[..., None]).transpose(0, 2, 1) @ normals
            line = np.linalg.eigh(scatter)[1][:, None, :, 0]
            lever = np.linalg.norm(np.cross(line, a), axis=2) + 0.05
            errors = (normals * line).sum(axis=2) / lever
            weights = 1 / (1 + (errors / _RAY_NOISE) ** 2) / lever**2
        return np.abs(errors[known]) / _RAY_NOISE  # the line's sign is arbitrary

    from scipy.optimize import least_squares  # the check at a node's start does without

    result = least_squares(off_plane, np.zeros(7), loss="cauchy", x_scale=0.01, max_nfev=40)
    covariance = np.linalg.pinv(result.jac.T @ result.jac) * _OVERCONFIDENCE**2
    return dataclasses.replace(
        fit,
        offset_s=fit.offset_s + float(result.x[6]),
        scale=1.0,
        R_gyro_cam=fit.R_gyro_cam @ scipy_rotation().from_rotvec(result.x[:3]).as_matrix(),
        bias=fit.bias + result.x[3:6],
        offset_sigma_s=float(np.sqrt(covariance[6, 6])),
        rotation_sigma=float(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1])),
    )


def acceleration_changes(
    motion: CameraMotion, fit: GyroFit, t_s: np.ndarray, samples: np.ndarray, lever_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How the mean acceleration changes between moments 0.6 s apart, which is free of gravity.

    Gives it as seen by the cameras (n x 3), as the part of that which the lever from the IMU to the
    camera adds (n x 3), and as felt (n x 3 x 3 x 3: the world's axis, then which IMU axis is fed
    with which reading).
    """
    attitude = _attitudes(t_s, (samples["gyro"] - fit.bias) / fit.scale)
    felt_each = attitude[:, :, :, None] * samples["accel"][:, None, None, :]
    twice = _integral(t_s, _integral(t_s, felt_each.reshape(-1, 27)))
    start, end = motion.start_s + fit.offset_s, motion.end_s + fit.offset_s
    first, last = (_at(t, t_s, attitude.reshape(-1, 9)).reshape(-1, 3, 3) for t in (start, end))
    shifts = np.zeros((len(start), 3)) if motion.shifts is None else motion.shifts
    moves = np.hstack(
        [
            np.einsum("nij,nj->ni", first, shifts @ fit.R_gyro_cam.T),
            (last - first) @ lever_m,
            _at(end, t_s, twice) - _at(start, t_s, twice),
        ]
    )
    velocity, middle = moves / (end - start)[:, None], (start + end) / 2
    acceleration = (velocity[3:] - velocity[:-3]) / (middle[3:] - middle[:-3])[:, None]
    whole = _is_covered(start[:-6], end[6:], t_s) & (end[6:] - start[:-6] < _LONGEST_SPAN_S)
    changes = (acceleration[3:] - acceleration[:-3])[whole]
    return changes[:, :3], changes[:, 3:6], changes[:, 6:].reshape(-1, 3, 3, 3)


def _similarity(seen: np.ndarray, felt: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
    """Scale, rotation, bias and the unexplained share (Umeyama 1991); a mirror must earn it."""
    a, b = seen - seen.mean(axis=0), felt - felt.mean(axis=0)
    size = max(float(np.linalg.norm(a)), 1e-12)
    scale = max(float(np.linalg.norm(b)), 1e-12) / size
    proper, mirror = (nearest_rotation(b.T @ a, handedness) for handedness in (1, -1))
    errors = [float(np.linalg.norm(b / scale - a @ R.T)) / size for R in (proper, mirror)]
    R, error = (mirror, errors[1]) if errors[1] < 0.6 * errors[0] else (proper, errors[0])
    return scale, R, felt.mean(axis=0) - scale * R @ seen.mean(axis=0), error


def _is_covered(start: np.ndarray, end: np.ndarray, t_s: np.ndarray) -> np.ndarray:
    """Whether the IMU has samples all through each span."""
    gaps = np.flatnonzero(np.diff(t_s) > 0.1)
    in_gap = ((start[:, None] < t_s[gaps + 1]) & (end[:, None] > t_s[gaps])).any(axis=1)
    return (start >= t_s[0]) & (end <= t_s[-1]) & ~in_gap


def _attitudes(t_s: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """R_start_now for each sample, as a running product in log n passes."""
    turns = np.vstack([np.zeros(3), np.diff(_integral(t_s, rates), axis=0)])
    R, span = scipy_rotation().from_rotvec(turns).as_matrix(), 1
    while span < len(R):
        R[span:] = R[:-span] @ R[span:]
        span *= 2
    return R


def _integral(t_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    areas = np.diff(t_s)[:, None] * (values[1:] + values[:-1]) / 2
    return np.vstack([np.zeros(values.shape[1]), np.cumsum(areas, axis=0)])


def _at(times: np.ndarray, t_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    after = np.clip(t_s.searchsorted(times), 1, len(t_s) - 1)
    share = np.clip((times - t_s[after - 1]) / (t_s[after] - t_s[after - 1]), 0, 1)[:, None]
    return values[after - 1] + share * (values[after] - values[after - 1])
