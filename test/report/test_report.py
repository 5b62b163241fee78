"""The result files, from made-up steps whose right answers are known."""

import csv
import dataclasses
import errno
import json
import os
import re
import resource
import shutil

import numpy as np
import pytest
from frames import stereo_frame
from numpy.testing import assert_allclose
from tiny_recordings import STAMPS, transform

from lumivo_ros.config import load_settings
from lumivo_ros.errors import InputError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.messages import (
    IMU_SAMPLE,
    MAP_POINT,
    PATCH,
    CameraReport,
    SetAside,
    State,
    Status,
    Tracked,
)
from lumivo_ros.pipeline.runner import Step
from lumivo_ros.pipeline.stages import STAGES
from lumivo_ros.recordings import Trajectory, read_tum
from lumivo_ros.report import overlay
from lumivo_ros.report.cloud import PointCloud
from lumivo_ros.report.files import write_results
from lumivo_ros.report.folder import replace_files
from lumivo_ros.report.journal import Journal, live_trajectory
from lumivo_ros.report.outcome import Outcome
from lumivo_ros.report.scene import upright_scene

STATUSES = [Status.STARTING] * 2 + [Status.TRACKING] * 40 + [Status.PREDICTED] * 7 + [Status.LOST]


def make(kind, **values):
    """A message with None in the required fields that the report does not read."""
    fields, missing = dataclasses.fields(kind), dataclasses.MISSING
    required = [f.name for f in fields if f.default is missing and f.default_factory is missing]
    return kind(**dict.fromkeys(required) | values)


def map_points(ids, x):
    points = np.zeros(len(ids), MAP_POINT)
    points["id"], points["position"], points["grey"] = ids, (x, 2, 3), 77
    return points


def make_step(index, status=Status.TRACKING, gains=(1.0, 1.1), set_aside=()):
    t_ns = STAMPS[0] + 50_000_000 * index
    state = make(
        State,
        t_ns=t_ns,
        status=status,
        T_odom_body=transform([0, 0, 0.01 * index], [np.sin(0.1 * index), 0.1 * index, 0]),
        covariance=np.eye(9) * 0.03,
        motion_covariance=np.eye(3) * 0.0003,
        reason=", ".join(f"{sensor}: {why}" for sensor, why in set_aside),
        resets=int(status is Status.LOST),
        set_aside=set_aside,
    )
    tracked = make(
        Tracked,
        state=state,
        exposure=0.5,
        cameras=(CameraReport("left", np.ones((3, 2), np.float32)),),
        patches=np.array([(30, 20, 15, gain, 0, 1) for gain in gains], PATCH),
        map_points=map_points([index // 2], index),
    )
    frame = stereo_frame(t_ns, np.zeros((48, 64), np.uint8), None, np.empty(0, IMU_SAMPLE))
    return make(Step, frame=frame, tracked=tracked, cpu_ms=dict.fromkeys(STAGES, 0.25))


def make_outcome(statuses=STATUSES, set_aside=lambda index: (), **changes):
    journal = Journal()
    for index, status in enumerate(statuses):
        journal.add(make_step(index, status, set_aside=set_aside(index)))
    live = live_trajectory(journal.frames())
    outcome = Outcome(
        recording="flights/<b>old & new",
        rig=euroc_rig(),
        settings=load_settings(overrides=["tracker.direct=false"]),
        frames=journal.frames(),
        final=live,
        points=journal.cloud.points(),
        snapshots=journal.snapshots(),
        remarks=journal.remarks(),
        cpu_s=0.1,
        interrupted=False,
        truth=Trajectory(live.t_ns, transform([0, 0, 1], [4, 5, 6]) @ live.poses),
    )
    return dataclasses.replace(outcome, **changes)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return write_results(tmp_path_factory.mktemp("results"), make_outcome()).parent


def test_starting_frames_have_a_row_but_no_pose(results):
    rows = list(csv.DictReader((results / "frames.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == [status.value for status in STATUSES]
    assert rows[2] == {
        "t_ns": str(STAMPS[2]),
        "status": "tracking",
        "exposure": "0.5",
        "landmarks": "3",
        "sigma_m": "0.3",
        **{f"{stage}_ms": "0.250" for stage in STAGES},
        "motion_sigma_m": "0.03",
        "reason": "",
    }
    assert list(rows[2])[-2:] == ["motion_sigma_m", "reason"]
    live = read_tum(results / "trajectory.tum")
    assert live.t_ns.tolist() == [int(row["t_ns"]) for row in rows[2:]]
    assert_allclose(live.poses[0], make_step(2).tracked.state.T_odom_body, atol=1e-8)


def test_summary(results):
    summary = json.loads((results / "summary.json").read_text())
    counts = {key: summary[key] for key in ("frames", "poses", "resets", "loops")}
    assert counts == {"frames": 50, "poses": 48, "resets": 1, "loops": 0}
    assert summary["cpu_ms_per_frame"] == pytest.approx(2)
    assert summary["stage_ms"]["tracker"] == {"mean": 0.25, "p99": 0.25}
    assert summary["errors"].pop("scale") == pytest.approx(1)
    assert max(summary["errors"].values()) < 1e-9


def test_sensors_that_are_set_aside_are_told_once_counted_and_shown(tmp_path, caplog):
    frozen, odd = SetAside("left camera", "frozen"), SetAside("IMU", 'says "<0, $^$>"')

    def set_aside(index):
        return (frozen,) * (10 <= index < 20 or 30 <= index < 33) + (odd,) * (index >= 32)

    page = write_results(tmp_path, make_outcome(set_aside=set_aside)).read_text(encoding="utf-8")
    assert caplog.messages == [
        "at 0.5 s the left camera is set aside: frozen",
        f"at 1.6 s the IMU is set aside: {odd.why}",
    ]
    with (tmp_path / "frames.csv").open(newline="") as file:
        reasons = [row["reason"] for row in csv.DictReader(file)]
    assert reasons[29:33:3] == ["", f"left camera: frozen, IMU: {odd.why}"]
    assert json.loads((tmp_path / "summary.json").read_text())["set_aside"] == [
        {"sensor": "left camera", "why": "frozen", "times": 2, "frames": 13, "first_s": 0.5},
        {"sensor": "IMU", "why": odd.why, "times": 1, "frames": 18, "first_s": 1.6},
    ]
    assert "Plot: set aside" in page and "IMU: says &quot;&lt;0" in page


def test_the_saved_settings_load_again(results):
    assert load_settings(config=results / "config.yaml") == make_outcome().settings


def test_the_map_holds_each_landmarks_last_value(results):
    header, body = (results / "map.ply").read_bytes().split(b"end_header\n")
    vertices = np.frombuffer(body, [("position", "<f4", 3), ("colour", "u1", 3), ("heat", "<u2")])
    assert b"element vertex 25\n" in header
    assert vertices["position"].tolist() == [[x, 2, 3] for x in range(1, 50, 2)]
    assert (vertices["colour"] == 77).all()


def test_the_page_stands_alone_and_keeps_names_as_text(results):
    page = (results / "report.html").read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w*)', page)) == {"data"}
    assert (page.count("data:image/svg+xml"), page.count("data:image/jpeg")) == (6, 6)
    assert "<h1>&lt;b&gt;old &amp; new</h1>" in page
    assert "<b>old" not in page


@pytest.mark.parametrize("imu", [euroc_rig().imu, None])
@pytest.mark.parametrize("statuses", [[Status.STARTING] * 3, [Status.TRACKING]])
def test_a_run_with_almost_nothing_still_gets_its_page(tmp_path, statuses, imu):
    rig = dataclasses.replace(euroc_rig(), imu=imu)
    page = write_results(tmp_path, make_outcome(statuses, rig=rig)).read_text(encoding="utf-8")
    assert "No ground truth covers" in page
    assert ("Tracking never started" in page) == (Status.TRACKING not in statuses)


def contents(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("room", "name"), [(1000, "trajectory.tum"), (20_000, "report.html")])
def test_a_full_disk_names_the_file_and_keeps_all_earlier_results(results, tmp_path, room, name):
    folder = shutil.copytree(results, tmp_path / "out")
    outcome, limits = make_outcome(STATUSES[:30]), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match=re.escape(f"{folder / name}: cannot write: File too")):
            write_results(folder, outcome, tracks={"truth.tum": outcome.truth})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(folder) == contents(results)


@pytest.mark.parametrize("failing", range(5))
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_move_that_fails_is_taken_back_with_those_before(tmp_path, monkeypatch, failing, error):
    replace_files(tmp_path, {"a": b"old", "summary": b"old"})
    replace, calls = os.replace, iter(range(100))

    def move(source, target):
        if (tmp_path / "summary").exists():
            assert len({path.read_bytes() for path in tmp_path.glob("[a-z]*")}) == 1
        if next(calls) == failing:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", move)
    with pytest.raises((InputError, KeyboardInterrupt)):
        replace_files(tmp_path, dict.fromkeys(["a", "b", "summary"], b"new"))
    assert contents(tmp_path) == {"a": b"old", "summary": b"old"}


def test_a_folder_in_a_results_place_is_not_removed(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="b: cannot write: Is a directory"):
        replace_files(tmp_path, {"a": b"new", "b": b"new"})
    assert contents(tmp_path) == {"b": True}


def test_without_gravity_the_top_of_the_image_is_up():
    rig = euroc_rig()
    left = dataclasses.replace(rig.left, T_body_cam=np.eye(4))
    outcome = make_outcome(rig=dataclasses.replace(rig, left=left, imu=None), truth=None)
    heights = upright_scene(outcome).tracks["live"].positions[:, 2]
    assert_allclose(heights, -outcome.live.positions[:, 1])


def test_snapshots_span_the_run_and_include_the_most_uneven_light():
    journal = Journal()
    for index in range(1000):
        journal.add(make_step(index, gains=(0.5, 2.0) if index == 333 else (1.0, 1.1)))
    indices = [snapshot.index for snapshot in journal.snapshots()]
    assert len(set(indices)) == 6
    assert 333 in indices
    assert np.diff([0, *indices, 1000]).max() < 300


def test_a_large_cloud_is_thinned_evenly():
    cloud = PointCloud(limit=1000)
    for first in range(0, 40_000, 200):
        cloud.add(map_points(np.arange(first, first + 200, 2), 0))
    ids = cloud.points()["id"]
    assert 400 < len(ids) <= 1000
    assert np.histogram(ids, 4, (0, 40_000))[0].min() > len(ids) / 5


def test_the_overlay_marks_patches_and_landmarks():
    image = np.zeros((100, 200), np.uint8)
    patches = [(50, 50, 61, 1.5, 0, 1), (150, 50, 61, 1, 0, 0), (np.nan, 0, 61, 1, 0, 1)]
    pixels = np.float32([[100, 90], [np.nan, 0]])
    drawn = overlay.draw_overlay(image, pixels, np.array(patches, PATCH))
    assert tuple(drawn[80, 50]) == overlay.USED_PATCH
    assert tuple(drawn[80, 150]) == overlay.UNUSED_PATCH
    assert tuple(drawn[90, 100]) == overlay.LANDMARK
    assert not image.any()
