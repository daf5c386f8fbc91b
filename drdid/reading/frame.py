"""Read the named columns of a pandas, polars or pyarrow table, or of a dict, and no others."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from drdid.core.notes import listing
from drdid.errors import DrdidError
from drdid.reading.headers import no_such_column

Column: TypeAlias = "pd.Series[Any]"


class Source:
    """The caller's table, which is only ever read.

    Attributes
    ----------
    headers
        Those of the columns, and after them the names of the levels of a pandas index.
    regular_names
        The headers of the columns proper that are text.
    """

    def __init__(self, data: Any) -> None:
        self._data: Any = data
        levels: list[object] = []
        if isinstance(data, pd.DataFrame):
            columns: list[object] = list(data.columns)
            levels = [name for name in data.index.names if name not in [None, *columns]]
        elif isinstance(data, Mapping):
            columns = list(data)
        elif _is_arrow(data):
            columns = list(data.schema.names)
        else:
            self._data = nw.from_native(self._data, pass_through=True)
            if not isinstance(self._data, nw.DataFrame | nw.LazyFrame):
                raise _not_a_table(data)
            columns = list(self._data.collect_schema().names())
        self.headers = [*columns, *levels]
        self.regular_names = [name for name in columns if isinstance(name, str)]

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The columns on a plain index, with NaN and null both missing."""
        names, data = list(dict.fromkeys(names)), self._data
        for name in names:
            if name not in self.headers:
                raise no_such_column(name, self.headers)
            if self.headers.count(name) > 1:
                raise DrdidError(f"The data have several columns named {name!r}. Rename them.")
        if _is_arrow(data):
            return {name: _from_arrow(data.column(name)) for name in names}
        if isinstance(data, Mapping):
            data = _frame_of({name: data[name] for name in names})
        if isinstance(data, pd.DataFrame):
            return {name: _from_pandas(data, name) for name in names}
        table = data.select(*(nw.nth(self.headers.index(name)) for name in names))
        table = table.collect() if isinstance(table, nw.LazyFrame) else table
        return {name: _from_narwhals(table.get_column(name)) for name in names}


def _is_arrow(data: object) -> bool:
    return type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names")


def _not_a_table(data: object) -> DrdidError:
    if isinstance(data, str) and "~" in data:
        return DrdidError(f"data is the formula {data!r}. Pass the formula first, then the table.")
    if isinstance(data, str | os.PathLike):
        path = str(os.fspath(data))
        readers = {"dta": "stata", "xls": "excel", "xlsx": "excel", "parquet": "parquet"}
        reader = readers.get(path.rpartition(".")[2].lower(), "csv")
        return DrdidError(
            f"data must be a table, not the path {path!r}. Read the file first, as in "
            f"pandas.read_{reader}({path!r})."
        )
    return DrdidError(
        "data must be a pandas, polars or pyarrow table, or a dict of columns, not a "
        f"{type(data).__name__}. Convert it with pandas.DataFrame(data)."
    )


def _frame_of(columns: dict[str, Any]) -> pd.DataFrame:
    """The columns of a dict. Those with an index are aligned on it, as pandas does."""
    for name, values in columns.items():
        if not pd.api.types.is_list_like(values, allow_sets=False) or not hasattr(
            values, "__len__"
        ):
            raise DrdidError(f"Column {name!r} is a {type(values).__name__}. Give a value per row.")
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series) and not isinstance(values, pd.Series):
            columns[name] = _from_narwhals(series).array
        elif isinstance(values, list | tuple):  # As objects, so that None makes no code a float.
            columns[name] = np.fromiter(values, object, len(values))
    try:
        return pd.DataFrame(columns, copy=False)
    except ValueError as error:
        sizes = [f"{name!r} has {len(values):,}" for name, values in columns.items()]
        raise DrdidError(
            f"The columns do not line up ({error}): {listing(sizes, 12, quote=False)} values. "
            "Give each one value per row."
        ) from None


def _from_pandas(data: pd.DataFrame, name: str) -> Column:
    values = data[name] if name in list(data.columns) else data.index.get_level_values(name)
    if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:  # As FITS files have.
        values = pd.Series(np.asarray(values).astype(values.dtype.newbyteorder("=")))
    column: Column = pd.Series(values.array, copy=False, dtype=values.dtype)
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column))
    if isinstance(column.dtype, pd.ArrowDtype):
        arrow: Any = column.array
        return _from_arrow(arrow.__arrow_array__())
    if column.dtype.kind == "f":
        kind: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
        return pd.Series(column.to_numpy(dtype=kind, na_value=np.nan), copy=False)
    return column


def _from_arrow(array: Any) -> Column:
    """Arrow's own conversion knows dictionaries, decimals and zones, and merges NaN with null."""
    # Through floats, long codes that differ in their last digits would merge.
    return pd.Series(array.to_pandas(integer_object_nulls=True, date_as_object=False))


def _from_narwhals(series: "nw.Series[Any]") -> Column:
    kind = series.dtype
    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if kind in (nw.Int128, nw.UInt128, nw.Decimal, nw.Unknown) or kind.is_nested():
        return pd.Series(series.to_list(), dtype=object)
    if kind.is_integer():
        filled, missing = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing))
    if kind in (nw.Categorical, nw.Enum):
        levels = list(kind.categories) if isinstance(kind, nw.Enum) else None
        labels = series.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(labels, levels, ordered=levels is not None))
    column: Column = pd.Series(series.to_numpy(), copy=False)
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        return column.dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return column
