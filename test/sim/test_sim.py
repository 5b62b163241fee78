"""The simulator's geometry, light and IMU, against OpenCV, plain ray casting and real flights."""

import dataclasses

import cv2
import numpy as np
import pytest

from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.recordings import open_recording
from lumivo_ros.sim.camera import StereoCamera
from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.lighting import light_script
from lumivo_ros.sim.motion import TrueMotion
from lumivo_ros.sim.paths import PATHS, START
from lumivo_ros.sim.recording import write_recording
from lumivo_ros.sim.rendering.imager import Imager, vignette
from lumivo_ros.sim.rendering.renderer import Renderer
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sim.scene import Box, Scene, Surface

HALF = half_resolution()
NO_LAMPS = np.empty(0)


def pixel_rays(camera):
    v, u = np.indices((camera.height, camera.width), float)
    pixels, D = np.dstack([u, v]).reshape(-1, 1, 2), np.array(camera.distortion)
    if camera.lens == "equidistant":
        rays = cv2.fisheye.undistortPoints(pixels, camera.K, D)[:, 0]
    else:  # by fixed-point iteration on the forward model
        wanted = rays = (pixels[:, 0] - (camera.cx, camera.cy)) / (camera.fx, camera.fy)
        for _ in range(15):
            points = np.c_[rays, np.ones(len(rays))]
            rays = (
                rays + wanted - cv2.projectPoints(points, *np.zeros((2, 3)), np.eye(3), D)[0][:, 0]
            )
    return np.c_[rays, np.ones(len(rays))]


def first_box_hit(boxes, eye, rays):
    """The index of the box that each ray meets first; 0 is the room."""
    distances = []
    for box in boxes:
        slabs = np.sort([(box.low - eye) / rays, (box.high - eye) / rays], axis=0)
        enter, leave = slabs[0].max(1), slabs[1].min(1)
        outside = np.where((enter > 0) & (enter < leave), enter, np.inf)
        distances.append(leave if box is boxes[0] else outside)
    return np.argmin(distances, axis=0)


@pytest.mark.parametrize(
    ("path", "lens"), [("eight", "radtan"), ("dash", "equidistant"), ("corridor", "radtan")]
)
def test_each_pixel_shows_the_box_that_its_ray_meets_first(path, lens):
    camera = half_resolution(HALF).left
    if lens == "equidistant":
        camera = dataclasses.replace(camera, lens=lens, distortion=(-0.01, 0.02, 0.0, 0.0))
    flight = Flight(path, 10.0, seed=3)
    boxes = flight.scene.room, *flight.scene.furniture
    shades = np.random.default_rng(0).uniform(0.1, 0.9, len(boxes))
    room, *rest = (Box(b.low, b.high, (Surface(s, 0.0),) * 6) for b, s in zip(boxes, shades))
    renderer = Renderer(Scene(room, tuple(rest), (), flight.scene.pattern, 1.0), camera)
    rays = pixel_rays(camera)
    for t_ns in (0, 8 * 10**9):
        T = flight.truth(t_ns) @ camera.T_body_cam
        image = renderer.radiance(TrueMotion(flight.truth(t_ns)), 0.005, NO_LAMPS)
        expected = shades[first_box_hit(boxes, T[:3, 3], rays @ T[:3, :3].T)].reshape(image.shape)
        error = cv2.GaussianBlur(image - expected, (0, 0), 2.0)
        assert np.abs(error).mean() < 0.004
        assert np.abs(error).max() < 0.15


def test_texture_stays_on_the_wall_to_a_twentieth_of_a_pixel():
    camera = dataclasses.replace(HALF.left, T_body_cam=np.eye(4), distortion=(0.0,) * 4)
    room = Box(np.array([-9.0, -9, -1]), np.array([9.0, 9, 2]))
    renderer = Renderer(Scene(room, (), (), Flight(seconds=1).scene.pattern, 1.0), camera)
    moved = np.eye(4)
    moved[:2, 3] = 0.021, -0.013
    before, after = (renderer.radiance(TrueMotion(T), 0.005, NO_LAMPS) for T in (np.eye(4), moved))
    warp = cv2.findTransformECC(before, after, np.eye(2, 3, dtype="f4"), cv2.MOTION_TRANSLATION)[1]
    np.testing.assert_allclose(warp[:, 2], -moved[:2, 3] * (camera.fx, camera.fy) / 2, atol=0.05)


def test_motion_blur_is_the_mean_over_the_exposure():
    flight = Flight(seconds=1)
    renderer, lamps = Renderer(flight.scene, HALF.left), flight.lighting.at(0)
    motion = TrueMotion(flight.truth(0), np.array([0.0, 1.0, 0.0]), np.array([2.0, 0.5, 0.0]))
    instants = np.linspace(-0.0045, 0.0045, 10)
    mean = np.mean([renderer.radiance(motion.after(t), 0.0, lamps) for t in instants], axis=0)
    blurred, sharp = (renderer.radiance(motion, shutter_s, lamps) for shutter_s in (0.01, 0.0))
    assert np.abs(blurred - mean).mean() < 0.3 * np.abs(sharp - mean).mean()


def test_the_chip_adds_vignette_and_noise_that_grows_with_gain():
    imager, grey = Imager(240, 376, np.random.default_rng(0)), np.full((240, 376), 0.35, "f4")

    def noise(gain):
        first, second = (imager.develop(grey / gain, gain).astype(float) for _ in range(2))
        return np.std(first - second) / np.sqrt(2)

    image = imager.develop(grey, 1.0)
    assert image[:10, :10].mean() < 0.8 * image[115:125, 183:193].mean()
    assert vignette(240, 376).min() < 0.65
    assert 1.4 < noise(1.0) < 2.0
    assert noise(16.0) == pytest.approx(4 * noise(1.0), rel=0.1)


def test_exposure_lags_behind_a_blackout_and_differs_between_the_cameras():
    flight = Flight("hover", 3.0, [(0.2, 1.0)], rig=HALF)
    left, right = np.array([(shot.left.mean(), shot.right.mean()) for shot in flight]).T
    assert left[4:20].max() < 5
    assert left[20] > 1.6 * left[0]
    assert left[-1] == pytest.approx(left[0], rel=0.1)
    assert right[0] < 0.95 * left[0]


def test_the_light_scripts():
    assert light_script("steady", 30).blackouts == []
    assert light_script("outage", 30).blackouts == [(10.0, 25.0)]
    for seed in range(10):
        script = light_script("switched", 30, seed)
        lengths = [end - start for start, end in script.blackouts if end < 30]
        assert len(lengths) >= 3
        assert 0.3 <= min(lengths) <= max(lengths) <= 1.2
        assert len(np.unique(script.levels, axis=0)) > 3


def test_a_headlamp_lights_what_is_near():
    scene = Flight(seconds=1).scene
    wall = Box(np.array([-9.0, -9, -9]), np.array([9.0, 9, 0]), (Surface(0.5, 0.0),) * 6)
    renderer = Renderer(Scene(wall, (), scene.lamps, scene.pattern), HALF.left)
    lighting, seen = light_script("headlamp", 1), []
    for distance in (3.0, 6.0):
        T = np.eye(4)
        T[2, 3] = -distance
        image = renderer.radiance(TrueMotion(T), 0.005, lighting.at(0), lighting.headlamp_power)
        seen.append(image[120, 188])
    assert seen[0] / seen[1] == pytest.approx(4, rel=0.1)


def test_the_corridor_has_long_lines_and_few_corners():
    def look(path):
        flight = Flight(path, 10.0)
        camera = StereoCamera(flight.scene, flight.lighting, euroc_rig())
        image = cv2.GaussianBlur(camera.capture(0, flight.motion(0))[0], (0, 0), 1.0)
        return image, len(cv2.FastFeatureDetector_create(10).detect(image))

    (image, corners), (_, in_a_room) = look("corridor"), look("eight")
    assert corners < in_a_room / 5
    lines = cv2.HoughLinesP(cv2.Canny(image, 20, 50), 1, 0.01, 60, minLineLength=80, maxLineGap=3)
    assert len(lines) >= 10


@pytest.mark.parametrize("path", PATHS)
def test_paths_start_at_rest_and_keep_clear_of_everything(path):
    flight = Flight(path, 30.0, seed=4)
    np.testing.assert_allclose(flight.truth(0)[:3, 3], START, atol=1e-6)
    assert np.linalg.norm(flight.motion(0).velocity) < 1e-3
    points, room = flight.trajectory.waypoints, flight.scene.room
    assert min((points - room.low).min(), (room.high - points).min()) >= 0.29
    for box in flight.scene.furniture:
        assert np.linalg.norm(points - np.clip(points, box.low, box.high), axis=1).min() > 0.75


def imu_errors(flight):
    """Per sample, gyro and accelerometer, without the true values and the bias."""
    samples, biases = (np.concatenate(part) for part in zip(*flight.inertial()))
    assert set(np.diff(samples["t_ns"])) == {5_000_000}
    times = samples["t_ns"] / 1e9
    truth = np.c_[flight.trajectory.rates(times), flight.trajectory.specific_forces(times)]
    return np.c_[samples["gyro"], samples["accel"]] - truth - biases


def times_the_stated_noise(errors, seconds):
    """Of the integral over so long, for the gyro and the accelerometer."""
    sums, n, stated = np.cumsum(errors, axis=0) * 0.005, round(seconds / 0.005), euroc_rig().imu
    rms = np.sqrt(np.mean((sums[n:] - sums[:-n]).reshape(-1, 2, 3) ** 2, axis=(0, 2)))
    return rms / np.sqrt(seconds) / (stated.gyro_density, stated.accel_density)


def test_at_rest_the_imu_is_as_its_calibration_states():
    errors = imu_errors(Flight("hover", 10.0, rotors=False))
    np.testing.assert_allclose(times_the_stated_noise(errors, 0.005), 1.0, rtol=0.05)


def test_in_flight_the_imu_is_as_noisy_as_eurocs():
    errors = imu_errors(Flight("eight", 30.0))
    assert 18 < times_the_stated_noise(errors, 0.005)[1] < 86
    for seconds in (0.25, 1.2):
        rotation, velocity = times_the_stated_noise(errors, seconds)
        assert 4 < rotation < 8
        assert 10 < velocity < 21


def test_a_seed_gives_the_same_flight_and_another_seed_another():
    rig = half_resolution(simulated_rig("stereo,imu,thermal"))
    first, again, other = (list(Flight("wander", 0.1, seed=s, rig=rig))[-1] for s in (1, 1, 2))
    for part in (lambda s: s.left, lambda s: s.right, lambda s: s.imu, lambda s: s.thermal[0][1]):
        assert part(first).tobytes() == part(again).tobytes() != part(other).tobytes()


@pytest.mark.parametrize("sensors", ["stereo", "mono,imu", "thermal", "mono,thermal"])
def test_a_shot_holds_the_sensors_of_the_rig(sensors):
    shot = list(Flight("hover", 0.1, rig=half_resolution(simulated_rig(sensors))))[-1]
    assert (shot.left is not None) == (sensors != "thermal")
    assert (shot.right is not None) == ("stereo" in sensors)
    assert (len(shot.imu), len(shot.thermal)) == (10 * ("imu" in sensors), "thermal" in sensors)


@pytest.mark.parametrize("sensors", ["imu", "stereo,mono", "sonar", ""])
def test_impossible_rigs_are_refused(sensors):
    with pytest.raises(SettingsError, match="sensors: "):
        simulated_rig(sensors)


def test_a_recording_holds_the_flight_and_replaces_an_earlier_one(tmp_path):
    write_recording(tmp_path, seconds=0.5, rig=half_resolution(simulated_rig("stereo,thermal")))
    write_recording(tmp_path, seconds=0.2, rig=HALF)
    assert not (tmp_path / "mav0/cam2").exists()
    assert len(list(tmp_path.glob("mav0/cam0/data/*"))) == 4
    flight, recording = Flight(seconds=0.2, rig=HALF), open_recording(tmp_path)
    last = list(flight)[-1]
    image = cv2.imread(str(tmp_path / f"mav0/cam1/data/{last.t_ns}.png"), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(image, last.right)
    rig = recording.rig()
    np.testing.assert_allclose(rig.right.K, HALF.right.K)
    np.testing.assert_allclose(rig.right.T_body_cam, HALF.right.T_body_cam, atol=1e-6)
    truth = recording.ground_truth(rig)
    np.testing.assert_allclose(truth.poses[-1], flight.truth(truth.t_ns[-1]), atol=1e-6)
