"""A tree of plain values, dates and arrays as one zip file. Reading one runs no code from it."""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError

DOCUMENT = "record.json"
# Each is far above what the largest benchmark saves, and below what would exhaust a machine.
MOST_BYTES = 8_000_000_000
MOST_DOCUMENT_BYTES = 100_000_000
MOST_NESTING = 32
# Draws pack to a half or so. A large file that packs far better is not made of them.
MOST_RATIO, _ANY_RATIO_UP_TO = 100, 200_000_000
# A member takes further arrays up to so many numbers, which keeps its working copies small.
_MEMBER_SIZE = 250_000


class TooLarge(DrdidError):
    """An archive passes a limit."""


def pack(tree: dict[str, Any]) -> bytes:
    """The bytes of a file. An array that occurs several times is stored once."""
    members, buffer = _Members(), io.BytesIO()
    document = json.dumps(_flatten(tree, "", members), allow_nan=False, separators=(",", ":"))
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, document)
        for number, member in enumerate(members.all):
            numbers = np.concatenate(member.arrays, axis=None)
            with archive.open(f"{number}.npy", "w", force_zip64=numbers.nbytes > 2**30) as file:
                np.save(file, _planes(numbers), allow_pickle=False)
    return buffer.getvalue()


@dataclass
class _Member:
    """Arrays of one type, laid end to end."""

    number: int
    arrays: list[Any] = field(default_factory=list)
    size: int = 0


class _Members:
    """Gives each array a place, after the others of its key and type, which compress alike."""

    def __init__(self) -> None:
        self.all: list[_Member] = []
        self._filling: dict[tuple[str, str], _Member] = {}
        self._nodes: dict[object, dict[str, Any]] = {}

    def node(self, array: Any, key: str) -> dict[str, Any]:
        if id(array) not in self._nodes:
            kind = array.dtype.newbyteorder("<").str
            content = kind, array.shape, hashlib.sha256(array.tobytes()).digest()
            if content not in self._nodes:
                self._nodes[content] = self._add(array, key, kind)
            self._nodes[id(array)] = self._nodes[content]
        return self._nodes[id(array)]

    def _add(self, array: Any, key: str, kind: str) -> dict[str, Any]:
        member = self._filling.get((key, kind))
        if member is None or member.size > _MEMBER_SIZE:
            member = self._filling[key, kind] = _Member(len(self.all))
            self.all.append(member)
        node = {"array": [member.number, kind, member.size, *array.shape]}
        member.arrays.append(array)
        member.size += array.size
        return node


def _planes(array: Any) -> Any:
    """The numbers' first bytes, then their second, and so on, which compresses better."""
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return np.moveaxis(little[..., None].view(np.uint8), -1, 0).copy()


def _flatten(value: Any, key: str, members: _Members) -> Any:
    if value is None or type(value) in (int, str, bool):
        return value
    if isinstance(value, dict):
        return {name: _flatten(item, name, members) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_flatten(item, key, members) for item in value]
    if isinstance(value, np.ndarray):
        return members.node(value, key)
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"timestamp": value.isoformat(), "zone": zone, "unit": value.unit}
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "frequency": value.freqstr}
    value = value.item() if isinstance(value, np.generic) else value
    is_json = not isinstance(value, float) or math.isfinite(value)
    return value if is_json else {"number": str(value)}


@contextmanager
def opened(file: IO[bytes], most_bytes: float | None) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    """A file's JSON, and a function that gives any node of it its arrays, dates and tuples.

    Limits are checked first, and no array is read until it is asked for.
    """
    with zipfile.ZipFile(file) as archive:
        if most_bytes is not None:
            _check_size(archive, most_bytes)
        try:
            document = json.loads(_read(archive, DOCUMENT))
            _check_nesting(document, MOST_NESTING)
        except RecursionError:
            raise TooLarge(f"it is nested deeper than the limit of {MOST_NESTING} levels") from None

        @cache
        def array(name: str, planes: str | None) -> Any:
            values = _array(_read(archive, name))
            return np.moveaxis(values, 0, -1).copy().view(planes)[..., 0] if planes else values

        @cache
        def part(member: int, kind: str, start: int, *shape: int) -> Any:
            return array(f"{member}.npy", kind)[start : start + math.prod(shape)].reshape(shape)

        def of_node(node: dict[str, Any]) -> Any:
            """Up to version 4, each array was a member by itself."""
            where = node["array"]
            return array(where, node.get("planes")) if isinstance(where, str) else part(*where)

        yield document, lambda node: _rebuild(node, of_node)


def _check_size(archive: zipfile.ZipFile, most_bytes: float) -> None:
    size = sum(member.file_size for member in archive.infolist())
    packed = sum(member.compress_size for member in archive.infolist())
    if size > most_bytes:
        raise TooLarge(f"it unpacks to {size:,} bytes, past the limit of {most_bytes:,.0f}")
    if most_bytes > MOST_BYTES:
        return
    if size > max(MOST_RATIO * packed, _ANY_RATIO_UP_TO):
        raise TooLarge(
            f"it unpacks to {size:,} bytes, past the limit of {MOST_RATIO} times its size"
        )
    if (size := archive.getinfo(DOCUMENT).file_size) > MOST_DOCUMENT_BYTES:
        raise TooLarge(f"its index has {size:,} bytes, past the limit of {MOST_DOCUMENT_BYTES:,}")


def _check_nesting(node: Any, room: int) -> None:
    if isinstance(node, dict | list):
        if not room:
            raise RecursionError
        for item in node.values() if isinstance(node, dict) else node:
            if isinstance(item, dict | list):
                _check_nesting(item, room - 1)


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, of which no more is unpacked than it declares."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(info.compress_type)
    with archive.open(info) as member:
        return member.read(info.file_size + 1)


def _array(content: bytes) -> Any:
    """The numbers of an .npy file, whose header may claim no more than are there."""
    stream, npy = io.BytesIO(content), np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, kind = read(stream)
    if kind.kind not in "fiub" or math.prod(shape) * kind.itemsize != len(content) - stream.tell():
        raise ValueError(shape, kind)
    return np.load(io.BytesIO(content), allow_pickle=False)


def _rebuild(node: Any, array: Any) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    if "number" in node:
        return float(node["number"])
    if "array" in node:
        return array(node)
    if "timestamp" in node:
        moment: Any = pd.Timestamp(node["timestamp"]).as_unit(node["unit"])
        return moment.tz_convert(node["zone"]) if node["zone"] else moment
    if node.keys() >= {"period", "frequency"}:
        return pd.Period(ordinal=node["period"], freq=node["frequency"])
    return {key: _rebuild(item, array) for key, item in node.items()}
