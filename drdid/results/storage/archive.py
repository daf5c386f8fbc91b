"""A tree of plain values, dates and arrays as one zip file. Reading one runs no code from it."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import IO, Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.parallel.slabs import slices
from drdid.parallel.workers import Workers
from drdid.results.storage.members import Member, Members, numbers_in
from drdid.results.storage.zipping import Deflated, read_member, write_member

DOCUMENT = "record.json"
# Each is far above what the largest benchmark saves, and below what would exhaust a machine.
MOST_BYTES = 8_000_000_000
MOST_DOCUMENT_BYTES = 100_000_000
MOST_NESTING = 32
# Draws pack to a half or so. A large file that packs far better is not made of them.
MOST_RATIO, _ANY_RATIO_UP_TO = 100, 200_000_000
# So many members are deflated together, a few MB each, before they are written.
_AT_ONCE = 32
_AS_IS = frozenset({int, str, bool, type(None)})
_NOT_NESTING = bytes(set(range(256)) - set(b'"[]{}'))


class TooLarge(DrdidError):
    """An archive passes a limit."""


def pack(document: dict[str, Any], members: Sequence[Member], workers: Workers) -> bytes:
    """The bytes of a file, from its JSON and the members that `flattened` has filled."""
    document = document | {"kinds": [member.kind for member in members]}
    text = json.dumps(document, allow_nan=False, check_circular=False, separators=(",", ":"))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        write_member(archive, DOCUMENT, Deflated.of(text.encode()))
        for some in (members[at] for at in slices(len(members), _AT_ONCE)):
            streams = workers.in_threads(lambda member: Deflated.of(member.content()), some)
            for member, deflated in zip(some, streams, strict=True):
                write_member(archive, f"{member.number}.npy", deflated)
    return buffer.getvalue()


def flattened(value: Any, key: str, members: Members) -> Any:
    """The JSON of the value of some `key`. Its arrays go among the `members`."""
    if isinstance(value, np.ndarray):
        return members.node(value, key)
    if type(value) in _AS_IS or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, tuple | list):
        is_plain = _AS_IS.issuperset(map(type, value))
        return value if is_plain else [flattened(item, key, members) for item in value]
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

    Limits are checked first, and a member cannot raise an error until it is asked for.
    """
    with zipfile.ZipFile(file) as archive:
        if most_bytes is not None:
            _check_size(archive, most_bytes)
        index = read_member(archive, DOCUMENT)
        _check_nesting(index)
        document = json.loads(index.decode("utf-8-sig"))
        kinds = document.pop("kinds", ())

        @cache
        def member(name: str, kind: str | None) -> Any:
            return numbers_in(read_member(archive, name), kind)

        def read_ahead(number: int) -> None:
            with suppress(Exception):
                member(f"{number}.npy", kinds[number])

        @cache
        def part(number: int, kind: str, start: int, *shape: int) -> Any:
            return member(f"{number}.npy", kind)[start : start + math.prod(shape)].reshape(shape)

        def array(where: Any, planes: str | None) -> Any:
            """Up to version 4, each array was a member by itself."""
            return member(where, planes) if type(where) is str else part(*where)

        Workers(None, progress=False).in_threads(read_ahead, range(len(kinds)))
        yield document, partial(_rebuilt, array)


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


def _rebuilt(array: Callable[[Any, str | None], Any], node: Any) -> Any:
    if type(node) is list:
        is_plain = _AS_IS.issuperset(map(type, node))
        return tuple(node if is_plain else [_rebuilt(array, item) for item in node])
    if type(node) is not dict:
        return node
    if "array" in node:
        return array(node["array"], node.get("planes"))
    if "number" in node:
        return float(node["number"])
    if "timestamp" in node:
        moment: Any = pd.Timestamp(node["timestamp"]).as_unit(node["unit"])
        return moment.tz_convert(node["zone"]) if node["zone"] else moment
    if node.keys() >= {"period", "frequency"}:
        return pd.Period(ordinal=node["period"], freq=node["frequency"])
    return {key: _rebuilt(array, item) for key, item in node.items()}
