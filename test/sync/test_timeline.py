"""Stamps that stray, pause and step, with times in ms."""

from types import SimpleNamespace

import numpy as np
import pytest

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, ImuNoise, Rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.sync.images import raw_image
from lumivo_ros.sync.stage import Sync
from lumivo_ros.sync.timeline import Timeline

MS, HOUR = 1_000_000, 3_600_000
CAMERA = Camera(96, 96, 80.0, 80.0, 48.0, 48.0, np.eye(4))
RIGHT = Camera(96, 96, 80.0, 80.0, 48.0, 48.0, np.eye(4) + 0.1 * np.eye(4, k=3))
BLACK = np.zeros((96, 96), np.uint8)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        ([0, 50, 50, 20, 100], [0, 50, 100]),
        ([0, -5000, 50, HOUR, 100, 5000, 5050, 150], [0, 50, 100, 150]),
        ([0, 50, 550, 100, 150, 200, 600], [0, 50, 550, 600]),
        ([0, 50, 4000, 4050, 4100], [0, 50, 4000, 4050, 4100]),
        ([0, 50, HOUR, HOUR + 50, HOUR + 100], [0, 50, 100, 150, 200]),
        ([0, 50, -2000, -1950, -1900, -1850], [0, 50, 100, 150, 200, 250]),
    ],
    ids=["repeats", "wild", "a little wild", "pause", "step ahead", "step back"],
)
def test_one_sensor(stamps, times):
    timeline = Timeline(["left"])
    placed = [entry for ms in stamps for entry in timeline.push("left", ms * MS, ms * MS)]
    assert [place.t_ns // MS for place, _ in placed] == times
    assert all(place.t_ns + place.offset_ns == stamp for place, stamp in placed)
    assert timeline.refused == len(stamps) - len(times)


def test_a_check_names_a_repeat_and_lets_a_step_through():
    timeline = Timeline(["left"])
    timeline.push("left", 0, None)
    with pytest.raises(InputError, match="not after the last"):
        timeline.check("left", 0)
    timeline.check("left", -2000 * MS)


def frames_of(clock, delay_ms=0, heard=lambda sensor, ms: True, imu=True, end_ms=6000, resume=0):
    """The IMU at 200 Hz and a pair at 20 Hz, which arrives `delay_ms` after its samples."""
    sync = Sync(Rig(CAMERA, RIGHT, ImuNoise() if imu else None), SyncSettings())
    sync.resume(resume * MS)
    events = [(ms, "imu", ms) for ms in range(0, end_ms, 5)]
    events += [(ms + delay_ms, s, ms) for ms in range(0, end_ms, 50) for s in ("left", "right")]
    frames = []
    for _, sensor, ms in sorted(events):
        if heard(sensor, ms):
            stamp = clock(sensor, ms) * MS
            sample = np.array([(stamp, (ms / 1e3, 0, 0), (0, 0, 9.8))], IMU_SAMPLE)
            sync.push(sample if sensor == "imu" else raw_image(sensor, stamp, BLACK))
            frames += sync.frames()
    return frames + sync.finish()


@pytest.mark.parametrize(
    ("prompt", "offset_us", "waits"),
    [(False, -300, False), (False, 300, True), (True, 300, False), (True, 2000, True)],
)
def test_when_prompt_a_small_time_offset_makes_no_frame_wait_for_a_sample(prompt, offset_us, waits):
    sync, frames = Sync(Rig(CAMERA, None, ImuNoise()), SyncSettings(), prompt=prompt), []
    sync.adopt(SimpleNamespace(healthy=True, metric=False, time_offset_ns=1000 * offset_us))
    for ms in range(0, 205, 5):
        sync.push(np.array([(ms * MS, (ms / 1e3, 0, 0), (0, 0, 9.8))], IMU_SAMPLE))
        if ms % 50 == 0:
            sync.push(raw_image("left", ms * MS, BLACK))
        frames += sync.frames()
    t_ns, gyro, _ = frames[-1].imu[-1]
    assert t_ns == (150 if waits else 200) * MS + 1000 * offset_us
    assert gyro[0] == pytest.approx(t_ns / 1e9, abs=1e-3)


def stepping(step_ms, sensors=("imu", "left", "right")):
    return lambda sensor, ms: ms + step_ms * (ms > 3012 and sensor in sensors)


def assert_samples_are_whole(frames):
    samples = np.concatenate([frame.imu for frame in frames[1:]])
    assert set(np.diff(samples["t_ns"]).tolist()) <= {0, 5 * MS}
    np.testing.assert_allclose(samples["gyro"][:, 0], samples["t_ns"] / 1e9, atol=1e-9)


@pytest.mark.parametrize("step_ms", [-HOUR, -2013, -200, 31_000, HOUR])
@pytest.mark.parametrize("delay_ms", [-90, 0, 40, 160])
@pytest.mark.parametrize("imu", [True, False])
def test_a_step_of_the_clock_loses_nothing(step_ms, delay_ms, imu, caplog):
    frames = frames_of(stepping(step_ms), delay_ms, imu=imu)
    assert [frame.t_ns // MS for frame in frames] == list(range(0, 6000, 50))
    assert [f.clock_offset_ns // MS for f in frames] == [0] * 61 + [step_ms] * 59
    assert all(frame.right is not None for frame in frames)
    if imu:
        assert_samples_are_whole(frames)
    [warning] = caplog.messages
    assert f"clock stepped {'back' if step_ms < 0 else 'ahead'} by {abs(step_ms) / 1e3}" in warning


@pytest.mark.parametrize("step_ms", [-2013, -300, HOUR])
@pytest.mark.parametrize("silent", [("imu",), ("left", "right")])
def test_a_sensor_that_is_silent_during_the_step_follows_the_others(step_ms, silent):
    frames = frames_of(
        stepping(step_ms), heard=lambda s, ms: s not in silent or not 2500 < ms < 4000
    )
    after = [frame for frame in frames if frame.t_ns >= 4000 * MS]
    assert [frame.t_ns // MS for frame in after] == list(range(4000, 6000, 50))
    assert_samples_are_whole(after)


@pytest.mark.parametrize("sensors", [("imu",), ("left", "right")])
def test_a_step_of_one_sensors_clock_does_not_move_the_others(sensors):
    frames = frames_of(stepping(-2013, sensors))
    assert [frame.t_ns // MS for frame in frames] == list(range(0, 6000, 50))
    assert_samples_are_whole(frames)


def test_a_pause_is_no_step(caplog):
    frames = frames_of(stepping(0), heard=lambda sensor, ms: not 1000 < ms < 5000)
    assert [f.t_ns // MS for f in frames] == [*range(0, 1050, 50), *range(5000, 6000, 50)]
    assert not any(frame.clock_offset_ns for frame in frames)
    assert np.diff(frames[21].imu["t_ns"]).max() == 4000 * MS
    assert caplog.messages == ["a pause of all sensors: no data for 4.0 s"]


def test_an_imu_that_stops_is_named_once(caplog):
    assert len(frames_of(stepping(0), heard=lambda s, ms: s != "imu" or ms < 2000)) == 120
    [warning] = caplog.messages
    assert warning.startswith("the IMU is silent: no samples")


@pytest.mark.parametrize("wild_ms", [-HOUR, 500, HOUR])
def test_one_wild_sample_costs_no_frame(wild_ms):
    frames = frames_of(lambda sensor, ms: ms + wild_ms * (ms == 3015))
    assert [(f.t_ns // MS, f.clock_offset_ns) for f in frames] == [
        (t, 0) for t in range(0, 6000, 50)
    ]
    assert all(len(frame.imu) >= 10 for frame in frames[1:])


def test_a_block_of_samples_that_is_sent_again_is_no_step(caplog):
    heard = []
    sync = Sync(Rig(CAMERA, imu=ImuNoise()), SyncSettings(), lambda rows, _: heard.append(rows))
    samples = np.array([(ms * MS, (ms, 0, 0), (0, 0, 9.8)) for ms in range(0, 900, 5)], IMU_SAMPLE)
    sync.push(samples[:100])
    sync.push(samples[40:])
    assert np.array_equal(np.concatenate(heard), samples)
    assert sync.refused == 60 and not caplog.messages


def test_a_new_stage_goes_on_along_the_old_time_line():
    frames = frames_of(lambda sensor, ms: ms + HOUR, end_ms=200, resume=HOUR)
    assert [(f.t_ns // MS, f.clock_offset_ns // MS) for f in frames] == [
        (ms, HOUR) for ms in range(0, 200, 50)
    ]
