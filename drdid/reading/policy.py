"""Derive each unit's first treated period from a 0/1 column of its current status."""

from dataclasses import replace

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing
from drdid.core.options import DOSES, Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.calendar import Calendar, read_calendar
from drdid.reading.columns import as_numbers, is_ordered, refuse_dummy_as_text, uncategorised
from drdid.reading.eligibility import as_eligible
from drdid.reading.frame import Column
from drdid.reading.labels import without_blanks
from drdid.reading.rows import take

# If at most this share of the treated clusters' periods mix 0 and 1, those look like slips.
_FEW_MIXED = 0.2
# Doses that were computed in two ways, or kept in single precision, may differ by this share.
_ROUNDING = 1e-7


def first_treated(
    columns: dict[str, Column], roles: Roles, notes: Notes
) -> tuple[Column, Calendar]:
    """Each row's first treated position in a calendar, missing where its status is.

    Rows that lack only an outcome or a covariate still tell when a unit's policy began.
    """
    if (eligible := _only_rows_marked(columns, roles)) is not None:
        return _of_whole_places(columns, eligible, roles, notes)
    name, by = roles.assignment, level_of_policy(columns, roles, notes)
    needed, known = known_rows(columns, [name, roles.time, by])
    period, calendar = read_calendar(needed[roles.time], roles, Notes())
    unit, ids = pd.factorize(needed[by])
    on, never = _status(needed[name], name), len(calendar.periods)
    first_on, last_off = np.full(len(ids), never), np.full(len(ids), -1)
    np.minimum.at(first_on, unit[on], period[on])
    np.maximum.at(last_off, unit[~on], period[~on])
    if (off := ids[last_off > first_on]).size:
        raise DrdidError(
            f"The policy {name!r} switches off for {count(off.size, 'unit')} of {by!r}: "
            f"{listing(off, 10)}. Pass switchers='both' to use rises and falls, or drop those "
            "units, or their rows from the repeal on."
        )
    if (mixed := ids[last_off == first_on]).size:
        raise DrdidError(
            f"The policy {name!r} is both 0 and 1 within a period for "
            f"{count(mixed.size, 'unit')} of {by!r}: {listing(mixed, 10)}. "
            "Pass the level at which it is set as id= or cluster=."
        )
    if (unsure := ids[(first_on < never) & (last_off >= 0) & (first_on > last_off + 1)]).size:
        notes.warn(
            f"The policy {name!r} of {listing(unsure)} ({by!r}) began in a gap in their rows, and "
            "counts from the first period in which it is 1. If you know the dates, pass cohort=."
        )
    starts = np.full(len(known), np.nan)
    # A unit that is never seen untreated counts as always on.
    starts[known] = np.where(last_off < 0, 0, first_on)[unit]
    return pd.Series(np.where(columns[name].notna() & ~known, never, starts)), calendar


def _only_rows_marked(columns: dict[str, Column], roles: Roles) -> Bools | None:
    """The eligible rows, if the column marks those alone and not their whole places."""
    if roles.eligible is None:
        return None
    needed, known = known_rows(columns, [roles.eligible])
    eligible = np.zeros(len(known), dtype=bool)
    eligible[known] = as_eligible(needed[roles.eligible], roles.eligible)
    others = without_blanks(columns[roles.assignment], roles.assignment)[known & ~eligible]
    is_marked = _status(others.dropna(), roles.assignment).any()
    own = without_blanks(columns[roles.assignment], roles.assignment)[eligible].dropna()
    if is_marked and len(own) and not _status(own, roles.assignment).any():
        raise DrdidError(
            f"The policy {roles.assignment!r} is on only where {roles.eligible} = 0. eligible= "
            "takes a column that is 1 for the rows that the policy can reach; reverse it."
        )
    return None if is_marked or others.empty or not eligible.any() else eligible


def _of_whole_places(
    columns: dict[str, Column], eligible: Bools, roles: Roles, notes: Notes
) -> tuple[Column, Calendar]:
    """Date each cluster by its `eligible` rows. One that has none gets no date."""
    cause = f"The policy {roles.assignment!r} is 1 only where {roles.eligible} = 1, so it takes"
    if roles.cluster is None:
        raise DrdidError(
            f"{cause} cluster= to tell which of the other rows are in treated places. Pass the "
            "place, or set the column to 1 throughout a place once its policy begins."
        )
    by_place = replace(roles, id=None, attrition="keep", eligible=None)
    starts, calendar = first_treated(take(columns, eligible), by_place, notes)
    place = pd.factorize(columns[roles.cluster])[0]
    dates = starts.groupby(place[eligible]).min().reindex(place).reset_index(drop=True)
    if dates[~eligible].isna().all():
        raise DrdidError(
            f"{cause} cluster= to tell which of the other rows are in treated places. But the "
            f"clusters of {roles.cluster!r} split each place by eligibility. Cluster by place."
        )
    return dates.mask(eligible & columns[roles.assignment].isna().to_numpy()), calendar


def known_rows(columns: dict[str, Column], names: list[str]) -> tuple[dict[str, Column], Bools]:
    """Some columns in the rows that have them all, and which rows those are."""
    needed = {name: without_blanks(columns[name], name) for name in names}
    known = np.all([column.notna() for column in needed.values()], axis=0)
    if not known.any():
        raise DrdidError(f"No row has all of {listing(needed)}. Fill those values.")
    return take(needed, known), known


def level_of_policy(columns: dict[str, Column], roles: Roles, notes: Notes) -> str:
    """The cluster if the policy is the same throughout it in each period, and else the id.

    A person who leaves a state before its law, or arrives after, cannot show when it began.
    """
    if roles.id is None or roles.cluster in (None, roles.id):
        return str(roles.cluster if roles.id is None else roles.id)
    name, level = roles.assignment, str(roles.cluster)
    needed, _ = known_rows(columns, [name, roles.time, level])
    period, calendar = read_calendar(needed[roles.time], roles, Notes())
    cluster, labels = pd.factorize(needed[level])
    doses = pd.Series((as_doses if roles.switchers else _status)(needed[name], name), dtype=float)
    by_cell = doses.groupby(cluster * len(calendar.periods) + period).agg(["min", "max"])
    of_cluster = by_cell.index.to_numpy() // len(calendar.periods)
    least, most = by_cell.to_numpy().T
    mixed = least < most
    switches_off = (np.diff(most) < 0) & (np.diff(of_cluster) == 0) & (not roles.switchers)
    if not (mixed.any() or switches_off.any()):
        return level
    if mixed.sum() <= _FEW_MIXED * (most > least.min()).sum():
        odd = labels[np.unique(of_cluster[mixed] if mixed.any() else of_cluster[1:][switches_off])]
        what = "varies" if mixed.any() else "ends"
        notes.warn(
            f"The policy {name!r} nearly follows {level!r}, but {what} within {listing(odd)}. So "
            f"it was dated by {roles.id!r}, and those who leave before it begins are controls. If "
            f"it is set by {level!r}, correct those rows or pass cohort=."
        )
    return roles.id


def _status(column: Column, name: str) -> Bools:
    column = uncategorised(column)
    if not set(values := column.unique()) <= {0, 1}:
        refuse_dummy_as_text(values, name)
        raise DrdidError(
            f"treatment= takes a 0/1 column, and {name!r} has {listing(sorted(values, key=str))}. "
            f"Recode it or, if these are first treated periods, pass it as cohort=. {DOSES}"
        )
    return column.to_numpy(dtype=bool)


def as_doses(column: Column, name: str) -> Floats:
    """Numbers, or an ordered categorical's positions. A change that is only rounding is none."""
    if is_ordered(column):
        return np.asarray(column.cat.codes, dtype=float)
    codes, doses = pd.factorize(as_numbers(column, name, "treatment"), sort=True)
    is_new = np.diff(doses, prepend=-np.inf) > _ROUNDING * np.abs(doses).max()
    return np.asarray(doses[is_new][is_new.cumsum() - 1][codes])


def placed(column: Column, whole: Calendar, calendar: Calendar) -> tuple[Ints, dict[object, int]]:
    """Starts in the `whole` calendar as positions in that of the usable rows, and those moved."""
    places = [calendar.place(period, "A start") for period in whole.periods]
    starts = column.to_numpy(dtype=int)
    moved = {
        whole.periods[start]: places[start][0]
        for start in np.unique(starts)
        if start < len(places) and not places[start][1]
    }
    return np.array([*(at for at, _ in places), len(calendar.periods)])[starts], moved
