"""Warn of a survey's codes for "no answer", which would otherwise be read as values."""

import re

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing, show
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.columns import is_ordered
from drdid.reading.frame import Column

# As 8, 77, 96, 998, 99999 or 999.9; and negative ones, which may be any small whole number too.
_CODE = re.compile(r"[789]|9+[5-9]|6{2,}|7{2,}|8{2,}|9{2,}\.9+")
_NEGATIVE_CODE = re.compile(rf"-(?:{_CODE.pattern}|1?\d|10{{2,}})")
_NO_ANSWER = re.compile(
    r"\b(?:(?:do not|don.?t|does not|doesn.?t) know|dk|refus\w+|declined|missing|unknown|n/?a|iap"
    r"|inapplicable|niu|(?:no|not|non)[- ]?(?:answer\w*|respon\w+|applicable|stated|asked|reported"
    r"|sure|known|opinion|ascertained|specified|available|in universe)|(?:prefer|rather) not"
    r"|(?:can.?t|cannot) (?:choose|say)|does not apply)\b",
    re.IGNORECASE,
)
# Surveys use a handful of codes at most, and as many values show how far apart ordinary ones lie.
_FEW = 8
# Below a real top code, a gap of this many rows' usual spacing comes once in 20,000 columns.
_UNLIKELY_GAP = 10
# Answers are heaped on round numbers, which leaves gaps below a top code, but none of this share of
# the whole range.
_WIDE_GAP = 0.2


def is_no_answer(value: object) -> bool:
    """Whether a label, or a number, is one that surveys use for a missing answer."""
    if isinstance(value, str):
        return bool(_NO_ANSWER.search(value))
    return bool(_CODE.fullmatch(text := show(value)) or _NEGATIVE_CODE.fullmatch(text))


def check_no_answers(
    column: Column, name: str, frequency: Ints | None, notes: Notes, *, is_outcome: bool
) -> None:
    """Warn of piles on such codes, or of such labels at either end of an ordered outcome."""
    if is_outcome and is_ordered(column):
        levels = list(column.cat.categories)
        rows = np.bincount(column.cat.codes, frequency, len(levels))
        piles, remedy = _end_labels(levels, rows), "cat.remove_categories"
        what = "an end of its scale"
    elif column.dtype.kind in "fiu":
        piles = _piles(column.to_numpy(), frequency)
        what, remedy = "far from its other values", "replace"
    else:
        return
    if piles:
        found = [f"{show(value)} ({count(int(number), 'row')})" for value, number in piles.items()]
        arguments = f"[{listing(piles, _FEW)}]" + ", np.nan" * (remedy == "replace")
        notes.warn(
            f"Column {name!r} has {listing(found, _FEW, quote=False)}, {what}. If that is a code "
            f"for no answer, it was read as a value and spoils the estimates. Mark it as missing, "
            f"as with data[{name!r}].{remedy}({arguments})."
        )


def _end_labels(levels: list[object], rows: Floats | Ints) -> dict[object, float]:
    """In the middle of a scale, "don't know" may be a real answer."""
    used = [(level, number) for level, number in zip(levels, rows, strict=True) if number]
    coded = [isinstance(level, str) and is_no_answer(level) for level, _ in used]
    at_an_end = np.logical_and.accumulate(coded) | np.logical_and.accumulate(coded[::-1])[::-1]
    return {level: number for (level, number), end in zip(used, at_an_end, strict=True) if end}


def _piles(values: Floats, frequency: Ints | None) -> dict[object, float]:
    if values.dtype == np.float32:  # 999.9 as typed is not the 999.9 that was stored.
        ends = [float(str(end)) for end in (values.min(), values.max())]
    else:
        ends = [values.min().item(), values.max().item()]
    if not any(map(is_no_answer, ends)):
        return {}
    position, distinct = pd.factorize(values, sort=True)
    rows = np.bincount(position, frequency).astype(float)
    shown = distinct.astype(str if values.dtype == np.float32 else float).astype(float)
    n_low, n_high = _leading_codes(shown, -1), _leading_codes(shown[::-1], 1)
    # Each end is judged without the other's codes, which would stretch the range.
    high = _detached(shown[n_low:][::-1], rows[n_low:][::-1], n_high)
    inner = slice(len(shown) - high)
    low = _detached(-shown[inner], rows[inner], n_low) or _negative(
        shown[inner], rows[inner], n_low
    )
    chosen = [*range(low), *range(len(shown) - high, len(shown))]
    return {shown[at].item(): rows[at] for at in chosen}


def _leading_codes(values: Floats, sign: int) -> int:
    """How many of the outermost values, of that sign, look like codes."""
    is_code = [sign * value > 0 and is_no_answer(value) for value in values[:_FEW].tolist()]
    return int(np.logical_and.accumulate(is_code).sum())


def _detached(values: Floats, rows: Floats, n_codes: int) -> int:
    """How many of some decreasing values, the first of which look like codes, stand apart."""
    for n_apart in range(min(n_codes, len(values) - 2), 0, -1):
        others, pile = values[n_apart:], rows[:n_apart].sum()
        code, gap = abs(values[n_apart - 1]), values[n_apart - 1] - others[0]
        step = np.median(-np.diff(others[:_FEW]))
        # Under a real top code, the next rows would reach up to it about as densely as they lie.
        reached = min(int(rows[n_apart:].cumsum().searchsorted(pile, "right")), len(others) - 1)
        spacing = max(others[0] - others[reached], step) / pile
        is_price = code > 9 and np.mean([show(abs(v))[-1] == "9" for v in others[:_FEW]]) > 0.7
        steps_apart = 2.5 if code in (7, 8) else 1.5  # As with engines of 4, 5, 6 and 8 cylinders.
        least = max(steps_apart * step, _UNLIKELY_GAP * spacing, _WIDE_GAP * np.ptp(others))
        is_bipolar = values[0] == n_apart >= -2 / 3 * others[-1] > 0  # As with -2, -1, 1 and 2.
        if pile < 3 or others[0] > 0 > others[-1]:  # Stray rows, or an amount of both signs.
            least = max(least, np.ptp(others))
        if gap > least and not (is_price or is_bipolar):
            return n_apart
    return 0


def _negative(values: Floats, rows: Floats, n_codes: int) -> int:
    """The same for codes just below an amount that is otherwise never negative, as -1 often is."""
    others = values[n_codes:]
    if not n_codes or len(others) < 3 or others[0] < 0 or rows[:n_codes].sum() < 3:
        return 0
    # Whole numbers that fade out past zero, as degrees do, have no gap and ever fewer rows.
    has_gap = np.diff(values[: n_codes + 2]).max() > 1 and rows[:n_codes].max() >= _UNLIKELY_GAP
    is_pile = rows[:n_codes].max() > max(2 * rows[n_codes + 1], _UNLIKELY_GAP)
    is_amount = others[-1] >= 20 or (others % 1 != 0).any()
    return n_codes if (has_gap or is_pile) and is_amount else 0
