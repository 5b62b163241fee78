"""Kernels run whatever the state of their cache."""

import errno
import importlib.util
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from lumivo_ros import compiled

SOURCE = "from lumivo_ros.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    compiled._warn_uncached.cache_clear()
    (tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules["doubling"])
        return sys.modules["doubling"].twice

    return load


def test_a_new_kernel_can_call_one_that_was_loaded(load):
    load()(2)
    twice = load()
    assert twice(2) == 4 and twice.stats.cache_hits
    assert numba.njit(lambda x: twice(x) + 1)(2) == 5


def failing(code):
    def fail(*_, **__):
        raise OSError(code, errno.errorcode[code])

    return fail


def test_a_read_only_home_and_package_give_a_warning(load, monkeypatch, caplog):
    monkeypatch.setattr(caching.os, "makedirs", failing(errno.EROFS))
    assert load()(2) == 4
    assert "no folder is writable" in caplog.text


def test_a_full_disk_gives_a_warning(load, monkeypatch, caplog):
    monkeypatch.setattr(caching.IndexDataCacheFile, "save", failing(errno.ENOSPC))
    assert load()(2) == 4
    assert "ENOSPC" in caplog.text


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_cut_by_a_power_loss_is_made_again(load, suffix):
    first = load()
    first(2)
    (file,) = Path(first.stats.cache_path).glob(f"doubling*.{suffix}")
    file.write_bytes(file.read_bytes()[:20])
    assert load()(2) == 4
    again = load()
    assert again(2) == 4
    assert again.stats.cache_hits
