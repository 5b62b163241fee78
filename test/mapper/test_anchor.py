"""A given pose moves the map, and the mapper's corrections go on from there."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.poses import pose_matrix
from lumivo_ros.mapper.anchor import MapAnchor, UncertainPose

SECOND = 1_000_000_000
SURE, STILL = 1e-6 * np.eye(6), np.zeros((3, 3))


def at(x=0.0, y=0.0, z=0.0, yaw=0.0, pitch=0.0):
    R = Rotation.from_euler("yz", (pitch, yaw), degrees=True).as_matrix()
    return pose_matrix(R, np.array([x, y, z], float))


def posed(T, seconds=0.0, covariance=SURE):
    return UncertainPose(round(seconds * SECOND), T, covariance)


def flown(*poses, upright=True):
    """A pose each second, from the first on."""
    anchor = MapAnchor(upright)
    for second, T in enumerate(poses, 1):
        anchor.follow(posed(T, second))
    return anchor


def test_there_is_no_map_until_something_computes_it():
    anchor = flown(at(1))
    assert anchor.T_map_odom is None and anchor.in_map(posed(at(1)), STILL) is None
    anchor.correct(at(y=2), True)
    assert np.allclose(anchor.in_map(posed(at(1)), STILL).T, at(1, 2))


@pytest.mark.parametrize(
    ("upright", "planar", "expected"),
    [
        (True, False, at(5, 6, 0, 90, pitch=10)),
        (True, True, at(5, 6, 2, 90, pitch=10)),
        (False, True, at(5, 6, 2, 90, pitch=10)),
        (False, False, at(5, 6, 0, 90)),
    ],
)
def test_gravity_and_rviz_keep_what_a_pose_cannot_say(upright, planar, expected):
    now = at(1, 0, 2, 30, pitch=10)
    anchor = flown(now, upright=upright)
    anchor.place(posed(at(5, 6, 0, 90)), planar)
    assert np.allclose(anchor.T_map_odom @ now, expected)


@pytest.mark.parametrize(("stamp_s", "x"), [(1.5, 11.5), (0.0, 10.0), (99.0, 10.0)])
def test_a_recent_stamp_says_when_the_vehicle_was_there(stamp_s, x):
    anchor = flown(at(0), at(1), at(2))
    anchor.place(posed(at(10), stamp_s))
    assert np.allclose(anchor.T_map_odom @ at(2), at(x))


def test_a_pose_before_the_start_counts_for_the_first_one():
    anchor = flown()
    anchor.place(posed(at(10)))
    assert anchor.T_map_odom is None
    anchor.follow(posed(at(1), 1))
    anchor.follow(posed(at(2), 2))
    assert np.allclose(anchor.T_map_odom, at(9))


def test_loops_go_on_correcting_and_a_known_place_ends_a_guess():
    anchor = flown(at())
    anchor.correct(at(1), True)
    anchor.place(posed(at(10, yaw=90)))
    anchor.correct(at(1.5), True)
    assert np.allclose(anchor.T_map_odom, at(10, 0.5, yaw=90))
    anchor.correct(at(1.5), False)
    assert not anchor.located
    anchor.place(posed(at(-7)))
    assert anchor.located and np.allclose(anchor.T_map_odom, at(-7))
    anchor.correct(at(3), True)
    assert np.allclose(anchor.T_map_odom, at(10, 2, yaw=90))


def test_the_covariance_is_the_given_one_and_what_has_grown_since():
    anchor, drifted = MapAnchor(True), np.diag([4, 4, 4, 1e-4, 1e-4, 0])
    anchor.correct(at(), False)
    anchor.follow(posed(at(), 1, drifted))
    assert anchor.in_map(posed(at(), 1, drifted), STILL).covariance[0, 0] > 1e5, "not located"
    anchor.place(posed(at(yaw=90), 0, np.diag([0.25, 0.25, 0, 0, 0, 0.01])))
    later = posed(at(10), 2, drifted + np.diag([0.5, 0, 0, 0, 0, 0]))
    # It has gone 10 m along the map's y, so the given heading's 0.1 rad is a metre along x.
    expected = [0.25 + 1.0, 0.25 + 0.5, 0, 1e-4, 1e-4, 0.01]
    assert np.allclose(anchor.in_map(later, STILL).covariance.diagonal(), expected)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (posed(at(np.nan)), "not finite"),
        (posed(at(1e12)), "away"),
        (posed(at(), 0, np.full((6, 6), np.inf)), "covariance is not finite"),
        (posed(at(), 0, -np.eye(6)), "negative variance"),
    ],
)
def test_an_impossible_pose_is_refused(given, cause):
    anchor = flown(at())
    with pytest.raises(InputError, match=cause):
        anchor.place(given)
    assert anchor.T_map_odom is None
