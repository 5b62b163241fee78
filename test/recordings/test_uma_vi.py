"""UMA-VI's four cameras together, on a rendered flight in its layout and at half its sizes."""

import csv
import json
import shutil

import cv2
import numpy as np
import pytest
import tiny_recordings as tiny

from lumivo_ros.cli.main import main
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.geometry.rig import Camera, Rig
from lumivo_ros.sim.recording import write_recording

SECONDS, BLINDED_NS = 6, range(3_000_000_000, 5_500_000_000)


def pair(offset_m, baseline_m, size, focal, *lens):
    cameras = []
    for along_m in (offset_m, offset_m + baseline_m):
        T = euroc_rig().left.T_body_cam.copy()
        T[:3, 3] += along_m * T[:3, 0]
        cameras.append(Camera(*size, focal, focal, size[0] / 2, size[1] / 2, T, *lens))
    return cameras


@pytest.fixture(scope="module")
def uma(tmp_path_factory):
    """Each pair has a file of its own, in which its cameras are cam0 and cam1."""
    root = tmp_path_factory.mktemp("uma")
    bumblebee = pair(0.0, 0.119, (512, 384), 272.0, "equidistant", (-0.07, 0.15, -0.25, 0.16))
    ueye = pair(-0.07, 0.255, (376, 240), 226.0, "radtan", (-0.29, 0.08, 0.0, 0.0))
    write_recording(root, seconds=SECONDS, rig=Rig(*bumblebee, euroc_rig().imu, extra=tuple(ueye)))
    folder = shutil.move(root / "mav0", root / "indoor")
    truth = (folder / "state_groundtruth_estimate0/data.csv").read_text().splitlines()
    (folder / "imu0_trajectory.csv").write_text(
        "\n".join(",".join(r.split(",")[:8]) for r in truth)
    )
    shutil.rmtree(folder / "state_groundtruth_estimate0")
    for path in folder.glob("*/sensor.yaml"):
        path.unlink()
    for image in folder.glob("cam[01]/data/*.png"):
        if int(image.stem) in BLINDED_NS:
            cv2.imwrite(str(image), np.full((384, 512), 255, np.uint8))
    for name, cameras in (("bumblebee", bumblebee), ("ueye", ueye)):
        tiny.write_yaml(root / f"{name}.yaml", tiny.kalibr_chain(Rig(*cameras)))
    return folder


def test_the_second_pair_carries_on_while_the_first_is_blinded(uma, tmp_path, caplog):
    calib = [f"--calib={uma.parent / name}.yaml" for name in ("bumblebee", "ueye")]
    flags = [*calib, "--sensors=stereo,imu,extra", f"--out={tmp_path}"]
    assert main(["run", str(uma), *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    with (tmp_path / "frames.csv").open() as file:
        statuses = [row["status"] for row in csv.DictReader(file) if int(row["t_ns"]) > 1e9]
    assert len(statuses) > 70 and set(statuses) == {"tracking"}
    assert summary["errors"]["ate_m"] < 0.02 and summary["resets"] == 0
    assert "going on without" not in caplog.text
