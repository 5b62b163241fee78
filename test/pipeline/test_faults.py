"""Faults in flight and a poor calibration, planted in a simulated recording and a real one."""

import dataclasses
import itertools

import cv2
import numpy as np
import pytest
from flights import under_way
from packets import play

from lumivo_ros.config import load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.poses import pose_step
from lumivo_ros.messages import Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.recordings import Trajectory, open_recording
from lumivo_ros.report.metrics import compare
from lumivo_ros.sim.recording import write_recording

FRAMES, DURING = 140, range(60, 70)


def read(request, tmp_path_factory, path, seconds, seed=0):
    """The rig, the packets and the truth of the real clip, or of a simulated flight on `path`."""
    if request.param == "real":
        folder = request.getfixturevalue("shared_data") / "euroc-mh01"
    else:
        folder = tmp_path_factory.mktemp("faults") / "flight"
        write_recording(folder, seconds=seconds, path=path, seed=seed)
    recording = open_recording(folder)
    rig = recording.rig()
    packets = list(itertools.islice(play(recording, rig, 5.0), round(20 * seconds)))
    return rig, packets, recording.ground_truth(rig)


@pytest.fixture(scope="module", params=["simulated", "real"])
def clip(request, tmp_path_factory):
    return read(request, tmp_path_factory, "eight", FRAMES / 20, seed=2)


@pytest.fixture(scope="module", params=["simulated", "real"])
def turning(request, tmp_path_factory):
    """Longer, and with hard turns from the first frame, which the online calibration needs."""
    seconds = 18.0 if request.param == "real" else 12.0
    return read(request, tmp_path_factory, under_way("dash"), seconds)


def beginning(clip):
    return clip[0], clip[1][:FRAMES], clip[2]


def track(clip, change=lambda k, packet: packet, rig=None, settings=()):
    pipeline = Pipeline(
        rig or clip[0], load_settings(overrides=["mapper.enabled=false", *settings])
    )
    steps = []
    for k, packet in enumerate(clip[1]):
        steps += pipeline.feed(change(k, packet).messages())
    steps += pipeline.finish()
    return [step for step in steps if step.tracked.state.status is not Status.STARTING]


def ate_m(clip, steps):
    states = [step.tracked.state for step in steps]
    poses = Trajectory(
        np.array([s.t_ns for s in states]), np.array([s.T_odom_body for s in states])
    )
    return compare(poses, clip[2]).ate_m()


def with_imu(packet, edit):
    pieces = [samples.copy() for samples in packet.imu]
    for samples in pieces:
        edit(samples)
    return dataclasses.replace(packet, imu=pieces)


def moving_object(k, packet):
    """A textured board, a third of the view, crosses it at one metre."""
    board = np.random.default_rng(0).integers(0, 255, (60, 32), np.uint8)
    board, images = cv2.resize(board, (256, 480)), [packet.left.copy(), packet.right.copy()]
    for image, x in zip(images, (50 + 8 * (k - 50), 8 * (k - 50))):
        image[:, x : x + 256] = board
    return dataclasses.replace(packet, left=images[0], right=images[1])


def in_bursts(packets):
    def change(k, packet):
        held = [samples for p in packets[k - 2 : k + 1] for samples in p.imu]
        return dataclasses.replace(packet, imu=held if k % 2 else []) if k > 2 else packet

    return change


FAULTS = {
    "missing right frames": (range(40, 100), lambda k, p: dataclasses.replace(p, right=None)),
    "covered right lens": (
        range(40, 100),
        lambda k, p: dataclasses.replace(p, right=p.right // 200),
    ),
    "covered left lens": (DURING, lambda k, p: dataclasses.replace(p, left=p.left // 200)),
    "cut image": (range(60, 62), lambda k, p: dataclasses.replace(p, left=p.left[:200])),
    "half-written image": (
        range(60, 63),
        lambda k, p: dataclasses.replace(p, left=np.vstack([p.left[:200], 0 * p.left[200:]])),
    ),
    "moving object": (range(50, 105), moving_object),
    "IMU gap": (DURING, lambda k, p: dataclasses.replace(p, imu=[])),
    "NaN": (DURING, lambda k, p: with_imu(p, lambda s: s["gyro"][::3].fill(np.nan))),
    "clipping": (
        range(FRAMES),
        lambda k, p: with_imu(p, lambda s: np.clip(s["accel"], -11, 11, out=s["accel"])),
    ),
    "repeated stamp": (
        range(60, 61),
        lambda k, p: dataclasses.replace(p, t_ns=p.t_ns - 50_000_000),
    ),
    "stamp gone back": (range(60, 62), lambda k, p: dataclasses.replace(p, t_ns=p.t_ns - 10**9)),
    "stamp far ahead": (range(60, 61), lambda k, p: dataclasses.replace(p, t_ns=p.t_ns + 10**12)),
    "IMU stamp far ahead": (
        range(60, 61),
        lambda k, p: with_imu(p, lambda s: s["t_ns"][:1].__iadd__(10**12)),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_tracking_goes_on_through_a_fault(clip, fault):
    frames, plant = FAULTS[fault]
    steps = track(clip, lambda k, packet: plant(k, packet) if k in frames else packet)
    assert len(steps) >= 0.95 * (FRAMES - 8)
    assert ate_m(clip, steps) < 0.015
    assert steps[-1].tracked.state.status is Status.TRACKING
    assert steps[-1].tracked.state.resets == 0
    assert len(steps[-1].frame.imu) > 5


def test_samples_in_bursts_change_nothing(clip):
    assert ate_m(clip, track(clip, in_bursts(clip[1]))) == pytest.approx(
        ate_m(clip, track(clip)), rel=0.2
    )


@pytest.mark.parametrize("offset_ms", [-50, 50])
def test_a_time_offset_is_found(turning, offset_ms):
    clip = beginning(turning)

    def late(k, packet):
        return with_imu(packet, lambda s: s["t_ns"].__iadd__(offset_ms * 1_000_000))

    steps = track(clip, late)
    assert steps[-1].frame.time_offset_ns / 1e6 == pytest.approx(offset_ms, abs=1.0)
    assert ate_m(clip, steps) < 0.015


def test_a_rotation_of_three_degrees_is_found(turning):
    whole, clip = turning, beginning(turning)
    turn = np.radians(3) * np.array([0.6, -0.64, 0.48])
    T = pose_step(np.r_[0, 0, 0, turn])
    left, right = (
        dataclasses.replace(c, T_body_cam=T @ c.T_body_cam) for c in (clip[0].left, clip[0].right)
    )
    steps, clean = (
        track(whole, rig=dataclasses.replace(clip[0], left=left, right=right)),
        track(clip),
    )

    def found(steps):
        return [step.window for step in steps if step.window][-1].imu_rotation

    assert np.degrees(np.linalg.norm(found(steps) - turn)) < 0.4
    # Early on, the clip's own estimate is a third of a degree from its published calibration.
    assert np.degrees(np.linalg.norm(found(steps[: len(clean)]) - found(clean) - turn)) < 0.15
    assert ate_m(clip, steps) < 0.015


def test_a_mask_keeps_the_vehicle_out(clip, tmp_path):
    mask = np.full((480, 752), 255, np.uint8)
    mask[270:] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    first = clip[1][0]

    def with_vehicle(k, packet):
        left, right = (
            np.where(mask, now, then)
            for now, then in ((packet.left, first.left), (packet.right, first.right))
        )
        return dataclasses.replace(packet, left=left, right=right)

    steps = track(clip, with_vehicle, settings=[f"sync.mask={tmp_path / 'mask.png'}"])
    assert max(step.tracked.pixels[:, 1].max() for step in steps) < 275
    assert ate_m(clip, steps) < 0.015


@pytest.mark.parametrize(
    ("image", "cause"),
    [(None, "No such file"), (np.ones((9, 9)), "is 9x9"), (np.zeros((480, 752)), "hides all")],
)
def test_an_unfit_mask_is_refused(clip, tmp_path, image, cause):
    if image is not None:
        cv2.imwrite(str(tmp_path / "mask.png"), image.astype(np.uint8))
    with pytest.raises(SettingsError, match=cause):
        Pipeline(clip[0], load_settings(overrides={"sync.mask": str(tmp_path / "mask.png")}))


def test_a_silent_imu_reaches_the_backend_as_one_gap(clip):
    steps = track(clip, lambda k, p: dataclasses.replace(p, imu=[]) if k in DURING else p)
    keyframes = [step.tracked.keyframe for step in steps if step.tracked.keyframe]
    assert max(np.diff(keyframe.imu["t_ns"]).max() for keyframe in keyframes) > 90_000_000


def test_a_few_milliseconds_of_stereo_skew_do_no_harm(clip):
    """The right image is moved as far as the rig turns in 3 ms."""

    def skewed(k, packet):
        rate = np.concatenate(packet.imu)["gyro"].mean(0) @ clip[0].right.T_body_cam[:3, :3]
        K = clip[0].right.K
        H = K @ cv2.Rodrigues(-0.003 * rate)[0] @ np.linalg.inv(K)
        return dataclasses.replace(packet, right=cv2.warpPerspective(packet.right, H, (752, 480)))

    assert ate_m(clip, track(clip, skewed)) < 0.015
