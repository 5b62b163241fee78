"""Further sensors reach the estimator over their topics."""

from ros_harness import Command


def test_a_further_camera_a_barometer_and_a_range_finder(further_folder, stranger, tmp_path):
    sensors = "--sensors", "stereo,imu,extra,baro,range"
    with Command(tmp_path / "up", "up", "--single-process", "--use-sim-time", *sensors) as up:
        up.until(lambda: "ready;" in up.log)
        assert all(topic in up.log for topic in ("/cam2/image_raw", "/baro0", "/range0"))
        with Command(tmp_path / "play", "play", further_folder, "--clock", "--loop", *sensors):
            up.until(lambda: "took the range finder's pose from TF" in up.log, 120)
            up.until(lambda: stranger.value("sync", "frames") > 10, 120)
            for role in ("extra1", "baro", "range"):
                up.until(lambda role=role: stranger.value("sync", f"{role}_count") > 10, 60)
            up.until(lambda: stranger.reports["tracker"]["message"].startswith("tracking"), 120)
        assert up.interrupt() == 0
    assert "Traceback" not in up.log
