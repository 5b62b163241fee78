"""The doctor, on the start of the real clip and on a simulated flight."""

import dataclasses
import re
import shutil

import cv2
import numpy as np
import planted_faults as planted
import pytest
from planted_faults import FAULTS, Clip

from lumivo_ros.cli.main import main
from lumivo_ros.doctor import Evidence, Severity, check_start, clocks, examine, images, imu
from lumivo_ros.errors import InputError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.settings.estimator import SyncSettings

FRAMES = 120
ONE_CHECK = {  # these need no measured motion, so the rest of the examination is spared
    "in g": imu.acceleration_unit,
    "no gravity": imu.acceleration_unit,
    "clipping": imu.clipping,
    "noise figures": imu.noise,
    "only accelerations": imu.rate_unit,
    "only rates": imu.acceleration_unit,
    "stamps on arrival": clocks.jitter,
    "gap": clocks.imu_steps,
    "bursts": clocks.imu_steps,
    "epochs": clocks.epochs,
    "stereo stamps": clocks.stereo_stamps,
    "image size": images.sizes,
    "dark": images.exposure_and_focus,
    "blurred": images.exposure_and_focus,
    "frozen": images.freezes,
    "dots": images.fixed_pattern,
    "guard": images.fixed_pattern,
}


@pytest.fixture(scope="module")
def clip(shared_data):
    return Clip.read(shared_data / "euroc-mh01", FRAMES)


def first_second(clip):
    samples = clip.imu[clip.imu["t_ns"] <= clip.left[20][0]]
    return Clip(clip.rig, samples, clip.left[:21], clip.right[:21])


def test_the_real_clip_has_no_fault(clip, caplog):
    assert [str(f) for f in examine(clip.evidence()) if f.level > Severity.OK] == []
    check_start(first_second(clip).evidence())
    assert not caplog.messages


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_named(clip, name):
    plant, level, words = FAULTS[name]
    findings = list(ONE_CHECK.get(name, examine)(plant(clip).evidence()))
    assert any(f.level >= level and words in str(f) for f in findings), findings
    assert level > Severity.NOTE or max(f.level for f in findings) == Severity.NOTE


@pytest.mark.parametrize("cameras", [lambda clip: clip, planted.one_camera], ids=["stereo", "mono"])
def test_the_offset_and_the_rotation_are_measured(clip, cameras):
    wrong = planted.shifted(-400_000_000)(planted.placed(clip, left=planted.turned(20, -35, 10)))
    said = {finding.subject: finding.change for finding in examine(cameras(wrong).evidence())}
    assert float(said["time offset"].split()[-1]) == pytest.approx(-0.4, abs=0.002)
    implied = np.array(re.findall(r"-?\d\.\d+", said["camera to IMU"]), float).reshape(3, 3)
    assert np.abs(implied - clip.rig.left.T_body_cam[:3, :3]).max() < np.radians(1.5)


def test_hot_pixels_are_no_fault(clip):
    hot = np.uint8(np.random.default_rng(0).random((480, 752)) < 3e-4) * 255
    evidence = planted.images(clip, lambda image: cv2.add(image // 4, hot)).evidence()
    [finding] = images.fixed_pattern(evidence)
    assert finding.level == Severity.NOTE and "hot pixels" in str(finding)


def test_a_masked_guard_is_no_fault(clip, tmp_path):
    cv2.imwrite(
        str(tmp_path / "mask.png"), 255 - 10 * planted.guard(np.zeros((480, 752), np.uint8))
    )
    evidence = planted.images(clip, planted.guard).evidence(tmp_path / "mask.png")
    assert list(images.fixed_pattern(evidence)) == []


def test_a_rig_at_rest_has_no_fault_and_says_what_it_could_not_check(clip):
    rng = np.random.default_rng(0)
    left, right = (
        [(t, cv2.add(side[0][1], rng.integers(0, 4, (480, 752), np.uint8))) for t, _ in side]
        for side in (clip.left, clip.right)
    )
    still = planted.imu(
        Clip(clip.rig, clip.imu, left, right),
        gyro=lambda w: rng.normal(0, 2e-3, w.shape).round(3),
        accel=lambda a: rng.normal([9.8, 0, 0], 0.02, a.shape).round(2),
    )
    [note] = [finding for finding in examine(still.evidence()) if finding.level > Severity.OK]
    assert (note.level, note.found) == (Severity.NOTE, "not checked: too little turning was seen")


@pytest.mark.parametrize(
    "name",
    ["swapped", "baseline sign", "baseline in mm", "image size", "in g", "no gravity", "epochs"],
)
def test_the_first_second_is_enough_to_refuse(clip, name):
    plant, _, words = FAULTS[name]
    with pytest.raises(InputError, match=words):
        check_start(plant(first_second(clip)).evidence())


def test_a_lesser_fault_is_a_warning_at_the_start(clip, caplog):
    check_start(FAULTS["rectification"][0](first_second(clip)).evidence())
    assert ["poor rectification" in message for message in caplog.messages] == [True]


def test_a_car_that_drives_straight_has_no_fault(shared_data):
    assert main(["doctor", str(shared_data / "kitti-clip")]) == 0


def test_exit_codes_and_the_refusal_to_run(flight_folder, tmp_path, capsys):
    assert main(["doctor", str(flight_folder)]) == 0
    assert capsys.readouterr().out.endswith("no faults found\n")
    root = shutil.copytree(flight_folder, tmp_path / "flight") / "mav0"
    for source, target in (("cam0/data", "x"), ("cam1/data", "cam0/data"), ("x", "cam1/data")):
        (root / source).rename(root / target)
    assert main(["doctor", str(root)]) == 1
    assert "FAULT  stereo: the cameras are swapped" in capsys.readouterr().out
    assert main(["run", str(root), "--out", str(tmp_path / "out")]) == 2
    assert "the cameras are swapped" in capsys.readouterr().err
    assert main(["doctor", str(root), "--left", "cam1", "--right", "cam0"]) == 0
    shutil.copy(root / "cam0/sensor.yaml", root / "cam1")
    assert main(["doctor", str(root)]) == 1
    assert "the baseline is zero" in capsys.readouterr().out


def test_silent_sensors_are_named():
    findings = examine(Clip(euroc_rig(), np.zeros(0, IMU_SAMPLE), [], []).evidence())
    assert [f.subject for f in findings if "silent" in f.found] == [
        "left camera",
        "right camera",
        "IMU",
    ]


def test_what_the_estimator_survives_is_not_refused_at_the_start(clip):
    start = first_second(clip)
    twice = [(t_ns, image) for t_ns, image in start.left for _ in range(2)]
    holed = planted.imu(start, accel=lambda a: np.where(np.arange(len(a))[:, None] % 9, a, np.nan))
    covered = planted.images(start, np.zeros_like)
    for case in (Clip(start.rig, start.imu[:3], twice, []), holed, covered):
        check_start(case.evidence())


def test_a_simulator_without_noise_at_rest_is_not_frozen(clip):
    still = planted.images(first_second(clip), lambda image: clip.left[0][1])
    assert [finding.level for finding in images.freezes(still.evidence())] == [Severity.FAULT] * 2
    assert not list(images.freezes(planted.imu(still, gyro=np.zeros_like).evidence()))


def test_a_simulator_whose_imu_alone_has_noise_is_not_called_frozen(clip):
    still = planted.images(first_second(clip), lambda image: clip.left[0][1])
    rng = np.random.default_rng(0)
    resting = planted.imu(still, gyro=lambda w: rng.normal(0.01, 2e-3, w.shape))
    for case in (
        resting,
        Clip(dataclasses.replace(clip.rig, imu=None), clip.imu[:0], still.left, []),
    ):
        findings = list(images.freezes(case.evidence()))
        assert findings and not any(f.is_checked or f.level > Severity.NOTE for f in findings)


def test_a_slow_camera_is_no_fault(clip):
    slow = Clip(clip.rig, clip.imu, clip.left[::8], clip.right[::8])
    assert max(finding.level for finding in examine(slow.evidence())) == Severity.NOTE


@pytest.mark.parametrize("step_s", [-0.5, -40.0, 3600.0])
def test_a_step_of_the_clock_hides_nothing(clip, step_s):
    at_ns, step_ns = clip.left[4][0], round(step_s * 1e9)
    start = first_second(FAULTS["swapped"][0](clip))
    left, right = (
        [(t + step_ns * (t > at_ns), image) for t, image in side]
        for side in (start.left, start.right)
    )
    samples = planted.imu(start, t_ns=lambda t: t + step_ns * (t > at_ns)).imu
    evidence = Evidence(clip.rig, SyncSettings())
    for part in (slice(0, 5), slice(5, None)):
        evidence.add_imu(samples[(start.imu["t_ns"] > at_ns) == bool(part.start)])
        for role, side in (("left", left), ("right", right)):
            for t_ns, image in side[part]:
                evidence.add_image(role, t_ns, image.view)
    said = [str(finding) for finding in examine(evidence)]
    assert {"left camera: 20 Hz", "IMU: 200 Hz"} < set(said)
    assert "are swapped" in said[-1] and any(f"leapt by {step_s:+.1f}" in line for line in said)


@pytest.mark.parametrize(
    "order",
    [
        [("left", 0, 40), ("right", 41, 45), ("left", 40, 80), ("right", 45, 80)],
        [("left", 0, 45), ("right", 35, 80), ("left", 45, 80)],
    ],
    ids=["beyond it, too early", "before it, too late"],
)
def test_a_camera_that_is_first_heard_round_a_step_joins_the_others(order):
    evidence, black = Evidence(euroc_rig(), SyncSettings()), np.zeros((480, 752), np.uint8)
    for role, first, end in order:
        for k in range(first, end):
            evidence.add_image(role, (200 + k - 160 * (k >= 40)) * 50_000_000, black.view)
    assert set(evidence.stamps["right"]) < set(evidence.stamps["left"])
    assert {t for t, _ in evidence.images["right"]} < {t for t, _ in evidence.images["left"]}
    assert evidence.clock.steps_ns == [-8_000_000_000]


def test_a_projector_on_every_second_frame_is_no_fault(clip):
    evidence = planted.alternating(clip).evidence()
    assert [finding.level for finding in images.fixed_pattern(evidence)] == [Severity.NOTE]
    assert {t for t, _ in evidence.images["left"]} <= {t for t, _ in clip.left[1::2]}


def test_intrinsics_of_a_larger_image_are_refused_and_a_cropped_image_is_not(clip, caplog):
    start = first_second(clip)

    def with_lenses(clip, change):
        pair = {side: getattr(clip.rig, side) for side in ("left", "right")}
        changed = {side: dataclasses.replace(c, **change(c)) for side, c in pair.items()}
        return planted.with_rig(clip, **changed)

    larger = with_lenses(
        start, lambda c: {k: 1.25 * getattr(c, k) for k in ("fx", "fy", "cx", "cy")}
    )
    with pytest.raises(InputError, match="intrinsics are for another image size"):
        check_start(larger.evidence())
    cropped = planted.images(start, lambda image: image[:384, :600].copy())
    check_start(with_lenses(cropped, lambda _: {"width": 600, "height": 384}).evidence())


@pytest.mark.parametrize(
    ("height_m", "tile_m", "unchecked"),
    [
        (2.0, None, {"camera to IMU"}),
        (1.5, 0.11, {"stereo", "camera to IMU"}),
        (0.1, None, {"stereo"}),
    ],
    ids=["high", "tiles", "on the ground"],
)
def test_a_rig_that_only_yaws_over_flat_ground_has_no_fault(height_m, tile_m, unchecked):
    findings = examine(planted.yawing_over_ground(height_m, tile_m).evidence())
    assert [str(finding) for finding in findings if finding.level > Severity.NOTE] == []
    assert unchecked <= {finding.subject for finding in findings if not finding.is_checked}


def test_a_wrong_axis_shows_even_if_the_rig_only_yaws():
    wrong = planted.imu(planted.yawing_over_ground(2.0), gyro=lambda w: np.roll(w, 1, axis=1))
    assert "axes that are 90 degrees apart" in str(examine(wrong.evidence())[-1])
