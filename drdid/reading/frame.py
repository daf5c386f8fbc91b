"""Read the named columns of a pandas, polars or pyarrow table, and no others."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.notes import listing

Column: TypeAlias = "pd.Series[Any]"


class Source:
    """The caller's table, which is only ever read."""

    def __init__(self, data: object) -> None:
        self._data: Any = data
        if isinstance(data, pd.DataFrame):
            levels = [name for name in data.index.names if name not in data.columns]
            names: Sequence[object] = [*data.columns, *levels]
        else:
            self._data = nw.from_native(self._data, pass_through=True)
            if not isinstance(self._data, nw.DataFrame | nw.LazyFrame):
                raise DrdidError(
                    f"data must be a pandas, polars or pyarrow table, not a {type(data).__name__}. "
                    "Pass the formula first, and then a table such as a pandas.DataFrame."
                )
            names = self._data.collect_schema().names()
        self.names: list[str] = [name for name in names if isinstance(name, str)]

    @property
    def regular_names(self) -> list[str]:
        """The names of the columns proper, without the levels of a pandas index."""
        if isinstance(self._data, pd.DataFrame):
            return [name for name in self.names if name in self._data.columns]
        return self.names

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The columns on a plain index, with NaN and null both missing."""
        names = list(dict.fromkeys(names))
        for name in names:
            if name not in self.names:
                raise no_such_column(name, self.names)
            if self.names.count(name) > 1:
                raise DrdidError(f"The data have several columns named {name!r}. Rename them.")
        if isinstance(self._data, pd.DataFrame):
            return {name: _from_pandas(self._data, name) for name in names}
        table = self._data.select(*(nw.nth(self.names.index(name)) for name in names))
        table = table.collect() if isinstance(table, nw.LazyFrame) else table
        return {name: _from_narwhals(table.get_column(name)) for name in names}


def no_such_column(name: str, known: list[str]) -> DrdidError:
    """The error for a misspelt column, with the nearest name."""
    lowered = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1)
    nearest = nearest or [candidate for candidate in lowered if candidate.startswith(name.lower())]
    if not nearest:
        return DrdidError(f"The data have no column {name!r}. They have {listing(known, 12)}.")
    guess = lowered[nearest[0]]
    quoting = "" if guess.isidentifier() else f" In a formula, write it as `{guess}`."
    return DrdidError(f"The data have no column {name!r}. Did you mean {guess!r}?{quoting}")


def _from_pandas(data: pd.DataFrame, name: str) -> Column:
    values = data[name] if name in data.columns else data.index.get_level_values(name)
    column: Column = pd.Series(values.array, copy=False)
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column))
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iub":
        # Arrow's own conversion knows dictionaries, decimals and dates, and merges NaN with null.
        arrow: Any = column.array
        column = pd.Series(arrow.__arrow_array__().to_pandas())
    if column.dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    return column


def _from_narwhals(series: "nw.Series[Any]") -> Column:
    if series.dtype.is_integer():
        # Through floats, long ids that differ in their last digits would merge.
        filled, missing = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing))
    if series.dtype.is_numeric():
        return pd.Series(series.cast(nw.Float64).to_numpy(), copy=False)
    if series.dtype in (nw.Categorical, nw.Enum):
        if series.implementation.is_pyarrow():
            return pd.Series(series.to_native().to_pandas())
        levels = list(series.dtype.categories) if isinstance(series.dtype, nw.Enum) else None
        labels = series.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(labels, levels, ordered=True) if levels else labels)
    return pd.Series(series.to_numpy(), copy=False)
