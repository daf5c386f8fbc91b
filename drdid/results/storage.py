"""A record as one zip file of JSON and arrays. Reading one runs no code from it.

`record.json` holds the format's name and version and the tree of the record, in which a
dataclass is {"type": its name, "fields": ...} and an array names its .npy member. One marked
"planes" holds doubles with each of their eight bytes apart along a first axis, which compresses
better. The classes in _TYPES and their fields are the format: changing one needs a new VERSION, a
step in `migrations.py`, and a saved file of the new version among the tests.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.inference import estimates
from drdid.options import Options
from drdid.results.migrations import migrate
from drdid.results.record import Design, Record
from drdid.solver.shape import Shape
from drdid.study import Grid

FORMAT = "drdid result"
VERSION = 2
_TYPES = {
    kind.__name__: kind
    for kind in (
        Record,
        Design,
        Options,
        Grid,
        Shape,
        estimates.ComparisonEstimate,
        estimates.OutcomeEstimate,
        estimates.PairEstimate,
        estimates.Coefficients,
        estimates.Draws,
    )
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
)


def encode(record: Record) -> bytes:
    """The bytes of a saved file."""
    arrays: dict[int, tuple[str, Any]] = {}
    document = {"format": FORMAT, "version": VERSION, "record": _flatten(record, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("record.json", json.dumps(document))
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def decode(content: bytes, source: str) -> Record:
    """The record in the bytes of a saved file."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = json.loads(archive.read("record.json"))
            if document["format"] != FORMAT:
                raise ValueError(document["format"])
            if (version := document["version"]) <= VERSION:
                record = _rebuild(document["record"], archive, version)
                if not isinstance(record, Record):
                    raise TypeError(record)
                return record
    except _DAMAGE as error:
        raise DrdidError(
            f"{source} is not a result saved by drdid, or is truncated or damaged. "
            "Copy it again, or refit and call save()."
        ) from error
    raise DrdidError(
        f"{source} was saved by a newer drdid, in format {version}; this one reads up to "
        f"{VERSION}. Upgrade the package distreg-did."
    )


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target}: the folder does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            file.write(encode(record))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _flatten(value: Any, arrays: dict[int, tuple[str, Any]]) -> Any:
    if type(value) in _TYPES.values():
        own = {field.name: _flatten(getattr(value, field.name), arrays) for field in fields(value)}
        return {"type": type(value).__name__, "fields": own}
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        planes = np.moveaxis(np.ascontiguousarray(value, "<f8")[..., None].view(np.uint8), -1, 0)
        name = arrays.setdefault(id(value), (f"{len(arrays)}.npy", planes.copy()))[0]
        return {"array": name, "planes": "<f8"}
    if isinstance(value, np.ndarray):
        return {"array": arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))[0]}
    if isinstance(value, tuple):
        return [_flatten(item, arrays) for item in value]
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"timestamp": value.isoformat(), "zone": zone, "unit": value.unit}
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "frequency": value.freqstr}
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, archive: zipfile.ZipFile, version: int) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, archive, version) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = np.load(io.BytesIO(archive.read(node["array"])), allow_pickle=False)
        return np.moveaxis(array, 0, -1).copy().view("<f8")[..., 0] if "planes" in node else array
    if "timestamp" in node:
        moment: Any = pd.Timestamp(node["timestamp"]).as_unit(node["unit"])
        return moment.tz_convert(node["zone"]) if node["zone"] else moment
    if "period" in node:
        return pd.Period(ordinal=node["period"], freq=node["frequency"])
    own = {name: _rebuild(item, archive, version) for name, item in node["fields"].items()}
    own = migrate(node["type"], own, version)
    return _TYPES[node["type"]](**own)
