"""Further cameras, the barometer and the range finder, from folders and bags."""

import math
import shutil
from collections import Counter

import bought_cameras as bought
import numpy as np
import pytest
from tiny_bags import header

from lumivo_ros.errors import InputError, SettingsError
from lumivo_ros.recordings import Choice, calibrate, load_rig, open_recording
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.sync.images import RawImage, RawReading, time_by_imu

ALL = "stereo,imu,extra,baro,range"


def read(path, sensors=ALL):
    recording = open_recording(path, Choice(sensors=sensors))
    rig = select_sensors(recording, calibrate(recording), sensors)
    return rig, [m for m in recording.messages(rig) if not isinstance(m, np.ndarray)]


def counts(messages):
    return Counter(m.camera if isinstance(m, RawImage) else m.sensor for m in messages)


def test_they_are_used_only_if_they_are_named(further_folder):
    rig, messages = read(further_folder, None)
    assert list(rig.shifts_ns()) == ["left", "right", "imu"]
    assert set(counts(messages)) == {"left", "right"}
    assert not load_rig(further_folder).extra
    assert len(load_rig(further_folder, extra=True).extra) == 1


def test_a_folder_gives_them_in_order_of_time(further_folder):
    rig, messages = read(further_folder)
    assert counts(messages) == {"left": 40, "right": 40, "extra1": 30, "baro": 49, "range": 58}
    assert (np.diff([time_by_imu(m, rig.shifts_ns()) for m in messages]) >= 0).all()
    assert rig.range.T_body_sensor[:3, 0] == pytest.approx([-1, 0, 0]), "EuRoC's x points up"


def test_a_second_further_camera_and_a_missing_sensor(further_folder, tmp_path):
    root = shutil.copytree(further_folder, tmp_path / "copy") / "mav0"
    shutil.copytree(root / "cam2", root / "cam3")
    shutil.rmtree(root / "baro0")
    rig, _ = read(root, "stereo,imu,extra")
    assert [camera.stream for camera in rig.extra] == ["cam2", "cam3"]
    with pytest.raises(InputError, match="has no data of a barometer"):
        read(root)
    with pytest.raises(SettingsError, match="need imu"):
        read(root, "stereo,range")


@pytest.mark.parametrize("word", ["inf", "Infinity", "nan", ""])
def test_no_return_is_written_in_many_ways(further_folder, tmp_path, word):
    root = shutil.copytree(further_folder, tmp_path / "copy") / "mav0"
    rows = f"#t,range\r\n100000000,1.5\r\n150000000,{word}\r\n200000000,1.25\r\n"
    (root / "range0" / "data.csv").write_text(rows)
    ranges = [m for m in read(root)[1] if isinstance(m, RawReading) and m.sensor == "range"]
    assert [m.value for m in ranges] == [1.5, math.inf, 1.25]


def test_a_bag_gives_what_its_folder_does(further_folder, tmp_path):
    (rig, messages), sent = read(further_folder), bought.Traffic()
    for role, camera in rig.cameras().items():
        name = "rear" if role == "extra1" else f"front/{role}"
        series = [(m.t_ns, m.decode()) for m in messages if getattr(m, "camera", "") == role]
        sent.images(f"/{name}/image_raw", role, series)
        sent.infos(f"/{name}/camera_info", role, series, camera.K, 0.0, (*camera.distortion, 0.0))
        sent.transforms.append(("imu", role, camera.T_body_cam))
    sent.imu("/imu", "imu", next(open_recording(further_folder).imu_samples("imu0")))
    sent.transforms.append(("imu", "lidar", rig.range.T_body_sensor))
    readings = [m for m in messages if isinstance(m, RawReading)]
    for m in readings:
        fields, topic, kind = {"fluid_pressure": m.value}, "/static_pressure", "FluidPressure"
        if m.sensor == "range":  # as MAVROS does, with a number for no return
            fields, topic, kind = {"range": min(m.value, 13), "max_range": 12.0}, "/down", "Range"
        sent.messages.append((m.t_ns, topic, kind, fields | {"header": header(m.t_ns, "lidar")}))
    found, played = read(sent.save(tmp_path / "bag"))
    assert counts(played) == counts(messages)
    assert found.extra[0].T_body_cam == pytest.approx(rig.extra[0].T_body_cam, abs=1e-6)
    assert found.range.T_body_sensor == pytest.approx(rig.range.T_body_sensor, abs=1e-6)
    values = [m.value for m in played if isinstance(m, RawReading)]
    assert values == pytest.approx([m.value for m in readings])
