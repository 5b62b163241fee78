"""Learned points: the networks, users' exports, and when the networks run."""

import subprocess
import sys
import threading
from pathlib import Path

import cv2
import numpy as np
import pytest
from frames import stereo_frame

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.frontend.learned.location import StereoAnchor, locate
from lumivo_ros.frontend.learned.schedule import WhereTheyPay
from lumivo_ros.frontend.stage import Frontend
from lumivo_ros.geometry.poses import inverse, pose_error, pose_step
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.messages import FEATURE, IMU_SAMPLE, MotionPrior
from lumivo_ros.networks.detector import Keypoints
from lumivo_ros.networks.loading import load_networks
from lumivo_ros.networks.runtime import providers
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.settings.frontend import FrontendSettings
from lumivo_ros.settings.shipped import find_config
from lumivo_ros.sync.images import sensor_messages

CAMERA = RectifiedCamera(384, 256, 250.0, 191.5, 127.5, 0.1)
RIG = Rig(
    *(Camera(384, 256, 250, 250, 191.5, 127.5, pose_step(np.eye(6)[0] * x)) for x in (0, 0.1))
)
FRAME_NS, DISPARITY = 50_000_000, 10
METRES_PER_PX = CAMERA.baseline_m / DISPARITY
NO_IMU = np.zeros(0, IMU_SAMPLE)


@pytest.fixture(scope="module")
def wall() -> np.ndarray:
    rng, image = np.random.default_rng(0), np.full((256, 800), 128, np.uint8)
    for x, y, width, height, grey in rng.integers(
        (0, 0, 6, 6, 20), (800, 256, 40, 40, 235), (900, 5)
    ):
        image[y : y + height, x : x + width] = grey
    return cv2.GaussianBlur(image, None, 0.8)


def pair(wall: np.ndarray, x: int, light: float = 1.0) -> list[np.ndarray]:
    return [(light * wall[:, u : u + 384]).astype(np.uint8) for u in (x, x + DISPARITY)]


def test_the_networks_match_across_a_turn_and_a_change_of_light(weights, wall):
    detect, match = load_networks(FrontendSettings(weights=weights))
    image, warp = wall[:, :384], cv2.getRotationMatrix2D((150, 100), 12, 1.1)
    relit = cv2.warpAffine(image, warp, (384, 256)) * np.linspace(0.1, 0.5, 384)
    a, b = detect(image), detect(relit.astype(np.uint8))
    pairs = match(a, b)
    expected = a.pixels[pairs[:, 0]] @ warp[:, :2].T + warp[:, 2]
    correct = np.linalg.norm(expected - b.pixels[pairs[:, 1]], axis=1) < 3
    assert correct.sum() > 120 and correct.mean() > 0.75
    assert len(match(a, detect(np.zeros_like(image)))) < 15


def test_the_tracker_finds_its_way_back_where_corners_cannot(weights, wall):
    roll = cv2.getRotationMatrix2D((170 + RIG.left.cx, RIG.left.cy), 25, 1.0)
    rolled = cv2.warpAffine(wall, roll, wall.shape[::-1], borderValue=128)

    def fly(points: str) -> tuple[int, np.ndarray]:
        overrides = [f"frontend.points={points}", f"frontend.weights={weights}"]
        pipeline, states = Pipeline(RIG, load_settings(overrides=overrides)), []
        for k, (x, light) in enumerate([(0, 1)] * 6 + [(0, 0)] * 6 + [(170, 0.4)] * 36):
            images = pair(rolled if x else wall, x, light)
            steps = pipeline.feed(sensor_messages((k + 1) * FRAME_NS, *images))
            states += [step.tracked.state for step in steps]
        T = inverse(states[0].T_odom_body) @ states[-1].T_odom_body
        return states[-1].resets, T[:3, 3]

    assert fly("corners")[0] == 1  # and not a wrong pose, from corners that look alike
    resets, position = fly("learned")
    assert resets == 0
    assert position == pytest.approx([170 * METRES_PER_PX, 0, 0], abs=0.1)
    assert np.array_equal(position, fly("learned")[1])


def test_xu_matches_every_frame_against_the_keyframe(weights, wall):
    settings = load_settings(
        config=find_config("xu2022"), overrides=[f"frontend.weights={weights}"]
    )
    frontend = Frontend(RIG, settings)
    priors = [
        frontend.process(stereo_frame(k * FRAME_NS, *pair(wall, 8 * k), NO_IMU)) for k in range(5)
    ]
    assert [prior.preferred for prior in priors] == [True, False, False, True, False]
    assert [prior.previous_t_ns // FRAME_NS for prior in priors[1:]] == [0, 0, 0, 3]
    assert priors[3].T_previous_current[0, 3] == pytest.approx(24 * METRES_PER_PX, abs=0.03)


@pytest.mark.parametrize("mode", ["corners", "learned", "xu"])
def test_missing_images_give_no_motion_and_break_nothing(request, wall, mode):
    chosen = {}
    if mode != "corners":
        folder = request.getfixturevalue("weights")
        chosen = {"points": "learned", "weights": folder, "network_every_frame": mode == "xu"}
    frontend = Frontend(RIG, Settings(frontend=FrontendSettings(**chosen)))
    left, right = pair(wall, 0)
    images = [(left, None), (left, right), (None, right), (None, None), (left, right)]
    priors = [
        frontend.process(stereo_frame(k * FRAME_NS, *two, NO_IMU)) for k, two in enumerate(images)
    ]
    assert [prior.T_previous_current is None for prior in priors] == [True] * 4 + [False]
    assert priors[-1].previous_t_ns == FRAME_NS


def test_a_pose_from_matches_ignores_outliers_and_knows_its_error():
    rng, step = np.random.default_rng(0), np.array([0.3, -0.1, 0.2, 0.05, 0.3, -0.1])
    before, disparities = rng.uniform(0, (384, 256), (150, 2)), rng.uniform(4, 12, 150)
    rays = np.c_[(before - (191.5, 127.5)) / 250, np.ones(150), disparities / 25]
    P = rays @ inverse(pose_step(step)).T
    now = 250 * P[:, :2] / P[:, 2:3] + (191.5, 127.5) + rng.normal(0, 0.7, (150, 2))
    now[:60] = rng.uniform(0, 256, (60, 2))
    scenes = [
        StereoAnchor(0, Keypoints(p, None, None, (384, 256)), disparities) for p in (before, now)
    ]
    pairs = np.c_[np.arange(150), np.arange(150)]
    prior = locate(CAMERA, *scenes, pairs)
    error = pose_error(prior.T_previous_current, pose_step(step))
    assert 0.1 < error @ np.linalg.solve(prior.covariance, error) < 8
    assert 85 <= len(prior.features) <= 91
    assert locate(CAMERA, *scenes, pairs[:60]) is None


def sideways(k: int, since: int, metres: float | None, inliers: int = 80) -> MotionPrior:
    T = None if metres is None else pose_step(np.eye(6)[0] * metres)
    features = np.ones(0 if T is None else inliers, FEATURE)
    return MotionPrior(k * FRAME_NS, since * FRAME_NS, T, 1e-6 * np.eye(6), features)


class ScriptedLocator:
    """Finds every frame 5 m from frame 0, or none; and only when it is let."""

    def __init__(self, finds: bool = True) -> None:
        self.finds, self.described, self.let = finds, [], threading.Event()
        self.let.set()

    def describe(self, t_ns: int, *_images: object) -> int:
        assert self.let.wait(30)
        self.described.append(t_ns // FRAME_NS)
        return t_ns // FRAME_NS

    def keep(self, _scene: int) -> bool:
        return True

    def locate(self, scene: int) -> MotionPrior | None:
        return sideways(scene, 0, 5.0) if self.finds else None


def scheduled(
    locator: ScriptedLocator, grey: int = 100, imu: np.ndarray = NO_IMU, **chosen: object
):
    schedule = WhereTheyPay(locator, CAMERA, Settings(frontend=FrontendSettings(**chosen)))
    image = np.full((32, 32), grey, np.uint8)
    return lambda prior: schedule(stereo_frame(prior.t_ns, image, image, imu), prior, True)


def test_while_corners_hold_the_networks_run_on_likely_keyframes_only():
    step = scheduled(locator := ScriptedLocator())
    priors = [step(sideways(k, k - 1, 0.001)) for k in range(20)]
    assert [k for k, prior in enumerate(priors) if prior.preferred] == [0, 8, 16]
    assert locator.described[:2] == [0, 8] and not any(prior.searching for prior in priors)


def test_a_result_comes_late_and_is_carried_to_the_present():
    step = scheduled(ScriptedLocator())
    priors = [step(sideways(k, k - 1, None if k == 2 else 0.01)) for k in range(7)]
    assert [prior.searching for prior in priors] == [False] * 2 + [True] * 3 + [False] * 2
    assert (priors[5].previous_t_ns, priors[5].t_ns) == (0, 5 * FRAME_NS)
    assert priors[5].T_previous_current[0, 3] == pytest.approx(5.03)


def test_a_failed_search_is_tried_once_more_and_then_given_up():
    step = scheduled(locator := ScriptedLocator(finds=False))
    priors = [step(sideways(k, k - 1, None if k == 2 else 0.01)) for k in range(10)]
    assert [k for k, prior in enumerate(priors) if prior.searching] == [2, 3, 4, 5, 6, 7]
    assert locator.described == [0, 2, 5] and priors[8].previous_t_ns == 2 * FRAME_NS
    assert priors[8].T_previous_current[0, 3] == pytest.approx(0.06)


def test_with_an_imu_the_tracker_waits_only_after_a_long_blackout():
    for dark_frames, waits in ((10, False), (60, True)):
        step = scheduled(ScriptedLocator(), imu=np.zeros(10, IMU_SAMPLE))
        step(sideways(0, -1, 0.01))
        assert step(sideways(dark_frames, dark_frames, None)).searching == waits


def test_overexposed_frames_earn_more_attempts():
    step = scheduled(locator := ScriptedLocator(finds=False), grey=255)
    priors = [step(sideways(k, k - 1, None if k == 2 else 0.01)) for k in range(15)]
    assert locator.described == [0, 2, 5, 8, 11] and not priors[14].searching


def test_a_weak_match_of_corners_stands_if_the_networks_find_nothing():
    step = scheduled(ScriptedLocator(finds=False))
    priors = [step(sideways(k, k - 1, 0.01, 12 if k == 2 else 80)) for k in range(6)]
    assert priors[5].previous_t_ns == FRAME_NS
    assert priors[5].T_previous_current[0, 3] == pytest.approx(0.04)


def test_in_flight_a_stalled_network_holds_up_no_frame_and_no_tracker():
    locator = ScriptedLocator()
    locator.let.clear()
    step = scheduled(locator, realtime=True)
    priors = [step(sideways(k, k - 1, None if k % 9 == 2 else 0.01)) for k in range(60)]
    assert locator.described == []
    assert priors[8].searching and not any(prior.searching for prior in priors[25:])
    locator.let.set()


def test_a_gpu_comes_first_and_no_remote_provider_is_used():
    offered = ["AzureExecutionProvider", "CPUExecutionProvider", "CUDAExecutionProvider"]
    assert providers(offered) == ["CUDAExecutionProvider", "CPUExecutionProvider"]


def test_without_models_the_message_gives_the_command(monkeypatch, tmp_path):
    monkeypatch.delenv("LUMIVO_WEIGHTS", raising=False)
    with pytest.raises(SettingsError, match="lumivo weights FOLDER"):
        load_networks(FrontendSettings())
    monkeypatch.setenv("LUMIVO_WEIGHTS", str(tmp_path))
    with pytest.raises(SettingsError, match=f"lumivo weights {tmp_path}"):
        load_networks(FrontendSettings())
    with pytest.raises(SettingsError, match=r"mine.onnx: no such file, but frontend.detector"):
        load_networks(FrontendSettings(detector="mine.onnx"))


def test_wrong_and_damaged_models_are_named(weights, tmp_path):
    with pytest.raises(SettingsError, match="not a known export of a detector"):
        load_networks(FrontendSettings(weights=weights, detector="lighterglue.onnx"))
    with pytest.raises(SettingsError, match="not a known export of a matcher"):
        load_networks(FrontendSettings(weights=weights, matcher="xfeat.onnx"))
    (tmp_path / "xfeat.onnx").write_bytes(Path(weights, "xfeat.onnx").read_bytes()[:9999])
    with pytest.raises(SettingsError, match="not a usable ONNX model"):
        load_networks(FrontendSettings(weights=str(tmp_path)))


def test_the_core_imports_no_runtime():
    script = "import sys, lumivo_ros.pipeline; exit(any(m.startswith('onnx') for m in sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
