"""A tree of plain values, dates and arrays as one zip file. Reading one runs no code from it."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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


class TooLarge(DrdidError):
    """An archive passes a limit."""


def pack(tree: dict[str, Any]) -> bytes:
    """The bytes of a file. An array that occurs several times is stored once."""
    arrays: dict[object, tuple[str, Any]] = {}
    document, buffer = json.dumps(_flatten(tree, arrays), allow_nan=False), io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, document)
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, _planes(array) if _is_split(array) else array, allow_pickle=False)
    return buffer.getvalue()


def _is_split(array: Any) -> bool:
    return bool(array.itemsize > 1 and array.size > 1)


def _planes(array: Any) -> Any:
    """The numbers' first bytes, then their second, and so on, which compresses better."""
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return np.moveaxis(little[..., None].view(np.uint8), -1, 0).copy()


def _flatten(value: Any, arrays: dict[object, tuple[str, Any]]) -> Any:
    if isinstance(value, dict):
        return {key: _flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_flatten(item, arrays) for item in value]
    if isinstance(value, np.ndarray):
        # Small arrays are often equal, and each member of a zip file costs some 300 bytes.
        key = id(value) if value.nbytes > 1024 else (value.dtype.str, value.shape, value.tobytes())
        node = {"array": arrays.setdefault(key, (f"{len(arrays)}.npy", value))[0]}
        return node | ({"planes": value.dtype.newbyteorder("<").str} if _is_split(value) else {})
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

        yield document, lambda node: _rebuild(node, array)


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
        return array(node["array"], node.get("planes"))
    if "timestamp" in node:
        moment: Any = pd.Timestamp(node["timestamp"]).as_unit(node["unit"])
        return moment.tz_convert(node["zone"]) if node["zone"] else moment
    if node.keys() >= {"period", "frequency"}:
        return pd.Period(ordinal=node["period"], freq=node["frequency"])
    return {key: _rebuild(item, array) for key, item in node.items()}
