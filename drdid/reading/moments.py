"""Dates and numbers as points in time, however they are stored."""

import bisect
import datetime as dt
import math
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import show

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|inf)", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})(?:[-/](?=\d\d)|-?m)(\d\d?)", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])", re.IGNORECASE)
_DATE = re.compile(r"\d{4}([-/.])\d\d\1\d\d([T ]\d.*)?")
_DAY_AND_MONTH = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}\b.*")
_DAY = pd.Timedelta(days=1)


def as_moment(value: Any) -> Any:
    """A number, Timestamp or Period, if the value is one or is text that can only mean one."""
    with suppress(ValueError):
        if isinstance(value, dt.date | np.datetime64):
            return pd.Timestamp(value)
        if isinstance(value, str):
            text = value.strip()
            if _NUMBER.fullmatch(text):
                return int(text) if text.isdigit() else float(text)
            if found := _MONTH.fullmatch(text):
                return pd.Period(f"{found[1]}-{found[2]:0>2}", "M")
            if found := _QUARTER.fullmatch(text):
                return pd.Period(f"{found[1]}Q{found[2]}", "Q")
            if _DATE.fullmatch(text):
                return pd.Timestamp(text)
    return value


def rounding(value: Any, kind: Any) -> float:
    """How far storage may have moved a number from a column of this `kind`."""
    if not (isinstance(value, float | np.floating) and np.isfinite(value)):
        return 0.0
    # A fraction that a single float holds exactly has most likely been through one.
    number = float(value)
    if kind == np.float32 or (number % 1 and float(np.float32(number)) == number):
        return float(abs(np.spacing(np.float32(number)))) / 2
    return 4 * math.ulp(number)


def ticks_of(moments: list[Any]) -> list[Any]:
    """Numbers whose differences are lengths of time."""
    if isinstance(moments[0], pd.Period):
        return [moment.ordinal for moment in moments]
    if isinstance(moments[0], pd.Timestamp):
        return [m.toordinal() + (on_the_wall(m) - _midnight(m)) / _DAY for m in moments]
    if isinstance(moments[0], pd.Timedelta):
        return [moment / _DAY for moment in moments]
    if all(moment % 1 == 0 for moment in moments):  # As 20204, 202012 or 20201231, perhaps.
        for scale, per_year in ((10, 4), (100, 12)):
            pairs = [divmod(moment, scale) for moment in moments]
            if all(1800 < year < 2200 and 1 <= part <= per_year for year, part in pairs):
                return [year * per_year + part for year, part in pairs]
        with suppress(ValueError):
            if all(18_000_000 < moment < 22_000_000 for moment in moments):
                return [dt.date.fromisoformat(f"{moment:.0f}").toordinal() for moment in moments]
    return moments


def on_the_wall(moment: pd.Timestamp) -> pd.Timestamp:
    """The local time, without its zone."""
    return moment.tz_localize(None)


def _midnight(moment: pd.Timestamp) -> pd.Timestamp:
    return on_the_wall(moment).normalize()


def among_dates(periods: list[pd.Timestamp], value: Any) -> tuple[int, bool]:
    """A month or a day matches the first period within it, whatever the hour and the zone."""
    if isinstance(value, Real) and 1000 <= float(value) <= 9999 and float(value).is_integer():
        value = pd.Period(show(value), "Y")
    if isinstance(value, pd.Period):
        spans = [on_the_wall(period).to_period(value.freqstr) for period in periods]
        return bisect.bisect_left(spans, value), value in spans
    if isinstance(value, Real) or (isinstance(value, str) and _DAY_AND_MONTH.fullmatch(value)):
        value = _unambiguous(value)
    value = pd.Timestamp(value)
    readings = [on_the_wall(value)]
    if value.tz and periods[0].tz:
        readings.insert(0, on_the_wall(value.tz_convert(periods[0].tz)))
    elif value.tz:  # The periods may have lost their zone on the way to UTC.
        readings.append(value.tz_convert(None))
    walls, days = list(map(on_the_wall, periods)), list(map(_midnight, periods))
    for reading, among in [(r, walls) for r in readings] + [(_midnight(r), days) for r in readings]:
        if among.count(reading) == 1:
            return among.index(reading), True
    return bisect.bisect_left(walls, readings[0]), False


def _unambiguous(value: Any) -> pd.Timestamp:
    """Text such as 13/04/2020, unless its day and month could be swapped."""
    if isinstance(value, str):
        first, second = map(int, re.split(r"[-/.]", value.strip())[:2])
        if first == second or max(first, second) > 12:
            return pd.to_datetime(value, dayfirst=first > 12)
    raise ValueError(value)


def span_of(value: Any, like: Any) -> Any:
    """The Period, as long as the one that it is `like`, in which a value starts."""
    if isinstance(value, pd.Period):
        return value.asfreq(like.freq, "start")
    if isinstance(value, str) and _DAY_AND_MONTH.fullmatch(value):
        value = _unambiguous(value)
    if isinstance(value, pd.Timestamp):
        value = on_the_wall(value)
    return pd.Period(show(value) if isinstance(value, Real) else value, like.freq)


def among_spans(periods: list[pd.Period], value: Any) -> tuple[int, bool]:
    """A date on a period's first or last day is that period's stamp."""
    span = span_of(value, periods[0])
    exact = span in periods
    if exact and isinstance(value, pd.Timestamp):
        exact = value.date() in (span.start_time.date(), span.end_time.date())
    return bisect.bisect_left(periods, span), exact


def about_dates(values: list[Any]) -> str:
    """A sentence for an error, if some value is a date whose day and month could be swapped."""
    if any(isinstance(value, str) and _DAY_AND_MONTH.fullmatch(value) for value in values):
        return (
            " Day and month can be read either way round: say which, as in "
            "pandas.to_datetime(column, format='%d/%m/%Y'), or write dates as 2020-04-01."
        )
    return ""
