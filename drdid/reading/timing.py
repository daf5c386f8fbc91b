"""Put the periods in order, and find when each row is first treated."""

import bisect
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drdid.arrays import Bools, Ints
from drdid.errors import DrdidError
from drdid.notes import Notes, listing, show
from drdid.options import Roles
from drdid.reading.columns import Label, as_label, is_ordered, uncategorised
from drdid.reading.frame import Column

_BACKWARDS = (["after", "before"], ["post", "pre"])


@dataclass(frozen=True)
class Timing:
    """When each row is observed and first treated, as positions among `periods`.

    A `start` of ``len(periods)`` means never.
    """

    period: Ints
    start: Ints
    periods: tuple[Label, ...]


@dataclass(frozen=True)
class _Calendar:
    """The observed periods in order. `order` lists all the levels of periods that are labels."""

    name: str
    periods: list[Any]
    order: list[Any] | None = None

    def position(self, value: Any, source: str) -> int:
        """The first observed period at or after `value`."""
        first = self.periods[0]
        try:
            if self.order is not None:
                ranks = [self.order.index(period) for period in self.periods]
                return bisect.bisect_left(ranks, self.order.index(value))
            if isinstance(first, pd.Timestamp) and not isinstance(value, Real):
                value = pd.Timestamp(value)
                value = value if value.tz else value.tz_localize(first.tz)
            elif isinstance(first, pd.Period):
                value = pd.Period(show(value) if isinstance(value, Real) else value, first.freqstr)
            return bisect.bisect_left(self.periods, value)
        except (TypeError, ValueError):
            raise DrdidError(
                f"{source} is {show(value)}, which is not a period like those of {self.name!r} "
                f"({listing(self.periods)}). Give both the same type and spelling, and mark any "
                "never-treated cohort as missing."
            ) from None


def read_timing(columns: dict[str, Column], roles: Roles, notes: Notes) -> Timing:
    """Read `time` with either `group`, `treated` and `post`, or `cohort`."""
    period, calendar = _calendar(columns[roles.time], roles)
    if roles.group is None:
        start = _cohort_starts(columns[roles.assignment], roles.assignment, calendar, notes)
    else:
        post = _first_treated_period(calendar, roles.post)
        treated = _treated_rows(columns[roles.group], roles.group, roles.treated)
        if not treated[period < post].any():
            raise DrdidError(
                f"Column {roles.group!r} marks no row as treated before {roles.time} = "
                f"{show(calendar.periods[post])}, so the treated group has no first period. If it "
                "is the treatment dummy, pass a column that marks the group in every period."
            )
        start = np.where(treated, post, len(calendar.periods))
    return Timing(period, start, tuple(map(as_label, calendar.periods)))


def _calendar(column: Column, roles: Roles) -> tuple[Ints, _Calendar]:
    order = list(column.cat.categories) if is_ordered(column) else None
    if order is not None and [str(label).lower() for label in order] in _BACKWARDS:
        raise DrdidError(
            f"Column {roles.time!r} is ordered {listing(order, separator=' < ')}, which is "
            "alphabetical and backwards. Reorder its categories."
        )
    if order is None:
        column = uncategorised(column)
    if order is None and column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        order = _order_of_text(list(column.unique()), roles)
        column = pd.Series(pd.Categorical(column, order, ordered=True))
    codes, periods = pd.factorize(column, sort=True)
    if len(periods) < 2:
        raise DrdidError(
            f"Column {roles.time!r} has one period, {listing(periods)}. The data need a period "
            "before the treatment and one after it, in long form."
        )
    if column.dtype.kind == "f" and not np.isfinite(periods).all():
        raise DrdidError(f"Column {roles.time!r} has infinite periods. Drop those rows.")
    return codes, _Calendar(roles.time, list(periods), order)


def _order_of_text(values: list[Any], roles: Roles) -> list[Any]:
    if len(values) > 2 or roles.cohort is not None:
        raise DrdidError(
            f"Column {roles.time!r} holds text ({listing(values)}), which has no order in time. "
            "Convert it to numbers, dates or an ordered categorical."
        )
    if len(values) == 2 and roles.post not in values:
        given = "" if roles.post is None else f", and post={show(roles.post)} is neither"
        raise DrdidError(
            f"Column {roles.time!r} holds text ({listing(values)}){given}. Alphabetical order may "
            "be backwards, so name the treated period with post=."
        )
    return sorted(values, key=lambda value: bool(value == roles.post))


def _first_treated_period(calendar: _Calendar, post: object) -> int:
    periods = calendar.periods
    if post is None and len(periods) > 2:
        raise DrdidError(
            f"Column {calendar.name!r} has {len(periods):,} periods ({listing(periods)}). "
            "Name the first treated one with post=, or use cohort= if it varies."
        )
    position = 1 if post is None else calendar.position(post, "post=")
    if not 0 < position < len(periods):
        raise DrdidError(
            f"post={show(post)} leaves no {'treated' if position else 'untreated'} period among "
            f"those of {calendar.name!r} ({listing(periods)}). It names the first treated period."
        )
    return position


def _treated_rows(column: Column, name: str, treated: Any) -> Bools:
    codes, distinct = pd.factorize(uncategorised(column))
    values = list(distinct)
    if treated is None:
        if not set(values) <= {0, 1}:
            raise DrdidError(
                f"Column {name!r} has the values {listing(sorted(values, key=str))}, not 0 and 1. "
                "Name the treated value, or a list of them, with treated=."
            )
        treated = [1]
    wanted = list(treated) if pd.api.types.is_list_like(treated) else [treated]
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
    return np.asarray(marked[codes])


def _cohort_starts(column: Column, name: str, calendar: _Calendar, notes: Notes) -> Ints:
    codes, distinct = pd.factorize(column)
    values, never = list(distinct), len(calendar.periods)
    source = f"A value of {name!r}"
    zero = np.array([isinstance(v, Real | np.bool_) and v == 0 for v in values], dtype=bool)
    starts = [
        never if is_zero or value == math.inf else calendar.position(value, source)
        for value, is_zero in zip(values, zero, strict=True)
    ]
    if zero.any() and any(isinstance(p, Real) and p == 0 for p in calendar.periods):
        marked_otherwise = (codes < 0).any() or starts.count(never) > 1
        if marked_otherwise:
            starts[int(zero.argmax())] = calendar.position(0, source)
        notes.warn(
            f"0 is both a period and a value of {name!r}. It was read as "
            + (
                "first treated in period 0, since other values mark the never treated."
                if marked_otherwise
                else "never treated. If it means period 0, mark the never treated as missing."
            )
        )
    for start in sorted(
        {start for start in starts if 0 < start < never and starts.count(start) > 1}
    ):
        merged = [value for value, own in zip(values, starts, strict=True) if own == start]
        notes.add(
            f"Cohorts {listing(merged)} are all first seen treated in "
            f"{show(calendar.periods[start])}, and count as that one cohort."
        )
    return np.array([*starts, never])[codes]
