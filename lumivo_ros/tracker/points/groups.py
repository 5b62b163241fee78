"""Sorts one search's matches into rigid groups: the largest, and those that it may have hidden."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.geometry.poses import pose_error, pose_step
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.tracker.camera_images import CameraImage
from lumivo_ros.tracker.points.consensus import best_group, count_votes, usual_flow
from lumivo_ros.tracker.points.landmarks import copied
from lumivo_ros.tracker.points.refinement import refine_pose
from lumivo_ros.tracker.results import STILL_PX, Group, Prediction, Prior, body_fix, in_camera

MIN_LANDMARKS = 8  # for a fix: more than twice the three that determine a pose
FEWEST_WITH_IMU = 3  # which the prediction vouches for
_COHERENT = 0.4  # of the matches or their votes; far fewer fit a pose by chance
_UNLIKELY = 0.4  # of its votes are lost at the gate: a pose between two groups fits parts of both
_SLOW = 0.1  # or at this share of the sigma of an unknown velocity: most rigs start at rest
_UNDIVIDED = 0.75  # of the votes: no other group can be left that matters


class Matches(NamedTuple):
    pinhole: RectifiedCamera
    image: CameraImage
    tracks: np.ndarray
    T_odom_host: np.ndarray
    lines: np.ndarray
    by_chance: float  # so many may fit any pose


def find_groups(
    matches: Matches, start: np.ndarray, loose: Prior, prediction: Prediction
) -> list[Group]:
    T, groups, undivided = start.copy(), [], np.inf if prediction.open else _UNDIVIDED
    largest = _refine(matches, T, loose, prediction, near=False)
    if largest is not None:
        groups.append(largest)
        if largest.allowed and largest.unanimity > undivided:
            return groups
    priors = [] if largest and largest.unanimity > undivided else [(loose, np.inf)]
    if prediction.gate < np.inf:
        information = np.linalg.inv(in_camera(matches.image, prediction.covariance))
        priors.append(
            ((prediction.T_odom_body @ matches.image.T_body_cam, information), prediction.gate)
        )
    for prior, gate in priors:
        about = T if largest else start
        limits = pose_error(about, prior[0]), prior[1], gate
        step = best_group(
            matches.pinhole, matches.tracks, matches.T_odom_host, about.copy(), limits
        )
        if step is not None and (
            group := _refine(matches, about @ pose_step(step), prior, prediction, True)
        ):
            groups.append(group)
    return groups


def _refine(
    matches: Matches, T_odom_cam: np.ndarray, prior: Prior, prediction: Prediction, near: bool
) -> Group | None:
    """Improves the pose in place. None if its inliers may have come together by chance."""
    tracks, (system, step), lines = copied(matches.tracks), np.zeros((2, 6, 7)), matches.lines
    count = refine_pose(
        matches.pinhole, tracks, matches.T_odom_host, lines, prior, T_odom_cam, system, step, near
    )
    if count < max(FEWEST_WITH_IMU, matches.by_chance):
        return None
    votes, matched, tried, found, trusted = count_votes(tracks)
    share, unanimity = (votes / tried, votes / matched) if votes else (1.0, 1.0)
    fix = body_fix(matches.image, T_odom_cam, system[:, :6], system[:, 6])
    chi2 = prediction.chi2(fix)
    excess = chi2 / prediction.gate
    allowed, votes = excess < 1.0, votes * (1.0 - _UNLIKELY * min(excess, 1.0))
    flow_px = usual_flow(tracks)
    allowed &= not (prediction.wary and flow_px < STILL_PX)
    if prediction.open:
        moved_m = np.linalg.norm((fix.T_odom_body - prediction.T_odom_body)[:3, 3])
        votes *= 1.0 - _UNLIKELY * min(moved_m / np.sqrt(prediction.covariance[0, 0]) / _SLOW, 1.0)
    coherent = count >= _COHERENT * (found + len(lines)) or (votes and unanimity >= _COHERENT)
    if allowed and prediction.gate < np.inf:
        credible = (
            trusted >= FEWEST_WITH_IMU
            or count >= 2 * MIN_LANDMARKS
            or (coherent and share > _COHERENT)
        )
    else:
        credible = coherent and count >= MIN_LANDMARKS
    if not credible:
        return None
    return Group(
        fix,
        tracks,
        lines,
        count,
        trusted,
        votes,
        share,
        unanimity,
        chi2,
        allowed,
        found / max(len(tracks), 1),
        flow_px,
        matches.pinhole,
    )
