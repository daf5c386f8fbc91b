"""A tree of plain values, dates and arrays as one zip file. Reading one runs no code from it."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from itertools import chain, starmap
from operator import itemgetter
from typing import IO, Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.parallel.workers import Workers
from drdid.storage.columns import Column, as_dicts, by_kind, json_list, json_objects, within_lists
from drdid.storage.members import Member, Members, numbers_in

DOCUMENT = "record.json"
# Each is far above what the largest benchmark saves, and below what would exhaust a machine.
MOST_BYTES = 8_000_000_000
MOST_DOCUMENT_BYTES = 100_000_000
MOST_NESTING = 32
# Draws pack to a half or so. A large file that packs far better is not made of them.
MOST_RATIO, _ANY_RATIO_UP_TO = 100, 200_000_000
_OFTEN_REPEATED = frozenset({int, str, bool, type(None)})
_cached_json = lru_cache(maxsize=1024, typed=True)(json.dumps)
_NOT_NESTING = bytes(set(range(256)) - set(b'"[]{}'))


class TooLarge(DrdidError):
    """An archive passes a limit."""


def pack(document: dict[str, str], members: Sequence[Member]) -> bytes:
    """The bytes of a file, from each key's JSON and the members that `flattened` has filled."""
    document = document | {"kinds": json.dumps([member.kind for member in members])}
    (text,) = json_objects({key: [value] for key, value in document.items()})
    # Noise gains little from a slower level.
    with zipfile.ZipFile(
        buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        contents = ((f"{member.number}.npy", member.content()) for member in members)
        for name, content in chain([(DOCUMENT, text.encode())], contents):
            with archive.open(name, "w", force_zip64=len(content) > 2**30) as file:
                file.write(content)
    return buffer.getvalue()


def flattened(members: Members, column: Column, key: str) -> Column:
    """The JSON of each value of some `key`. Its arrays go among the `members`."""

    def convert(kind: type, values: Column) -> Column:
        if issubclass(kind, np.ndarray):
            return [members.json(array, key) for array in values]
        if issubclass(kind, tuple | list):
            return within_lists(values, lambda items: flattened(members, items, key), json_list)
        if issubclass(kind, float) and all(map(math.isfinite, values)):
            return list(map(float.__repr__, values))
        if kind in _OFTEN_REPEATED:
            return list(map(_cached_json, values))
        return [json.dumps(_as_json(value)) for value in values]

    return by_kind(column, type, convert)


def _as_json(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"timestamp": value.isoformat(), "zone": zone, "unit": value.unit}
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "frequency": value.freqstr}
    value = value.item() if isinstance(value, np.generic) else value
    is_json = not isinstance(value, float) or math.isfinite(value)
    return value if is_json else {"number": str(value)}


@contextmanager
def opened(
    file: IO[bytes], most_bytes: float | None
) -> Iterator[tuple[Any, Callable[[Column], Column]]]:
    """A file's JSON, and a function that gives any nodes of it their arrays, dates and tuples.

    Limits are checked first, and a member cannot raise an error until it is asked for.
    """
    with zipfile.ZipFile(file) as archive:
        if most_bytes is not None:
            _check_size(archive, most_bytes)
        index = _read_member(archive, DOCUMENT)
        _check_nesting(index)
        document = json.loads(index.decode("utf-8-sig"))
        kinds = document.pop("kinds", ())

        @cache
        def member(number: int, kind: str) -> Any:
            return numbers_in(_read_member(archive, f"{number}.npy"), kind)

        def read_ahead(number: int) -> None:
            with suppress(Exception):
                member(number, kinds[number])

        @cache
        def part(number: int, kind: str, start: int, *shape: int) -> Any:
            numbers = member(number, kind)[start : start + math.prod(shape)]
            return numbers if (len(numbers),) == shape else numbers.reshape(shape)

        @cache
        def whole(name: str, planes: str | None) -> Any:
            return numbers_in(_read_member(archive, name), planes)

        def arrays(nodes: Column) -> Column:
            if type(nodes[0]["array"]) is str:  # Up to version 4, each was a member by itself.
                return [whole(node["array"], node.get("planes")) for node in nodes]
            return list(starmap(part, map(itemgetter("array"), nodes)))

        Workers(None, progress=False).in_threads(read_ahead, range(len(kinds)))
        yield document, partial(_rebuilt, arrays)


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, of which no more is unpacked than it declares."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(info.compress_type)
    with archive.open(info) as file:
        return file.read(info.file_size + 1)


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


def _check_nesting(index: bytes) -> None:
    """Count the brackets outside strings, before a parser recurses into them."""
    marks = index.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_NESTING)
    brackets = np.frombuffer(b"".join(marks.replace(b'""', b"").split(b'"')[::2]), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MOST_NESTING:
        raise TooLarge(f"it is nested deeper than the limit of {MOST_NESTING} levels")


def _rebuilt(arrays: Callable[[Column], Column], nodes: Column) -> Column:
    def of_type(kind: type, values: Column) -> Column:
        if kind is list:
            return within_lists(values, partial(_rebuilt, arrays))
        return by_kind(values, tuple, with_keys) if kind is dict else values

    def with_keys(keys: tuple[str, ...], values: Column) -> Column:
        if "array" in keys:
            return arrays(values)
        if "number" in keys:
            return [float(node["number"]) for node in values]
        if "timestamp" in keys:
            return list(map(_timestamp, values))
        if "period" in keys and "frequency" in keys:
            return [pd.Period(ordinal=node["period"], freq=node["frequency"]) for node in values]
        columns = {key: _rebuilt(arrays, [node[key] for node in values]) for key in keys}
        return as_dicts(columns, len(values))

    return by_kind(nodes, type, of_type)


def _timestamp(node: dict[str, Any]) -> Any:
    moment: Any = pd.Timestamp(node["timestamp"]).as_unit(node["unit"])
    return moment.tz_convert(node["zone"]) if node["zone"] else moment
