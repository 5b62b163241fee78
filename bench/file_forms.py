"""Saves the real EuRoC clip in every form that is read, and with other calibration files.

A form must hand the estimator the same stamps, pixels and samples as the folder. The containers
are also tracked, and must give the folder's trajectory; the calibrations an ATE under 0.015 m.

Usage: file_forms.py [containers] [calibrations] [saved]
"""

import json
import logging
import os
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

import numpy as np  # noqa: E402
from saved_forms import FORMS  # noqa: E402
from tiny_bags import write_bag  # noqa: E402
from tiny_recordings import played  # noqa: E402

from lumivo_ros.cli.main import main  # noqa: E402
from lumivo_ros.recordings import read_tum  # noqa: E402

DATA = ROOT.parent / "shared/data"
CLIP, KALIBR = DATA / "euroc-mh01", DATA / "calibrations/kalibr/euroc-camchain-imucam.yaml"
CALIBRATIONS = [KALIBR, "orbslam3/EuRoC.yaml", "camera_info", "vins_fusion"]


def copy(folder):
    def link_or_copy(source, target):
        is_image = Path(source).parent.name == "data"
        return (os.symlink if is_image else shutil.copyfile)(os.path.abspath(source), target)

    shutil.copytree(CLIP, folder, copy_function=link_or_copy)
    for inner in [folder, *filter(Path.is_dir, folder.rglob("*"))]:
        inner.chmod(0o755)
    return folder


def as_uma_vi(folder):
    root = copy(folder) / "mav0"
    (root / "state_groundtruth_estimate0/data.csv").rename(root / "imu0_trajectory.csv")
    for path in list(root.glob("*/sensor.yaml")):
        path.unlink()
    return root


def track(path, out, *calib):
    options = [f"--calib={file}" for file in calib]
    if main(["run", str(path), "--out", str(out), *options]):
        sys.exit(1)
    return read_tum(out / "trajectory.tum"), json.loads((out / "summary.json").read_text())


def containers(scratch):
    clean, _ = track(CLIP, scratch / "out", "euroc")
    writers = {
        "ROS 1 bag": lambda path: write_bag(CLIP, path, "ros1"),
        "ROS 2 bag": lambda path: write_bag(CLIP, path, "sqlite"),
        "MCAP file": lambda path: next(write_bag(CLIP, path, "mcap storage").glob("*.mcap")),
        "UMA-VI folder": as_uma_vi,
        "zip": lambda path: shutil.make_archive(path, "zip", CLIP),
    }
    for name, write in writers.items():
        with tempfile.TemporaryDirectory() as folder:
            poses, _ = track(write(Path(folder) / "clip"), scratch / "out", "euroc")
        same_stamps = np.array_equal(poses.t_ns, clean.t_ns)
        apart_m = np.abs(poses.positions - clean.positions).max() if same_stamps else np.inf
        print(f"{name}: {len(poses)} poses, at most {apart_m:.1e} m from the folder's")
        yield apart_m < 1e-6


def calibrations(scratch):
    for name in CALIBRATIONS:
        _, summary = track(CLIP, scratch / "out", DATA / "calibrations" / name)
        print(f"{Path(name).name}: ATE {summary['errors']['ate_m']:.4f} m")
        yield summary["errors"]["ate_m"] < 0.015


def saved(scratch):
    clean = played(CLIP)
    logging.disable()
    for name, change in FORMS.items():
        change(folder := copy(scratch / 'Ann\'s "clip"'))
        is_same = played(folder) == clean
        shutil.rmtree(folder)
        print(f"{name}: {'the same' if is_same else 'DIFFERENT'} input")
        yield is_same
    logging.disable(logging.NOTSET)


if not CLIP.is_dir():
    print(f"skipped: no recording at {CLIP}")
    sys.exit(0)
with tempfile.TemporaryDirectory() as temporary:
    parts = [
        p for p in (containers, calibrations, saved) if p.__name__ in (sys.argv[1:] or p.__name__)
    ]
    results = [result for part in parts for result in part(Path(temporary))]
sys.exit(int(not all(results)))
