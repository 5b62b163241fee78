"""The bundle adjustment after the last frame, on keyframes of a rendered flight."""

import dataclasses
import errno

import numpy as np
import pytest
from mapped_flights import keyframes, onto_truth, rig_of, run_mapper

from lumivo_ros.geometry.optics import rectify
from lumivo_ros.mapper import similarity as sim
from lumivo_ros.mapper.bundle import adjustment, records
from lumivo_ros.mapper.bundle.inertial import imu_factor
from lumivo_ros.mapper.bundle.landmarks import BundleLandmarks
from lumivo_ros.mapper.odometry import KeyframeQueue
from lumivo_ros.mapper.solver import stepped
from lumivo_ros.mapper.storage import load_map


def error(sensors, *overrides, pairs=None):
    pairs = pairs or keyframes(sensors)
    return onto_truth(pairs, run_mapper(sensors, pairs, *overrides).final.keyframes)[1]


@pytest.fixture(scope="module")
def recorded():
    optics = rectify(rig_of("stereo,imu"), 10**6, 10**6)
    queue, kept = KeyframeQueue(optics.first.rectified, True, False), records.Records(optics)
    entries = [entry for pair in keyframes("stereo,imu")[18:26] for entry in queue.push(*pair)]
    for number, entry in enumerate(entries):
        kept.add(number, entry)
    return kept, np.array([entry.T_odom_cam for entry in entries])


def test_the_landmarks_gradient_is_that_of_their_cost(recorded):
    (kept, poses), pair, free = recorded, np.array([1e-4, -1e-4, 1e-3]), range(2, 4)
    landmarks = BundleLandmarks(kept, {k: kept[k] for k in kept.numbers}, free, {})
    landmarks.triangulate(poses, pair)
    reduced = landmarks.reduce(poses, pair, free)

    def cost(step):
        steps = np.zeros((len(poses), 7))
        steps[free, :6] = step[:12].reshape(2, 6)
        return landmarks.cost(stepped(poses, steps), pair + step[12:])

    numeric = [(cost(step) - cost(-step)) / 4e-7 for step in 1e-7 * np.eye(15)]
    assert (reduced.g + reduced.Z @ reduced.pulls.ravel())[:15] == pytest.approx(numeric, rel=1e-3)


def test_the_imu_factors_jacobian(recorded):
    (kept, poses), T_body_cam = recorded, recorded[0].optics.first.T_body_cam
    bodies = poses[2:4] @ sim.inverse(T_body_cam)
    motions = np.array(
        [np.r_[T[:3, :3] @ kept[k].twist[:3], kept[k].motion] for k, T in zip((2, 3), bodies)]
    )
    motions[:, 9] = kept[2].cut_s, kept[3].cut_s

    def factor(step):
        both = step[:32].reshape(2, 16)
        moved = stepped(poses[2:4], np.c_[both[:, :6], np.zeros(2)])
        return imu_factor((kept[2], kept[3]), moved, motions + both[:, 6:], step[32:], T_body_cam)

    numeric = np.array([(factor(s)[0] - factor(-s)[0]) / 2e-8 for s in 1e-8 * np.eye(35)]).T
    errors = np.linalg.norm(factor(np.zeros(35))[1] - numeric, axis=0)
    assert (errors < 0.01 * np.linalg.norm(numeric, axis=0)).all()


@pytest.mark.parametrize("sensors", ["stereo,imu", "stereo"])
def test_it_beats_the_pose_graph_whole_and_in_spans(sensors, monkeypatch):
    graph_alone = error(sensors, "mapper.adjust=false")
    assert error(sensors) < 0.8 * graph_alone
    monkeypatch.setattr(adjustment, "SPAN", 30)
    assert error(sensors) < graph_alone


def test_wrong_matches_do_no_harm():
    random = np.random.default_rng(0)

    def spoiled(keyframe):
        seen = keyframe.observations.copy()
        seen["pixel"] += random.normal(0, 5, (len(seen), 2)) * (random.random((len(seen), 1)) < 0.1)
        seen["covariance"][0] = np.nan
        return dataclasses.replace(keyframe, observations=seen)

    pairs = [(spoiled(keyframe), window) for keyframe, window in keyframes("stereo")]
    assert error("stereo", pairs=pairs) < error("stereo", "mapper.adjust=false")


def test_the_saved_map_has_the_adjusted_poses_and_keeps_them(tmp_path):
    pairs = keyframes("stereo")
    mapped = run_mapper("stereo", pairs)
    atlas = load_map(mapped.mapper.save(tmp_path / "room.map"))
    atlas.graph.optimise()
    finals = {keyframe.t_ns: mapped.final.keyframes[keyframe.id] for keyframe, _ in pairs}
    lever = rectify(rig_of("stereo"), 10**6, 10**6).first.T_body_cam
    for number, place in atlas.places.items():
        assert atlas.graph.nodes[number].pose == pytest.approx(finals[place.t_ns] @ lever, abs=1e-6)


def test_a_full_disk_leaves_the_result_to_the_pose_graph(monkeypatch, caplog):
    def write(self, key, value, write=records.Spool.__setitem__):
        if self.size > 10**6:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, key, value)

    monkeypatch.setattr(records.Spool, "__setitem__", write)
    assert error("stereo") == error("stereo", "mapper.adjust=false")
    assert caplog.text.count("no bundle adjustment (No space left") == 1
