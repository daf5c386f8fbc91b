"""From a record, or a saved one, to the right kind of result."""

import os
from pathlib import Path

from drdid.results.joint import JointResult
from drdid.results.record import Record
from drdid.results.result import Result
from drdid.results.storage import decode


def result_of(record: Record) -> Result | JointResult:
    """The result that presents a record."""
    return Result(record) if len(record.grids) == 1 else JointResult(record)


def from_bytes(content: bytes) -> Result | JointResult:
    """Unpickle. Pickles name this function, so it must keep its name and place."""
    return result_of(decode(content, "The pickle"))


def load(path: str | os.PathLike[str]) -> Result | JointResult:
    """Read a result that `save` wrote. It needs no data, and runs no code from the file.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result or JointResult

    Raises
    ------
    DrdidError
        If the file is truncated, is not a saved result, or comes from a newer version.

    Examples
    --------
    >>> fit.save(tmp_path / "fit.drdid")
    >>> load(tmp_path / "fit.drdid").qte().equals(fit.qte())
    True
    """
    return result_of(decode(Path(path).expanduser().read_bytes(), repr(os.fspath(path))))
