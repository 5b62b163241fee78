"""Each solver, on input that does not determine its answer: it gives none, or a finite one."""

import itertools

import cv2
import numpy as np
import pytest

from lumivo_ros.doctor import alignment, tracks
from lumivo_ros.frontend.learned.location import StereoAnchor, locate
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.resection import resect
from lumivo_ros.mapper.alignment import Aligner, rough_pose
from lumivo_ros.mapper.graph import Edge, Kind, Node, PoseGraph
from lumivo_ros.mapper.view import KeyframeView
from lumivo_ros.networks.detector import Keypoints
from lumivo_ros.photometric.learning import Learner
from lumivo_ros.photometric.trails import TRAIL, UNUSABLE
from lumivo_ros.recordings import Trajectory
from lumivo_ros.report.metrics import compare
from lumivo_ros.tracker.points.two_views import best_rotation, triangulate

CAMERA = RectifiedCamera(640, 480, 400.0, 320.0, 240.0, 0.1)
CENTRE, COUNT = np.array([320.0, 240.0]), 48


def layouts():
    """Pixels, as a simulator without noise can give them."""
    k = np.arange(COUNT)
    return {
        "centre": np.tile(CENTRE, (COUNT, 1)),
        "one point": np.tile([100.0, 50.0], (COUNT, 1)),
        "three points": np.array([[100.0, 50.0], [400, 90], [300, 400]])[k % 3],
        "horizon": np.c_[80.0 + 10 * k, np.full(COUNT, 240.0)],
        "diagonal": np.c_[80.0 + 10 * k, 20.0 + 8 * k],
        "grid": np.c_[40.0 + 80 * (k % 8), 40.0 + 80 * (k // 8)],
    }


def matches(pixels):
    """Where they may be found in a second image."""
    most_stay = pixels + (np.arange(COUNT) % 3 == 0)[:, None] * (8.0, 0.0)
    zoomed, mirrored = CENTRE + 1.25 * (pixels - CENTRE), pixels * (-1, 1) + (640, 0)
    return [pixels, pixels + (8, 0), most_stay, zoomed, mirrored, *layouts().values()]


LAYOUTS = pytest.mark.parametrize("pixels", layouts().values(), ids=layouts())


def assert_none_or_finite(*results):
    assert all(result is None or np.isfinite(result).all() for result in results)


@LAYOUTS
def test_the_start_from_two_views(pixels):
    for seen in matches(pixels):
        first, second = (pixels - CENTRE) / 400, (seen - CENTRE) / 400
        assert_none_or_finite(*best_rotation(first, second))
        assert_none_or_finite(*triangulate(first, second, 1 / 400) or ())


@LAYOUTS
def test_the_doctors_camera_motion(pixels):
    for seen, disparity in zip(matches(pixels), itertools.cycle([0.31, 8.0, 600.0])):
        step = tracks.TrackStep(0, 1, pixels, seen, pixels - (disparity, 0), 0 * pixels)
        assert_none_or_finite(tracks.motion_from_depth(step, CAMERA))
        assert_none_or_finite(tracks.turn_from_one_camera(step, CAMERA))


@LAYOUTS
def test_learned_location(pixels):
    def anchor(pixels, disparity):
        points = Keypoints(pixels, np.ones(COUNT), np.ones((COUNT, 1)), (640, 480))
        return StereoAnchor(0, points, np.full(COUNT, disparity))

    pairs = np.tile(np.arange(COUNT), (2, 1)).T
    for seen, disparity in itertools.product(matches(pixels), [0.25, 8.0]):
        if prior := locate(CAMERA, anchor(pixels, disparity), anchor(seen, disparity), pairs):
            assert_none_or_finite(prior.T_previous_current, prior.covariance)
            assert (prior.covariance.diagonal() > 0).all()


@LAYOUTS
@pytest.mark.parametrize("inverse_depth", [1e-300, 1e-9, 0.5])
def test_the_mappers_check_of_a_place(pixels, inverse_depth):
    image = np.kron(np.random.default_rng(0).integers(256, size=(60, 80)), np.ones((8, 8)))
    points = np.c_[(pixels - CENTRE) / 400, np.tile([inverse_depth, 0.01], (COUNT, 1))]
    pinhole, aligner = np.array([400.0, *CENTRE]), Aligner()
    for metric, grey in ((True, image), (False, image), (True, 0 * image)):
        view = KeyframeView(0, grey.astype(np.uint8), pinhole, points, metric, np.zeros(3))
        if found := aligner.align(view, view, np.eye(4)):
            assert_none_or_finite(*found)
            assert (np.linalg.eigvalsh(found.covariance) > 0).all()
    assert_none_or_finite(*(rough_pose(view, view, pixels, seen) for seen in matches(pixels)))


@pytest.mark.parametrize("answer", [cv2.error("DLT needs 6 points"), np.full((3, 1), np.nan)])
def test_resection_when_opencv_fails(monkeypatch, answer):
    """Which input makes it fail, and how, depends on its version."""

    def solve(*arguments, **options):
        if isinstance(answer, Exception):
            raise answer
        return True, answer, answer, np.arange(COUNT)[:, None]

    monkeypatch.setattr(cv2, "solvePnPRansac", solve)
    assert resect(np.ones((COUNT, 3)), np.ones((COUNT, 2)), np.eye(3), 10) is None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("variance", [1e-320, 1e-200, 1e300, np.nan])
@pytest.mark.parametrize("distance", [0.0, 1.0, 1e200])
def test_the_pose_graph(variance, distance):
    step = np.eye(4)
    step[0, 3] = distance
    edges = [
        Edge(a, b, step, variance * np.eye(7), Kind.ODOMETRY) for a, b in ((0, 1), (1, 2), (0, 2))
    ]
    graph = PoseGraph({k: Node(np.eye(4), 7, 0) for k in range(3)}, edges)
    graph.optimise(5, 1e-6)
    assert_none_or_finite(graph.poses(graph.nodes))
    graph.reduce_to([0, 2])


@pytest.mark.parametrize("rates", [(0, 0, 0), (0, 0, 0.5)], ids=["rest", "steady turn"])
@pytest.mark.parametrize("rays", [np.nan, 3**-0.5], ids=["all lost", "all alike"])
def test_the_doctors_fit_of_the_gyro(rates, rays):
    start_s, t_s = 0.2 * np.arange(14), np.arange(0, 3, 0.01)
    turns, gyro = np.tile(0.2 * np.array(rates), (14, 1)), np.tile(rates, (len(t_s), 1))
    motion = alignment.CameraMotion(
        start_s, start_s + 0.2, np.full((2, 14, 5, 3), rays), turns, None
    )
    if fit := alignment.fit_gyro(motion, t_s, gyro):
        fit = alignment.refine_by_rays(fit, motion, t_s, gyro)
        assert_none_or_finite(fit.offset_s, fit.R_gyro_cam, fit.offset_sigma_s, fit.rotation_sigma)


@pytest.mark.parametrize("greys", [(100, 100), (6, 245), (245, 245)])
@pytest.mark.parametrize("variance", [1e-8, 1e-3, UNUSABLE])
def test_photometric_learning(greys, variance):
    trails, learner = np.zeros(20, TRAIL), Learner()
    for end, grey in zip(("first", "last"), greys):
        trails[end]["greys"], trails[end]["variances"] = grey, variance
    for _ in range(30):
        learner.learn(trails)
    assert_none_or_finite(learner.coefficients, learner.exponent)


@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("steps", list(itertools.product([0.0, 1.0, 1e200, np.nan], [0.0, 1.0])))
def test_the_metrics(steps, fit_scale):
    """An estimate that stands still, runs along a line, or has diverged; and a truth likewise."""
    t_ns, poses = 10**9 // 10 * np.arange(15), np.tile(np.eye(4), (2, 15, 1, 1))
    poses[:, :, 0, 3] = np.outer(steps, np.arange(15))
    if found := compare(Trajectory(t_ns, poses[0]), Trajectory(t_ns, poses[1]), fit_scale):
        assert_none_or_finite(found.ate_m(), found.rpe_m(), found.jump_m(), found.tilt_deg())
