"""Choose the thresholds of an outcome, and the core among them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from drdid.arrays import Floats, Ints
from drdid.design.options import is_whole
from drdid.design.structure import Grid
from drdid.design.terms import Outcome
from drdid.errors import DrdidError
from drdid.notes import Notes, listing

Choice: TypeAlias = int | str | ArrayLike | None
Thresholds: TypeAlias = Choice | Mapping[str, Choice]

EVERY_VALUE_UP_TO = 200
AUTOMATIC_COUNT = 100
JOINT_COUNT = 20
CORE_ROWS = 5
# The share of thresholds spaced evenly in the log-odds of rank. They reach the last few rows
# of each tail, which carry much of the sampling error of a mean.
_TAIL_SHARE = 0.25
_COARSE_BIN = 0.1


def make_grids(outcomes: Sequence[Outcome], thresholds: Thresholds, notes: Notes) -> list[Grid]:
    """Each outcome's grid, from one choice for all or a dictionary of choices by name."""
    names = [outcome.name for outcome in outcomes]
    choices = thresholds if isinstance(thresholds, Mapping) else dict.fromkeys(names, thresholds)
    if unknown := [name for name in choices if name not in names]:
        raise DrdidError(
            f"thresholds= names {listing(unknown)}, but the outcomes are {listing(names)}."
        )
    return [_grid(outcome, choices.get(outcome.name), notes) for outcome in outcomes]


def _grid(outcome: Outcome, choice: Choice, notes: Notes) -> Grid:
    """Automatic thresholds depend on ranks alone, so a transformation carries them along."""
    values, counts = np.unique(outcome.values, return_counts=True)
    if choice is None:
        choice = len(values) if len(values) <= EVERY_VALUE_UP_TO else AUTOMATIC_COUNT
    if isinstance(choice, str) and choice == "all":
        choice = len(values)
    if is_whole(choice) and np.asarray(choice) >= 2:
        thresholds = values[_spaced(counts, int(np.asarray(choice)), _TAIL_SHARE)]
    else:
        thresholds = _given(choice, outcome)
    shown = len(thresholds)
    if thresholds[-1] < values[-1]:
        thresholds = np.append(thresholds, values[-1])
    bins = np.searchsorted(thresholds, values)
    rows = np.bincount(bins, counts, len(thresholds))
    if rows.max() == len(outcome.values):
        raise DrdidError(
            f"No threshold splits the outcome {outcome.name!r}, which runs from {values[0]:g} to "
            f"{values[-1]:g}. Give thresholds inside that range, or leave them automatic."
        )
    mixed = np.bincount(bins, minlength=len(thresholds)) > 1
    if (widest := (rows * mixed).max() / rows.sum()) > _COARSE_BIN:
        notes.add(
            f"Up to {widest:.0%} of the rows of {outcome.name!r} lie between two thresholds. The "
            "CDFs at the thresholds are unaffected, but means and quantiles are approximate and "
            "their intervals too narrow; use more thresholds for those."
        )
    return Grid(outcome.name, thresholds, shown, _spaced(rows, JOINT_COUNT, 0.0))


def _given(choice: Choice, outcome: Outcome) -> Floats:
    try:
        if outcome.labels is not None:
            choice = [outcome.labels.index(label) for label in np.asarray(choice, dtype=object)]
        values = np.asarray(choice, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise DrdidError(
            f"thresholds={choice!r} is not understood. Give None, 'all', a count of 2 or more, "
            f"or a list of finite values of {outcome.name!r}."
        )
    return np.unique(values)


def _spaced(counts: Floats | Ints, number: int, tail_share: float) -> Ints:
    """Positions of `number` values evenly spaced in rank, with the last and every mass point."""
    if np.count_nonzero(counts) <= number:
        return np.union1d(np.flatnonzero(counts), [len(counts) - 1])
    total = counts.sum()
    ranks = np.concatenate([[0], np.cumsum(counts)])
    log_odds = np.log((ranks + 0.5) / (total - ranks + 0.5))
    length = (1 - tail_share) * counts / total + tail_share * np.diff(log_odds) / np.ptp(log_odds)
    # The value before a large mass point is kept too, so that the point has a bin to itself.
    before_mass = np.flatnonzero(counts[1:] >= max(3 * total / number, 2))
    length[before_mass[counts[before_mass] > 0]] = 1.0
    length[-1] = max(length[-1], 1e-12)
    # No value can take more than one threshold; what it cannot use is shared among the rest.
    steps = length * number / length.sum()
    while steps.max() > 1:
        full = steps >= 1
        steps = np.where(full, 1.0, steps * (number - full.sum()) / max(steps[~full].sum(), 1e-300))
    reached = np.floor(np.cumsum(steps) + 1e-7)
    reached[:-1] = np.minimum(reached[:-1], number - 1)
    reached[-1] = number
    return np.flatnonzero(np.diff(reached, prepend=0))


def rows_a_side(counts: Ints) -> Ints:
    """From (cells, K) counts at or below: the fewest rows that any cell has on either side."""
    return np.asarray(np.minimum(counts, counts[:, -1:] - counts).min(axis=0))


def find_core(untreated_counts: Ints) -> tuple[tuple[int, int], int]:
    """The core's first and last position, and the rows a side that it guarantees."""
    fewest = rows_a_side(untreated_counts)
    needed = min(CORE_ROWS, int(fewest.max()))
    inside = np.flatnonzero(fewest[:-1] >= needed)
    return (int(inside[0]), int(inside[-1])), needed
