"""From a record, or a saved one, to the right kind of result."""

import copyreg
import io
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from drdid.core.record import Record
from drdid.results.record import GroupedRecord
from drdid.results.result import JointResult, Result
from drdid.storage.archive import MOST_BYTES
from drdid.storage.files import decode, encode


def result_of(record: Record) -> Result | JointResult:
    """The result that presents a record."""
    grouped = GroupedRecord(**{field.name: getattr(record, field.name) for field in fields(Record)})
    return Result(grouped) if len(record.grids) == 1 else JointResult(grouped)


def from_bytes(content: bytes) -> Result | JointResult:
    """Unpickle. Pickles name this function, so it must keep its name and place."""
    return result_of(decode(io.BytesIO(content), "The pickle", None))


def _reduce(result: Result | JointResult) -> Any:
    return from_bytes, (encode(result._record),)


copyreg.pickle(Result, _reduce)
copyreg.pickle(JointResult, _reduce)


def load(path: str | os.PathLike[str], *, max_bytes: float = MOST_BYTES) -> Result | JointResult:
    """Read a result that `save` wrote. It needs no data, and runs no code from the file.

    Parameters
    ----------
    path : str or path
    max_bytes : float
        The most that the file may unpack to, 8 GB by default. A larger number also lifts the
        limits on its index (100 MB) and on how well a large file is packed (100 to 1).

    Returns
    -------
    Result or JointResult

    Raises
    ------
    DrdidError
        If the file is truncated, is not a saved result, comes from a newer version, passes a
        limit on size, or is nested over 32 levels deep.

    Examples
    --------
    >>> fit.save(tmp_path / "fit.drdid")
    >>> load(tmp_path / "fit.drdid").qte().equals(fit.qte())
    True
    """
    with Path(path).expanduser().open("rb") as file:
        return result_of(decode(file, repr(os.fspath(path)), max_bytes))
