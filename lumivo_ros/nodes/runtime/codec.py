"""Any dataclass of plain data as one PointCloud2, and back.

An ament_python package cannot define messages, and a stage's input has to arrive whole. So each
array or number becomes a named field of a single point: `frame.left |u1 (480, 752)` gives its
path, NumPy type and shape. The type annotations guide the way back, so new fields need no code.
"""

import ast
import dataclasses
import functools
import math
import types
import typing
from array import array
from collections.abc import Iterator
from enum import Enum
from typing import Any, TypeVar

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

Data = TypeVar("Data")

_ALIGNMENT = 16
_DATATYPES = {
    np.dtype(code): number
    for number, code in enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), PointField.INT8)
}


def encode(value: object) -> PointCloud2:
    data, fields = array("B"), []
    for path, leaf in _leaves(value, type(value), ""):
        data.frombytes(bytes(-len(data) % _ALIGNMENT))
        fields.append(_field(path, leaf.dtype, leaf.shape, len(data)))
        data.frombytes(leaf.tobytes())
    size = len(data)
    return PointCloud2(height=1, width=1, fields=fields, point_step=size, row_step=size, data=data)


def decode(kind: type[Data], message: PointCloud2) -> Data:
    """The arrays are writable copies: a view of a few IMU samples would keep the images alive."""
    leaves = {}
    for field in message.fields:
        path, dtype, shape = _parse(field.name)
        leaves[path] = np.ndarray(shape, dtype, message.data, field.offset).copy()
    return _build(kind, "", leaves)


def cloud(table: np.ndarray) -> PointCloud2:
    """A structured array as an ordinary cloud, with a point for each row."""
    fields = [
        _field(name, dtype.base, dtype.shape, offset, plain=True)
        for name, (dtype, offset, *_) in (table.dtype.fields or {}).items()
    ]
    return PointCloud2(
        height=1,
        width=len(table),
        fields=fields,
        point_step=table.itemsize,
        row_step=table.nbytes,
        data=array("B", table.tobytes()),
    )


def _leaves(value: Any, kind: Any, path: str) -> Iterator[tuple[str, np.ndarray]]:
    if choices := _choices(kind):
        index = _choose(choices, value)
        yield f"{path}?", np.array(index, np.uint8)
        yield from _leaves(value, choices[index], path)
    elif members := _members(kind):
        for name, member in members.items():
            yield from _leaves(getattr(value, name), member, f"{path}.{name}" if path else name)
    elif typing.get_origin(kind) in (tuple, list):
        yield f"{path}#", np.array(len(value), np.uint32)
        for index, item in enumerate(value):
            yield from _leaves(item, _item(kind, index), f"{path}.{index}")
    elif value is not None:
        value = value.value if isinstance(value, Enum) else value
        if isinstance(value, str):
            value = np.frombuffer(value.encode(errors="surrogatepass"), np.uint8)
        leaf = np.asarray(value)
        if leaf.dtype.hasobject:
            raise TypeError(f"{path}: a {type(value).__name__} is not plain data")
        yield path, leaf


def _build(kind: Any, path: str, leaves: dict[str, np.ndarray]) -> Any:
    if choices := _choices(kind):
        return _build(choices[int(leaves[f"{path}?"])], path, leaves)
    if members := _members(kind):
        prefix = f"{path}." if path else ""
        return kind(**{name: _build(m, prefix + name, leaves) for name, m in members.items()})
    if (origin := typing.get_origin(kind)) in (tuple, list):
        count = int(leaves[f"{path}#"])
        return origin(_build(_item(kind, i), f"{path}.{i}", leaves) for i in range(count))
    if kind is type(None):
        return None
    leaf = leaves[path]
    if kind is np.ndarray:
        return leaf
    value = leaf.tobytes().decode(errors="surrogatepass") if leaf.ndim else leaf.item()
    return value if origin is typing.Literal else kind(value)


@functools.cache
def _members(kind: Any) -> dict[str, Any]:
    """Of a dataclass or a named tuple. What a dataclass keeps out of its repr is not sent."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.repr and field.init]
    else:
        names = getattr(kind, "_fields", [])
    hints = typing.get_type_hints(kind) if names else {}
    return {name: hints[name] for name in names}


@functools.cache
def _choices(kind: Any) -> tuple[Any, ...]:
    if typing.get_origin(kind) not in (typing.Union, types.UnionType):
        return ()
    return tuple(sorted(typing.get_args(kind), key=str))  # equal unions differ in their order


def _choose(choices: tuple[Any, ...], value: object) -> int:
    if type(value) in choices:
        return choices.index(type(value))
    return next(index for index, choice in enumerate(choices) if choice is not type(None))


def _item(kind: Any, index: int) -> Any:
    items = typing.get_args(kind)
    return items[0] if len(items) == 1 or items[1] is Ellipsis else items[index]


@functools.lru_cache(1024)
def _field(
    name: str, dtype: np.dtype, shape: tuple, offset: int, plain: bool = False
) -> PointField:
    if not plain:
        name = f"{name} {np.lib.format.dtype_to_descr(dtype)} {shape}"
    count = math.prod(shape) * (1 if dtype in _DATATYPES else dtype.itemsize)
    datatype = _DATATYPES.get(dtype, PointField.UINT8)  # it has none for int64 or for a table
    return PointField(name=name, offset=offset, datatype=datatype, count=count)


@functools.lru_cache(1024)
def _parse(name: str) -> tuple[str, np.dtype, tuple[int, ...]]:
    path, _, rest = name.partition(" ")
    descr, _, shape = rest.rpartition(" (")
    return path, _dtype(descr), tuple(int(n) for n in shape[:-1].split(",") if n)


@functools.lru_cache(256)
def _dtype(descr: str) -> np.dtype:
    is_table = descr.startswith("[")
    return np.lib.format.descr_to_dtype(ast.literal_eval(descr)) if is_table else np.dtype(descr)
