"""Explain a column that is not there, by the way in which the table's header went wrong."""

import difflib
from collections.abc import Sequence

from drdid.core.notes import listing
from drdid.errors import DrdidError

_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿", "ÿþ")


def no_such_column(name: str, headers: Sequence[object]) -> DrdidError:
    """The error for a name that is not among the `headers`, with the remedy that fits."""
    return DrdidError(f"The data have no column {name!r}. {_remedy(name, headers)}")


def _remedy(name: str, headers: Sequence[object]) -> str:
    texts = [header for header in headers if isinstance(header, str)]
    if any(isinstance(header, tuple) for header in headers):
        return (
            f"Their header is a MultiIndex of several rows ({listing(headers, 3)}). Flatten it, as "
            "in data.columns = ['_'.join(filter(None, map(str, c))) for c in data.columns]."
        )
    for text in texts:
        for separator in ";\t,| ":
            parts = [part.strip("\"' \ufeff") for part in text.split(separator)]
            if name in parts and len(parts) > 1 and (len(texts) == 1 or separator in ";\t"):
                return (
                    f"The header {text[:60]!r} holds several names, so the file was not split into "
                    f"columns. Read it again with sep={separator!r}."
                )
    for text in texts:
        if text.startswith(_BYTE_ORDER_MARKS) and text.endswith(name):
            return f"{text!r} starts with a byte-order mark. Read with encoding='utf-8-sig'."
        if text.strip() == name:
            return f"{text!r} is padded. Trim the names with data.rename(columns=str.strip)."
    lowered = {text.lower(): text for text in texts}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1)
    if nearest := nearest or [text for text in lowered if text.startswith(name.lower())]:
        guess = lowered[nearest[0]]
        quoting = "" if guess.isidentifier() else f" In a formula, write it as `{guess}`."
        return f"Did you mean {guess!r}?{quoting}"
    have = f"They have {listing(headers, 12)}."
    if 2 * len(texts) < len(headers):
        return (
            f"{have} These headers are not text: name the columns with data.rename(columns=...) "
            "or, if the names are in the first row, read the file again with header=0."
        )
    if 2 * sum(text.startswith("Unnamed: ") for text in texts) >= len(texts) > 0:
        return f"{have} If a title stands above the names, read the file again with skiprows=."
    return have
