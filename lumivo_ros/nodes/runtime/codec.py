"""Any dataclass of plain data as one serialised PointCloud2, and back.

An ament_python package cannot define messages, and a stage's input has to arrive whole. So the
cloud has a single point, whose one field is named after the class and holds its members in order.
The type annotations guide both ways, so new members need no code. An array is copied once.
"""

import ast
import dataclasses
import functools
import struct
import types
import typing
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lumivo_ros.messages import IMU_SAMPLE
from lumivo_ros.nodes.runtime.cdr import LITTLE_ENDIAN, string

Data = TypeVar("Data")

_NUMBERS = {int: "<q", float: "<d", bool: "<?"}
_COUNT, _SIZES = struct.Struct("<I"), struct.Struct("<4I")
_NAME_AT = 36  # the first field's name, behind an empty header
_UINT8 = 2  # as PointField has it


class _Form(NamedTuple):
    """How one type lies in the bytes."""

    write: Callable[[Any, list], object]  # adds pieces to the list
    read: Callable[[bytes, int], tuple[Any, int]]  # from there; gives where the next value lies


def encode(value: object) -> bytes:
    """rclpy publishes bytes as they are."""
    pieces: list = []
    kind: Any = type(value)
    _form(kind).write(value, pieces)
    size = sum(map(len, pieces))
    sizes = _COUNT.pack(size) + _SIZES.pack(0, size, size, size)  # of field, point, row and data
    return b"".join((_preamble(kind), sizes, *pieces, b"\0"))


def decode(kind: type[Data], message: bytes) -> Data:
    """The arrays are writable copies: a view of a few IMU samples would keep the images alive."""
    key: Any = kind
    preamble = _preamble(key)
    try:
        if not message.startswith(kind.__name__.encode() + b"\0", _NAME_AT):
            raise ValueError("it has another name")
        return _form(key).read(message, len(preamble) + _COUNT.size + _SIZES.size)[0]
    except (struct.error, SyntaxError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"this is no {kind.__name__} of this release: {error}") from None


@functools.cache
def _preamble(kind: Any) -> bytes:
    """An empty header, a height and a width of one, and the field as far as its count."""
    shape = bytes(8) + string("") + struct.pack("<3I", 1, 1, 1)
    return LITTLE_ENDIAN + shape + string(kind.__name__) + struct.pack("<2I", 0, _UINT8)


@functools.cache
def _form(kind: Any) -> _Form:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return _choice(tuple(sorted(arguments, key=str)))  # equal unions differ in their order
    if origin in (tuple, list):
        repeated = origin is list or arguments[-1] is Ellipsis
        return _sequence(origin, [_form(item) for item in arguments[: 1 if repeated else None]])
    if kind is str or origin is typing.Literal:
        return _Form(_write_text, _read_text)
    if kind is np.ndarray:
        return _Form(_write_array, _read_array)
    if kind is type(None):
        return _Form(lambda value, pieces: None, lambda data, at: (None, at))
    if kind in _NUMBERS:
        return _number(kind)
    if isinstance(kind, type) and issubclass(kind, Enum):
        return _enumeration(list(kind))
    return _record(kind)


def _number(kind: type) -> _Form:
    layout = struct.Struct(_NUMBERS[kind])
    pack, unpack, size = layout.pack, layout.unpack_from, layout.size
    return _Form(
        lambda value, pieces: pieces.append(pack(kind(value))),
        lambda data, at: (unpack(data, at)[0], at + size),
    )


def _enumeration(members: list) -> _Form:
    return _Form(
        lambda value, pieces: pieces.append(bytes((members.index(value),))),
        lambda data, at: (members[data[at]], at + 1),
    )


def _choice(kinds: tuple) -> _Form:
    forms = [_form(kind) for kind in kinds]
    usual = next(index for index, kind in enumerate(kinds) if kind is not type(None))

    def write(value: Any, pieces: list) -> None:
        index = kinds.index(type(value)) if type(value) in kinds else usual
        pieces.append(bytes((index,)))
        forms[index].write(value, pieces)

    return _Form(write, lambda data, at: forms[data[at]].read(data, at + 1))


def _sequence(kind: type, forms: list[_Form]) -> _Form:
    def write(values: Any, pieces: list) -> None:
        pieces.append(_COUNT.pack(len(values)))
        for index, value in enumerate(values):
            forms[index % len(forms)].write(value, pieces)

    def read(data: bytes, at: int) -> tuple[Any, int]:
        (count,), values, at = _COUNT.unpack_from(data, at), [], at + _COUNT.size
        for index in range(count):
            value, at = forms[index % len(forms)].read(data, at)
            values.append(value)
        return kind(values), at

    return _Form(write, read)


def _record(kind: Any) -> _Form:
    """A dataclass or a named tuple. What a dataclass keeps out of its repr is not sent."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.repr and field.init]
    elif not (names := getattr(kind, "_fields", [])):
        raise TypeError(f"{kind} is not plain data")
    hints = typing.get_type_hints(kind)
    members = [(name, *_form(hints[name])) for name in names]
    build: Callable[..., Any] = kind  # type: ignore[assignment]

    def write(value: Any, pieces: list) -> None:
        for name, write_member, _ in members:
            write_member(getattr(value, name), pieces)

    def read(data: bytes, at: int) -> tuple[Any, int]:
        values = {}
        for name, _, read_member in members:
            values[name], at = read_member(data, at)
        return build(**values), at

    return _Form(write, read)


def _write_text(text: str, pieces: list) -> None:
    data = text.encode(errors="surrogatepass")
    pieces.append(_COUNT.pack(len(data)) + data)


def _read_text(data: bytes, at: int) -> tuple[str, int]:
    end = at + _COUNT.size + _COUNT.unpack_from(data, at)[0]
    return data[at + _COUNT.size : end].decode(errors="surrogatepass"), end


def _write_array(array: np.ndarray, pieces: list) -> None:
    array = np.asarray(array)
    large = array.nbytes > 4096 and array.flags.c_contiguous  # else a view costs more than a copy
    data = array.reshape(-1).view(np.uint8).data if large else array.tobytes()
    pieces += _label(array.dtype, array.shape), data


def _read_array(data: bytes, at: int) -> tuple[np.ndarray, int]:
    start = at + _COUNT.size + _COUNT.unpack_from(data, at)[0]
    dtype, shape, size = _parse(data[at + _COUNT.size : start])
    if size > len(data) - start:
        raise ValueError("an array is cut short")
    array = np.empty(shape, dtype)
    if size:  # NumPy would copy a table field by field
        array.reshape(-1).view(np.uint8).data[:] = memoryview(data)[start : start + size]
    return array, start + size


@functools.lru_cache(1024)
def _label(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    label = f"{' '.join(map(str, shape))};{_description(dtype)}".encode()
    return _COUNT.pack(len(label)) + label


@functools.lru_cache(1024)
def _parse(label: bytes) -> tuple[np.dtype, tuple[int, ...], int]:
    """And the size in bytes."""
    sides, _, description = label.decode().partition(";")
    dtype, shape = _dtype(description), tuple(map(int, sides.split()))
    return dtype, shape, functools.reduce(int.__mul__, shape, dtype.itemsize)


@functools.lru_cache(64)
def _description(dtype: np.dtype) -> str:
    if dtype.hasobject:
        raise TypeError("an array of objects is not plain data")
    return repr(np.lib.format.dtype_to_descr(dtype))


@functools.lru_cache(64)
def _dtype(description: str) -> np.dtype:
    dtype = np.lib.format.descr_to_dtype(ast.literal_eval(description))
    _description(dtype)  # refuses objects
    return IMU_SAMPLE if dtype == IMU_SAMPLE else dtype  # the same object is quicker to check
