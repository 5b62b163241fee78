"""The map file: a ZIP of NumPy arrays, with no pickle. docs/mapping.md describes the format."""

import contextlib
import glob
import io
import math
import os
import secrets
import tempfile
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from lumivo_ros.errors import LumivoError
from lumivo_ros.mapper.atlas import Atlas
from lumivo_ros.mapper.features import OrbFeatures
from lumivo_ros.mapper.graph import Edge, Kind, Node, PoseGraph
from lumivo_ros.mapper.view import KeyframeView

VERSION = 1

_PLACE = np.dtype(
    [
        ("t_ns", "<i8"),
        ("S_map_camera", "<f8", (4, 4)),
        ("freedoms", "<i4"),
        ("piece", "<i4"),
        ("pinhole", "<f8", 3),
        ("up", "<f8", 3),
        ("metric", "u1"),
        ("shape", "<i4", 2),
        ("points", "<i4"),
        ("corners", "<i4"),
    ]
)
_EDGE = np.dtype(
    [("ends", "<i4", 2), ("S_a_b", "<f8", (4, 4)), ("covariance", "<f8", (7, 7)), ("kind", "u1")]
)
_POINT = np.dtype([("point", "<f8", 4)])
_CORNER = np.dtype([("pixel", "<f4", 2), ("descriptor", "u1", 32)])
_TABLES = {"places": _PLACE, "edges": _EDGE, "points": _POINT, "corners": _CORNER, "images": "u1"}
_SMALLEST_SIDE_PX = 32
_LARGEST = 1e30  # beyond any length or variance, and the solver's products of five stay finite


class MapError(LumivoError):
    """A map that cannot be read or written."""


def check_writable(path: Path) -> None:
    """Fail before the flight, and not after it."""
    try:
        if path.exists() and not path.is_file():
            raise MapError(f"{path}: cannot save the map there: it is a folder or a device")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise MapError(f"{path}: cannot save the map there: {error.strerror}") from None


def save_map(path: Path, atlas: Atlas) -> None:
    """The earlier file stays until the new one is whole and on the disk."""
    if not atlas.places:
        raise MapError(f"{path}: not saved, since the map has no place yet")
    check_writable(path)
    target, tables = path.resolve(), _tables(atlas)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, lumivo_map=np.array(VERSION, "<i8"), **tables)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise MapError(f"{path}: cannot save the map there: {error.strerror}") from None
    finally:
        for stale in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
            with contextlib.suppress(OSError):  # this one, or what a killed process left
                stale.unlink()


def load_map(path: Path) -> Atlas:
    try:
        file = path.open("rb")
    except OSError as error:
        raise MapError(f"{path}: cannot read the map: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            version = int(_read(archive, "lumivo_map"))
            if version > VERSION:
                raise MapError(
                    f"{path}: the map has format version {version}, from a later Lumivo;"
                    f" this one reads up to version {VERSION}"
                )
            return _atlas({name: _read(archive, name) for name in _TABLES})
    except MemoryError:
        raise MapError(f"{path}: the map does not fit into memory") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        tokenize.TokenError,  # from an array's header
        EOFError,
        KeyError,
        OSError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        reason = str(error.args[-1] if error.args else "it ends too soon").splitlines()[0]
        raise MapError(f"{path}: damaged, or not a Lumivo map ({reason})") from None


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole, so that the checksum is tested before anything is parsed."""
    data = archive.read(f"{name}.npy")
    file, npy = io.BytesIO(data), np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    shape, _, kind = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(
        file
    )
    # NumPy would allocate what the header claims before it finds that the data is not there.
    claimed, held = math.prod(shape) * kind.itemsize, len(data) - file.tell()
    if claimed != held and not kind.hasobject:
        raise ValueError(f"its {name} claim {claimed} bytes, and hold {held}")
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems cannot; the file itself is safe
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _tables(atlas: Atlas) -> dict[str, np.ndarray]:
    graph, views = atlas.graph.copy(), list(atlas.places.values())
    graph.reduce_to(atlas.places)
    features = [view.features for view in views if view.features is not None]
    places = np.zeros(len(views), _PLACE)
    for k, (node, view, found) in enumerate(zip(graph.nodes.values(), views, features)):
        pose, sizes = (node.pose, node.freedoms, node.piece), (len(view.points), len(found.pixels))
        places[k] = (view.t_ns, *pose, view.pinhole, view.up, view.metric, view.image.shape, *sizes)
    rows = {number: row for row, number in enumerate(graph.nodes)}
    edges = np.array([((rows[e.a], rows[e.b]), *e[2:]) for e in graph.edges], _EDGE)
    points = np.zeros(places["points"].sum(), _POINT)
    points["point"] = np.concatenate([view.points for view in views])
    corners = np.zeros(places["corners"].sum(), _CORNER)
    corners["pixel"], corners["descriptor"] = map(np.concatenate, zip(*features))
    images = np.concatenate([view.image.ravel() for view in views])
    return dict(zip(_TABLES, (places, edges, points, corners, images)))


def _atlas(tables: dict[str, np.ndarray]) -> Atlas:
    _check(tables)
    places, edges, points, corners, images = tables.values()
    graph = PoseGraph()
    for edge in edges:
        (a, b), numbers = edge["ends"].tolist(), (edge["S_a_b"].copy(), edge["covariance"].copy())
        graph.edges.append(Edge(a, b, *numbers, Kind(edge["kind"])))
    atlas = Atlas(graph)
    shares = zip(
        places,
        _split(images, places["shape"].prod(1), "images"),
        _split(points, places["points"], "points"),
        _split(corners, places["corners"], "corners"),
    )
    for number, (row, image, own, found) in enumerate(shares):
        pose = row["S_map_camera"].copy()
        graph.nodes[number] = Node(pose, int(row["freedoms"]), int(row["piece"]))
        camera = image.reshape(row["shape"]), row["pinhole"].copy()
        view = KeyframeView(
            int(row["t_ns"]), *camera, own["point"].copy(), bool(row["metric"]), row["up"]
        )
        view.features = OrbFeatures(found["pixel"].copy(), found["descriptor"].copy())
        atlas.add_place(number, view)
    return atlas


def _split(rows: np.ndarray, counts: np.ndarray, name: str) -> list[np.ndarray]:
    if counts.sum() != len(rows) or counts.min() < 0:
        raise ValueError(f"its {name} do not add up")
    return np.split(rows, counts.cumsum()[:-1])


def _check(tables: dict[str, np.ndarray]) -> None:
    """Kernels trust their input, so nothing impossible may reach them."""
    for name, table in tables.items():
        if table.dtype != _TABLES[name] or table.ndim != 1:
            raise ValueError(f"its {name} have the wrong type")
        if not all(np.isfinite(table[field]).all() for field in table.dtype.names or ()):
            raise ValueError(f"its {name} hold numbers that are not finite")
        fields = [table[field] for field in table.dtype.names or ()]
        if any((np.abs(field) > _LARGEST).any() for field in fields if field.dtype.kind == "f"):
            raise ValueError(f"its {name} hold numbers that are too large")
    places, edges = tables["places"], tables["edges"]
    sound = {
        "places": len(places)
        and (places["shape"] >= _SMALLEST_SIDE_PX).all()
        and (places["pinhole"][:, 0] > 0).all()
        and (places["points"] > 0).all()
        and np.isin(places["freedoms"], (4, 6, 7)).all()
        and (np.linalg.det(places["S_map_camera"]) > 0).all(),
        "edges": ((edges["ends"] >= 0) & (edges["ends"] < len(places))).all()
        and (edges["ends"][:, 0] != edges["ends"][:, 1]).all()
        and (np.linalg.det(edges["S_a_b"]) > 0).all()
        and (np.linalg.eigvalsh(edges["covariance"]) > 1 / _LARGEST).all(),
        "points": (tables["points"]["point"][:, 2] > 0).all(),
    }
    for name, holds in sound.items():
        if not holds:
            raise ValueError(f"its {name} are impossible")
