"""Joining a loaded map at a spot that may only look alike, on keyframes of a rendered flight."""

import dataclasses

import numpy as np
import pytest
from mapped_flights import keyframes, run_mapper, truth, warped

from lumivo_ros.mapper.storage import load_map
from lumivo_ros.messages import RectifiedImage

SENSORS, NO_ADJUSTMENT = "stereo,imu", "mapper.adjust=false"


def elsewhere(pairs, alike_from_s, alike_to_s, nearer=1.6):
    """A flight through another room, which is like the mapped one only for a while."""

    def changed(keyframe, window):
        if alike_from_s <= keyframe.t_ns * 1e-9 < alike_to_s:
            return keyframe, window
        landmarks, images = window.landmarks.copy(), (RectifiedImage("left", keyframe.left[::-1]),)
        landmarks["point"][:, 2] *= nearer
        return (
            dataclasses.replace(keyframe, images=images),
            dataclasses.replace(window, landmarks=landmarks),
        )

    return [changed(*pair) for pair in pairs]


def shifted(pairs):
    """Its odom is not the map's frame."""
    return warped(pairs, lambda t: np.array([2.0, -1.0, 0.0, 0.0, 0.0, 0.7, 0.0]))


def test_a_glimpse_joins_nothing(room):
    pairs = elsewhere(keyframes(SENSORS), 0.0, 0.45)[:20]
    assert not any(u.located for u in run_mapper(SENSORS, pairs, f"mapper.load={room[0]}").updates)


def test_a_look_alike_is_refused_if_the_way_to_it_does_not_fit(room):
    pairs = [p for p in elsewhere(keyframes(SENSORS), 6.0, 7.6) if p[0].t_ns < 9e9]
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT)
    assert not any(update.located for update in mapped.updates)


def test_a_wrong_join_is_undone_and_leaves_no_trace(room, tmp_path, caplog):
    pairs = shifted([p for p in elsewhere(keyframes(SENSORS), 0.0, 3.0) if p[0].t_ns < 11e9])
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT)
    located = [update.located for update in mapped.updates]
    assert np.abs(np.diff(located)).sum() == 2 and not located[-1]
    assert caplog.text.count("join is undone") == 1
    assert mapped.updates[-1].T_map_odom == pytest.approx(np.eye(4), abs=0.05)
    assert mapped.updates[-1].loop_count == len(mapped.final.loops) == 0
    before, after = load_map(room[0]), load_map(mapped.mapper.save(tmp_path / "both.map"))
    old = list(before.places)
    assert after.graph.poses(old) == pytest.approx(before.graph.poses(old), abs=1e-3)
    assert len(set(after.pieces())) == 2
    assert not [edge for edge in after.graph.edges if (edge.a in old) != (edge.b in old)]


def test_a_right_join_outlasts_a_stretch_that_looks_different(room):
    pairs = [p for p in elsewhere(keyframes(SENSORS), 0.0, 3.0, nearer=1.0) if p[0].t_ns < 8e9]
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT)
    assert mapped.updates[-1].located


def test_better_evidence_replaces_a_wrong_join(room, caplog):
    """The flight starts at a copy of the room's first corner, 12 m from the room."""
    pairs = warped(keyframes(SENSORS), lambda t: np.eye(7)[0] * 12 * np.clip(t - 2, 0, 1))
    pairs = [pair for pair in pairs if pair[0].t_ns < 10e9]
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT)
    (keyframe, window), update = pairs[-1], mapped.updates[-1]
    assert update.located and caplog.text.count("join is undone") == 1
    live = update.T_map_odom @ window.keyframes["T_odom_body"][-1]
    for T in (live, mapped.final.keyframes[keyframe.id]):
        assert np.linalg.norm((room[1] @ T - truth(keyframe.t_ns))[:3, 3]) < 0.05
