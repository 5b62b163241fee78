"""The command line as a user meets it. Runs in this process share their compiled kernels."""

import importlib
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numba
import pytest
from tiny_recordings import edit_lines, edit_yaml

from lumivo_ros.cli.main import main
from lumivo_ros.config import load_settings
from lumivo_ros.evaluation import tracking
from lumivo_ros.pipeline.compiling import announce_compiling, load_kernels
from lumivo_ros.recordings import images, read_tum
from lumivo_ros.settings.shipped import find_config
from lumivo_ros.tracker.stage import Tracker

FRAMES = 80
FILES = {
    *("trajectory.tum", "trajectory_final.tum", "summary.json", "frames.csv"),
    *("config.yaml", "map.ply", "report.html"),
}
COMMAND = [sys.executable, "-m", "lumivo_ros.cli"]


def lumivo(*arguments):
    return main([str(argument) for argument in arguments])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def image_files(folder, camera):
    return sorted(folder.glob(f"mav0/{camera}/data/*"), key=lambda file: int(file.stem))


def complaints(capfd):
    return [line for line in capfd.readouterr().err.splitlines() if "compiling" not in line]


def python(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True, env={}).splitlines()[-1]


@pytest.fixture(scope="module")
def results(flight_folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "new" / "folder"
    assert lumivo("run", flight_folder, "--out", out) == 0
    return out


@pytest.fixture
def flight(flight_folder, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(flight_folder, tmp_path / "flight")


def test_a_simulated_flight_is_tracked(results):
    assert {file.name for file in results.iterdir()} == FILES
    figures = summary(results)
    assert (figures["frames"], figures["resets"], figures["interrupted"]) == (FRAMES, 0, False)
    assert figures["errors"]["ate_m"] < 0.03
    assert figures["errors_final"]["ate_m"] < 0.03
    assert figures["map_points"] > 50
    live, final = (read_tum(results / name) for name in ("trajectory.tum", "trajectory_final.tum"))
    assert len(live) >= FRAMES - 10
    assert live.t_ns.tolist() == final.t_ns.tolist()


def test_poses_depend_on_neither_threads_nor_truth_nor_the_calibrations_place(
    results, flight, flight_folder, tmp_path
):
    shutil.rmtree(flight / "mav0/state_groundtruth_estimate0")
    for file in flight.glob("mav0/*/sensor.yaml"):
        file.unlink()
    assert lumivo("run", flight, "--out", tmp_path, "--threads", 1, "--calib", flight_folder) == 0
    assert (tmp_path / "trajectory.tum").read_text() == (results / "trajectory.tum").read_text()
    assert summary(tmp_path)["errors"] is None


def test_options_reach_the_run(flight_folder, tmp_path, capfd):
    options = ["--sensors", "stereo", "--preset", "fast", "--config", "kim2019"]
    options += ["--set", "sync.stereo_skew_ms=3"]
    assert lumivo("run", flight_folder, "--out", tmp_path, *options) == 0
    expected = load_settings("fast", find_config("kim2019"), ["sync.stereo_skew_ms=3"])
    assert load_settings(config=tmp_path / "config.yaml") == expected
    assert summary(tmp_path)["sensors"] == ["stereo"]
    assert capfd.readouterr().out.endswith(f"report: {tmp_path / 'report.html'}\n")


@pytest.mark.parametrize(("name", "ate_m"), [("euroc-mh01", 0.02), ("kitti-clip", 0.25)])
def test_real_clips_are_tracked(shared_data, tmp_path, capfd, name, ate_m):
    assert lumivo("run", shared_data / name, "--out", tmp_path) == 0
    assert summary(tmp_path)["errors"]["ate_m"] < ate_m
    assert complaints(capfd) == []


def test_bad_frames_and_lines_do_not_end_a_run(results, flight, tmp_path, capfd):
    left, right = (image_files(flight, f"cam{i}")[40 + 9 * i] for i in (0, 1))
    left.write_bytes(left.read_bytes()[:5000])
    right.unlink()
    edit_lines(flight / "mav0/imu0/data.csv", {300: "12,oops"})
    (flight / "mav0/state_groundtruth_estimate0/data.csv").write_text("")
    assert lumivo("run", flight, "--out", tmp_path) == 0
    causes = ["without ground truth", "data.csv, line 300", f"{left}: ", f"{right}: "]
    lines = complaints(capfd)
    assert len(lines) == len(causes)
    assert all(line.startswith("lumivo: warning: ") and c in line for line, c in zip(lines, causes))
    assert (summary(tmp_path)["poses"], summary(tmp_path)["resets"]) == (
        summary(results)["poses"],
        0,
    )


def test_a_recording_without_images_fails_with_few_lines(flight, tmp_path, capfd):
    shutil.rmtree(flight / "mav0/cam0/data")
    assert lumivo("run", flight, "--out", tmp_path) == 2
    *warnings, rest, error = complaints(capfd)
    assert (len(warnings), rest) == (10, f"lumivo: warning: {FRAMES - 10} more like those above")
    assert "tracking never started" in error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run nowhere --out out", "nowhere: no such file or folder"),
        ("run . --out out", "neither EuRoC's layout"),
        ("run euroc", "--out"),
        ("run euroc --out euroc/mav0/cam0/data.csv", "cannot write results there"),
        ("run euroc --out out --set tracker.diretc=false", "the nearest is 'tracker.direct'"),
        ("run euroc --out out --set tracker.direct=perhaps", "setting tracker.direct"),
        ("run euroc --out out --config kim", "kim: no such settings file; the shipped ones are"),
        ("run euroc --out out --preset quick", "'quick' is not one of"),
        ("run euroc --out out --threads 0", "--threads"),
        ("run euroc --out out --sensors sonar", "--sensors: 'sonar'"),
        ("run euroc --out out --calib broken", "cam0/sensor.yaml: intrinsics: the key is missing"),
        ("run euroc --out out --calib nowhere.yaml", "nowhere.yaml: no such file or folder"),
        ("simulate --out out --light disco", "disco"),
        ("simulate --out out --seconds 0", "seconds"),
        ("simulate --out euroc", "holds a recording that was not simulated"),
        ("ablate euroc nowhere", "nowhere: no such file or folder"),
    ],
)
def test_an_expected_error_is_one_line(euroc, monkeypatch, capfd, arguments, cause):
    monkeypatch.chdir(euroc.parent)
    shutil.copytree(euroc, "broken")
    edit_yaml(euroc.parent / "broken/mav0/cam0/sensor.yaml", {"intrinsics": None})
    assert lumivo(*arguments.split()) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("lumivo: error: ")
    assert cause in err
    assert not os.path.exists("out")


def test_ctrl_c_writes_what_was_tracked(results, flight, tmp_path):
    # A pipe in an image's place holds the run at a known frame until the signal has been sent.
    gate = image_files(flight, "cam0")[30]
    image = gate.read_bytes()
    gate.unlink()
    os.mkfifo(gate)
    command = [*COMMAND, "run", flight, "--out", tmp_path, "--threads", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        reading = None
        while reading is None:
            assert process.poll() is None, process.stderr.read()
            with suppress(OSError):
                reading = os.open(gate, os.O_WRONLY | os.O_NONBLOCK)
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        gate.write_bytes(image)
        os.close(reading)
        assert process.stderr.read().endswith(f"lumivo: interrupted after 31 of {FRAMES} frames\n")
    assert process.returncode == 130
    assert {file.name for file in tmp_path.iterdir()} >= FILES
    assert summary(tmp_path)["interrupted"]
    poses = (tmp_path / "trajectory.tum").read_text()
    assert poses and (results / "trajectory.tum").read_text().startswith(poses)


def test_a_terminal_gets_a_progress_bar(tmp_path):
    screen, terminal = pty.openpty()
    command = [*COMMAND, "simulate", "--out", tmp_path, "--seconds", "0.2"]
    shown = b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"simulating" in shown
    assert b"1/4" in shown


def test_cpu_time_counts_tracking_but_not_decoding(flight_folder, tmp_path, monkeypatch):
    clock = {"s": 0.0}

    def costing(function, seconds):
        def call(*arguments):
            clock["s"] += seconds
            return function(*arguments)

        return call

    monkeypatch.setattr(time, "process_time", lambda: clock["s"])
    monkeypatch.setattr(time, "thread_time", lambda: clock["s"])
    monkeypatch.setattr(images, "read_grey", costing(images.read_grey, 1))
    monkeypatch.setattr(tracking, "compile_kernels", costing(tracking.compile_kernels, 60))
    monkeypatch.setattr(Tracker, "process", costing(Tracker.process, 0.007))
    assert lumivo("run", flight_folder, "--out", tmp_path, "--threads", 1) == 0
    assert summary(tmp_path)["cpu_ms_per_frame"] == pytest.approx(7)


def test_help_loads_no_heavy_library():
    loaded = python(
        "import sys; from lumivo_ros.cli.main import main; main(['run', '--help']);"
        "print([m for m in ('numpy', 'pydantic', 'rich') if m in sys.modules])"
    )
    assert loaded == "[]"


def test_libraries_run_on_one_thread():
    threads = python(
        "from lumivo_ros.cli.main import main; main([]); import cv2, os, scipy.linalg;"
        "print(cv2.getNumThreads(), len(os.listdir('/proc/self/task')))"
    )
    assert threads == "1 1"


def test_only_real_compiling_is_announced(capfd):
    double = numba.njit(lambda x: 2 * x)
    for lines in (1, 0):
        with announce_compiling():
            double(1), double(1.0)
        assert capfd.readouterr().err.count("compiling") == lines


def test_a_first_run_takes_its_kernels_from_the_cache_as_later_ones_do(
    tmp_path, monkeypatch, capfd
):
    source = "import numba\n@numba.njit(cache=True)\ndef double(x): return 2 * x\n"
    (tmp_path / "cold_kernel.py").write_text(source + "def warm_up(): double(1)\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("cold_kernel")
    assert [load_kernels(module.warm_up) for _ in range(2)] == [True, False]
    assert capfd.readouterr().err.count("compiling") == 1
    assert sum(module.double.stats.cache_hits.values()) == 1
