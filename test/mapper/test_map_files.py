"""Saved maps: the stored one of each format version, damage, and a kill during a save."""

import io
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lumivo_ros.config import load_settings
from lumivo_ros.geometry.euroc import euroc_rig
from lumivo_ros.mapper.alignment import Aligner, rough_pose
from lumivo_ros.mapper.features import find_features
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.mapper.storage import VERSION, MapError, load_map, save_map
from lumivo_ros.mapper.words import match_descriptors

DATA = Path(__file__).parents[1] / "data"
STORED = DATA / f"version{VERSION}.map"

KILLED_WHILE_SAVING = """
import os, signal, sys
from pathlib import Path
import numpy as np
from lumivo_ros.mapper.storage import load_map, save_map

def die_half_way(file, **tables):
    file.write(tables["images"][::2].tobytes())
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

np.savez = die_half_way
save_map(Path(sys.argv[1]), load_map(Path(sys.argv[1])))
"""


def rewritten(path: Path, change) -> Path:
    tables = dict(np.load(STORED))
    change(tables)
    with path.open("wb") as file:
        np.savez(file, **tables)
    return path


def refusal(path: Path) -> str:
    with pytest.raises(MapError) as caught:
        load_map(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_stored_map_opens_and_its_places_are_recognised(version):
    """Never write these files anew: they stand for the maps that users have."""
    atlas = load_map(DATA / f"version{version}.map")
    place, view = atlas.places.values()
    pixels, descriptors = find_features(view.image, 300, True)
    assert atlas.index.scores(descriptors).argmax() == 1
    old, new = match_descriptors(place.features.descriptors, descriptors)
    guess = rough_pose(place, view, place.features.pixels[old], pixels[new])
    found = Aligner().align(place, view, guess).S_place_view
    assert found == pytest.approx(atlas.graph.relative(0, 1), abs=0.02)
    assert found == pytest.approx(atlas.graph.edges[0].starting_at(0).S_a_b, abs=0.02)


@pytest.mark.parametrize("name", ["lumivo_map", "images"])
@pytest.mark.parametrize("shape", [(10**13,), (10**30,), (10**7, 10**6), (-1,)])
def test_a_header_that_claims_more_than_is_there(tmp_path, name, shape):
    header = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    path = rewritten(tmp_path / "map", lambda tables: tables.pop(name))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{name}.npy", header.getvalue() + bytes(8))
    assert "bytes, and hold 8" in refusal(path)


@pytest.mark.parametrize(("factor", "cause"), [(1e200, "too large"), (1e-300, "impossible")])
def test_a_covariance_that_the_solver_could_not_take(tmp_path, factor, cause):
    def scale(tables):
        tables["edges"]["covariance"] *= factor

    assert cause in refusal(rewritten(tmp_path / "map", scale))


def test_saving_what_was_loaded_loses_nothing(tmp_path):
    save_map(tmp_path / "new folder" / "copy", load_map(STORED))
    stored, copy = np.load(STORED), np.load(tmp_path / "new folder" / "copy")
    assert {k: v.tobytes() for k, v in copy.items()} == {k: v.tobytes() for k, v in stored.items()}


def test_a_kill_during_a_save_leaves_the_earlier_map_whole(tmp_path):
    path = Path(shutil.copy(STORED, tmp_path / "room.map"))
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, path], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert path.read_bytes() == STORED.read_bytes()
    assert len(list(tmp_path.iterdir())) == 2
    save_map(path, load_map(path))
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_leaves_the_earlier_map_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(STORED, tmp_path / "room.map"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(MapError, match=r"room\.map: cannot save .* No space left"):
        save_map(path, load_map(path))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == STORED.read_bytes()


def test_a_later_version_is_refused_by_name(tmp_path):
    later = rewritten(tmp_path / "later", lambda t: t.update(lumivo_map=VERSION + 1, places=0))
    assert f"format version {VERSION + 1}, from a later Lumivo" in refusal(later)


def test_cut_and_corrupted_files_are_refused_by_name(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "room.map"
    assert "No such file" in refusal(path)
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:length])
        assert "damaged" in refusal(path)
    for at in (0, 150, 1000, 5000, len(whole) // 2):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert "damaged" in refusal(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.pop("lumivo_map"),
        lambda t: t.pop("corners"),
        lambda t: t.update(images=t["images"][:-1]),
        lambda t: t.update(images=np.array([{}], object)),
        lambda t: t.update(places=t["places"][:0]),
        lambda t: t["places"]["S_map_camera"].fill(np.nan),
        lambda t: t["places"]["freedoms"].fill(5),
        lambda t: t["edges"]["ends"].fill(9),
        lambda t: t["edges"]["covariance"].fill(0),
        lambda t: t["edges"]["kind"].fill(9),
        lambda t: t["points"]["point"].fill(0),
    ],
)
def test_impossible_contents_are_refused_by_name(tmp_path, change):
    assert "damaged" in refusal(rewritten(tmp_path / "room.map", change))


def test_a_path_that_cannot_be_saved_to_is_refused_before_the_flight(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "room.map"):
        with pytest.raises(MapError, match="cannot save the map there"):
            Mapper(euroc_rig(), load_settings(overrides={"mapper.save": str(path)}))


def test_an_empty_map_replaces_nothing(tmp_path):
    path, mapper = Path(shutil.copy(STORED, tmp_path)), Mapper(euroc_rig(), load_settings())
    with pytest.raises(MapError, match=r"set mapper\.save"):
        mapper.save()
    with pytest.raises(MapError, match="no place yet"):
        mapper.save(path)
    assert path.read_bytes() == STORED.read_bytes()
