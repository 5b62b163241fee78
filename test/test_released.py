"""Every name and stored file of the release 13e1dfc goes on working.

That commit wrote all files in data/13e1dfc. Never write them anew: they stand for what users have.
"""

import dataclasses
import importlib
import inspect
import json
import os
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml

from lumivo_ros import api
from lumivo_ros.cli.main import lumivo, main
from lumivo_ros.config import flatten, load_settings
from lumivo_ros.mapper.storage import load_map
from lumivo_ros.nodes.launch.reference import page
from lumivo_ros.nodes.runtime.executables import EXECUTABLES
from lumivo_ros.photometric.files import read_calibration
from lumivo_ros.settings.shipped import find_config

ROOT = Path(__file__).resolve().parents[1]
STORED = ROOT / "test" / "data" / "13e1dfc"
NAMES = json.loads((STORED / "names.json").read_text())


def table_rows(text):
    """By table and name, the columns that programs rely on; the meanings may be reworded."""
    rows, heads = {}, []
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if line.startswith("| `") and not line.startswith("| `internal/"):
            row = dict(zip(heads[1:], cells[1:]), latched=line.endswith("(latched) |"))
            rows[heads[0], cells[0]] = {
                k: v for k, v in row.items() if k not in ("Meaning", "Effect")
            }
        elif line.startswith("| ") and "---" not in line:
            heads = cells
    return rows


def allows(now, released):
    """Whether a list of choices, files or limits takes all that the released one took."""
    if not released or released[0] in "<>":
        return set(now.split(", ")) - {""} <= set(released.split(", "))
    return set(released.split(", ")) <= set(now.split(", "))


def test_topics_services_arguments_and_parameters():
    released, now = table_rows((STORED / "reference.md").read_text()), table_rows(page())
    assert len(released) > 180
    for name, row in released.items():
        assert name in now
        for column, value in row.items():
            if column in ("Allowed", "Files"):
                assert allows(now[name][column], value), name
            else:
                assert now[name][column] == value, name


def test_executables_launch_files_and_shipped_files():
    assert set(NAMES["executables"]) <= set(EXECUTABLES)
    assert all(os.access(ROOT / "libexec" / name, os.X_OK) for name in NAMES["executables"])
    assert [name for name in NAMES["files"] if not (ROOT / name).is_file()] == []
    for name in NAMES["configurations"]:
        assert load_settings(config=find_config(name)) != load_settings()


@pytest.mark.parametrize("command", NAMES["commands"])
def test_commands_keep_their_flags(command):
    options = lumivo.get_command(None, command).params
    assert set(NAMES["commands"][command]) <= {flag for option in options for flag in option.opts}


def resolve(dotted):
    module, _, attributes = dotted.partition(":")
    found = importlib.import_module(f"lumivo_ros.{module}")
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


@pytest.mark.parametrize("name", NAMES["python"])
def test_python_names_take_their_arguments(name):
    """New parameters come last and have defaults, so old calls mean what they meant."""
    released, now = (
        NAMES["python"][name],
        list(inspect.signature(resolve(name)).parameters.values()),
    )
    by_name = {parameter.name: parameter for parameter in now}
    for index, (parameter, kind, has_default) in enumerate(released):
        assert by_name[parameter].kind.name == kind
        assert kind == "KEYWORD_ONLY" or now[index].name == parameter
        assert not has_default or by_name[parameter].default is not inspect.Parameter.empty
    for new in set(by_name) - {parameter for parameter, _, _ in released}:
        assert by_name[new].default is not inspect.Parameter.empty


def test_the_api_keeps_its_names_fields_and_statuses():
    assert set(NAMES["api"]) <= set(api.__all__)
    assert NAMES["statuses"].items() <= {s.name: s.value for s in api.Status}.items()
    assert all(isinstance(getattr(api.State, name), property) for name in ("position", "sigma_m"))
    assert isinstance(api.Camera.K, property)
    assert dataclasses.asdict(api.ImuNoise()) == NAMES["imu_noise"]
    assert issubclass(api.LumivoError, Exception)


def test_a_flight_keeps_what_the_docs_read_from_it():
    flight = resolve("sim.flight:Flight")("hover", seconds=0.1)
    shot = next(iter(flight))
    assert all(hasattr(shot, name) for name in ("t_ns", "left", "right", "imu", "thermal"))
    assert isinstance(flight.rig, api.Rig) and flight.truth(shot.t_ns).shape == (4, 4)


def test_a_run_on_stored_files_writes_the_released_results(flight_folder, tmp_path):
    stored = {"mapper.load": STORED / "flight.map", "tracker.photometric_folder": STORED}
    flags = [f"--set={key}={value}" for key, value in stored.items()]
    flags += ["--config", str(STORED / "config.yaml"), "--set=tracker.photometric=file"]
    assert main(["run", str(flight_folder), "--out", str(tmp_path), *flags]) == 0
    assert set(NAMES["results"]) <= {file.name for file in tmp_path.iterdir()}
    columns = (tmp_path / "frames.csv").read_text().splitlines()[0].split(",")
    assert columns[: len(NAMES["frames.csv"])] == NAMES["frames.csv"]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert set(NAMES["summary.json"]) <= set(flatten(summary))
    assert summary["errors"]["ate_m"] < 0.03


def test_exit_codes(tmp_path):
    from lumivo_ros.cli.fly import _EXIT_CODES
    from lumivo_ros.console import INTERRUPTED
    from lumivo_ros.nodes.runtime.executables import REFUSED
    from lumivo_ros.sim.closed_loop.loop import Ending

    assert main(["--help"]) == 0
    assert main(["run", str(tmp_path / "absent"), "--out", str(tmp_path)]) == 2
    assert (INTERRUPTED, REFUSED) == (130, 2)
    assert {Ending(name).value: _EXIT_CODES.get(name, 0) for name in NAMES["endings"]} == NAMES[
        "endings"
    ]


def test_stored_settings_open_whole():
    stored = flatten(yaml.safe_load((STORED / "config.yaml").read_text()))
    now = flatten(load_settings(config=STORED / "config.yaml").model_dump(mode="json"))
    assert len(stored) > 100 and {key: now[key] for key in stored} == stored


def test_a_stored_map_opens_whole():
    atlas = load_map(STORED / "flight.map")
    assert [len(atlas.places), len(atlas.graph.nodes), len(atlas.graph.edges)] == NAMES["map"]


def test_a_stored_photometric_calibration_opens_whole():
    vignette = cv2.imread(str(STORED / "vignette.png"), cv2.IMREAD_UNCHANGED)
    calibration = read_calibration(STORED, *vignette.shape[::-1])
    assert calibration.vignette == pytest.approx(vignette / vignette.max())
    assert calibration.inverse_response == pytest.approx(
        np.loadtxt(STORED / "pcalib.txt"), abs=1e-3
    )
