"""Files as people save them, and the limits on what is read."""

import gc
import io
import shutil
import tarfile
import tempfile
import zipfile

import cv2
import numpy as np
import pytest
import saved_forms
from numpy.testing import assert_allclose
from tiny_recordings import played

from lumivo_ros.config import load_settings
from lumivo_ros.errors import CalibrationError, InputError, SettingsError
from lumivo_ros.recordings import load_rig, open_recording


@pytest.mark.parametrize("name", saved_forms.FORMS)
def test_a_harmless_change_gives_the_clean_result(euroc, caplog, name):
    for path in euroc.glob("mav0/cam*/data/*"):  # real images use most of their range
        cv2.imwrite(str(path), cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) + np.uint8(128))
    clean, rig = played(euroc), load_rig(euroc)
    truth = open_recording(euroc).ground_truth(rig)
    saved_forms.FORMS[name](euroc)
    assert played(euroc) == clean
    assert_allclose(load_rig(euroc).right.T_body_cam, rig.right.T_body_cam)
    again = open_recording(euroc).ground_truth(rig)
    assert (again.t_ns.tolist(), again.poses.tolist()) == (
        truth.t_ns.tolist(),
        truth.poses.tolist(),
    )
    assert all("repeated stamps" in message for message in caplog.messages)


def test_stamps_that_a_spreadsheet_rounded_are_refused(euroc):
    saved_forms.rows(lambda lines: ["1.40364E+18" + line[19:] for line in lines])(euroc)
    with pytest.raises(InputError, match="6 rows share 1 stamps; were they rounded"):
        played(euroc)


def test_commas_that_mean_two_things_are_not_guessed_at(euroc):
    saved_forms.texts("mav0/imu0/data.csv", lambda text: text.replace(",1,2,3", ",1,5,2,5,3,5"))(
        euroc
    )
    with pytest.raises(InputError, match="no usable line; line 2: commas separate both columns"):
        played(euroc)


def test_file_names_may_come_before_their_stamps(euroc):
    clean, path = played(euroc), euroc / "mav0/cam0/data.csv"
    lines = path.read_text().splitlines()
    path.write_text("".join(",".join(line.split(",")[::-1]) + "\n" for line in lines))
    assert played(euroc) == clean


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@pytest.mark.parametrize("form", ["zip", "gztar"])
def test_an_archive_is_read_and_leaves_nothing_behind(euroc, tmp_path, scratch, form):
    path = shutil.make_archive(tmp_path / 'Ann\'s "data"', form, euroc.parent, euroc.name)
    assert played(path) == played(euroc)
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["../../outside", "a/../../../outside", "..\\..\\outside", None])
def test_an_archive_cannot_write_outside_its_folder(tmp_path, scratch, name):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name or str(scratch / "outside"), "text")
    with pytest.raises(InputError, match="would lie outside its folder"):
        open_recording(tmp_path / "a.zip")
    assert not list(scratch.iterdir())


def test_links_in_an_archive_are_not_followed(tmp_path, scratch):
    link, file = tarfile.TarInfo("door"), tarfile.TarInfo("door/outside")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link)
        archive.addfile(file, io.BytesIO())
    with pytest.raises(InputError, match="neither"):
        open_recording(tmp_path / "a.tar")
    assert not (tmp_path / "outside").exists()


def test_an_archive_that_is_cut_or_grows_without_reason(tmp_path, scratch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(70_000_000))
    with pytest.raises(InputError, match="grows to more than 200 times its size"):
        open_recording(tmp_path / "a.zip")
    (tmp_path / "a.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:999])
    with pytest.raises(InputError, match="cannot be unpacked"):
        open_recording(tmp_path / "a.zip")


DOUBLING = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#" * (1 << 20) + "\n", "larger than 1 MiB"),
        ("a: " + "[" * 100_000, "nested deeper than the limit of 32"),
        ("".join(" " * n + "a:\n" for n in range(50)), "nested deeper"),
        ("a: &a [*a]", "nested deeper"),
        (DOUBLING, "more values than the limit"),
        ("a: !!python/name:os.getcwd ''", "could not determine a constructor"),
        ("a: 2020-13-45", "does not fit its type"),
    ],
    ids=["size", "brackets", "indents", "cycle", "aliases", "python", "date"],
)
def test_limits_of_yaml(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(CalibrationError, match=cause):
        load_rig(tmp_path / "a.yaml")
    with pytest.raises(SettingsError, match=cause):
        load_settings(config=tmp_path / "a.yaml")


def test_settings_in_utf16(tmp_path):
    (tmp_path / "a.yaml").write_text("tracker:\r\n\tpatches: 9\r\n", "utf-16")
    assert load_settings(config=tmp_path / "a.yaml").tracker.patches == 9


def test_a_table_with_an_endless_line(euroc):
    (euroc / "mav0/imu0/data.csv").write_text("1" * 100_000)
    with pytest.raises(InputError, match="line 1: longer than 65536 characters"):
        played(euroc)
