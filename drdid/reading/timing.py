"""Find when each row is observed, and when it is first treated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import Label, Notes, count, listing, show
from drdid.core.options import DOSES, Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.calendar import Calendar, read_calendar
from drdid.reading.codes import is_no_answer
from drdid.reading.cohorts import cohort_starts, report_moves
from drdid.reading.columns import as_label, uncategorised
from drdid.reading.frame import Column
from drdid.reading.policy import placed

# Among more values than this, a 9 is a place like any other, and no code.
_MOST_ANSWERS = 6


@dataclass(frozen=True)
class Timing:
    """When each row is observed and first treated, as positions among `periods`.

    A `start` of ``len(periods)`` means never. `elapsed` is each period's distance from the first,
    in typical steps, and `doubt` names any cohort that may be a misread code for never.
    """

    period: Ints
    start: Ints
    periods: tuple[Label, ...]
    elapsed: Floats
    calendar: Calendar
    doubt: str = ""

    def take(self, keep: Bools) -> "Timing":
        """That of some rows."""
        return replace(self, period=self.period[keep], start=self.start[keep])


def read_timing(
    columns: dict[str, Column], roles: Roles, whole: Calendar | None, notes: Notes
) -> Timing:
    """Read `time` with `group`, `cohort`, or a `treatment`'s starts in the `whole` calendar."""
    period, calendar = read_calendar(columns[roles.time], roles, notes)
    column, doubt = columns[roles.assignment], ""
    if whole is not None:
        start, moved = placed(column, whole, calendar)
        report_moves(moved, f"Column {roles.assignment!r} has", calendar, notes)
    elif roles.group is None:
        start, doubt = cohort_starts(column, roles.assignment, calendar, notes)
    else:
        post = _first_treated_period(calendar, roles.post, notes)
        treated = _treated_rows(columns[roles.group], roles.group, roles.treated, notes)
        if not treated[period < post].any():
            raise DrdidError(
                f"Column {roles.group!r} marks no row as treated before {roles.time} = "
                f"{show(calendar.periods[post])}, so the treated group has no first period. If it "
                "is the treatment dummy, pass it as treatment=, with id= or cluster=."
            )
        start = np.where(treated, post, len(calendar.periods))
    return Timing(
        period, start, tuple(map(as_label, calendar.periods)), calendar.elapsed, calendar, doubt
    )


def _first_treated_period(calendar: Calendar, post: object, notes: Notes) -> int:
    periods = calendar.periods
    if post is None and len(periods) > 2:
        raise DrdidError(
            f"Column {calendar.name!r} has {len(periods):,} periods ({listing(periods)}). "
            "Name the first treated one with post=, or use cohort= if it varies."
        )
    position, exact = (1, True) if post is None else calendar.place(post, "post=")
    if not 0 < position < len(periods):
        raise DrdidError(
            f"post={show(post)} leaves no {'treated' if position else 'untreated'} period among "
            f"those of {calendar.name!r} ({listing(periods)}). It names the first treated period."
        )
    if not exact:
        report_moves({post: position}, "post= is", calendar, notes)
    return position


def _treated_rows(column: Column, name: str, treated: Any, notes: Notes) -> Bools:
    codes, distinct = pd.factorize(uncategorised(column))
    values = list(distinct)
    if treated is None:
        if not set(values) <= {0, 1}:
            kind = "the text" if all(isinstance(value, str) for value in values) else "the values"
            raise DrdidError(
                f"Column {name!r} has {kind} {listing(sorted(values, key=str))}, not 0 and 1. "
                "Name the treated value, or a list of them, with treated=."
                + f" {DOSES}"
                * (kind == "the values" and len(values) > 2)
            )
        treated = [1]
    wanted = list(treated) if pd.api.types.is_list_like(treated) else [treated]
    if column.dtype == np.float32:  # 0.1 as typed is not the 0.1 that was stored.
        wanted = [float(np.float32(code)) if isinstance(code, float) else code for code in wanted]
    if absent := [value for value in wanted if value not in values]:
        raise DrdidError(
            f"Column {name!r} has no rows with the treated value {listing(absent)}; it has "
            f"{listing(values)}. Check treated=, and any filter applied to the data."
        )
    marked = np.array([value in wanted for value in values])
    if marked.all():
        raise DrdidError(
            f"Every row of {name!r} is treated ({listing(values)}). The data need a control group."
        )
    if (~marked).sum() > 1:
        controls = {
            values[at]: int(rows) for at, rows in enumerate(np.bincount(codes)) if not marked[at]
        }
        _report_controls(controls, name, len(values), notes)
    return np.asarray(marked[codes])


def _report_controls(rows: dict[Any, int], name: str, n_values: int, notes: Notes) -> None:
    """Say which values are the controls, and warn if one of them may mean "not stated"."""
    values = sorted(rows, key=lambda value: (len(str(value)), str(value)))
    sizes = [f"{show(value)} ({count(rows[value], 'row')})" for value in values]
    text = f"The controls are the rows with {name} = {listing(sizes, 8, quote=False)}."
    suspects = [
        value
        for value in values
        if is_no_answer(value) and (isinstance(value, str) or n_values <= _MOST_ANSWERS)
    ]
    if suspects:
        notes.warn(
            f"{text} If {listing(suspects)} means unknown, drop those rows.", for_readers=True
        )
    else:
        notes.add(text, for_readers=True)
