"""Which landmarks move as one, and which of those groups is the still world.

A majority proves nothing: a near thing fills the image. So a landmark's vote is the area of surface
that it stands for, which grows with the square of its depth, times the trust that it has earned.
"""

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.pose_solver import solve_in_place
from lumivo_ros.geometry.rigid import compose, invert, pose_of
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.tracker.points.landmarks import MATCHED, MISSED, UNTRIED
from lumivo_ros.tracker.points.refinement import reprojection

TRUSTED_S = 0.4  # in this time a thing at 2 cm/s and 2 m moves by two pixels
_NEWCOMER = 0.03  # the trust that a landmark begins with
_ENOUGH = (30, 6)  # so many of the most trusted always have their full weight
_FARTHEST = 3.0  # times the usual depth; beyond it a landmark says too little of translation
_SAMPLE_PX = 0.3  # what a pose from three points adds to the others' errors
_INLIER = 9.2  # squared standard deviations, at a probability of 0.01
REJECTED_S = 0.28  # of disagreement ends a landmark; blur and flicker are over sooner
_UNPROVEN_S = 0.09  # and this, one that has never agreed
# So many triples find a group with half the votes 998 times in 1000.
_DRAWS = np.random.default_rng(0).random((48, 3))


def trust_after(agreed_s: np.ndarray) -> np.ndarray:
    return _NEWCOMER + (1 - _NEWCOMER) * np.minimum(agreed_s / TRUSTED_S, 1.0) ** 2


def weigh(tracks: np.ndarray, busy: bool) -> None:
    """Fill in `weight` and `vote`. Among moving things, new landmarks count for less."""
    trust = trust_after(tracks["agreed_s"])
    alive = tracks["misses"] == 0
    alive = alive if alive.any() else ~alive
    if alive.any():
        ranked, near = np.sort(trust[alive]), np.sort(tracks["point"][alive, 2])
        tracks["weight"] = np.minimum(
            trust / ranked[-min(_ENOUGH[busy], (len(ranked) + 1) // 2)], 1.0
        )
        farthest = max(near[len(near) // 2], 1e-3) / _FARTHEST
        tracks["vote"] = trust / (tracks["point"][:, 2] ** 2 + farthest**2)


@kernel
def count_votes(tracks: np.ndarray) -> tuple[float, float, float, int, int]:
    """Of those found, matched and tried; then how many were matched, and found and trusted."""
    found = matched = tried = 0.0
    matches = trusted = 0
    for track in tracks:
        found += track.vote * track.found
        matched += track.vote * (track.outcome == MATCHED)
        tried += track.vote * (track.outcome != UNTRIED)
        matches += track.outcome == MATCHED
        trusted += track.found and track.agreed_s >= 0.5 * TRUSTED_S
    return found, matched, tried, matches, trusted


@kernel
def usual_flow(tracks: np.ndarray) -> float:
    """The pixels that the found ones have moved by, as a mean that a few cannot pull far."""
    roots, count = 0.0, 0
    for track in tracks:
        if track.found:
            roots += (
                np.hypot(track.pixel[0] - track.anchor[0], track.pixel[1] - track.anchor[1]) ** 0.5
            )
            count += 1
    return (roots / count) ** 2 if count else np.inf


def best_group(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    T_odom_host: np.ndarray,
    T_odom_cam: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray, float],
) -> np.ndarray | None:
    """The step from T_odom_cam that the most votes of the found landmarks agree on (RANSAC).

    `prior` is the step to the predicted pose, its information, and the largest chi2 allowed.
    """
    rows, step = np.empty((len(tracks), 2, 8)), np.zeros(6)
    rows = rows[: _linearise(camera, tracks, T_odom_host, T_odom_cam, rows)]
    if len(rows) < 3:
        return None
    ends = rows[:, 0, 7].cumsum()
    triples = np.minimum(ends.searchsorted(_DRAWS * ends[-1]), len(rows) - 1)
    return step if _sample(rows, triples, *prior, np.empty((6, 7)), step) else None


@kernel
def _linearise(
    camera: RectifiedCamera,
    tracks: np.ndarray,
    T_odom_host: np.ndarray,
    T_odom_cam: np.ndarray,
    out: np.ndarray,
) -> int:
    """For each axis of a match: the whitened derivative, the whitened error, and the vote."""
    back, count = invert(pose_of(T_odom_cam)), 0
    for track in tracks:
        if track.found:
            T_cam_host = compose(back, pose_of(T_odom_host[track.slot]))
            errors, rows = reprojection(camera, track, T_cam_host, _SAMPLE_PX)
            for axis in range(2):
                for k in range(6):
                    out[count, axis, k] = rows[axis][k]
                out[count, axis, 6], out[count, axis, 7] = errors[axis], track.vote
            count += 1
    return count


@kernel
def _sample(
    rows: np.ndarray,
    triples: np.ndarray,
    predicted: np.ndarray,
    information: np.ndarray,
    gate: float,
    system: np.ndarray,
    best: np.ndarray,
) -> bool:
    most = 0.0
    for attempt in range(len(triples)):
        for i in range(6):
            system[i, 6] = 0.0
            for j in range(6):
                system[i, j] = information[i, j]
                system[i, 6] += information[i, j] * predicted[j]
        for k in triples[attempt, : 3 * (attempt > 0)]:  # the first is the prediction itself
            for row in rows[k]:
                for i in range(6):
                    system[i, 6] -= row[i] * row[6]
                    for j in range(6):
                        system[i, j] += row[i] * row[j]
        if not solve_in_place(system):
            continue
        chi2 = votes = 0.0
        for i in range(6):
            for j in range(6):
                chi2 += (
                    (system[i, 6] - predicted[i])
                    * information[i, j]
                    * (system[j, 6] - predicted[j])
                )
        for match in rows:
            u, v = match[0, 6], match[1, 6]
            for i in range(6):
                u, v = u + match[0, i] * system[i, 6], v + match[1, i] * system[i, 6]
            votes += match[0, 7] * max(1.0 - (u * u + v * v) / _INLIER, 0.0)
        if chi2 < gate and votes > most:
            most = votes
            for i in range(6):
                best[i] = system[i, 6]
    return most > 0.0


@kernel
def judge_tracks(tracks: np.ndarray, seconds: float, rejected: np.ndarray) -> None:
    """After a frame whose pose was accepted: who earns trust, and who is `rejected` for good.

    A landmark that is merely hidden loses nothing, unless it has never been seen to stand still.
    """
    for k, track in enumerate(tracks):
        unproven = track.agreed_s < _UNPROVEN_S
        if track.found:
            track.agreed_s, track.disagreed_s, track.misses = track.agreed_s + seconds, 0.0, 0
        elif (
            track.outcome == MATCHED
            or track.disagreed_s > 0
            or (track.outcome == MISSED and unproven)
        ):
            track.disagreed_s += seconds
        rejected[k] = track.disagreed_s > (_UNPROVEN_S if unproven else REJECTED_S)
