"""Scenes that lie: things that move by themselves, with the camera, or that all look alike."""

import functools

import cv2
import numpy as np
import pytest
from flights import at_rest, fly, render, under_way

from lumivo_ros.messages import Status
from lumivo_ros.sim.paths import START
from lumivo_ros.tracker.points.regions import Regions


@functools.cache
def texture(seed=0):
    rng, size = np.random.default_rng(seed), (1500, 240)
    layers = (rng.normal(size=(240 // step, 1500 // step)) for step in (4, 10))
    field = sum(cv2.resize(layer, size, interpolation=cv2.INTER_CUBIC) for layer in layers)
    return np.clip(120 + 35 * field, 0, 255).astype(np.float32)


def board(rig, depth_m, width_px, left_edge_px, rows=slice(None)):
    """A near, textured board in front of both cameras. Its edge's column is a function of time."""
    baseline_m = np.linalg.norm(rig.left.T_body_cam[:3, 3] - rig.right.T_body_cam[:3, 3])
    disparity = rig.left.K[0, 0] * baseline_m / depth_m
    lenses, rng = (
        [lens_of(rig, camera) for camera in (rig.left, rig.right)],
        np.random.default_rng(1),
    )

    def change(shot):
        images = []
        for image, (x, y), shift in zip((shot.left, shot.right), lenses, (0.0, disparity)):
            x = x - np.float32(left_edge_px(shot.t_ns / 1e9) - shift)
            seen = cv2.remap(texture(), x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            first, last, _ = rows.indices(len(image))
            covered = (x >= 0) & (x < width_px) & (y >= first) & ((y < last) | (rows.stop is None))
            seen = np.clip(seen + rng.normal(0, 1.5, seen.shape), 0, 255).astype(np.uint8)
            images.append(np.where(covered, seen, image))
        return shot._replace(left=images[0], right=images[1])

    return change


def lens_of(rig, camera):
    """For each raw pixel, where a pinhole with the left camera's axes and K would show it."""
    columns, rows = np.meshgrid(np.arange(camera.width), np.arange(camera.height))
    pixels = np.stack((columns, rows), -1).reshape(-1, 1, 2).astype(np.float32)
    R = rig.left.T_body_cam[:3, :3].T @ camera.T_body_cam[:3, :3]
    ideal = cv2.undistortPoints(pixels, camera.K, np.array(camera.distortion), R=R, P=rig.left.K)
    return [np.ascontiguousarray(a).reshape(columns.shape) for a in ideal[:, 0].T]


@pytest.mark.parametrize("settings", [(), ("frontend.lines=true",)])
def test_the_still_world_is_found_while_a_van_takes_most_of_the_view(settings):
    rest = render(at_rest, 6.0, rotors=False)
    van = board(rest.flight.rig, 1.2, 330, lambda t: 90 * (t - 1.5) - 400)
    run = fly(rest, *settings, change=van).between(0.5)
    assert run.travel_m < 0.02, "the van has gone two metres"
    assert run.statuses.count(Status.TRACKING) > 0.9 * len(run.states)
    assert run.states[-1].resets == 0


def test_a_van_that_fills_the_view_from_the_first_frame_does_not_move_a_rig_at_rest():
    rest = render(at_rest, 6.0, rotors=False)
    van = board(rest.flight.rig, 1.0, 1500, lambda t: 70 * t - 700)
    run = fly(rest, change=van)
    assert len(run.verdicts) > 60
    assert not run.verdicts["misled"].any()


def test_what_was_rejected_leaves_the_window():
    rest = render(at_rest, 6.0, rotors=False)
    parked_then_gone = board(rest.flight.rig, 1.5, 70, lambda t: 80 + 40 * max(t - 2, 0))
    run = fly(rest, change=parked_then_gone)
    steps = [step for step in run.steps if step.window]
    rejected = np.concatenate([step.tracked.keyframe.rejected for step in steps])
    assert len(rejected) > 5
    assert not np.isin(rejected, steps[-1].window.landmarks["id"]).any()
    assert run.between(0.5).travel_m < 0.03, "the board has gone a metre"


def hovers_and_leaves(t):
    return START + [0.0, 0.25 * max(t - 1.5, 0.0) ** 3 / (1 + max(t - 1.5, 0.0)) ** 2, 0.0], 0.0


def test_the_airframe_is_no_landmark_though_it_was_there_from_rest():
    flight = render(hovers_and_leaves, 6.0)
    deck = board(flight.flight.rig, 0.5, 1400, lambda t: -300, rows=slice(160, None))
    run = fly(flight, change=deck)
    assert run.errors.ate_m() < 0.03
    assert not run.verdicts["misled"].any()
    assert run.states[-1].status is Status.TRACKING
    assert np.mean(run.steps[-1].tracked.pixels[:, 1] > 170) < 0.1


def test_a_region_that_fails_again_is_barred_for_longer_and_is_freed_by_agreement():
    regions, none, leg = Regions((4, 6), 10), np.zeros((0, 2)), np.array([[12.0, 3], [17, 8]])

    def barred_for_s():
        regions.update(leg, none, 0.0)
        frames = 0
        while regions.bars(leg).all():
            regions.update(none, none, 0.05)
            frames += 1
        return 0.05 * frames

    assert [barred_for_s() for _ in range(3)] == pytest.approx([0.3, 0.6, 1.2], abs=0.06)
    regions.update(none, leg, 0.05)
    assert barred_for_s() == pytest.approx(0.3, abs=0.06)
    regions.update(np.array([[55.0, 35]]), none, 0.0)
    assert not regions.barred.any(), "one landmark alone may be a bad match"


@pytest.mark.parametrize("hazard", ["crowd", "projector"])
def test_no_pose_misleads_among_hazards_and_most_are_given(hazard):
    run = fly(render("circle", 5.0, seed=3, hazards=hazard))
    assert not run.verdicts["misled"].any()
    assert np.count_nonzero(~run.verdicts["withheld"]) > 40


def test_in_dust_that_hides_all_but_a_few_landmarks_the_sigma_covers_the_error():
    run = fly(render("circle", 5.0, seed=3, hazards="dust"))
    assert run.statuses.count(Status.TRACKING) > 20
    assert (run.verdicts["error_m"] < 2 * run.verdicts["sigma_m"]).all()


def test_a_view_that_slips_by_one_tile_does_not_move_a_good_state(cruise):
    """For half a second each image is what a step of 12 pixels would show."""

    def slipped(shot):
        if not 3.0 <= shot.t_ns / 1e9 < 3.5:
            return shot
        return shot._replace(left=np.roll(shot.left, 12, 1), right=np.roll(shot.right, 12, 1))

    run = fly(cruise, change=slipped)
    assert not run.verdicts["misled"].any()
    assert run.between(3.0, 3.5).set_aside
    assert run.states[-1].resets == 0
    assert set(run.between(5.2).statuses) == {Status.TRACKING}


def test_stabilised_video_is_not_believed():
    flight = render(under_way("dash", 1), 5.0, seed=1, sensors="mono,imu")
    camera, truth = flight.flight.rig.left, flight.flight.truth
    x, y = lens_of(flight.flight.rig, camera)
    rays = np.stack((x, y, np.ones_like(x)), -1) @ np.linalg.inv(camera.K).T

    def stabilised(shot):
        """From the second second on, the camera takes its quick turns out of the picture."""
        if shot.t_ns < 2e9:
            return shot
        now = (truth(shot.t_ns) @ camera.T_body_cam)[:3, :3]
        earlier = (truth(max(shot.t_ns - 250_000_000, 2 * 10**9)) @ camera.T_body_cam)[:3, :3]
        turn, zero = cv2.Rodrigues(now.T @ earlier)[0], np.zeros(3)
        source = cv2.projectPoints(rays.reshape(-1, 3), turn, zero, camera.K, camera.distortion)[0]
        source = source.reshape(*x.shape, 2).astype(np.float32)
        return shot._replace(left=cv2.remap(shot.left, source, None, cv2.INTER_LINEAR))

    run = fly(flight, change=stabilised)
    assert not run.verdicts["misled"].any()
    assert run.between(2.0, 2.6).set_aside
