"""Sets of sensors, and the layouts of other data sets."""

import shutil

import cv2
import numpy as np
import pytest
import tiny_recordings as tiny
from numpy.testing import assert_allclose
from packets import play
from tiny_recordings import STAMPS, add_thermal, edit_lines, played

from lumivo_ros.recordings import calibrate, load_rig, open_recording
from lumivo_ros.recordings.selection import select_sensors

THERMAL_STAMPS = [STAMPS[0] + 31_250_000 * k for k in range(9)]


def packets(folder, sensors=None, calib=()):
    recording = open_recording(folder)
    return list(play(recording, select_sensors(recording, calibrate(recording, calib), sensors), 5))


@pytest.mark.parametrize(
    ("sensors", "used"),
    [
        (None, "left right thermal imu"),
        ("mono", "left"),
        ("Stereo, thermal", "left right thermal"),
        ("thermal,imu", "thermal imu"),
    ],
)
def test_unused_sensors_are_none_and_the_body_stays(euroc, sensors, used):
    add_thermal(euroc, THERMAL_STAMPS)
    recording = open_recording(euroc)
    rig = select_sensors(recording, recording.rig(), sensors)
    assert [r for r in ("left", "right", "thermal", "imu") if getattr(rig, r)] == used.split()
    camera = "left" if rig.left else "thermal"
    assert_allclose(getattr(rig, camera).T_body_cam, getattr(recording.rig(), camera).T_body_cam)


def test_thermal_images_come_with_the_first_pair_at_or_after_them(euroc):
    add_thermal(euroc, THERMAL_STAMPS)
    counts = [[image[0, 0] - 30_000 for _, image in p.thermal] for p in packets(euroc)]
    assert counts == [[0], [1], [2, 3], [4], [5, 6], [7, 8]]
    tiny.edit_yaml(euroc / "mav0/cam2/sensor.yaml", {"timeshift_cam_imu": 0.02})
    assert [len(packet.thermal) for packet in packets(euroc)] == [0, 1, 2, 2, 1, 2]
    assert [(p.t_ns, p.left) for p in packets(euroc, "thermal")] == [
        (t_ns, None) for t_ns in THERMAL_STAMPS
    ]


def test_thermal_images_make_packets_while_the_visible_camera_is_silent(euroc):
    add_thermal(euroc, THERMAL_STAMPS)
    edit_lines(euroc / "mav0/cam0/data.csv", dict.fromkeys(range(3, 7)))
    made = [(p.t_ns, p.left is None, len(p.thermal)) for p in packets(euroc)]
    alone = [(THERMAL_STAMPS[k], True, count) for k, count in ((5, 5), (6, 1), (7, 1), (8, 1))]
    assert made == [(STAMPS[0], False, 1), *alone], "the last pair has a thermal frame's stamp"


def test_a_16_bit_second_or_only_camera_is_the_thermal_one(euroc):
    shutil.rmtree(euroc / "mav0/cam1")
    add_thermal(euroc, STAMPS, "cam1")
    assert (load_rig(euroc).right, load_rig(euroc).thermal.stream) == (None, "cam1")
    shutil.rmtree(euroc / "mav0/cam0")
    shutil.move(euroc / "mav0/cam1", euroc / "mav0/cam0")
    assert packets(euroc, "thermal")[0].thermal[0][1][0, 0] == 30_000


def test_an_8_bit_thermal_camera_is_named_by_the_user(euroc):
    whole = played(euroc)
    assert [p[3] for p in played(euroc, thermal="cam1")] == [[(p[0], p[2])] for p in whole]


@pytest.mark.parametrize(
    ("removed", "warning"),
    [("cam1/data.csv", "no data of a right camera"), ("imu0/sensor.yaml", "without the IMU")],
)
def test_by_default_a_missing_sensor_is_a_warning(euroc, caplog, removed, warning):
    (euroc / "mav0" / removed).unlink()
    assert len(packets(euroc)) == len(STAMPS)
    assert [warning in message for message in caplog.messages] == [True]


def test_left_and_right_mend_swapped_images(euroc):
    whole, root = played(euroc), euroc / "mav0"
    for source, target in (("cam0/data", "x"), ("cam1/data", "cam0/data"), ("x", "cam1/data")):
        shutil.move(root / source, root / target)
    assert played(euroc, left="cam1", right="cam0") == whole
    recording = open_recording(euroc, tiny.Choice("cam1", "cam0"))
    assert_allclose(recording.rig().left.T_body_cam, load_rig(euroc).left.T_body_cam)


def test_uma_vi(euroc, tmp_path):
    whole, chain = played(euroc), tiny.kalibr_chain(load_rig(euroc))
    folder = shutil.move(euroc / "mav0", tmp_path / "uma")
    shutil.move(folder / "state_groundtruth_estimate0/data.csv", folder / "imu0_trajectory.csv")
    for path in folder.glob("*/sensor.yaml"):
        path.unlink()
    for n in (0, 1):  # its calibrated pair is cam2 and cam3; cam0 and cam1 are larger
        shutil.copytree(folder / f"cam{n}", folder / f"cam{n + 2}")
        rows = "".join(f"{t},{t}.png,2500000\n" for t in STAMPS)
        (folder / f"cam{n + 2}/data.csv").write_text(rows)
        for image in folder.glob(f"cam{n}/data/*"):
            cv2.imwrite(str(image), np.zeros((96, 128), np.uint8))
    calib = tiny.write_yaml(tmp_path / "camchain-imu-ueye.yaml", chain)
    assert played(folder, calib) == whole
    assert {packet.exposure_s for packet in packets(folder, calib=[calib])} == {0.0025}
    assert_allclose(
        open_recording(folder).ground_truth(load_rig(calib)).poses[0], tiny.T_WORLD_BASE
    )


def test_oivio(euroc):
    whole = played(euroc)
    root = shutil.move(euroc / "mav0", euroc / "husky0")
    shutil.rmtree(root / "state_groundtruth_estimate0")
    (root / "leica0").mkdir()
    (root / "leica0/data.csv").write_text("".join(f"{t},1.5,2,3\n" for t in STAMPS))
    assert played(euroc) == whole
    truth = open_recording(euroc).ground_truth(load_rig(euroc))
    assert (truth.oriented, truth.positions[0].tolist()) == (False, [1.5, 2, 3])


@pytest.mark.parametrize("zipped", [False, True])
def test_tum_monovo(tmp_path, caplog, zipped):
    (tmp_path / "images").mkdir()
    for k in range(3):
        cv2.imwrite(str(tmp_path / f"images/{k:05d}.png"), np.full((48, 64), k + 1, np.uint8))
    if zipped:
        shutil.make_archive(tmp_path / "images", "zip", tmp_path / "images")
        shutil.rmtree(tmp_path / "images")
    times = [f"{k:05d} 1465304500.{20 * k:03d} {k + 1.5}\n" for k in range(3)]
    (tmp_path / "times.txt").write_text("".join(times))
    (tmp_path / "camera.txt").write_text("0.5\t0.75\t0.5\t0.5\t0.93\n64 48\ncrop\n32 24\n")
    truth = ["1465304500.00 1 2 3 0 0 0 1", "1465304500.02" + " NaN" * 7]
    (tmp_path / "groundtruthSync.txt").write_text("\n".join(truth))
    rig = load_rig(tmp_path)
    assert (rig.left.lens, rig.left.distortion) == ("fov", (0.93,))
    assert rig.left.K[:2].tolist() == [[32, 0, 31.5], [0, 36, 23.5]]
    last = packets(tmp_path)[-1]
    assert (last.t_ns, last.left[0, 0], last.exposure_s) == (1465304500_040_000_000, 3, 0.0035)
    assert open_recording(tmp_path).ground_truth(rig).positions.tolist() == [[1, 2, 3]]
    assert not caplog.messages
