"""The commands that study the method: ablate, analyse and benchmark; and compile."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys

import cv2
import numpy as np
import pytest

from lumivo_ros.cli.main import main
from lumivo_ros.config import Settings
from lumivo_ros.evaluation import ablation, benchmarking, tracking
from lumivo_ros.evaluation.frames import read_pair
from lumivo_ros.evaluation.relighting import QuadrantLight, relight
from lumivo_ros.evaluation.sequences import find_sequences
from lumivo_ros.evaluation.study import ENERGY_REACH, SWEEP, linearity, study_pair
from lumivo_ros.recordings import open_recording


def lumivo(*arguments):
    return main([str(argument) for argument in arguments])


def table_rows(text):
    lines = [line[2:-2].replace(" | ", "|") for line in text.splitlines() if line.startswith("| ")]
    return list(csv.DictReader(lines, delimiter="|"))[1:]


def shortened(source, folder, frames):
    """The end of a recording, by links to its images."""
    shutil.copytree(source, folder, copy_function=os.symlink)
    for table in folder.glob("mav0/cam*/data.csv"):
        header, *lines = table.read_text().splitlines(keepends=True)
        table.unlink()
        table.write_text("".join([header, *lines[-frames:]]))
    return folder


@pytest.fixture
def short(flight_folder, tmp_path):
    return shortened(flight_folder, tmp_path / "set" / "a", 30)


def test_the_ablation_tracks_each_variant(short, tmp_path, capfd):
    assert lumivo("ablate", short) == 0
    rows = {(row["Method"], row["Variant"]): row for row in table_rows(capfd.readouterr().out)}
    assert list(rows) == [(m, variant) for m in ("full", "paper") for variant in ablation.VARIANTS]
    assert len({row["ATE (m)"] for row in rows.values()}) > 2
    assert lumivo("run", short, "--out", tmp_path) == 0
    assert f"ATE {rows['full', 'both']['ATE (m)']} m" in capfd.readouterr().out


def test_the_papers_table_shows_what_a_thermal_camera_buys(capfd):
    assert lumivo("ablate", "--papers", "--seeds", 1, "--only", "thermal") == 0
    dark, plain = table_rows(capfd.readouterr().out)
    assert (dark["Paper"], plain["Where"]) == ("Dai 2019", "plain")
    assert float(dark["Change"].rstrip("%")) < -25
    assert float(plain["Error with (mm)"].split()[0]) < 15


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "either RECORDING"), (["--papers", "--only", "lidar"], "the parts are Direct alignment")],
)
def test_the_ablation_needs_something_to_compare(arguments, cause, capfd):
    assert lumivo("ablate", *arguments) == 2
    assert cause in capfd.readouterr().err


def test_the_ablation_shows_failures(flight_folder, tmp_path, monkeypatch, capfd):
    def track(recording, rig, *arguments, **options):
        if rig.imu is None:
            raise np.linalg.LinAlgError("singular")
        return tracking.track(recording, rig, *arguments, **options)

    monkeypatch.setattr(ablation, "track", track)
    assert lumivo("ablate", shortened(flight_folder, tmp_path / "two frames", 2)) == 0
    cells = [row["ATE (m)"] for row in table_rows(capfd.readouterr().out)]
    assert cells == ["failed: no poses"] * 4 + ["failed: singular"] * 4


def test_both_energies_are_least_at_the_truth_and_features_get_there_sooner(flight_folder):
    recording, settings = open_recording(flight_folder), Settings()
    rig = recording.rig()
    pair = read_pair(recording, rig, recording.ground_truth(rig), 3.0, 3, settings.sync)
    assert pair.seconds == pytest.approx((3.0, 3.15))
    study = study_pair(pair.camera, pair.before, pair.now, pair.T_before_now, settings.tracker)
    for energies in study.energies.values():
        assert np.abs(SWEEP[np.nanargmin(energies, axis=1)] * ENERGY_REACH).max() < 0.015
    for errors in study.histories.values():
        assert np.linalg.norm(errors[-1]) < 0.15 * np.linalg.norm(errors[0])
    assert len(study.histories["features"]) < len(study.histories["both"])
    assert len(study.histories["both"]) < len(study.histories["direct"])
    assert study.linearity["features"][0] < 1e-6  # u is linear in a sideways step
    assert np.median(study.linearity["direct"]) > 10 * np.nanmedian(study.linearity["features"])


def test_the_linearity_index_of_a_known_function():
    class Exponential:
        def measurements(self, T):
            return np.exp([3 * T[0, 3]]) + T[1, 3]

    index = linearity(Exponential(), np.eye(4), np.full(6, 1e-3))
    np.testing.assert_allclose(index[:3], [3, 0, np.nan], atol=1e-4)


def test_analyse_plots_without_ground_truth_too(short, tmp_path, capfd):
    shutil.rmtree(short / "mav0/state_groundtruth_estimate0")
    assert lumivo("analyse", short, "--out", tmp_path) == 0
    assert [row["Method"] for row in table_rows(capfd.readouterr().out)] == [
        "features",
        "direct",
        "both",
    ]
    summary = json.loads((tmp_path / "analysis.json").read_text())
    assert summary["reference"] == "the estimate of both"
    for name in ("energies", "convergence", "linearity"):
        assert cv2.imread(str(tmp_path / f"{name}.png")).std() > 5


def test_analyse_says_why_it_cannot(short, tmp_path, capfd):
    assert lumivo("analyse", short, "--out", tmp_path, "--at", 60) == 2
    assert "no 3 stereo frames from 60 s on; it lasts 1.4 s" in capfd.readouterr().err
    for file in short.glob("mav0/cam0/data/*"):
        file.unlink()
        cv2.imwrite(str(file), np.zeros((240, 376), np.uint8))
    assert lumivo("analyse", short, "--out", tmp_path) == 2
    assert "only 0 features match" in capfd.readouterr().err


def test_relighting_gives_each_quadrant_its_own_light():
    gains, offsets = np.array([[0.5, 1.0], [2.0, 3.0]]), np.array([[10.0, -120.0], [-20.0, 0.0]])
    lit = relight(np.full((5, 7), 100, np.uint8), gains, offsets)
    assert lit[::4, ::6].tolist() == [[60, 0], [180, 255]]
    light, same = QuadrantLight(), QuadrantLight()
    assert (light.at(0.9)[0] == 1).all()
    script = [light.at(t)[0] for t in np.arange(1, 11, 0.05)]
    assert 10 <= len(np.unique(script, axis=0)) <= 40
    np.testing.assert_array_equal(same.at(10.95)[0], script[-1])


def test_sequences_are_found_as_data_sets_lay_them_out(tmp_path):
    for folder in ("hall/MH_01/mav0/cam0", "kitti/sequences/00/image_0", "kitti/poses", "notes"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "hall/MH_02").mkdir()
    for file in ("MH_01.zip", "MH_01/MH_01.bag", "MH_02/MH_02.zip", "V1.bag", "V2.bag", "a.txt"):
        (tmp_path / "hall" / file).touch()
    (tmp_path / "notes/loop").symlink_to(tmp_path)
    found = {k: str(v.relative_to(tmp_path)) for k, v in find_sequences(tmp_path).items()}
    assert found == {
        "hall/MH_01": "hall/MH_01",
        "hall/MH_02": "hall/MH_02/MH_02.zip",
        "hall/V1": "hall/V1.bag",
        "hall/V2": "hall/V2.bag",
        "kitti/sequences/00": "kitti/sequences/00",
    }
    assert list(find_sequences(tmp_path / "hall/MH_01")) == ["MH_01"]


def test_a_benchmark_goes_past_a_broken_sequence_and_resumes(short, tmp_path, capfd):
    broken = shutil.copytree(short, short.parent / "b", symlinks=True)
    (broken / "mav0/cam1/sensor.yaml").rename(tmp_path / "sensor.yaml")
    (broken / "mav0/cam1/sensor.yaml").write_text("[")
    command = "benchmark", short.parent, "--out", tmp_path / "out", "--jobs", 2
    assert lumivo(*command) == 1
    out, err = capfd.readouterr()
    first, second = table_rows(out)
    assert (first["Sequence"], first["Frames"], second["Frames"]) == ("a", "30", "failed")
    assert float(first["ATE (m)"]) < 0.02
    assert "b: error: " in err and "cam1/sensor.yaml" in err

    (tmp_path / "sensor.yaml").replace(broken / "mav0/cam1/sensor.yaml")
    written = (tmp_path / "out/a/summary.json").stat().st_mtime_ns
    assert lumivo(*command) == 0
    out = capfd.readouterr().out
    assert [row["ATE (m)"] for row in table_rows(out)] == [first["ATE (m)"]] * 2
    assert (tmp_path / "out/a/summary.json").stat().st_mtime_ns == written
    assert (tmp_path / "out/benchmark.md").read_text() == out

    shutil.rmtree(broken)
    plain = (tmp_path / "out/a/trajectory.tum").read_text().splitlines()
    assert lumivo(*command, "--relight") == 0
    relit = (tmp_path / "out/a/trajectory.tum").read_text().splitlines()
    assert (relit[0] == plain[0], relit[-1] == plain[-1]) == (True, False)


def test_an_interrupted_benchmark_keeps_what_is_done(short, tmp_path, monkeypatch, capfd):
    shutil.copytree(short, short.parent / "b", symlinks=True)
    start = benchmarking._start

    def start_and_interrupt(task):
        process = start(task)
        if task.name == "b":
            signal.raise_signal(signal.SIGINT)
            process.terminate()
        return process

    monkeypatch.setattr(benchmarking, "_start", start_and_interrupt)
    assert lumivo("benchmark", short.parent, "--out", tmp_path / "out", "--jobs", 1) == 130
    assert [row["Frames"] for row in table_rows(capfd.readouterr().out)] == ["30", "not run"]


LATE_KERNELS = """
import sys
from loaded_kernels import loaded
from flights import fly, render, under_way
from lumivo_ros.cli.main import main

assert main(["compile", "--simulator"]) == 0
ready = loaded()
for sensors in ("stereo,imu,thermal", "mono,imu", "mono,thermal"):
    fly(render(under_way("eight"), 2.0, sensors=sensors), "mapper.enabled=true")
print(sorted({name.partition("(")[0] for name in loaded() - ready}))
"""


def test_after_compile_no_flight_needs_another_kernel():
    search = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    command, environment = [sys.executable, "-c", LATE_KERNELS], os.environ | {"PYTHONPATH": search}
    said, late = subprocess.check_output(command, text=True, env=environment).splitlines()
    assert "compiled" in said
    assert late == "[]"
