"""Finds the recordings in a data set's folder."""

from collections.abc import Iterator
from pathlib import Path

from lumivo_ros.errors import InputError
from lumivo_ros.recordings.formats import FORMATS
from lumivo_ros.recordings.paths import children, is_archive


def find_sequences(folder: Path) -> dict[str, Path]:
    """By their paths within the folder. An archive or a bag yields to a folder of its name."""
    if not folder.exists():
        raise InputError(f"{folder}: no such file or folder")
    found: dict[str, Path] = {}
    for path in sorted(_walk(folder, set()), key=lambda path: (path.is_file(), path)):
        name = path.relative_to(folder) if path != folder else Path(path.resolve().name)
        if path.is_file():
            name = name.with_name(name.stem.removesuffix(".tar"))
        if name.name == name.parent.name:  # as EuRoC lays out its downloads
            name = name.parent
        found.setdefault(name.as_posix(), path)
    if not found:
        raise InputError(f"{folder}: holds no recording in a known format")
    return dict(sorted(found.items()))


def _walk(path: Path, visited: set[Path]) -> Iterator[Path]:
    if path.resolve() in visited:  # links may form a loop
        return
    visited.add(path.resolve())
    inside = children(path) if path.is_dir() else []
    # Given to `run`, several bags in a folder are parts of one recording; here each stands alone.
    loose_bags = any(child.suffix == ".bag" for child in inside)
    readers = sum(reader.recognises(path) for reader in FORMATS.values())
    if is_archive(path) or readers > loose_bags:
        yield path
        return
    for child in inside:
        if not child.name.startswith("."):
            yield from _walk(child, visited)
