"""Choose the rows to use, and account for the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing, show
from drdid.core.options import Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Ints
from drdid.reading.columns import as_numbers, plain
from drdid.reading.frame import Column
from drdid.reading.labels import without_blanks


@dataclass(frozen=True)
class Selection:
    """The complete rows, which are those `kept`. `emptied` explains any cell that lost them all."""

    columns: dict[str, Column]
    emptied: str
    kept: Bools


def complete_rows(columns: dict[str, Column], roles: Roles, notes: Notes) -> Selection:
    """Drop rows with a missing value or a zero weight. Each counts under its first cause."""
    columns = {name: without_blanks(column, name) for name, column in columns.items()}
    causes: dict[str, Bools] = {
        f"missing {name!r}": column.isna().to_numpy()
        for name, column in columns.items()
        if name != roles.cohort  # A missing cohort means never treated.
    }
    for role, name in (("weight", roles.weights), ("frequency", roles.frequency)):
        if name is not None:
            causes[f"with zero {role} in {name!r}"] = _weightless(columns, name, role)
    keep = np.ones(len(columns[roles.time]), dtype=bool)
    sizes, lost = observations(columns, roles), []
    for cause, rows in causes.items():
        if (rows & keep).any():
            if number := int(sizes[rows & keep].sum()):
                lost.append(f"{number:,} {cause}")
            keep &= ~rows
    if not keep.any():
        raise DrdidError(
            f"No rows are left: {', '.join(lost)}. Fill those values or leave the column out."
            if lost
            else f"The data have no rows{' with a frequency above zero' * bool(len(keep))}."
        )
    if not lost:
        return Selection(take(columns, keep), "", keep)
    notes.add(
        f"Dropped {sizes[~keep].sum():,} of {count(int(sizes.sum()), 'row')}: {', '.join(lost)}.",
        for_readers=True,
    )
    return Selection(take(columns, keep), _emptied(columns, roles, keep, causes), keep)


def observations(columns: dict[str, Column], roles: Roles) -> Ints:
    """The observations that each row stands for, as `nobs` counts them; one if that is missing."""
    sizes = np.ones(len(columns[roles.time]), dtype=np.int64)
    if (
        roles.frequency is not None
        and (present := columns[roles.frequency].notna().to_numpy()).any()
    ):
        counts = take({"n": columns[roles.frequency]}, present)["n"]
        sizes[present] = as_numbers(counts, roles.frequency, "count")
    return sizes


def take(columns: dict[str, Column], keep: Bools) -> dict[str, Column]:
    """The chosen rows in plain types, copied only if some are left out."""
    if not keep.all():
        columns = {
            name: pd.Series(c.array[keep], dtype=c.dtype, copy=False) for name, c in columns.items()
        }
    return {name: c if c.hasnans else plain(c) for name, c in columns.items()}


def _weightless(columns: dict[str, Column], name: str, role: str) -> Bools:
    present = columns[name].notna().to_numpy()
    zero = np.zeros(len(present), dtype=bool)
    if present.any():
        weights = as_numbers(take({name: columns[name]}, present)[name], name, f"{role} column")
        if (negative := weights[weights < 0]).size:
            raise DrdidError(
                f"The {role} column {name!r} is negative in {count(negative.size, 'row')}, such as "
                f"{listing(negative[:3])}. It must be zero or more."
            )
        if role == "frequency" and (broken := weights[(weights % 1 > 0) | (weights > 1e15)]).size:
            raise DrdidError(
                f"The frequency column {name!r} must count observations, but has "
                f"{listing(broken[:3])}. If these are sampling weights, pass them as weights=."
            )
        zero[present] = weights == 0
    return zero


def _emptied(
    columns: dict[str, Column], roles: Roles, keep: Bools, causes: dict[str, Bools]
) -> str:
    if (name := roles.eligible) is not None:
        kinds, levels = pd.factorize(columns[name])
        for kind in np.setdiff1d(kinds, kinds[keep])[:1]:
            if kind < 0 and len(levels) == 1:
                return (
                    f" {count(int((kinds < 0).sum()), 'row')} with a blank {name!r} were dropped. "
                    "If a blank means 0, fill it."
                )
            if kind >= 0:
                return _blame(kinds == kind, f"{name} = {show(levels[kind])}", causes)
    group, groups = pd.factorize(columns[roles.assignment])
    period, periods = pd.factorize(columns[roles.time])
    cell = np.where((group < 0) | (period < 0), -1, group * len(periods) + period)
    for empty in np.setdiff1d(cell[~keep & (cell >= 0)], pd.unique(cell[keep]))[:1]:
        first, second = groups[empty // len(periods)], periods[empty % len(periods)]
        what = f"{roles.assignment} = {show(first)} and {roles.time} = {show(second)}"
        return _blame(cell == empty, what, causes)
    if (blank := causes.get(f"missing {roles.assignment!r}", np.array(False))).any():
        return (
            f" {count(int(blank.sum()), 'row')} with a missing {roles.assignment!r} were dropped. "
            "If missing means untreated, fill it with 0."
        )
    lost = {cause: int(rows.sum()) for cause, rows in causes.items()}
    if lost[most := max(lost, key=lost.__getitem__)] < keep.sum():
        return ""
    return f" Most rows were dropped, {lost[most]:,} of them {most}."


def _blame(inside: Bools, what: str, causes: dict[str, Bools]) -> str:
    blame = max(causes, key=lambda cause: np.count_nonzero(causes[cause][inside]))
    return (
        f" All {count(int(inside.sum()), 'row')} with {what} were dropped, "
        f"{int(causes[blame][inside].sum()):,} of them {blame}. Fill those values or leave the "
        "column out."
    )
