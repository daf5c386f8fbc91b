"""Give complete columns plain types: numbers, categories, dates or labels."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from drdid.core.notes import Label, count, listing
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.frame import Column

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s*[%€)]?\s*"
)
MISSING_AS_TEXT = {"", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_DUMMY_AS_TEXT = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no"}
# A categorical of more numbers than this is a measurement that was read as text, not a code.
_MOST_CODED_LEVELS = 30
# A float holds every integer up to here.
_EXACT_FLOATS = 2.0**53


def plain(column: Column) -> Column:
    """A column without missing values, in a numpy type if it holds numbers or dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        if kind in ("floating", "mixed-integer-float", "decimal"):
            floats = column.astype(float)
            if np.abs(floats).max() < _EXACT_FLOATS or (floats % 1 != 0).any():
                return floats
            return pd.Series(list(map(int, column)), dtype=object).infer_objects()  # Long codes.
        if kind in ("date", "datetime", "datetime64"):
            with suppress(ValueError):  # Mixed zones, or the year 9999: the calendar reads those.
                return pd.to_datetime(column)
        return column.infer_objects()
    if column.dtype.kind in "iub":
        return column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
    return column.astype(object) if is_text(column) and column.dtype != "str" else column


def is_text(column: Column) -> bool:
    """Whether the column holds text, or other objects."""
    return bool(column.dtype == object or isinstance(column.dtype, pd.StringDtype))


def _is_numeric(column: Column) -> bool:
    """Whole numbers too long for 64 bits are held as objects."""
    return column.dtype.kind in "fiu" or pd.api.types.infer_dtype(column) == "integer"


def is_ordered(column: Column) -> bool:
    """Whether the column is an ordered categorical."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def uncategorised(column: Column) -> Column:
    """The values of a categorical column in their own type; any other column as it is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return plain(pd.Series(used.cat.categories.take(used.cat.codes.to_numpy())))
    return column


def as_numbers(column: Column, name: str, role: str) -> Floats:
    """The finite numbers of a column that must hold them."""
    column = uncategorised(column)
    if column.dtype.kind != "b" and not _is_numeric(column):
        _refuse_numbers_as_text(column, name, "")
        raise DrdidError(
            f"The {role} {name!r} must hold numbers, but has {listing(column.unique(), 3)}. "
            "Convert it to numbers"
            + (", or to an ordered categorical if these are ranks." if role == "outcome" else ".")
        )
    values = column.to_numpy(dtype=float)
    check_finite(values, name, role)
    return values


def check_finite(values: Floats, name: str, role: str) -> None:
    """Refuse infinite values, and the NaN that a transform made."""
    bad = ~np.isfinite(values)
    if bad.any():
        cause = " (the log of zero is -inf, and of a negative number nan)" if "log" in name else ""
        raise DrdidError(
            f"The {role} {name!r} is infinite or undefined in {count(int(bad.sum()), 'row')}: "
            f"{listing(np.unique(values[bad]))}{cause}. Recode or drop those rows"
            + (", or use the outcome untransformed." if cause and role == "outcome" else ".")
        )


def as_covariate(column: Column, name: str, *, deliberate: bool) -> Column:
    """A column as doubles, or as a categorical of the levels in use.

    Text that looks like numbers is refused unless the formula is `deliberate` about it, as in
    ``C(x)``.
    """
    if _is_numeric(column):
        return pd.Series(as_numbers(column, name, "covariate"), copy=False)
    if column.dtype.kind == "b":
        return column
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        if deliberate:
            return column
        raise DrdidError(
            f"The covariate {name!r} holds values such as {listing(column.unique()[:2])}. Convert "
            f"it to numbers, or write C({name}) for a dummy per value."
        )
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    column = column if declared else column.astype(str).astype("category")
    if len(column.cat.codes.unique()) < len(column.cat.categories):
        column = column.cat.remove_unused_categories()
    n_levels = len(column.cat.categories)
    # A categorical of whole numbers is a list of codes, such as states, and is meant as one.
    codes = declared and all(
        str(level).removesuffix(".0").isdigit() for level in column.cat.categories
    )
    if not (deliberate or codes) and n_levels > (_MOST_CODED_LEVELS if declared else 2):
        _refuse_numbers_as_text(column, name, f" If they are codes, write C({name}).")
    if not (deliberate or declared) and "." in column.cat.categories:
        _refuse_numbers_as_text(column, name, "")
    return column


def _refuse_numbers_as_text(column: Column, name: str, otherwise: str) -> None:
    counts = column.value_counts(sort=False)
    texts = [str(value) for value in counts.index]
    numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(text)) for text in texts])
    blank = np.array([text.strip().lower() in MISSING_AS_TEXT for text in texts])
    rows = counts.to_numpy()
    if numeric.any() and rows[numeric].sum() >= rows[~numeric & ~blank].sum():
        unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
        examples = np.array(texts)[unreadable] if unreadable.any() else texts
        raise DrdidError(
            f"Column {name!r} holds numbers as text or as categories, such as "
            f"{listing(examples[:4])}. Convert it with pandas.to_numeric, or read the file again "
            f"with decimal=, thousands= or na_values= set, or from Stata with "
            f"convert_categoricals=False.{otherwise}"
        )


def refuse_dummy_as_text(values: Iterable[object], name: str) -> None:
    """Refuse the distinct values of a column that would be 0/1 if it were not text."""
    texts = sorted(value for value in values if isinstance(value, str))
    if texts and {text.strip().lower() for text in texts} <= _DUMMY_AS_TEXT:
        raise DrdidError(
            f"Column {name!r} holds text ({listing(texts)}), not the numbers 0 and 1. Convert it, "
            f"as with data[{name!r}] == {texts[-1]!r}."
        )


def as_codes(column: Column) -> Ints:
    """Number the distinct values in an order that the order of the rows does not affect."""
    column = uncategorised(column)
    codes, values = pd.factorize(column, sort=column.dtype.kind != "O")
    if column.dtype.kind != "O":
        return codes
    # By length first, so that ids give the same draws whether read as text or as numbers.
    texts = np.array([str(value) for value in values])
    order = np.lexsort((texts, np.char.str_len(texts)))
    return np.argsort(order)[codes]


def as_label(value: object) -> Label:
    """A period or an outcome's level, as a value that can be shown and saved."""
    if isinstance(value, pd.Timestamp | pd.Period):
        return value
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() else float(value)
    return str(value)


def split_units(unit: Ints, value: Ints | Floats) -> Ints:
    """The units whose rows do not all share one value."""
    one = np.empty(unit.max() + 1, dtype=value.dtype)
    one[unit] = value
    return np.unique(unit[one[unit] != value])
