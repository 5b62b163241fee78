"""Recordings of a few flat images, whose grey value tells which image it is."""

import zlib

import cv2
import numpy as np
import yaml
from packets import play
from scipy.spatial.transform import Rotation

from lumivo_ros.recordings import Choice, calibrate, open_recording
from lumivo_ros.recordings.selection import select_sensors

FRAMES, WIDTH, HEIGHT = 6, 64, 48
STAMPS = [1_403_636_584_763_555_581 + 50_000_000 * i for i in range(FRAMES)]
IMU_STAMPS = list(range(STAMPS[0] - 12_000_000, STAMPS[-1] + 5_000_000, 5_000_000))
RIGHT_GREY = 100


def transform(rotation_vector, translation):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), translation
    return T


T_BASE_IMU = transform([0.1, -0.2, 0.3], [0.05, 0.0, 0.02])
T_BASE_LEFT = transform([0.0, 0.1, 1.5], [-0.02, -0.06, 0.01])
T_LEFT_RIGHT = transform([0.01, 0.0, 0.0], [0.11, 0.0, 0.0])
T_WORLD_BASE = transform([0.3, 0.2, -1.0], [1.0, 2.0, 3.0])

CAMERA = {
    "resolution": [WIDTH, HEIGHT],
    "camera_model": "pinhole",
    "intrinsics": [50.0, 51.0, 31.0, 23.0],
    "distortion_model": "radial-tangential",
    "distortion_coefficients": [-0.2, 0.05, 0.0, 0.0],
}
IMU = {
    "gyroscope_noise_density": 1e-4,
    "gyroscope_random_walk": 2e-5,
    "accelerometer_noise_density": 3e-3,
    "accelerometer_random_walk": 4e-3,
}


def write_euroc(folder):
    root = folder / "mav0"
    cameras = {"cam0": (T_BASE_LEFT, 1), "cam1": (T_BASE_LEFT @ T_LEFT_RIGHT, RIGHT_GREY + 1)}
    for name, (T, grey) in cameras.items():
        _write_images(root / name / "data", STAMPS, grey)
        _write_sensor(root / name, T, CAMERA, [f"{t},{t}.png" for t in STAMPS])
    _write_sensor(root / "imu0", T_BASE_IMU, IMU, [f"{t},1,2,3,4,5,6" for t in IMU_STAMPS])
    wxyz = np.roll(Rotation.from_matrix(T_WORLD_BASE[:3, :3]).as_quat(), 1)
    pose = ",".join(map(str, [*T_WORLD_BASE[:3, 3], *wxyz]))
    truth = [f"{t},{pose}" for t in IMU_STAMPS]
    _write_sensor(root / "state_groundtruth_estimate0", np.eye(4), {}, truth)
    return folder


def write_kitti(folder, poses):
    for name, grey in (("image_0", 1), ("image_1", RIGHT_GREY + 1)):
        _write_images(folder / name, [f"{i:06d}" for i in range(FRAMES)], grey)
    (folder / "times.txt").write_text("".join(f"{0.1037 * i:e}\n" for i in range(FRAMES)))
    (folder / "calib.txt").write_text(
        "P0: 50 0 31 0 0 50 23 0 0 0 1 0\nP1: 50 0 31 -27 0 50 23 0 0 0 1 0\n"
    )
    poses.parent.mkdir(exist_ok=True)
    poses.write_text("".join(f"1 0 0 0 0 1 0 0 0 0 1 {i}\n" for i in range(FRAMES)))
    return folder


def edit_lines(path, changes):
    """Replace lines by their number, counted from 1 as in messages; None removes one."""
    lines = [changes.get(n, line) for n, line in enumerate(path.read_text().splitlines(), 1)]
    path.write_text("".join(f"{line}\n" for line in lines if line is not None))


def edit_yaml(path, changes):
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes))


def matrix_entry(T):
    return {"T_BS": {"data": np.ravel(T).tolist()}}


def played(path, *calib, sensors=None, **choice):
    """All that the estimator would get, as plain lists that can be compared."""
    recording = open_recording(path, Choice(**choice))
    rig = select_sensors(recording, calibrate(recording, calib), sensors)

    def digest(image):
        return None if image is None else zlib.crc32(np.ascontiguousarray(image))

    return [
        (
            packet.t_ns,
            digest(packet.left),
            digest(packet.right),
            [(t_ns, digest(image)) for t_ns, image in packet.thermal],
            [row.tobytes() for samples in packet.imu for row in samples],
        )
        for packet in play(recording, rig, skew_ms=5)
    ]


def kalibr_chain(rig, topics=("/cam0/image_raw", "/cam1/image_raw")):
    chain = {}
    for n, (camera, topic) in enumerate(zip((rig.left, rig.right, rig.thermal), topics)):
        chain[f"cam{n}"] = {
            "T_cam_imu": np.linalg.inv(camera.T_body_cam).tolist(),
            "camera_model": "pinhole",
            "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
            "distortion_model": camera.lens,
            "distortion_coeffs": list(camera.distortion),
            "resolution": [camera.width, camera.height],
            "rostopic": topic,
        }
    return chain


def write_yaml(path, tree):
    path.write_text(yaml.safe_dump(tree))
    return path


def add_thermal(folder, stamps, name="cam2"):
    """A 16-bit camera whose images count up from 30000."""
    root = folder / "mav0" / name
    _write_images(root / "data", stamps, 30_000, np.uint16)
    T = T_BASE_LEFT @ T_LEFT_RIGHT @ T_LEFT_RIGHT
    _write_sensor(root, T, CAMERA, [f"{t},{t}.png" for t in stamps])


def _write_images(folder, names, first_grey, kind=np.uint8):
    folder.mkdir(parents=True)
    for grey, name in enumerate(names, first_grey):
        cv2.imwrite(str(folder / f"{name}.png"), np.full((HEIGHT, WIDTH), grey, kind))


def _write_sensor(folder, T, fields, lines):
    folder.mkdir(exist_ok=True)
    (folder / "sensor.yaml").write_text(yaml.safe_dump(fields | matrix_entry(T)))
    (folder / "data.csv").write_bytes("\r\n".join(["#timestamp [ns]", *lines, ""]).encode())
