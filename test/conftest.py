import contextlib
import logging
import os
from pathlib import Path

import pytest

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()  # as the command line does, before NumPy loads
with contextlib.suppress(ImportError):
    import launch.logging  # noqa: F401
logging.setLoggerClass(logging.Logger)  # ROS's launch sets one whose records caplog never sees


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The real images and calibrations, which lie beside the checkout and are no part of it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}")
    return folder


@pytest.fixture
def euroc(tmp_path: Path) -> Path:
    """A tiny recording in EuRoC's layout, for a test to damage."""
    from tiny_recordings import write_euroc

    return write_euroc(tmp_path / "euroc")


@pytest.fixture(scope="session")
def flight_folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Four seconds of half-size flight, made by the command line. Tests must not change it."""
    from lumivo_ros.cli.main import main

    folder = tmp_path_factory.mktemp("simulated") / "flight"
    assert (
        main(["simulate", "--out", str(folder), "--seconds", "4", "--seed", "1", "--half-size"])
        == 0
    )
    return folder


@pytest.fixture
def stranger():
    """A node that is not ours, on this machine alone."""
    from ros_harness import Stranger, stay_on_this_machine

    stay_on_this_machine()
    with Stranger() as node:
        yield node


@pytest.fixture(scope="session")
def further_folder(tmp_path_factory):
    """Two seconds at half size, with a further camera, a barometer and a range finder."""
    from lumivo_ros.sim.recording import write_recording
    from lumivo_ros.sim.rigs import half_resolution, simulated_rig

    folder = tmp_path_factory.mktemp("further")
    rig = half_resolution(simulated_rig("stereo,imu,extra,baro,range"))
    write_recording(folder, seconds=2.0, rig=rig)
    return folder


@pytest.fixture(scope="session")
def cruise():
    """Six seconds of half-size stereo and IMU data in steady light, in motion from the start."""
    from flights import render, under_way

    return render(under_way("eight"), 6.0)


@pytest.fixture(scope="session")
def cruise_run(cruise):
    """The cruise, tracked with the default settings."""
    from flights import fly

    return fly(cruise)


@pytest.fixture(scope="session")
def weights() -> str:
    pytest.importorskip("onnxruntime")
    folder = Path(os.environ.get("LUMIVO_WEIGHTS") or Path(__file__).parents[1] / ".venv/weights")
    if not (folder / "xfeat.onnx").exists():
        pytest.skip("no models; run make weights-for-tests")
    return str(folder)


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A saved map of stereo and IMU data, and the transform from it to the truth."""
    from mapped_flights import keyframes, onto_truth, run_mapper

    pairs = keyframes("stereo,imu")
    mapped = run_mapper("stereo,imu", pairs, "mapper.adjust=false")
    path = mapped.mapper.save(tmp_path_factory.mktemp("maps") / "room.map")
    return path, onto_truth(pairs, mapped.final.keyframes)[0]
