import dataclasses
import itertools
import shutil
import threading

import cv2
import numpy as np
import pytest
import tiny_recordings as tiny
from numpy.testing import assert_allclose
from packets import play
from tiny_recordings import FRAMES, IMU_STAMPS, RIGHT_GREY, STAMPS, edit_lines

from lumivo_ros.errors import InputError, LumivoError
from lumivo_ros.recordings import Trajectory, open_recording, read_tum, write_tum
from lumivo_ros.recordings.playback import read_ahead
from lumivo_ros.recordings.selection import select_sensors

WHOLE = [(grey, grey + RIGHT_GREY) for grey in range(1, FRAMES + 1)]


def packets(folder, sensors=None):
    recording = open_recording(folder)
    return list(play(recording, select_sensors(recording, recording.rig(), sensors), skew_ms=5))


def greys(played):
    return [(p.left[0, 0], None if p.right is None else p.right[0, 0]) for p in played]


def imu_stamps(played):
    return [t for packet in played for samples in packet.imu for t in samples["t_ns"].tolist()]


@pytest.mark.parametrize("level", ["", "mav0"])
def test_euroc_plays_pairs_with_exact_stamps(euroc, level, caplog):
    played = packets(euroc / level)
    assert [packet.t_ns for packet in played] == STAMPS
    assert greys(played) == WHOLE
    assert not caplog.messages


def test_imu_samples_reach_each_frame_and_go_no_further(euroc):
    played = packets(euroc)
    assert imu_stamps(played) == IMU_STAMPS
    for packet in played:
        before, last = packet.imu[-1][-2:]
        assert before["t_ns"] < packet.t_ns <= last["t_ns"]
        assert (last["gyro"].tolist(), last["accel"].tolist()) == ([1, 2, 3], [4, 5, 6])


def test_stereo_alone_keeps_the_imu_as_body_but_reads_no_samples(euroc):
    (euroc / "mav0/imu0/data.csv").write_text("broken")
    recording = open_recording(euroc)
    rig = select_sensors(recording, recording.rig(), "stereo")
    assert rig.imu is None
    assert_allclose(tiny.T_BASE_IMU @ rig.left.T_body_cam, tiny.T_BASE_LEFT, atol=1e-12)
    assert imu_stamps(packets(euroc, "stereo")) == []


@pytest.mark.parametrize(
    ("removed", "sensors", "message"),
    [
        ("imu0/data.csv", "stereo,imu", "has no data of an IMU"),
        ("cam1/data.csv", "stereo", "has no data of a right camera"),
        ("imu0/sensor.yaml", "stereo,imu", "the calibration lacks the pose of an IMU"),
        ("cam0/data.csv", None, "cam0/data.csv: No such file"),
        ("imu0/data.csv", "stereo,sonar", "'sonar' is not one of stereo, mono, imu, thermal"),
        ("imu0/data.csv", "imu", "must include stereo"),
    ],
)
def test_sensors_that_cannot_be_used_are_refused(euroc, removed, sensors, message):
    (euroc / "mav0" / removed).unlink()
    with pytest.raises(LumivoError, match=message):
        packets(euroc, sensors)


def test_ground_truth_is_that_of_the_body_frame(euroc):
    recording = open_recording(euroc)
    truth = recording.ground_truth(recording.rig())
    assert truth.t_ns.tolist() == IMU_STAMPS
    assert_allclose(truth.poses[0], tiny.T_WORLD_BASE @ tiny.T_BASE_IMU, atol=1e-12)
    truth = recording.ground_truth(dataclasses.replace(recording.rig(), imu=None))
    assert_allclose(truth.poses[0], tiny.T_WORLD_BASE @ tiny.T_BASE_LEFT, atol=1e-12)
    shutil.rmtree(euroc / "mav0/state_groundtruth_estimate0")
    assert recording.ground_truth(recording.rig()) is None


def test_frames_that_one_camera_lacks(euroc):
    edit_lines(euroc / "mav0/cam0/data.csv", {2: None})
    edit_lines(euroc / "mav0/cam1/data.csv", {4: None, 7: None})
    assert greys(packets(euroc)) == [WHOLE[1], (3, None), WHOLE[3], WHOLE[4], (6, None)]


def test_rows_out_of_order_or_repeated(euroc, caplog):
    path = euroc / "mav0/cam0/data.csv"
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*reversed(lines), "", lines[2]]))
    assert greys(packets(euroc)) == WHOLE
    assert caplog.messages == [f"{path}: repeated stamps, first {STAMPS[1]}; 1 skipped"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("17,1,2,3", "expected 7 columns, found 4"),
        ("17,1,2,nan,4,5,6", "'nan' is not a finite number"),
        ("17,1,2,x,4,5,6", "'x' is not a finite number"),
        ("noon,1,2,3,4,5,6", "'noon' is not a time stamp"),
        ("nan,1,2,3,4,5,6", "'nan' is not a time stamp"),
        ("1e30,1,2,3,4,5,6", "'1e30' is not a time stamp"),
    ],
)
def test_a_broken_line_is_one_warning(euroc, caplog, line, cause):
    path = euroc / "mav0/imu0/data.csv"
    edit_lines(path, {10: line})
    assert imu_stamps(packets(euroc)) == IMU_STAMPS[:8] + IMU_STAMPS[9:]
    assert caplog.messages == [f"{path}, line 10: {cause}; skipped"]


def test_a_table_without_rows_is_an_error(euroc):
    (euroc / "mav0/cam0/data.csv").write_text("#timestamp [ns],filename\n")
    with pytest.raises(InputError, match=r"cam0/data\.csv: no usable line"):
        packets(euroc)


def encoded(extension, height=tiny.HEIGHT):
    noise = np.random.default_rng(0).integers(0, 255, (height, tiny.WIDTH), np.uint8)
    return cv2.imencode(extension, noise)[1].tobytes()


@pytest.mark.parametrize(("camera", "result"), [("cam0", (0, WHOLE[2][1])), ("cam1", (3, None))])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "the file is empty"),
        (b"some text", "not a readable image"),
        (encoded(".png")[:900], "the image is cut short"),
        (encoded(".jpg")[:900], "the image is cut short"),
        (encoded(".png", 10), "the {side} image is 64x10, but its calibration is for 64x48"),
    ],
    ids=["missing", "empty", "text", "cut png", "cut jpeg", "size"],
)
def test_a_bad_image_is_one_warning(euroc, caplog, camera, result, content, cause):
    path = euroc / "mav0" / camera / "data" / f"{STAMPS[2]}.png"
    path.unlink() if content is None else path.write_bytes(content)
    assert greys(packets(euroc)) == [*WHOLE[:2], result, *WHOLE[3:]]
    [warning] = caplog.messages
    side = "left" if camera == "cam0" else "right"
    assert warning.startswith(f"{path}: {cause.format(side=side)}")


@pytest.mark.parametrize("poses", ["sequences/04/poses.txt", "poses/04.txt"])
def test_kitti(tmp_path, poses):
    folder = tiny.write_kitti(tmp_path / "sequences/04", tmp_path / poses)
    recording = open_recording(folder)
    rig = recording.rig()
    assert (rig.imu, rig.left.width, rig.left.fx) == (None, tiny.WIDTH, 50)
    assert_allclose(rig.left.T_body_cam, np.eye(4))
    assert_allclose(rig.right.T_body_cam[:3, 3], [0.54, 0, 0])
    assert greys(packets(folder)) == WHOLE
    truth = recording.ground_truth(rig)
    assert truth.t_ns.tolist() == [103_700_000 * i for i in range(FRAMES)]
    assert truth.positions[:, 2].tolist() == list(range(FRAMES))


def test_broken_kitti_lines_do_not_shift_the_others(tmp_path, caplog):
    folder = tiny.write_kitti(tmp_path, tmp_path / "poses.txt")
    edit_lines(folder / "times.txt", {2: "soon"})
    edit_lines(folder / "poses.txt", {4: "0 " * 12})
    recording = open_recording(folder)
    assert recording.ground_truth(recording.rig()).positions[:, 2].tolist() == [0, 2, 4, 5]
    assert f"{folder / 'poses.txt'}, line 4: not a rigid transform; skipped" in caplog.messages
    assert greys(packets(folder)) == [WHOLE[0], *WHOLE[2:]]


@pytest.mark.parametrize(
    ("name", "frames", "baseline_m"), [("euroc-mh01", 360, 0.110), ("kitti-clip", 51, 0.537)]
)
def test_real_recordings(shared_data, caplog, name, frames, baseline_m):
    recording = open_recording(shared_data / name)
    rig = recording.rig()
    baseline = np.linalg.norm((rig.left.T_body_cam - rig.right.T_body_cam)[:3, 3])
    assert (recording.frame_count, baseline) == (frames, pytest.approx(baseline_m, abs=1e-3))
    assert next(play(recording, rig, 5)).right.shape == (rig.right.height, rig.right.width)
    assert len(recording.ground_truth(rig)) >= frames
    assert not caplog.messages


def test_reading_ahead_is_bounded_and_ends_its_thread():
    made, threads = itertools.count(), threading.active_count()
    ahead = read_ahead(made, depth=4)
    assert list(itertools.islice(ahead, 10)) == list(range(10))
    ahead.close()
    assert next(made) <= 14
    assert threading.active_count() == threads


def test_reading_ahead_passes_on_an_error_in_its_place():
    ahead = read_ahead(1 // n for n in (1, 0))
    assert next(ahead) == 1
    with pytest.raises(ZeroDivisionError):
        next(ahead)


def test_tum_files_keep_nanoseconds(tmp_path):
    t_ns = np.array([-1_500_000_001, -7, 0, STAMPS[0]])
    poses = np.array([tiny.T_BASE_IMU, tiny.T_BASE_LEFT, tiny.T_LEFT_RIGHT, tiny.T_WORLD_BASE])
    write_tum(tmp_path / "a.tum", Trajectory(t_ns, poses))
    last = (tmp_path / "a.tum").read_text().splitlines()[-1]
    assert last.startswith("1403636584.763555581 1.000000000 2.000000000 3.000000000 ")
    again = read_tum(tmp_path / "a.tum")
    assert again.t_ns.tolist() == t_ns.tolist()
    assert_allclose(again.poses, poses, atol=1e-8)
