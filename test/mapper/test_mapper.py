"""The mapper stage, on keyframes of rendered flights."""

import dataclasses

import cv2
import numpy as np
import pytest
from mapped_flights import (
    as_later_epoch,
    keyframes,
    onto_truth,
    run_mapper,
    truth,
    warped,
    with_images,
)

from lumivo_ros.mapper import recognition
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.features import find_features
from lumivo_ros.mapper.words import WordIndex
from lumivo_ros.messages import MAP_POINT

DRIFT_PER_SECOND = {
    "stereo,imu": [0.002, -0.001, 0.001, 0, 0, 0.0006, 0],
    "stereo": [0.002, -0.001, 0.001, 0.0005, -0.0004, 0.0004, 0],
    "mono": [0, 0, 0, 0.0005, -0.0004, 0.0004, 0.008],
}


def drifting(sensors):
    return warped(keyframes(sensors), lambda t: t * np.array(DRIFT_PER_SECOND[sensors]))


def between(pairs, start_s, end_s):
    return [pair for pair in pairs if start_s <= pair[0].t_ns * 1e-9 < end_s]


@pytest.mark.parametrize("sensors", DRIFT_PER_SECOND)
def test_loops_take_out_drift(sensors):
    pairs, scaled = drifting(sensors), sensors == "mono"
    mapped = run_mapper(sensors, pairs)
    before = onto_truth(pairs, mapped.odometry, scaled)[1]
    after = onto_truth(pairs, mapped.final.keyframes, scaled)[1]
    assert after < 0.5 * before
    assert len(mapped.final.loops) >= 4
    for loop in mapped.final.loops:
        assert np.linalg.norm((truth(loop["t_ns"]) - truth(loop["place_t_ns"]))[:3, 3]) < 2.0


def test_odom_is_corrected_only_by_loops_and_stays_level_with_an_imu():
    updates = run_mapper("stereo,imu", drifting("stereo,imu")).updates
    assert all((u.T_map_odom == np.eye(4)).all() for u in updates if not u.loop_count)
    last = updates[-1]
    assert np.linalg.norm(last.T_map_odom[:3, 3]) > 0.01
    assert last.T_map_odom[2, :3] == pytest.approx([0, 0, 1], abs=1e-9)
    assert (last.scale, last.located, len(last.loops)) == (1.0, True, last.loop_count)


def test_good_odometry_is_not_made_worse():
    pairs = keyframes("stereo,imu")
    mapped = run_mapper("stereo,imu", pairs)
    assert onto_truth(pairs, mapped.final.keyframes)[1] < onto_truth(pairs, mapped.odometry)[1]


def test_points_move_with_their_keyframes():
    pairs = drifting("stereo")
    mapped = run_mapper("stereo", pairs)
    keyframe = pairs[-5][0]
    points = np.zeros(1, MAP_POINT)
    points["id"] = keyframe.landmarks["id"][0]
    points["position"] = (mapped.odometry[keyframe.id] @ [1, 2, 3, 1])[:3]
    final = mapped.mapper.finish(mapped.odometry, points)
    expected = (final.keyframes[keyframe.id] @ [1, 2, 3, 1])[:3]
    assert np.linalg.norm(expected - points["position"][0]) > 0.01
    assert final.points["position"][0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("sensors", "step"),
    [
        ("stereo,imu", [0.8, -0.5, 0.3, 0, 0, 0.6, 0]),
        ("stereo", [0.8, -0.5, 0.3, 0.3, -0.4, 0.2, 0]),
        ("mono", [0.3, -0.2, 0.1, 0.3, -0.4, 0.2, 0.9]),
    ],
)
def test_a_piece_after_a_loss_is_joined_when_a_known_place_is_seen(sensors, step):
    moved = warped(keyframes(sensors), lambda t: np.array(step) * (t > 6.5))
    first, second = between(keyframes(sensors), 0, 6), between(moved, 7, 16)
    second = [(key, w) for key, w in second if w.keyframes["t_ns"][-3] > 6.5e9]
    pairs = first + as_later_epoch(second, 1)
    mapped = run_mapper(sensors, pairs)
    assert [mapped.updates[k].located for k in (len(first) - 1, len(first), -1)] == [1, 0, 1]
    assert onto_truth(pairs, mapped.odometry, sensors == "mono")[1] > 0.2
    assert onto_truth(pairs, mapped.final.keyframes, sensors == "mono")[1] < 0.03


def test_a_look_alike_beyond_the_possible_drift_is_refused():
    """The second lap passes the same views, but 12 m away by good odometry."""
    pairs = warped(keyframes("stereo"), lambda t: np.eye(7)[0] * 12 * np.clip(t - 5, 0, 4) / 4)
    assert run_mapper("stereo", pairs).updates[-1].loop_count == 0


def test_a_place_that_disagrees_with_gravity_is_refused():
    pairs = keyframes("stereo,imu")
    for roll, joined in ((0.0, True), (0.15, False)):
        tilted = warped(pairs, lambda t, roll=roll: np.eye(7)[3] * roll)
        both = between(pairs, 0, 5) + as_later_epoch(between(tilted, 11, 15), 1)
        assert run_mapper("stereo,imu", both).updates[-1].located == joined


def test_one_keyframe_alone_closes_no_loop():
    pairs = keyframes("stereo")
    stamps = run_mapper("stereo", pairs, "mapper.interval_s=0").final.loops["t_ns"][3:5]
    for shown, loops in ((stamps[:1], 0), (stamps, 2)):
        kept = {key.t_ns for key, _ in between(pairs, 0, 6)} | set(shown)
        blind = with_images(pairs, lambda key, kept=kept: key.left if key.t_ns in kept else None)
        assert len(run_mapper("stereo", blind, "mapper.interval_s=0").final.loops) == loops


def test_a_false_loop_that_passes_every_check_leaves_the_result_good(monkeypatch):
    pairs, confirm, planted = drifting("stereo"), recognition.Recogniser.confirm, []
    clean = onto_truth(pairs, run_mapper("stereo", pairs).final.keyframes)[1]

    def plant(self, sighting, view):
        confirmed = confirm(self, sighting, view)
        if confirmed and not planted:
            wrong = sighting.edge.S_a_b @ sim.from_step(np.array([1.5, 0, 0.5, 0, 0.3, 0, 0]))
            planted.append(dataclasses.replace(sighting, edge=sighting.edge._replace(S_a_b=wrong)))
            return planted + confirmed
        return confirmed

    monkeypatch.setattr(recognition.Recogniser, "confirm", plant)
    mapped = run_mapper("stereo", pairs)
    assert planted
    assert onto_truth(pairs, mapped.final.keyframes)[1] < clean + 0.001
    assert max(np.linalg.norm(update.T_map_odom[:3, 3]) for update in mapped.updates) < 0.1
    assert (mapped.final.loops["t_ns"] == planted[0].t_ns).sum() == 1


@pytest.mark.parametrize(("saver", "loader"), [("stereo,imu",) * 2, ("stereo", "stereo,imu")])
def test_a_later_flight_in_other_light_finds_itself_and_extends_the_map(tmp_path, saver, loader):
    path, first = tmp_path / "room.map", between(keyframes(saver), 0, 6)
    earlier = run_mapper(saver, first)
    earlier.mapper.save(path)
    S_world_map = onto_truth(first, earlier.final.keyframes)[0]
    pairs = keyframes(loader, 3.5, 5.0, dim=True)
    later = run_mapper(loader, pairs, f"mapper.load={path}", f"mapper.save={path}")
    assert not later.updates[0].located
    found = next(k for k, update in enumerate(later.updates) if update.located)
    (keyframe, window), update = pairs[found], later.updates[found]
    assert keyframe.t_ns < 5.5e9
    live = S_world_map @ update.T_map_odom @ window.keyframes["T_odom_body"][-1]
    assert np.linalg.norm((live - truth(keyframe.t_ns))[:3, 3]) < 0.05
    last = pairs[-1][0]
    final = S_world_map @ later.final.keyframes[last.id]
    assert np.linalg.norm((final - truth(last.t_ns))[:3, 3]) < 0.05
    later.mapper.save()
    places = len(run_mapper(loader, pairs[:1], f"mapper.load={path}").updates[0].places)
    assert places >= len(later.updates[-1].places) > len(earlier.updates[-1].places) + 1


def test_flying_the_same_laps_again_grows_neither_the_map_nor_the_graph(tmp_path):
    lap = keyframes("stereo")
    laps = [pair for k in range(5) for pair in as_later_epoch(lap, k, k * 17 * 10**9)]
    short, long = run_mapper("stereo", lap), run_mapper("stereo", laps)
    sizes = [run.mapper.save(tmp_path / "map").stat().st_size for run in (short, long)]
    assert sizes[1] < 1.5 * sizes[0]
    assert len(long.mapper._graph.nodes) < len(long.updates[-1].places) + 65 < len(laps)
    assert long.updates[-1].located


def test_a_full_map_stops_growing_and_still_closes_loops(caplog):
    last = run_mapper("stereo", keyframes("stereo"), "mapper.max_places=3").updates[-1]
    assert len(last.places) == 3
    assert last.loop_count > 0
    assert caplog.text.count("mapper.max_places") == 1


def test_missed_dark_and_failed_keyframes_do_no_harm():
    pairs = with_images(keyframes("stereo"), lambda key: key.left * np.uint8(key.id % 3 > 0))
    pairs[20] = (pairs[20][0], dataclasses.replace(pairs[20][1], healthy=False))
    pairs = pairs[3:30] + pairs[32:]
    mapped = run_mapper("stereo", pairs)
    assert len(mapped.final.loops) > 0
    assert onto_truth(pairs, mapped.final.keyframes)[1] < 0.02


def test_another_matcher_is_asked_where_orb_finds_nothing(monkeypatch):
    def sift(a, b):
        (old, old_rows), (new, new_rows) = (
            cv2.SIFT_create().detectAndCompute(x, None) for x in (a, b)
        )
        matches = cv2.BFMatcher(crossCheck=True).match(old_rows, new_rows)
        return np.array([(old[m.queryIdx].pt, new[m.trainIdx].pt) for m in matches]).swapaxes(0, 1)

    monkeypatch.setattr(recognition, "match_descriptors", lambda a, b: (np.zeros(0, int),) * 2)
    pairs = keyframes("stereo")
    both = between(pairs, 0, 4) + as_later_epoch(between(pairs, 12, 14), 1)
    assert not run_mapper("stereo", both).updates[-1].located
    assert run_mapper("stereo", both, matcher=sift).updates[-1].located


def test_screening_moves_corners_from_a_bare_wall_to_the_texture():
    image = keyframes("stereo")[0][0].left.copy()
    image[:, :160] = np.random.default_rng(0).normal(120, 1, (len(image), 160))
    plain, screened = (find_features(image, 300, on).pixels[:, 0] for on in (False, True))
    assert len(plain) == len(screened) == 300
    assert (plain < 140).sum() > 30
    assert (screened < 140).sum() == 0


def test_the_index_finds_a_place_from_noisy_descriptors():
    random, index = np.random.default_rng(0), WordIndex()
    places = random.integers(0, 256, (40, 100, 32), np.uint8)
    for descriptors in places:
        index.add(descriptors)
    scores = index.scores(places[7] ^ np.packbits(random.random((100, 256)) < 0.1, axis=1))
    assert np.flatnonzero(scores).tolist() == [7]
    assert scores[7] > 0.9 * index.scores(places[7])[7]


def test_a_slip_among_few_landmarks_is_mended_by_the_next_loop():
    """As in failing light: the odometry turns 0.3 rad too far, and still reports some landmarks."""

    def starved(keyframe):
        seen = keyframe.observations
        return dataclasses.replace(keyframe, observations=seen[seen["landmark"] % 6 == 0])

    pairs = warped(keyframes("stereo"), lambda t: np.eye(7)[3] * 0.3 * np.clip(t - 6, 0, 1))
    pairs = [(starved(key) if 6e9 < key.t_ns < 7.5e9 else key, window) for key, window in pairs]
    mapped = run_mapper("stereo", pairs)
    assert onto_truth(pairs, mapped.odometry)[1] > 0.1
    assert onto_truth(pairs, mapped.final.keyframes)[1] < 0.03


def test_a_poor_likeness_joins_after_a_loss_but_not_to_a_loaded_map(tmp_path):
    def half_changed(keyframe):
        image = keyframe.left.copy()
        image[:, 200:] = image[::-1, 200:]
        return image

    first = between(keyframes("stereo"), 0, 4)
    second = as_later_epoch(
        with_images(between(keyframes("stereo"), 2, 4), half_changed), 1, 3 * 10**9
    )
    assert run_mapper("stereo", first + second).updates[-1].located
    path = run_mapper("stereo", first).mapper.save(tmp_path / "room.map")
    assert not run_mapper("stereo", second, f"mapper.load={path}").updates[-1].located
