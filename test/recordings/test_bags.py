import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny_bags import FORMS, TOPICS, Bag, copy_into, header, write_bag
from tiny_recordings import HEIGHT, STAMPS, WIDTH, kalibr_chain, played, transform, write_yaml

from lumivo_ros.errors import CalibrationError, InputError, LumivoError
from lumivo_ros.recordings import load_rig, open_recording
from lumivo_ros.sync.images import RawImage

FLAT = np.zeros((HEIGHT, WIDTH), np.uint8)


@pytest.mark.parametrize("form", FORMS)
def test_a_bag_plays_like_its_folder(euroc, tmp_path, caplog, form):
    path = write_bag(euroc, tmp_path / 'it\'s a "bag"', form)
    assert played(path, euroc) == played(euroc)
    if path.is_dir():
        (path / "metadata.yaml").unlink()
        [file] = path.iterdir()
        assert played(path, euroc) == played(file, euroc) == played(euroc)
    assert not caplog.messages


@pytest.mark.parametrize("form", ["ros1", "sqlite", "mcap file"])
def test_a_split_bag(euroc, tmp_path, form):
    (tmp_path / "split").mkdir()
    for number, late in ((9, False), (10, True)):
        with Bag(tmp_path / f"flight_{number}", form) as bag:
            copy_into(bag, euroc, keep=lambda t_ns, late=late: (t_ns > STAMPS[2]) == late)
        for file in [bag.path] if bag.path.is_file() else bag.path.glob("flight*"):
            shutil.move(file, tmp_path / "split")
    assert played(tmp_path / "split", euroc) == played(euroc)
    shutil.copy(next((tmp_path / "split").iterdir()), tmp_path / "split/other.bag")
    with pytest.raises(InputError, match="holds several bags"):
        played(tmp_path / "split", euroc)


@pytest.mark.parametrize("zeros", [0, 5000])
@pytest.mark.parametrize(
    "form", ["ros1", "ros1 lz4", "sqlite", "mcap", "mcap storage", "mcap file"]
)
def test_a_cut_bag_gives_what_came_before_the_cut(tmp_path, caplog, form, zeros):
    images = np.random.default_rng(0).integers(0, 256, (40, 150, 200), np.uint8)
    with Bag(tmp_path / "cut", form) as bag:
        for k, image in enumerate(images):
            bag.image("/image", k + 1, image)
    file = bag.path if bag.path.is_file() else next(bag.path.glob("cut*"))
    file.write_bytes(file.read_bytes()[:700_000] + bytes(zeros))
    shots = list(open_recording(bag.path).read({"left": "/image"}))
    assert 18 <= len(shots) <= 24
    assert all(np.array_equal(s.decode(), image) for s, image in zip(shots[:-1], images))
    assert ["cut off" in message for message in caplog.messages] == [True]


def test_the_write_ahead_log_of_a_killed_recorder_is_read(euroc, tmp_path):
    [file] = write_bag(euroc, tmp_path / "bag", "sqlite").glob("*.db3")
    database = sqlite3.connect(file, isolation_level=None)
    database.executescript(
        "CREATE TEMP TABLE kept AS SELECT * FROM messages; DELETE FROM messages;"
        "PRAGMA journal_mode = WAL; INSERT INTO messages SELECT * FROM kept;"
    )
    left_behind = shutil.copytree(file.parent, tmp_path / "killed?")
    database.close()
    assert played(left_behind, euroc) == played(euroc)


def test_order_comes_from_the_headers(euroc, tmp_path):
    recording = open_recording(euroc)
    messages = list(recording.messages(recording.rig()))
    with Bag(tmp_path / "bag", "mcap") as bag:
        for shot in reversed([m for m in messages if isinstance(m, RawImage)]):
            bag.image(TOPICS[shot.camera] + "/compressed", shot.t_ns, shot.decode())
        samples = np.concatenate([m for m in messages if not isinstance(m, RawImage)])
        for sample in np.random.default_rng(0).permutation(samples.repeat(2)):
            bag.imu("/imu/data", sample)
    assert played(bag.path, euroc) == played(euroc)


def bag_of(path, topics):
    with Bag(path, "mcap") as bag:
        for topic in topics:
            for t_ns in STAMPS[:2]:
                if "imu" in topic:
                    bag.imu(topic, {"t_ns": t_ns, "gyro": [0, 0, 0], "accel": [0, 0, 9]})
                else:
                    deep = "depth" in topic or "optris" in topic
                    bag.image(topic, t_ns, FLAT.astype(np.uint16) if deep else FLAT, "2500000")
    return bag.path


@pytest.mark.parametrize(
    ("topics", "left", "right", "thermal"),
    [
        ("/z/right/image /z/left/image /z/left/image/compressed", 1, 0, None),
        ("/d/color/image /d/depth/image /d/infra1/image /d/infra2/image", 2, 3, None),
        ("/cam0/image /cam1/image /cam2/image /cam3/image", 0, 1, None),
        ("/camera/image_raw /optris/thermal_image", 0, None, 1),
    ],
)
def test_topics_are_found_by_type_and_name(tmp_path, topics, left, right, thermal):
    topics = topics.split()
    recording = open_recording(bag_of(tmp_path / "bag", topics))
    places = {"left": left, "right": right, "thermal": thermal}
    streams = recording.assign(None)
    assert streams == {role: topics[k] for role, k in places.items() if k is not None}
    assert next(recording.read(streams)).exposure_s == 0.0025


def test_an_open_choice_lists_the_candidates(euroc, tmp_path):
    path = bag_of(tmp_path / "bag", ["/down/image", "/front/image", "/imu/a", "/imu/b"])
    with pytest.raises(
        InputError, match="could be /down/image or /front/image; choose with --left"
    ):
        played(path, euroc)
    with pytest.raises(InputError, match="IMU could be /imu/a or /imu/b; choose with --imu"):
        played(path, euroc, left="/front/image")
    with pytest.raises(InputError, match="--imu: there is no /imu/c; it has /imu/a, /imu/b"):
        played(path, euroc, left="/front/image", imu="/imu/c")
    assert len(played(path, euroc, left="front", imu="/imu/b")) == 2
    chain = kalibr_chain(load_rig(euroc), ["/front/image", "/down/image"])
    recording = open_recording(path)
    rig = load_rig(write_yaml(tmp_path / "chain.yaml", chain), imu_file(tmp_path))
    assert recording.assign(rig) == {
        "left": "/front/image",
        "right": "/down/image",
        "imu": "/imu/a",
    }


def imu_file(folder):
    kinds = [
        f"{a}_{b}" for a in ("gyroscope", "accelerometer") for b in ("noise_density", "random_walk")
    ]
    return write_yaml(folder / "imu.yaml", dict.fromkeys(kinds, 1e-3) | {"rostopic": "/imu/a"})


@pytest.mark.parametrize("form", ["ros1", "mcap"])
def test_the_calibration_comes_from_camera_info_and_tf(euroc, tmp_path, form):
    rig = load_rig(euroc)
    with Bag(tmp_path / "bag", form) as bag:
        copy_into(bag, euroc)
        for n, camera in enumerate((rig.left, rig.right)):
            bag.camera_info(f"/cam{n}/camera_info", camera, f"optical{n}")
            bag.transform("base", f"/optical{n}", rig.right.T_body_cam @ camera.T_body_cam)
        bag.transform("base", "imu", rig.right.T_body_cam)
    found = load_rig(bag.path)
    for ours, theirs in ((found.left, rig.left), (found.right, rig.right)):
        assert_allclose(ours.T_body_cam, theirs.T_body_cam, atol=1e-12)
        assert (ours.K.tolist(), ours.distortion) == (theirs.K.tolist(), theirs.distortion)
    assert played(bag.path) == played(euroc)


def test_no_calibration_is_invented(euroc, tmp_path):
    with pytest.raises(CalibrationError, match="has no camera_info; give the calibration with"):
        played(write_bag(euroc, tmp_path / "bag", "ros1"))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ardrone_imu.bag", r"has no images to track; it holds /ardrone/imu \(Imu\)"),
        ("aruco_images.bag", "/raspicam_node/image/compressed has only one image"),
    ],
)
def test_real_bags_that_cannot_be_tracked(shared_data, name, cause):
    with pytest.raises(LumivoError, match=cause):
        played(shared_data / "bags" / name)


def test_a_real_bag_without_its_index(shared_data, tmp_path):
    whole = shared_data / "bags/ardrone_imu.bag"
    (tmp_path / "a.bag.active").write_bytes(whole.read_bytes()[:-1000])
    samples = [
        np.concatenate(list(open_recording(path).imu_samples("/ardrone/imu")))
        for path in (whole, tmp_path / "a.bag.active")
    ]
    assert len(samples[0]) > 4000
    assert samples[0].tobytes() == samples[1].tobytes()


def test_reading_a_calibration_loads_no_bag_library():
    code = "import sys, lumivo_ros.doctor; sys.exit('rosbags' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_headers_without_time_are_refused(euroc, tmp_path):
    with Bag(tmp_path / "bag", "mcap") as bag:
        for _ in STAMPS:
            bag.image("/image", 0, FLAT)
    with pytest.raises(InputError, match="/image: the stamps in its headers do not advance"):
        played(bag.path, euroc, sensors="mono")


def test_a_bag_that_was_recorded_beside_lumivo_plays_as_one_without_it(euroc, tmp_path):
    with Bag(tmp_path / "all", "mcap") as bag:
        copy_into(bag, euroc)
        ours = {"left": "/a/lumivo/overlay/compressed", "right": "/lumivo/overlay/compressed"}
        copy_into(bag, euroc, ours | {"imu": "/lumivo/internal/imu"})
        for t_ns in STAMPS:
            still = {"pose": {"orientation": {"w": 1.0}}}
            bag.write("/lumivo/odometry", "nav_msgs/Odometry", header=header(t_ns, ""), pose=still)
    recording = open_recording(bag.path)
    assert played(bag.path, euroc) == played(euroc) and len(recording.cameras) == 2
    assert recording.ground_truth(load_rig(euroc)) is None, "an estimate is no truth"


@pytest.mark.parametrize(
    ("topic", "kind", "oriented"),
    [
        ("/ground_truth/odom", "nav_msgs/Odometry", True),
        ("/vrpn_mocap/drone/pose", "geometry_msgs/PoseStamped", True),
        ("/vicon/drone/drone", "geometry_msgs/TransformStamped", False),  # TF lacks its marker
        ("/leica/position", "geometry_msgs/PointStamped", False),
    ],
)
def test_ground_truth_is_read_and_moved_to_the_imu(euroc, tmp_path, topic, kind, oriented):
    T_base_imu = transform([0.3, 0, 1], [0.1, 0.2, 0.3])
    with Bag(tmp_path / "bag", "sqlite") as bag:
        copy_into(bag, euroc)
        bag.transform("base_link", "imu", T_base_imu)
        for x, t_ns in [(np.nan, STAMPS[0] - 1), *enumerate(STAMPS)]:
            place, turn = {"x": float(x)}, {"w": 1.0}
            pose = {"position": place, "orientation": turn}
            fields = {
                "pose": {"pose": pose} if "Odometry" in kind else pose,
                "transform": {"translation": place, "rotation": turn},
                "child_frame_id": "marker" if "Transform" in kind else "base_link",
            }
            bag.write(topic, kind, header=header(t_ns, "world"), point=place, **fields)
    recording, rig = open_recording(bag.path), load_rig(euroc)
    truth = recording.ground_truth(rig)
    assert truth.t_ns.tolist() == list(STAMPS) and truth.oriented == oriented
    expected = transform([0, 0, 0], [1, 0, 0]) @ (T_base_imu if oriented else np.eye(4))
    assert_allclose(truth.poses[1], expected, atol=1e-9)
    assert_allclose(recording.mounting(rig, "base_link"), T_base_imu, atol=1e-9)
    assert recording.mounting(rig, "elsewhere") is None
