"""Lines: geometry, merging, matching, and their part in the window."""

import cv2
import numpy as np
import pytest
from flights import fly, render, under_way
from scipy.spatial.transform import Rotation

from lumivo_ros.backend.factors.lines import line_residual
from lumivo_ros.geometry import pluecker
from lumivo_ros.geometry.poses import inverse, pose_matrix, pose_step
from lumivo_ros.geometry.rigid import pose_of
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import build_pyramid
from lumivo_ros.imaging.segments import detect_segments, merge_segments
from lumivo_ros.tracker.lines import depth as line_depth
from lumivo_ros.tracker.lines.matching import NO_MATCH, match_by_points, match_by_position
from lumivo_ros.tracker.points.refinement import line_distance

ENDS = np.array([[[-0.5, -0.4, 3.0], [0.2, 0.7, 4.0]]])
RAYS = ENDS / ENDS[..., 2:]


def differences(function, size):
    return [(function(1e-6 * e) - function(-1e-6 * e)) / 2e-6 for e in np.eye(size)]


def test_the_window_residual_has_the_right_jacobians():
    rng = np.random.default_rng(0)
    host, observer = (pose_step(rng.normal(0, 0.3, 6)) for _ in range(2))
    line = pluecker.from_points(ENDS[:, 0], ENDS[:, 1])

    def residual(host=host, observer=observer, line=line):
        return line_residual(pose_of(host), pose_of(observer), line[0], 0.1, -0.2)

    _, by_pose, by_line = residual()
    by_observer = differences(lambda e: residual(observer=pose_step(e) @ observer)[0], 6)
    by_host = differences(lambda e: residual(host=pose_step(e) @ host)[0], 6)
    by_update = differences(lambda e: residual(line=pluecker.updated(line, e[None]))[0], 4)
    np.testing.assert_allclose(by_pose, by_observer, atol=1e-6)
    np.testing.assert_allclose(by_pose, np.negative(by_host), atol=1e-6)
    np.testing.assert_allclose(by_line, by_update, atol=1e-6)


def test_the_tracker_residual_has_the_right_jacobian():
    camera, T = RectifiedCamera(752, 480, 450.0, 376.0, 240.0, 0.1), pose_step(np.full(6, 0.05))
    line = np.r_[ENDS.ravel(), 300.0, 180.0, 400.0, 320.0, 0.3]

    def distance(step):
        return line_distance(camera, line, 1, pose_of(inverse(T @ pose_step(step))), 0.1)

    numeric = differences(lambda step: distance(step)[0], 6)
    np.testing.assert_allclose(distance(np.zeros(6))[1], numeric, rtol=1e-5)


def test_a_moved_line_holds_its_moved_points():
    T = pose_step(np.array([0.3, -1.0, 0.2, 0.4, 0.1, -0.5]))
    line = pluecker.transformed(T, pluecker.from_points(ENDS[:, 0], ENDS[:, 1]))
    moved = ENDS @ T[:3, :3].T + T[:3, 3]
    np.testing.assert_allclose(pluecker.nearest_points(line, moved), moved, atol=1e-12)


def seen_from(place):
    T = pose_matrix(Rotation.from_rotvec([0.0, 0.1, 0.05]).as_matrix(), place)
    points = (ENDS[:, :1] + [[-0.1], [0.8]] * (ENDS[:, 1:] - ENDS[:, :1]) - place) @ T[:3, :3]
    return T, points / points[..., 2:]


def test_two_planes_place_a_line():
    ends = line_depth.ends_from_planes(RAYS, *seen_from(np.array([0.3, 0.0, 0.0])))
    np.testing.assert_allclose(ends, ENDS, atol=1e-9)


@pytest.mark.parametrize("place", [ENDS[0, 1] - ENDS[0, 0], ENDS[0, 0], np.zeros(3)])
def test_motion_within_the_plane_of_a_line_places_nothing(place):
    assert np.isnan(line_depth.ends_from_planes(RAYS, *seen_from(0.2 * place))).all()


@pytest.mark.parametrize(
    ("shares", "placed"), [((0.1, 0.5, 0.9), True), ((0.4, 0.5), False), ((0.5,), False)]
)
def test_two_points_place_a_line_if_they_lie_apart(shares, placed):
    points = ENDS[0, 0] + np.outer(shares, ENDS[0, 1] - ENDS[0, 0])
    ends = line_depth.ends_from_points(RAYS, points, np.ones((1, len(shares)), bool))
    np.testing.assert_allclose(ends, ENDS if placed else np.nan, atol=1e-9)


@pytest.mark.parametrize(
    ("other", "merged"),
    [
        ((55, 10, 90, 10), (0, 10, 90, 10)),
        ((20, 10, 30, 10), (0, 10, 50, 10)),
        ((55, 5, 90, 15), None),  # the angle
        ((55, 14, 90, 14), None),  # the distance
        ((70, 10, 90, 10), None),  # the gap
        ((90, 10, 55, 10), None),  # bright on the other side
    ],
)
def test_segments_merge_under_xus_three_conditions(other, merged):
    segments = np.array([(0, 10, 50, 10), other], float)
    assert merge_segments(segments) == (1 if merged else 2)
    np.testing.assert_allclose(segments[0], merged or (0, 10, 50, 10), atol=1e-9)


def test_long_edges_are_found_to_a_tenth_of_a_pixel_and_short_ones_left_out():
    y, x = np.mgrid[:240, :376]
    image = 60 + 100 * np.clip(0.5 + (x - 150.3 - 0.2 * y) / 2, 0, 1)
    cv2.rectangle(image, (40, 40), (52, 52), 200.0, -1)
    image = np.rint(image + np.random.default_rng(0).normal(0, 1, image.shape)).astype(np.uint8)
    (segment,), _ = detect_segments(build_pyramid(image), 0, 1.0, 10)
    assert segment[3] - segment[1] > 200
    np.testing.assert_allclose(segment[::2], 150.3 + 0.2 * segment[1::2], atol=0.1)


OLD = np.array([(10, 10, 110, 10), (10, 50, 10, 150), (200, 10, 200, 100)], float)


def test_segments_match_through_their_points():
    points = np.array([(30, 11), (80, 9), (11, 70), (9, 120), (200, 50)], float)
    new = OLD[::-1] + 40
    assert match_by_points(OLD, points, new, points + 40).tolist() == [NO_MATCH, 1, 0]


def test_segments_without_points_match_by_position():
    new = np.array([(201, 30, 201, 120), (10, 150, 10, 50), (10, 20, 110, 20)], float)
    assert match_by_position(OLD, new, 3.0).tolist() == [2, NO_MATCH, NO_MATCH]


def test_lines_track_a_corridor_and_enter_the_window():
    corridor = render("corridor", 7.0)
    run = fly(corridor, "frontend.lines=true", "sync.use_imu=false", "tracker.landmarks=20")
    assert run.states[-1].resets == 0
    assert run.errors.ate_m() < 0.02
    assert np.median([len(step.tracked.segments) for step in run.steps]) >= 10
    assert max(len(step.window.lines) for step in run.steps if step.window) >= 20
    assert max(len(step.tracked.map_lines) for step in run.steps) >= 10


def test_one_camera_places_lines_by_its_motion():
    run = fly(render(under_way("eight"), 5.0, sensors="mono"), "frontend.lines=true")
    assert max(len(step.window.lines) for step in run.steps if step.window) >= 10
    assert run.states[-1].resets == 0
