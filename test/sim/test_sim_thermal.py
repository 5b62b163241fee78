"""The simulated thermal camera: its clock, its flaws and its freezes."""

import dataclasses

import cv2
import numpy as np
import pytest

from lumivo_ros.sim.flight import Flight
from lumivo_ros.sim.recording import write_recording
from lumivo_ros.sim.rendering.renderer import Renderer
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sim.thermal import ThermalTiming

RIG = half_resolution(simulated_rig("thermal"))


def still(t):
    return (0.0, 0.0, 1.3), 0.0


def film(seconds, light="steady", rig=RIG, **timing):
    """The stamps by the IMU's clock in seconds, and the images of a camera at rest."""
    flight = Flight(still, seconds, light, rig=rig, thermal=ThermalTiming(**timing))
    stamps, images = zip(*(frame for shot in flight for frame in shot.thermal))
    return (np.array(stamps) + rig.thermal_to_imu_ns) / 1e9, np.array(images)


def alive(image):
    return (image > 0) & (image < 16383)


@pytest.mark.parametrize("rate_hz", [9.0, 32.0])
def test_it_has_its_own_size_rate_and_clock(rate_hz):
    times, images = film(1.0, rate_hz=rate_hz)
    assert (images.dtype, images.shape[1:]) == (np.uint16, (144, 192))
    np.testing.assert_allclose(np.diff(times), 1 / rate_hz, atol=1e-8)
    assert 0.95 - 1 / rate_hz < times[-1] <= 0.95
    late = dataclasses.replace(RIG, thermal_to_imu_ns=-30_000_000)
    np.testing.assert_array_equal(film(1.0, rig=late, rate_hz=rate_hz)[0], times)


def test_it_needs_no_light():
    np.testing.assert_array_equal(film(0.3)[1], film(0.3, [(0.0, 1.0)])[1])


def test_its_texture_is_unrelated_to_the_visible_one():
    flight = Flight(still, 0.1, rig=RIG)
    visible = Renderer(flight.scene, RIG.thermal).radiance(flight.motion(0), 0.0, np.ones(4))
    heat = cv2.medianBlur(film(0.1)[1][0], 3).astype(np.float32)
    details = [(image - cv2.blur(image, (9, 9))).ravel() for image in (visible, heat)]
    assert details[1].std() > 4
    assert abs(np.corrcoef(details)[0, 1]) < 0.15


def test_it_has_dead_pixels_noise_growing_stripes_and_a_drifting_offset():
    images = film(8.0, rate_hz=2.0, freezes=())[1]
    dead = ~alive(images[0])
    assert dead.sum() >= 5
    assert (images[:, dead] == images[0, dead]).all()
    change = images[-1] - images[0].astype(float)
    assert abs(np.median(change)) > 10
    assert np.median(change, axis=0).std() > 3 * np.median(change, axis=1).std()
    assert np.std(images[1] - images[0].astype(float)) > 3 * np.sqrt(2)


@pytest.mark.parametrize("kind", ["repeat", "withhold"])
def test_a_freeze_stops_the_images_and_then_shifts_the_offset(kind):
    times, images = film(1.2, freeze_kind=kind, freezes=[(0.4, 0.9)])
    before, after = images[times < 0.4], images[times >= 0.9]
    frozen = images[(times >= 0.4) & (times < 0.9)]
    assert len(frozen) == (13 if kind == "repeat" else 0)
    assert (frozen == before[-1]).all()
    assert (before[-2] != before[-1]).mean() > 0.8  # at rest is not frozen
    assert abs(np.median(after[0] - before[-1].astype(float))) > 15


def test_by_default_it_freezes_at_least_every_ten_seconds():
    schedule = ThermalTiming().schedule(seed=0)
    starts, ends = np.transpose([next(schedule) for _ in range(20)])
    assert np.diff(starts, prepend=0).max() <= 10
    assert (ends - starts).min() >= 0.5


def test_a_recording_keeps_all_sixteen_bits(tmp_path):
    rig = half_resolution(simulated_rig("mono,thermal"))
    write_recording(tmp_path, seconds=0.1, rig=rig)
    t_ns, image = list(Flight(seconds=0.1, rig=rig))[-1].thermal[0]
    file = tmp_path / f"mav0/cam1/data/{t_ns + rig.thermal_to_imu_ns}.png"
    np.testing.assert_array_equal(cv2.imread(str(file), cv2.IMREAD_UNCHANGED), image)
