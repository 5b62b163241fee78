"""The final trajectory, from made-up tracker results along a known arc."""

from types import SimpleNamespace

import numpy as np
import pytest

from lumivo_ros.backend.smoothing import Smoother
from lumivo_ros.geometry.poses import inverse, pose_step
from lumivo_ros.messages import KEYFRAME_POSE, Status

FRAMES, EVERY = 61, 10


def true_pose(frame: int, unit: float = 1.0) -> np.ndarray:
    angle = 0.04 * frame
    return pose_step(np.array([unit * np.sin(angle), -unit * np.cos(angle), 0, 0, 0, angle]))


TRUE = np.array([true_pose(k) for k in range(FRAMES)])


def smoothed(blind=range(0), unit_until=(1.0, 0)) -> Smoother:
    """The tracker stands still while blind, and works in another unit up to a keyframe."""
    smoother, (first_unit, last_in_it), reference, members = Smoother(), unit_until, -1, []
    for k in range(FRAMES):
        unit = first_unit if k <= last_in_it else 1.0
        T = true_pose(blind.start - 1 if k in blind else k, unit)
        keyframe = window = None
        if k % EVERY == 0 and k not in blind:
            keyframe = SimpleNamespace(
                id=k, epoch=0, T_odom_body=T, imu=[], scale=unit / first_unit
            )
            found, members = first_unit if k < last_in_it else 1.0, [*members[-1:], k]
            poses = np.array([(id_, 0, true_pose(id_, found)) for id_ in members], KEYFRAME_POSE)
            window = SimpleNamespace(
                epoch=0, healthy=True, keyframes=poses, scale=found / first_unit
            )
        status = Status.PREDICTED if k in blind else Status.TRACKING
        tracked = SimpleNamespace(
            state=SimpleNamespace(
                t_ns=k * 50_000_000, status=status, T_odom_body=T, velocity=np.zeros(3)
            ),
            keyframe=keyframe,
            reference_id=reference,
            T_reference_body=inverse(true_pose(reference, unit)) @ T,
        )
        smoother.add(tracked, window)
        reference = k if keyframe else reference
    return smoother


def test_frames_follow_keyframes_that_were_moved_and_scaled():
    smoother, move = smoothed(), pose_step(np.array([1, 2, 3, 0.1, 0.2, 0.3]))
    assert smoother.trajectory()[1] == pytest.approx(TRUE)
    grown = {k: move @ np.diag([2, 2, 2, 1]) @ T for k, T in smoother.keyframes.items()}
    expected = move @ np.array([true_pose(k, 2.0) for k in range(FRAMES)])
    assert smoother.trajectory(grown)[1] == pytest.approx(expected)


def test_a_blackout_without_an_imu_is_bridged_along_the_motion():
    poses = smoothed(blind=range(15, 35)).trajectory()[1]
    assert np.abs(poses - TRUE).max() < 0.01  # a straight line would be 0.09 off


def test_frames_from_before_the_scale_was_found_end_up_metric():
    assert smoothed(unit_until=(0.3, 30)).trajectory()[1] == pytest.approx(TRUE)


def test_no_frames_give_no_poses():
    assert [len(part) for part in Smoother().trajectory()] == [0, 0]


def test_with_an_imu_the_drift_in_a_blackout_is_taken_out_before_its_end():
    smoother, velocity = Smoother(), np.array([1.0, 0.0, 0.0])
    keyframe = SimpleNamespace(id=0, epoch=0, T_odom_body=np.eye(4), imu=[0], scale=1.0)
    for k in range(30):
        blind = 5 < k < 25
        T = pose_step(np.array([0.05 * k, blind * 0.03 * ((k - 5) / 20) ** 2, 0, 0, 0, 0]))
        status = Status.PREDICTED if blind else Status.TRACKING
        state = SimpleNamespace(
            t_ns=k * 50_000_000, status=status, T_odom_body=T, velocity=velocity
        )
        own = {"keyframe": None if k else keyframe, "reference_id": 0 if k else -1}
        smoother.add(SimpleNamespace(state=state, T_reference_body=T, **own), None)
    assert np.abs(smoother.trajectory()[1][:, 1, 3]).max() < 0.004
