"""The folder that a command writes its results to."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from lumivo_ros.errors import InputError

Content = bytes | Callable[[Path], None]
"""A file's bytes, or a function that writes it to a path."""

_STAGING = ".results.partial"


def prepare_folder(folder: Path) -> None:
    """Fail now, and not after the run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None


def replace_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Put all of them into the folder, or leave it as it is and raise InputError.

    They are whole and on the disk before the first is moved. The last of them goes first and comes
    last, so even after a kill it never stands beside files of another run.
    """
    staging = folder / _STAGING
    new, old = staging / "new", staging / "old"
    try:
        with _naming(folder):
            shutil.rmtree(staging, ignore_errors=True)  # what a killed process left
            new.mkdir(parents=True)
            old.mkdir()
        for name, content in files.items():
            with _naming(folder / name):
                if (folder / name).is_dir():
                    raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
                _write(new / name, content)
        earlier = [name for name in files if os.path.lexists(folder / name)]
        moves = [(folder / name, old / name) for name in reversed(earlier)]
        _move_all(folder, moves + [(new / name, folder / name) for name in files])
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write(path: Path, content: Content) -> None:
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        content(path)
    with path.open("ab") as file:
        os.fsync(file.fileno())  # some file systems only now tell that they are full


def _move_all(folder: Path, moves: list[tuple[Path, Path]]) -> None:
    with contextlib.ExitStack() as undoing:
        for source, target in moves:
            with _naming(folder / source.name):
                os.replace(source, target)
            undoing.callback(os.replace, target, source)
        undoing.pop_all()


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """An error in the middle of a write names no file by itself."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot write: {cause}; no result was replaced") from None
