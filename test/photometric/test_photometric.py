"""Photometric calibration, on a camera with known optics that pans over a wall."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from frames import stereo_frame

from lumivo_ros.cli.main import main
from lumivo_ros.errors import CalibrationError, SettingsError
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.imaging.pyramid import BLACK, WHITE, left_pyramid, level_view
from lumivo_ros.messages import IMU_SAMPLE, Frame
from lumivo_ros.photometric.files import read_calibration, write_calibration
from lumivo_ros.photometric.model import Calibration, log_response
from lumivo_ros.photometric.stage import Photometry
from lumivo_ros.recordings import load_rig
from lumivo_ros.settings.estimator import TrackerSettings

WIDTH, HEIGHT, FRAMES = 256, 192, 240
SEEN = np.dtype([("id", "i8"), ("pixel", "f8", 2), ("found", "i8")])
_Y, _X = np.indices((HEIGHT, WIDTH))
VIGNETTE = (1 + 0.25 * ((_X - 127.5) ** 2 + (_Y - 95.5) ** 2) / 160**2) ** -2
_POWERS = np.arange(256) / 255 / (1.6 - 0.6 * np.arange(256) / 255)
ENERGIES = _POWERS ** (1 / 0.8)  # a power law with a strong shoulder
MIDTONES = slice(50, 220)


def photometry(mode: str = "online", folder: Path | str = "") -> Photometry:
    T_body_right = np.eye(4)
    T_body_right[0, 3] = 0.1
    rig = Rig(*(Camera(WIDTH, HEIGHT, 200, 200, 127.5, 95.5, T) for T in (np.eye(4), T_body_right)))
    settings = TrackerSettings(photometric=mode, photometric_folder=str(folder))
    return Photometry(rig, RectifiedRig(rig, 500_000), settings)


def exposure_at(k: int) -> float:
    return float(np.exp(0.45 * np.sin(k / 9)))


def frame_of(image: np.ndarray, k: int = 0, exposure_s: float = 0.0) -> Frame:
    return stereo_frame(k, image, image, np.zeros(0, IMU_SAMPLE), exposure_s=exposure_s)


def pan(
    frames: int = FRAMES, reach: float = 1.0, light: Callable | None = None, timed: bool = False
) -> Iterator[tuple[Frame, np.ndarray]]:
    rng = np.random.default_rng(0)
    wall = cv2.GaussianBlur(np.kron(rng.uniform(0.04, 0.6, (30, 50)), np.ones((12, 12))), None, 1)
    landmarks = rng.uniform(0, (600, 360), (500, 2))
    for k in range(frames):
        x, y = (int(s + s * reach * np.sin(k / period)) for s, period in ((170, 25), (80, 17)))
        radiance = wall[y : y + HEIGHT, x : x + WIDTH] * (light(k, _X + x) if light else 1.0)
        greys = np.interp(exposure_at(k) * VIGNETTE * radiance, ENERGIES, np.arange(256))
        image = np.clip(greys + rng.normal(0.5, 1, greys.shape), 0, 255).astype(np.uint8)
        seen = np.zeros(len(landmarks), SEEN)
        seen["id"], seen["pixel"] = np.arange(len(seen)), landmarks - (x, y)
        seen["found"] = (np.abs(seen["pixel"] - (127.5, 95.5)) < (119, 87)).all(1)
        yield frame_of(image, k, 0.004 * exposure_at(k) * timed), seen


def errors(calibration: Calibration) -> tuple[float, float, float]:
    """The exponent, and once it is undone the RMS errors of log response and vignette."""
    learned, true = np.log(calibration.inverse_response[MIDTONES]), np.log(ENERGIES[MIDTONES])
    exponent = np.polyfit(true, learned, 1)[0]
    vignette = calibration.vignette ** (1 / exponent) - VIGNETTE
    return exponent, np.std(learned / exponent - true), np.sqrt(np.mean(vignette**2))


def test_response_vignette_and_exposure_are_learned():
    camera = photometry()
    _, response_before, vignette_before = errors(camera.calibration())
    exposures = np.log([camera.observe(*shot) for shot in pan()])
    exponent, response, vignette = errors(camera.calibration())
    assert response < 0.003 < response_before / 5
    assert vignette < 0.006 < vignette_before / 10
    true = np.log([exposure_at(k) for k in range(FRAMES)])
    assert np.std((exposures / exponent - true)[FRAMES // 2 :]) < 0.02


def test_exposure_times_are_reported_and_fix_the_exponent():
    camera = photometry()
    exposures = [camera.observe(*shot) for shot in pan(timed=True)]
    assert exposures == pytest.approx([exposure_at(k) for k in range(FRAMES)])
    assert errors(camera.calibration())[0] == pytest.approx(1.0, abs=0.04)


def test_a_switching_lamp_is_not_learned():
    def lamp(k: int, x: np.ndarray) -> np.ndarray | float:
        return 0.45 + 0.6 * np.exp(-(((x - 300) / 110) ** 2)) if k // 14 % 2 else 1.0

    camera = photometry()
    for shot in pan(light=lamp):
        camera.observe(*shot)
    _, response, vignette = errors(camera.calibration())
    assert response < 0.0015 and vignette < 0.004


def test_without_motion_only_the_exposure_changes():
    camera = photometry()
    before = camera.calibration()
    exposures = [camera.observe(*shot) for shot in pan(40, reach=0.02)]
    assert np.array_equal(camera.calibration().vignette, before.vignette)
    assert np.array_equal(camera.calibration().inverse_response, before.inverse_response)
    assert np.corrcoef(exposures, [exposure_at(k) for k in range(40)])[0, 1] > 0.99


def test_two_runs_agree():
    first, second = ([c.observe(*shot) for shot in pan(40)] for c in (photometry(), photometry()))
    assert first == second


def test_hosts_and_frames_always_share_one_calibration():
    camera, changes = photometry(), 0
    host_ids, images = np.full(3, -1), {}
    hosts = np.zeros((3, len(camera.left(next(pan())[0]).pixels)), np.float32)
    for k, (frame, seen) in enumerate(pan(100)):
        camera.observe(frame, seen)
        if k % 8 == 0:
            host_ids[k % 3], hosts[k % 3], images[k] = k, camera.left(frame).pixels, frame.left
            changes += camera.adopt(k, replace(frame, t_ns=k * 50_000_000), host_ids, hosts)
            assert np.array_equal(hosts[k % 3], camera.left(frame).pixels)
        for id_, host in zip(host_ids[host_ids >= 0], hosts[host_ids >= 0]):
            assert np.array_equal(host, camera.left(frame_of(images[id_])).pixels)
    assert 1 <= changes <= 2


@pytest.mark.parametrize("grey", [0, 255])
def test_blank_and_missing_images_teach_nothing(grey):
    camera = photometry()
    for _, seen in pan(12):
        blank = frame_of(np.full((HEIGHT, WIDTH), grey, np.uint8))
        assert camera.observe(blank, seen) == camera.observe(blank, seen[:0]) == 1.0
        assert camera.observe(stereo_frame(0, None, None, blank.imu), seen) is None
    assert (camera.calibration().vignette == 1).all()


def test_the_response_rises_for_any_coefficients():
    for coefficients in np.random.default_rng(0).normal(0, 2, (50, 7)):
        assert (np.diff(log_response(coefficients)) > 0).all()


def test_off_changes_nothing():
    camera, (frame, seen) = photometry("off"), next(pan())
    assert camera.left(frame) is left_pyramid(frame)
    assert camera.observe(frame, seen) is None and camera.calibration() is None


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    write_calibration(tmp_path, Calibration(255 * ENERGIES, VIGNETTE))
    return tmp_path


def test_files_flatten_a_bare_wall_and_clipped_pixels_stay_clipped(folder):
    image = np.interp(0.4 * VIGNETTE, ENERGIES, np.arange(256)).round().astype(np.uint8)
    camera = photometry("file", folder)
    for side in (camera.left, camera.right):
        for level in (0, 2):
            flat = level_view(side(frame_of(image)), level)
            assert np.ptp(flat) < 0.03 * flat.mean() < np.ptp(image) / 5
    image[90:100, 120:130], image[:10, :10] = 255, 0
    corrected = level_view(camera.left(frame_of(image)), 0)
    assert corrected[95, 125] > WHITE and corrected[5, 5] < BLACK


def test_files_give_the_true_exposure(folder):
    camera = photometry("file", folder)
    exposures = [camera.observe(*shot) for shot in pan(60)]
    assert exposures == pytest.approx([exposure_at(k) for k in range(60)], rel=0.02)


def test_a_real_calibration_survives_writing(shared_data, tmp_path):
    real = read_calibration(shared_data / "calibrations" / "photometric", 1280, 720)
    assert real.inverse_response[[0, 1, 255]] == pytest.approx([0, 0.361817, 255], abs=1e-6)
    write_calibration(tmp_path, real)
    again = read_calibration(tmp_path, 1280, 720)
    assert again.inverse_response == pytest.approx(real.inverse_response)
    assert np.abs(again.vignette - real.vignette).max() < 1e-4


@pytest.mark.parametrize(
    ("separator", "encoding", "count"),
    [("\r\n", "utf-8-sig", 256), (", ", "utf-16", 256), ("\t", "ascii", 4096)],
)
def test_responses_as_users_save_them(folder, separator, encoding, count):
    text = separator.join(map(str, np.linspace(0, 1, count) ** 2))
    (folder / "pcalib.txt").write_bytes(text.encode(encoding))
    response = read_calibration(folder, WIDTH, HEIGHT).inverse_response
    assert response == pytest.approx(np.arange(256) ** 2 / 255, abs=1e-3)


def _png(shape: tuple[int, int], grey: int) -> bytes:
    return cv2.imencode(".png", np.full(shape, grey, np.uint8))[1].tobytes()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("pcalib.txt", None, "No such file"),
        ("pcalib.txt", b"", "0 numbers"),
        ("pcalib.txt", b"1 " * 255, "255 numbers"),
        ("pcalib.txt", b"1 " * 256, "does not rise"),
        ("pcalib.txt", b"1 " * 255 + b"0", "never fall"),
        ("pcalib.txt", b"1 " * 255 + b"nan", "finite"),
        ("pcalib.txt", b"\x89PNG", "numbers only"),
        ("vignette.png", b"", "not an image"),
        ("vignette.png", _png((10, 20), 9), "20x10, but"),
        ("vignette.png", _png((HEIGHT, WIDTH), 0), "no light"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(folder, name, content, cause):
    (folder / name).unlink()
    if content is not None:
        (folder / name).write_bytes(content)
    with pytest.raises(CalibrationError, match=f"{name}: .*{cause}"):
        photometry("file", folder)


def test_files_need_a_folder():
    with pytest.raises(SettingsError, match="photometric_folder"):
        photometry("file")


def test_a_run_writes_files_that_the_next_one_reads(flight_folder, tmp_path):
    def run(out: str, *settings: str) -> np.ndarray:
        options = [f"--set=tracker.{setting}" for setting in settings]
        assert main(["run", str(flight_folder), "--out", str(tmp_path / out), *options]) == 0
        return np.loadtxt(tmp_path / out / "trajectory.tum")

    online = run("online", "photometric=online")
    left = load_rig(flight_folder).left
    assert read_calibration(tmp_path / "online", left.width, left.height).vignette[0, 0] < 0.9
    from_files = run("file", "photometric=file", f"photometric_folder={tmp_path / 'online'}")
    assert 0 < np.abs(online - from_files).max() < 0.01
