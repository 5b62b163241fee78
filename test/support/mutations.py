"""Samples of every readable format, and random damage to them, for tests and fuzzing."""

import itertools
import json
import re
import shutil

import cv2
import numpy as np
import tiny_recordings as tiny
from packets import play
from tiny_bags import FORMS, Bag, copy_into

from lumivo_ros.config import dump_settings, load_settings
from lumivo_ros.errors import LumivoError
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.recordings import calibrate, load_rig, open_recording
from lumivo_ros.recordings.selection import select_sensors

_TOKENS = [b"", b"0", b"-1", b"1e308", b"1e-320", b"nan", b".inf", b"9" * 30, b"[]", b"{}", b"~"]
_TOKENS += [b"[[1]]", b"a: b", b"*a", b'"', b"\0", b"\xff\xfe", b",", b";", b"\n", b"..", b"true"]


def damage(data, rng):
    """One to three changes, of bytes or of whole words and lines."""
    for _ in range(rng.randint(1, 3)):
        at, kind = rng.randrange(len(data) + 1), rng.randrange(7)
        words = [m.span() for m in itertools.islice(re.finditer(rb"[-+.\w]+", data), 3000)]
        if kind < 3 and words:
            start, end = rng.choice(words)
            data = data[:start] + rng.choice(_TOKENS) + data[end:]
        elif kind == 3:
            lines = data.split(b"\n")
            lines[rng.randrange(len(lines))] = rng.choice([b"", rng.choice(lines)])
            data = b"\n".join(lines)
        elif kind == 4:
            data = data[:at]
        else:
            patch = rng.choice([rng.randbytes(rng.randint(1, 4)), b"\xff" * 4, bytes(4)])
            data = data[:at] + patch + data[at + len(patch) :]
    return data


def try_damaged(sample, rng):
    """True if it was read, False if it was refused in one line. Anything else is raised."""
    read, path, files = sample
    file = rng.choice(files)
    clean = file.read_bytes()
    file.write_bytes(damage(clean, rng))
    try:
        read(path)
    except LumivoError:
        return False
    finally:
        file.write_bytes(clean)
    return True


def samples(folder, calibrations=()):
    """By name: how to read it, its path, and the files that may be damaged."""
    euroc = tiny.write_euroc(folder / "euroc")
    tiny.add_thermal(euroc, tiny.STAMPS)
    recordings = {"euroc": euroc, "monovo": _write_monovo(folder / "monovo")}
    recordings["kitti"] = tiny.write_kitti(folder / "kitti", folder / "kitti/poses.txt")
    for form in ("zip", "gztar"):
        recordings[form] = folder / shutil.make_archive(folder / form, form, euroc)
    for form in FORMS:
        recordings[form] = _write_bag(euroc, folder / form, form)
    found = {name: (_play, path, _files(path)) for name, path in recordings.items()}
    chain = tiny.write_yaml(folder / "chain.yaml", tiny.kalibr_chain(euroc_rig()))
    (folder / "basalt.json").write_text(json.dumps({"value0": _BASALT}, indent=1))
    for path in (chain, folder / "basalt.json", *calibrations):
        found[path.name] = (_rectify, path, _files(path))
    (folder / "settings.yaml").write_text(dump_settings(load_settings()))
    settings = folder / "settings.yaml"
    return found | {"settings": (lambda path: load_settings(config=path), settings, [settings])}


def _play(path):
    recording = open_recording(path)
    calibration = calibrate(recording)
    list(play(recording, select_sensors(recording, calibration, None), skew_ms=5))
    recording.ground_truth(calibration)


def _rectify(path):
    rig = load_rig(path)
    RectifiedRig(rig if rig.left else Rig(rig.thermal), 500_000)


def _files(path):
    if path.is_file():
        return [path]
    files = sorted(f for f in path.rglob("*") if f.is_file() and f.name != "metadata.yaml")
    images = [file for file in files if file.suffix in (".png", ".jpg")]
    return [file for file in files if file not in images] + images[:2]


def _write_bag(euroc, path, form):
    topics = {"left": "/cam0/image", "right": "/cam1/image/compressed", "thermal": "/ir/image"}
    rig = load_rig(euroc)
    with Bag(path, form) as bag:
        for name, camera in (("cam0", rig.left), ("cam1", rig.right), ("ir", rig.thermal)):
            bag.camera_info(f"/{name}/camera_info", camera, name)
            bag.transform("imu", name, camera.T_body_cam)
        copy_into(bag, euroc, topics | {"imu": "/imu"}, keep=lambda t_ns: t_ns <= tiny.STAMPS[1])
    return bag.path


def _write_monovo(folder):
    (folder / "images").mkdir(parents=True)
    for k in range(3):
        cv2.imwrite(str(folder / f"images/{k}.jpg"), np.full((48, 64), k, np.uint8))
    (folder / "times.txt").write_text("".join(f"{k} 100.0{k} 2.5\n" for k in range(3)))
    (folder / "camera.txt").write_text("0.5 0.7 0.5 0.5 0.9\n64 48\n")
    (folder / "groundtruthSync.txt").write_text("100.00 1 2 3 0 0 0 1\n100.01 1 2 4 0 0 0 1\n")
    return folder


_SPHERES = {"fx": 350, "fy": 350, "cx": 365, "cy": 249, "xi": -0.24, "alpha": 0.57}
_BASALT = {
    "T_imu_cam": [
        {"px": x, "py": 0, "pz": 0, "qx": 0, "qy": 0, "qz": 0, "qw": 1} for x in (0.1, 0.2)
    ],
    "intrinsics": [{"camera_type": "ds", "intrinsics": _SPHERES}] * 2,
    "resolution": [[752, 480]] * 2,
    "cam_time_offset_ns": 0,
}
