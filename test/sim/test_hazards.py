"""Each hazard is in the images, and in the right place for both cameras."""

import dataclasses

import cv2
import numpy as np
import pytest

from lumivo_ros.cli.main import main
from lumivo_ros.config import Settings
from lumivo_ros.geometry.lenses import project, unproject
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight
from lumivo_ros.sim.hazards.dust import add_dust
from lumivo_ros.sim.hazards.projector import add_dots
from lumivo_ros.sim.hazards.site import HAZARDS, Site
from lumivo_ros.sim.rendering.renderer import Renderer
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sim.scene import Box, Placement, Surface

RIG = half_resolution()
LAMPS = np.ones(4)


def site_of(flight):
    seconds = len(flight) / 20
    return Site(flight.hazards, flight.scene, flight.rig, flight.trajectory.lookout, seconds, 0)


def rendered(flight, camera=RIG.left, scene=None, t_ns=0, placement=None):
    renderer = Renderer(scene or flight.scene, camera)
    return renderer.render(flight.motion(t_ns), 0.005, LAMPS, placement=placement)


def pixels_of(points, camera, rendering):
    T = rendering.T_world_cam
    return project(camera, (np.atleast_2d(points) - T[:3, 3]) @ T[:3, :3])


def middle_of(weights):
    v, u = np.indices(weights.shape)
    return np.array([(u * weights).sum(), (v * weights).sum()]) / weights.sum()


def first_image(hazards, light="steady"):
    return next(iter(Flight("hover", 0.05, light, rig=RIG, hazards=hazards))).left


def test_every_pass_is_the_same_and_the_imu_is_untouched():
    rig = half_resolution(simulated_rig("stereo,imu,thermal"))
    flight = Flight("dash", 0.15, rig=rig, hazards=HAZARDS)
    for one, other, plain in zip(flight, flight, Flight("dash", 0.15, rig=rig)):
        assert np.array_equal(one.left, other.left) and np.array_equal(one.right, other.right)
        assert np.array_equal(one.imu, plain.imu) and not np.array_equal(one.left, plain.left)


def test_depth_puts_every_pixel_on_a_wall():
    flight = Flight("eight", 1, rig=RIG)
    room, rendering = flight.scene.room, rendered(flight, scene=bare(flight.scene))
    pixels = np.mgrid[0:376:15, 0:240:15].reshape(2, -1).T
    rays = unproject(RIG.left, pixels.astype(float))
    rays *= rendering.distance_m()[pixels[:, 1], pixels[:, 0], None]
    points = rays @ rendering.T_world_cam[:3, :3].T + rendering.T_world_cam[:3, 3]
    assert np.abs(np.minimum(points - room.low, room.high - points).min(axis=1)).max() < 0.02


def bare(scene):
    return dataclasses.replace(scene, furniture=())


def test_a_mover_looks_like_furniture_and_is_hidden_by_what_is_nearer():
    flight, shift = Flight("hover", 1, rig=RIG), np.array([1.5, 0.2, 0.0])
    box = Box(np.array([0.0, 0.0, 0.0]), np.array([0.5, 0.5, 1.8]))
    screen = Box(np.array([0.9, 0.0, 0.0]), np.array([1.0, 0.25, 1.5]))
    fixed = (screen, Box(box.low + shift, box.high + shift))
    wanted = rendered(flight, scene=dataclasses.replace(flight.scene, furniture=fixed))
    scene = dataclasses.replace(flight.scene, furniture=(screen,), movers=(box,))
    drawn = rendered(flight, scene=scene, placement=Placement(np.array([0]), shift[None]))
    assert np.mean(np.abs(drawn.radiance - wanted.radiance) > 0.01) < 0.005
    assert np.mean(np.abs(rendered(flight, scene=scene).radiance - wanted.radiance) > 0.01) > 0.05


@pytest.mark.parametrize("path", ["hover", "dash"])
def test_the_crowd_steps_round_the_vehicle_without_jumping(path):
    flight = Flight(path, 20, rig=RIG, hazards="crowd")
    site, halves = site_of(flight), np.array([box.high[:2] for box in flight.scene.movers])
    gaps, people = [], []
    for t_ns in range(0, 20 * 10**9, FRAME_PERIOD_NS):
        vehicle = flight.trajectory.lookout(t_ns / 1e9)[0]
        site.advance(t_ns, vehicle)
        there = site.placement(t_ns)
        outside = np.abs(there.shifts - vehicle)[:, :2] - halves[there.movers]
        gaps.append(np.linalg.norm(np.maximum(outside, 0), axis=1).min())
        people.append(there.shifts[:14])
    speeds = 20 * np.linalg.norm(np.diff(people, axis=0), axis=2)
    assert 0.399 < min(gaps) < 0.5
    assert 0.4 < np.median(speeds) < 1.2 and speeds.max() < 4


def test_a_load_fills_most_of_the_view_while_the_vehicle_waits():
    flight, t_ns = Flight("hover", 3, rig=RIG, hazards="crowd"), 2_500_000_000
    crowded = rendered(flight, t_ns=t_ns, placement=site_of(flight).placement(t_ns))
    assert np.mean(crowded.distance_m() < rendered(flight, t_ns=t_ns).distance_m() - 0.01) > 0.6


def test_the_thermal_camera_sees_the_crowd_and_not_the_dust():
    rig = half_resolution(simulated_rig("thermal,imu"))
    plain, dust, crowd = (
        list(Flight("hover", 0.1, rig=rig, hazards=name))[1].thermal[0][1].astype(int)
        for name in ("", "dust", "crowd")
    )
    assert np.array_equal(plain, dust) and np.mean(np.abs(crowd - plain) > 10) > 0.2


@pytest.mark.parametrize("camera", [RIG.left, RIG.right], ids=["left", "right"])
def test_a_mote_is_a_point_of_the_world_that_a_wall_can_hide(camera):
    flight, mote = Flight("hover", 1, rig=RIG), np.array([[0.6, 0.1, 1.2]])
    images = []
    for motes in (mote[:0], mote, mote + (10, 0, 0)):
        add_dust(rendering := rendered(flight, camera), camera, motes)
        images.append(rendering.radiance)
    wanted = pixels_of(mote, camera, rendering)[0]
    assert middle_of(images[1] - images[0]) == pytest.approx(wanted, abs=0.15)
    assert np.array_equal(images[2], images[0])


def test_dust_drifts_and_gives_hundreds_of_corners():
    flight = Flight("hover", 1, rig=RIG, hazards="dust")
    before, after = (site_of(flight).moment(t_ns, np.eye(4)).motes for t_ns in (0, 10**7))
    assert 0.3 < 100 * np.median(np.linalg.norm(after - before, axis=1)) < 0.6
    image = next(iter(Flight("hover", 0.05, hazards="dust"))).left
    assert len(cv2.FastFeatureDetector.create(30).detect(image)) > 200
    assert np.array_equal(first_image("dust"), first_image("dust", light=[(0.0, 1.0)]))


def test_night_is_noisy_and_flickers():
    def noise(image):
        return np.abs(image.astype(float) - cv2.medianBlur(image, 3)).mean()

    assert noise(first_image("night")) > 5 * noise(first_image(""))
    lighting = Flight("hover", 2, rig=RIG, hazards="night").lighting
    levels = np.array([lighting.at(t_ns) for t_ns in range(0, 2 * 10**9, FRAME_PERIOD_NS)])
    assert np.ptp(levels, axis=0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("side", [1, 4], ids=["wall", "floor"])
@pytest.mark.parametrize("moving", [False, True])
def test_a_reflection_lies_where_the_mirror_image_would(side, moving):
    flight = Flight("hover", 1, rig=RIG, hazards="gloss")
    assert sorted(s.gloss for s in flight.scene.room.surfaces) == [0, 0, 0, 0, 0.45, 0.85]
    surfaces = tuple(Surface(gloss=0.5 * (face == side)) for face in range(6))
    room = Box(np.array([-2.0, -3.0, 0.0]), np.array([4.5, 3.0, 3.3]), surfaces)
    centre = np.array([3.7, 1.5, 0.2])
    images = []
    for albedo in (0.0, 1.0):
        box = Box(centre - 0.03, centre + 0.03, (Surface(albedo, 0.0),) * 6)
        boxes = {"furniture": (), "movers": (box,)} if moving else {"furniture": (box,)}
        scene = dataclasses.replace(flight.scene, room=room, **boxes)
        placement = Placement(np.array([0]), np.zeros((1, 3))) if moving else None
        images.append(rendering := rendered(flight, scene=scene, placement=placement))
    axis, mirrored = side // 2, centre.copy()
    mirrored[axis] = 2 * (room.high if side % 2 else room.low)[axis] - centre[axis]
    wanted, change = (
        pixels_of(mirrored, RIG.left, rendering)[0],
        images[1].radiance - images[0].radiance,
    )
    u, v = np.round(wanted).astype(int) - 5
    around = change[v : v + 11, u : u + 11]
    assert around.max() > 0.05 and middle_of(around) + (u, v) == pytest.approx(wanted, abs=0.7)


def test_dots_lie_on_surfaces_and_turn_with_the_vehicle():
    flight = Flight("hover", 4, rig=RIG, hazards="projector,crowd")
    site, places = site_of(flight), []
    for t_ns in (0, 4 * 10**9):
        site.advance(t_ns, flight.truth(t_ns)[:3, 3])
        moment = site.moment(t_ns, flight.truth(t_ns))
        rendering = rendered(flight, t_ns=t_ns, placement=moment.placement)
        places.append(pixels_of(moment.dots, RIG.left, rendering))
    assert np.nanmedian(np.linalg.norm(places[1] - places[0], axis=1)) < 6
    u, v = np.clip(np.round(places[1]), 0, (375, 239)).astype(int).T
    ranges = np.linalg.norm(moment.dots - rendering.T_world_cam[:3, 3], axis=1)
    assert np.mean(np.abs(rendering.distance_m()[v, u] / ranges - 1) < 0.02) > 0.9

    right = rendered(flight, RIG.right, t_ns=t_ns, placement=moment.placement)
    dot = moment.dots[np.argmin(np.linalg.norm(places[1] - (188, 120), axis=1))]
    right.radiance[:] = 0
    add_dots(right, RIG.right, dot[None], 1.0)
    assert middle_of(right.radiance) == pytest.approx(pixels_of(dot, RIG.right, right)[0], abs=0.1)


def test_dots_outshine_a_scene_at_half_its_brightness():
    plain, dotted = (next(iter(Flight("hover", 0.05, hazards=h))).left for h in ("", "projector"))
    assert np.median(dotted) / np.median(plain) == pytest.approx(0.53, abs=0.06)
    assert 90 < np.percentile(dotted.astype(float) - plain / 2, 99.5) < 140


def test_the_closed_loop_has_the_same_hazards():
    images = []
    for hazards in ((), ("crowd",)):
        world = World(Plan(hazards=hazards), RIG, Settings())
        images += [r.pair[1] for r in (world.advance(None) for _ in range(20)) if r.pair]
    above_the_floor = cv2.absdiff(*images)[:120]
    assert np.mean(above_the_floor > 10) > 0.3


@pytest.mark.parametrize("command", ["simulate", "fly"])
def test_an_unknown_hazard_gets_one_line(command, tmp_path, capsys):
    assert main([command, "--out", str(tmp_path), "--hazard", "dust,fog"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "'fog' is not one of crowd, dust" in line


def test_simulate_writes_the_hazards(tmp_path):
    flags = ["--path=hover", "--seconds=0.05", "--half-size", "--hazard=night, dust"]
    assert main(["simulate", "--out", str(tmp_path), *flags]) == 0
    written = cv2.imread(str(tmp_path / "mav0/cam0/data/0.png"), cv2.IMREAD_GRAYSCALE)
    assert np.array_equal(written, first_image(["dust", "night"]))
