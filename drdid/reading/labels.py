"""Text as people type it and Stata stores it: blanks, spellings, long codes and value labels."""

import re
import unicodedata
from collections import defaultdict
from numbers import Real

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, listing, show
from drdid.errors import DrdidError
from drdid.reading.columns import MISSING_AS_TEXT, is_ordered, is_text
from drdid.reading.frame import Column

_INVISIBLE = re.compile(r"[\ufeff\u200b-\u200d\u00ad\u0300-\u036f]")
_PADDING = re.compile(r"(?<=\0) |(?<=\w)[ .]+(?=\0)| (?=\0)")
_ZEROS = re.compile(r"(?<=\0)0+(?=\d+(?:\.0+)?\0)|(?<=\d)\.0+(?=\0)")
_STATA = "Stata's value labels do this: read the file with convert_categoricals=False"


def without_blanks(column: Column, name: str) -> Column:
    """The column with blank text, which is Stata's missing value, marked as missing."""
    if not (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
        return column
    try:
        distinct = list(column.unique())
    except TypeError:
        raise DrdidError(
            f"Column {name!r} holds several values in a row, such as "
            f"{listing(column.dropna()[:1])}. Give each row one value."
        ) from None
    blanks = [
        value
        for value in distinct
        if (not value.strip() if isinstance(value, str | bytes) else _is_stata_missing(value))
    ]
    return column.mask(column.isin(blanks)) if blanks else column


def _is_stata_missing(value: object) -> bool:
    return type(value).__name__ == "StataMissingValue"


def check_levels(column: Column, name: str, notes: Notes) -> None:
    """Warn of levels that may be one level typed in two ways, or a missing value typed as text."""
    if not (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
        return
    values = list(column.dropna().unique())
    if not any(isinstance(value, str) for value in values):
        return
    keys = _keys(values)
    if len(set(keys)) < len(keys):
        spellings = defaultdict(list)
        for key, value in zip(keys, values, strict=True):
            spellings[key].append(show(value))
        sets = [" and ".join(variants) for variants in spellings.values() if len(variants) > 1]
        notes.warn(
            f"Column {name!r} has values that differ only in how they were typed: "
            f"{listing(sets, 3, quote=False, separator='; ')}. They were kept apart. If they mean "
            "the same, make them equal, as with .str.strip().str.lower()."
        )
    # "None" and "-" are often real answers.
    marks = MISSING_AS_TEXT - {"none", "-"}
    if missing := [value for key, value in zip(keys, values, strict=True) if key in marks]:
        notes.warn(
            f"Column {name!r} has the text {listing(missing)}, which was read as a value like any "
            "other. If it means missing, replace it, or read the file again with na_values= set."
        )


def _keys(values: list[object]) -> list[str]:
    """Each value without its case, accents, padding and full stop. All are done at once."""
    text = "\0".join(["", *(str(value).replace("\0", "") for value in values), ""])
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKD", text)).casefold().replace("’", "'")
    return _ZEROS.sub("", _PADDING.sub("", " ".join(text.split()))).split("\0")[1:-1]


def check_codes(column: Column, name: str, notes: Notes) -> None:
    """Warn of codes that are stored as floats too short to hold every whole number of that size."""
    if column.dtype.kind == "f":
        largest = np.abs(column.to_numpy()).max()
        if np.spacing(largest) > 1:
            notes.warn(
                f"Column {name!r} holds codes as large as {largest:.0f} as {column.dtype}, which "
                "cannot tell such neighbours apart, so different codes may have merged. Read it "
                "again as text or as integers (dtype='Int64'; in Stata, long)."
            )


def check_labelled_numbers(column: Column, name: str, consequence: str, notes: Notes) -> None:
    """Warn of an ordered categorical that looks like a column of numbers with some labelled."""
    if not is_ordered(column):
        return
    levels = list(column.cat.remove_unused_categories().cat.categories)
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(dtype=float)
    known = np.isfinite(numbers)
    mixed = not known.all() and any(isinstance(level, Real) for level in levels)
    uneven = (np.diff(numbers[known]) != np.diff(np.flatnonzero(known))).any()
    if mixed or (uneven and 2 * known.sum() > len(levels)):
        labels = [level for level, is_known in zip(levels, known, strict=True) if not is_known]
        beside = f" beside the label {listing(labels, 3)}" if labels else ""
        notes.warn(
            f"Column {name!r} is an ordered categorical of numbers "
            f"({listing(numbers[known], 3)}){beside}, so {consequence}. {_STATA}, or convert the "
            "column to numbers."
        )
