"""The manual points only at things that exist, and its references are those of the code."""

import inspect
import json
import re
from pathlib import Path

import pytest
from manual import DOCS, documented

from lumivo_ros import api
from lumivo_ros.cli import reference
from lumivo_ros.cli.main import COMMANDS, lumivo, main
from lumivo_ros.config import fields

ROOT = Path(__file__).resolve().parents[1]
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@PAGES
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@PAGES
def test_named_source_files_exist(page):
    for name in re.findall(r"\b[a-z]+/[a-z_/]+\.py\b", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "lumivo_ros" / name).exists(), name


@PAGES
def test_named_settings_exist(page):
    keys = [key for key, _ in fields()]
    sections = "|".join({key.partition(".")[0] for key in keys})
    for name in re.findall(rf"(?<=[` ])(?:{sections})(?:\.[a-z_0-9]+)+", page.read_text()):
        is_file = name.endswith((".py", ".md", ".yaml"))
        assert is_file or any(f"{key}.".startswith(f"{name}.") for key in keys), name


@PAGES
def test_commands_take_the_flags_that_the_manual_gives_them(page):
    for name, rest in re.findall(r"\blumivo ([a-z]+) ((?:[^`#|\n]|(?<=\\)\n)*)", page.read_text()):
        if name in COMMANDS:
            options = lumivo.get_command(None, name).params
            flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
            assert set(re.findall(r"(?<!\S)--[a-z-]+", rest)) <= flags, f"lumivo {name} {rest}"


def test_the_page_of_commands_is_current():
    assert (DOCS / "commands.md").read_text() == reference.page(), "run `make reference`"


def call_of(name):
    """As the manual writes a signature: with no types."""
    owner = api if hasattr(api, name) else api.Odometry
    parameters = inspect.signature(getattr(owner, name)).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def test_the_signatures_are_the_apis():
    calls = documented("python.md", "Odometry") + documented("python.md", "Rig")
    names = [call.partition("(")[0] for call in calls]
    for name, call in zip(names, calls):
        assert call_of(name).startswith(call.removesuffix("...)")), call
    methods = {name for name in vars(api.Odometry) if not name.startswith("_")}
    assert {*names, "State", "Status", "LumivoError"} == methods | set(api.__all__)


def test_the_fields_of_a_state_are_listed():
    properties = {name for name, value in vars(api.State).items() if isinstance(value, property)}
    assert set(documented("python.md", "State")) == {*api.State.__annotations__, *properties}


def test_the_result_files_are_as_the_manual_says(flight_folder, tmp_path):
    assert main(["run", str(flight_folder), "--out", str(tmp_path)]) == 0
    files = set(documented("outputs.md", "The result files")) - {"truth.tum", "reference.tum"}
    assert {file.name for file in tmp_path.iterdir()} == files
    columns = (tmp_path / "frames.csv").read_text().splitlines()[0].split(",")
    assert columns == documented("outputs.md", "Columns of frames.csv")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {*summary, "flight"} == set(documented("outputs.md", "Keys of summary.json"))
    assert set(summary["errors"]) == set(documented("outputs.md", "errors"))
    assert {*summary["calibration"], "readouts_ms"} == set(documented("outputs.md", "calibration"))
