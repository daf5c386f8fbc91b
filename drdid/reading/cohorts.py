"""Find each row's first treated period, and report every start that is not an observed one."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing, show
from drdid.numerics.arrays import Ints
from drdid.reading.calendar import Calendar
from drdid.reading.frame import Column
from drdid.reading.moments import as_moment

# A start this many periods outside the sample is a code such as 9999, and no date.
_FAR = 200
# Steps between dates count as equal within this share, which months and quarters stay inside.
UNEVEN = 0.25


def cohort_starts(column: Column, name: str, calendar: Calendar, notes: Notes) -> tuple[Ints, str]:
    """Each row's first treated position, and a sentence on any values before the first period."""
    codes, distinct = pd.factorize(column)
    values, never = list(distinct), len(calendar.periods)
    source, moments = f"A value of {name!r}", [as_moment(value) for value in values]
    zero = [at for at, v in enumerate(moments) if isinstance(v, Real | np.bool_) and v == 0]
    coded = zero + [at for at, v in enumerate(moments) if isinstance(v, float) and v == math.inf]
    places = [
        (never, True) if at in coded else calendar.place(value, source, column.dtype)
        for at, value in enumerate(values)
    ]
    if zero and any(isinstance(p, Real) and p == 0 for p in calendar.periods):
        marked_otherwise = (codes < 0).any() or sum(start == never for start, _ in places) > 1
        if marked_otherwise:
            places[zero[0]] = calendar.place(0, source)
            coded.remove(zero[0])
        notes.warn(
            f"0 is both a period and a value of {name!r}. It was read as "
            + (
                "first treated in period 0, since other values mark the never treated."
                if marked_otherwise
                else "never treated. If it means period 0, mark the never treated as missing."
            )
        )
    starts = [start for start, _ in places]
    moved = {v: start for v, (start, exact) in zip(values, places, strict=True) if not exact}
    report_moves(moved, f"Column {name!r} has", calendar, notes)
    rows = np.bincount(codes + 1, minlength=len(values) + 1).tolist()
    late = {values[at]: rows[at + 1] for at in range(len(values)) if starts[at] == never}
    _report_never(late, [values[at] for at in coded], rows[0], name, calendar, notes)
    early = [value for value, start in zip(values, starts, strict=True) if start == 0]
    doubt = _doubt(early, rows[0] > 0 or never in starts, name, calendar, notes)
    return np.array([*starts, never])[codes], doubt


def report_moves(moved: dict[Any, int], subject: str, calendar: Calendar, notes: Notes) -> None:
    """Warn of the starts that are no observed period, given where each was placed."""
    periods, moves = calendar.periods, []
    for value, start in sorted(moved.items(), key=lambda move: move[1]):
        if 0 < start < len(periods):
            moves.append(
                f"{show(value)} counts as first treated in {show(periods[start])}, "
                f"with {show(periods[start - 1])} untreated"
            )
        elif start and calendar.steps_beyond(value) < 1 - UNEVEN:
            moves.append(f"{show(value)} counts as never treated, even in {show(periods[-1])}")
    if moves:
        notes.warn(
            f"{subject} a start that is not a period of {calendar.name!r}: "
            f"{listing(moves, 4, quote=False, separator='; ')}. If a period is partly treated, "
            "give that period as the start, or drop it."
        )


def _report_never(
    rows: dict[Any, int],
    coded: list[Any],
    missing: int,
    name: str,
    calendar: Calendar,
    notes: Notes,
) -> None:
    """Say which values made controls, unless there is just one and it is a code for never."""
    if len(rows) + bool(missing) <= 1 and len(coded) == len(rows):
        return
    kinds = [f"missing ({count(missing, 'row')})"] * bool(missing) + [
        f"{show(value)} ({count(number, 'row')}{'' if value in coded else ', after the sample'})"
        for value, number in rows.items()
    ]
    text = f"These values of {name!r} count as never treated: {listing(kinds, 6, quote=False)}."
    if missing and (coded or any(calendar.steps_beyond(value) > _FAR for value in rows)):
        notes.warn(f"{text} If missing means unknown, drop those rows.")
    else:
        notes.add(text)


def _doubt(early: list[Any], has_never: bool, name: str, calendar: Calendar, notes: Notes) -> str:
    """Warn if a value before the first period may be a code for never, as -1 often is."""
    first = as_moment(calendar.periods[0])
    suspects = [
        value
        for value in early
        if not calendar.place(value, name)[1]
        and (
            not has_never
            or calendar.steps_beyond(value) > _FAR
            or (isinstance(first, Real) and as_moment(value) < 0 <= float(first))
        )
    ]
    if not suspects:
        return ""
    text = (
        f"Column {name!r} has {listing(suspects)}, before the first period, so those rows count as "
        "always treated and are dropped. If that means never treated, replace it with a "
        "missing value."
    )
    notes.warn(text)
    return f" {text}"
