"""Put the periods in order, and place any date or number among them."""

import bisect
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.memory import check_periods
from drdid.core.notes import Notes, listing, show
from drdid.core.options import Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.reading.columns import is_ordered
from drdid.reading.frame import Column
from drdid.reading.moments import (
    about_dates,
    among_dates,
    among_spans,
    as_moment,
    on_the_wall,
    rounding,
    span_of,
    ticks_of,
)

_BACKWARDS = (["after", "before"], ["post", "pre"])


@dataclass(frozen=True)
class Calendar:
    """The observed periods in order. `order` lists all the levels of periods that are labels."""

    name: str
    periods: list[Any]
    kind: Any
    order: list[Any] | None = None

    def place(self, value: Any, source: str, kind: Any = None) -> tuple[int, bool]:
        """The first observed period at or after `value`, and whether it is that very period."""
        try:
            if self.order is not None and (value in self.order or self._moments is None):
                ranks = [self.order.index(period) for period in self.periods]
                return bisect.bisect_left(ranks, self.order.index(value)), value in self.periods
            periods, moment = self._moments or self.periods, as_moment(value)
            if isinstance(periods[0], pd.Timestamp):
                return among_dates(periods, moment)
            if isinstance(periods[0], pd.Period):
                return among_spans(periods, moment)
            if isinstance(periods[0], pd.Timedelta) and not isinstance(moment, Real):
                moment = pd.Timedelta(moment)
            position = bisect.bisect_left(periods, moment)
            for near in range(min(position, len(periods) - 1), max(position - 2, -1), -1):
                slack = rounding(moment, kind) + rounding(periods[near], self.kind)
                if moment == periods[near] or (slack and abs(moment - periods[near]) <= slack):
                    return near, True
            return position, False
        except (TypeError, ValueError):
            raise DrdidError(
                f"{source} is {show(value)}, which is not a period like those of {self.name!r} "
                f"({listing(self.periods)}). Give both the same type and spelling, and mark any "
                f"never-treated cohort as missing.{about_dates([value])}"
            ) from None

    @cached_property
    def _moments(self) -> list[Any] | None:
        """The periods as numbers or dates, if all are, and rise."""
        moments = [as_moment(period) for period in self.periods]
        with suppress(TypeError, ValueError):
            if not any(isinstance(m, str) for m in moments) and moments == sorted(moments):
                return moments
        return None

    @cached_property
    def elapsed(self) -> Floats:
        """Each period's distance from the first, in typical steps."""
        if self._moments is None:
            ticks = [(self.order or self.periods).index(period) for period in self.periods]
        else:
            ticks = ticks_of(self._moments)
        distances = np.array([tick - ticks[0] for tick in ticks], dtype=float)
        return np.asarray(distances / np.quantile(np.diff(distances), 0.5, method="lower"))

    def steps_beyond(self, value: Any) -> float:
        """How far a value lies before the first period or after the last, in steps, if known."""
        moment, periods = as_moment(value), self._moments
        with suppress(TypeError, ValueError, AttributeError, OverflowError):
            if periods is not None:
                if isinstance(periods[0], pd.Period):
                    moment = periods[0] + (span_of(moment, periods[0]).ordinal - periods[0].ordinal)
                elif isinstance(moment, pd.Period):
                    moment = moment.start_time
                *ticks, tick = ticks_of([*periods, moment])
                step = (ticks[-1] - ticks[0]) / self.elapsed[-1]
                return float(max(ticks[0] - tick, tick - ticks[-1]) / step)
        return np.nan


def read_calendar(column: Column, roles: Roles, notes: Notes) -> tuple[Ints, Calendar]:
    """Each row's position among the periods, and their calendar."""
    order = list(column.cat.categories) if is_ordered(column) else None
    if order is not None and [str(label).lower() for label in order] in _BACKWARDS:
        raise DrdidError(
            f"Column {roles.time!r} is ordered {listing(order, separator=' < ')}, which is "
            "alphabetical and backwards. Reorder its categories."
        )
    codes, distinct = pd.factorize(column)
    check_periods(roles.time, distinct, len(column))
    values = list(distinct)
    if order is None:
        values, order = _read_values(values, roles, notes)
    ranked = sorted(
        range(len(values)), key=lambda at: order.index(values[at]) if order else values[at]
    )
    periods, position = [values[ranked[0]]], np.zeros(len(values), dtype=np.intp)
    for before, after in pairwise(ranked):
        if not _same(values[before], values[after]):
            periods.append(values[after])
        position[after] = len(periods) - 1
    if len(periods) < 2:
        raise DrdidError(
            f"Column {roles.time!r} has one period, {listing(periods)}. The data need a period "
            "before the treatment and one after it, in long form."
        )
    if any(isinstance(period, float) and np.isinf(period) for period in periods):
        raise DrdidError(f"Column {roles.time!r} has infinite periods. Drop those rows.")
    return position[codes], Calendar(roles.time, periods, column.dtype, order)


def _same(first: Any, second: Any) -> bool:
    slack = rounding(first, None) + rounding(second, None) if isinstance(first, float) else 0.0
    return bool(first == second or (slack and first % 1 and abs(first - second) <= slack))


def _read_values(
    values: list[Any], roles: Roles, notes: Notes
) -> tuple[list[Any], list[Any] | None]:
    """The values as numbers or dates; or as they are, with the order of two labels."""
    moments = [as_moment(value) for value in values]
    if all(isinstance(m, pd.Timestamp) for m in moments) and len({str(m.tz) for m in moments}) > 1:
        moments = list(map(on_the_wall, moments))  # As when offsets change with summer time.
    try:
        in_order = [] if any(isinstance(m, str | bytes) for m in moments) else sorted(moments)
    except (TypeError, ValueError):
        in_order = []
    named = len(values) == 2 and isinstance(roles.post, str) and roles.post in values
    if in_order and not named:
        return moments, None
    if len(values) > 2 or roles.group is None:
        raise DrdidError(
            f"Column {roles.time!r} holds text ({listing(values)}), which has no order in time. "
            f"Convert it to numbers, dates or an ordered categorical.{about_dates(values)}"
        )
    if len(values) == 2 and roles.post not in values:
        given = "" if roles.post is None else f", and post={show(roles.post)} is neither"
        raise DrdidError(
            f"Column {roles.time!r} holds text ({listing(values)}){given}. Alphabetical order may "
            f"be backwards, so name the treated period with post=.{about_dates(values)}"
        )
    if in_order and as_moment(roles.post) == in_order[0]:
        notes.warn(
            f"post={show(roles.post)} is the earlier of the periods of {roles.time!r} "
            f"({listing(values)}), so time runs backwards. Name the later one unless that is meant."
        )
    return values, sorted(values, key=lambda value: bool(value == roles.post))
