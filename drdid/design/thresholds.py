"""Choose the thresholds of an outcome."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from drdid.core.cell_table import TREATED_SIDES
from drdid.core.mass_points import is_large_pile
from drdid.core.notes import Notes, listing
from drdid.core.study import Grid, OutcomeData
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints, is_whole
from drdid.reading.sample import Sample
from drdid.reading.terms import GLANCE, Outcome

Choice: TypeAlias = int | str | ArrayLike | None
Thresholds: TypeAlias = Choice | Mapping[str, Choice]

# Doubling 100 thresholds moves an effect by about a tenth of its standard error. Up to twice that
# many distinct values are all used, since that costs little more.
AUTOMATIC_COUNT = 100
# Time grows with its square, and a finer joint grid hardly moves the effect on dependence.
JOINT_COUNT = 20
# The share of thresholds spaced evenly in the log-odds of rank. They reach the last few rows
# of each tail, which carry much of the sampling error of a mean.
_TAIL_SHARE = 0.25
# So many more on a side give the draws of any part of a counterfactual that lies out there.
_BEYOND_THE_RANGE = 10
# A bin is coarse if it spans a decile of the treated group, with 10 rows to spare for chance.
_COARSE_SHARE, _COARSE_ROWS = 0.1, 10


def make_grids(sample: Sample, thresholds: Thresholds) -> list[Grid]:
    """Each outcome's grid, from one choice for all or a dictionary of choices by name."""
    names = [outcome.name for outcome in sample.outcomes]
    choices = thresholds if isinstance(thresholds, Mapping) else dict.fromkeys(names, thresholds)
    if unknown := [name for name in choices if name not in names]:
        raise DrdidError(
            f"thresholds= names {listing(unknown)}, but the outcomes are {listing(names)}."
        )
    # Every cell counts equally, so that a small treated group still has thresholds where it lies.
    cell = sample.cell
    importance = (1 / np.maximum(np.bincount(cell, sample.frequency), 1))[cell]
    if sample.frequency is not None:
        importance *= sample.frequency
    return [
        _grid(outcome, choices.get(outcome.name), importance, sample.frequency)
        for outcome in sample.outcomes
    ]


def _grid(outcome: Outcome, choice: Choice, importance: Floats, frequency: Ints | None) -> Grid:
    """Automatic thresholds depend on ranks alone, so a transformation carries them along."""
    order = np.argsort(outcome.values)
    values, shares = outcome.values.take(order), importance.take(order)
    shares /= importance.sum()
    counts = np.ones(len(order), np.intp) if frequency is None else frequency.take(order)
    if not (is_new := values[1:] != values[:-1]).all():
        starts = np.flatnonzero(np.append(True, is_new))
        shares, counts = np.add.reduceat(shares, starts), np.add.reduceat(counts, starts)
        values = values[starts]
    if choice is None:
        choice = len(values) if len(values) <= 2 * AUTOMATIC_COUNT else AUTOMATIC_COUNT
    if isinstance(choice, str) and choice == "all":
        choice = len(values)
    if by_rank := bool(is_whole(choice) and np.asarray(choice) >= 2):
        ranks = np.append(0.5, counts).cumsum()
        log_odds = np.log(ranks / (ranks[-1] + 0.5 - ranks))
        length = np.diff(log_odds) * (_TAIL_SHARE / (log_odds[-1] - log_odds[0]))
        length += (1 - _TAIL_SHARE) * shares
        number = int(np.asarray(choice))
        # The value before a large mass point is kept too, so that the point has a bin to itself.
        length[:-1][(shares[1:] >= 3 / number) & (counts[1:] > 1)] = 1.0
        thresholds = values[_spaced(length, number)]
    else:
        thresholds = _given(choice, outcome)
    shown = len(thresholds)
    if thresholds[-1] < values[-1]:
        thresholds = np.append(thresholds, values[-1])
    sizes = np.diff(values.searchsorted(thresholds, "right"), prepend=0)
    by_bin = np.zeros(len(sizes))
    by_bin[sizes > 0] = np.add.reduceat(shares, (sizes.cumsum() - sizes)[sizes > 0])
    if np.count_nonzero(by_bin) == 1:
        raise DrdidError(
            f"No threshold splits the outcome {outcome.name!r}, which runs from {values[0]:g} to "
            f"{values[-1]:g}. Give thresholds inside that range, or leave them automatic."
        )
    joint, extent = (
        _spaced(by_bin, JOINT_COUNT),
        (values[0].item(), values[-1].item()),
    )
    closed = _closed(outcome, counts)
    return Grid(outcome.name, thresholds, shown, joint, extent, closed, _step(values), by_rank)


def widened(grid: Grid, sample: Sample) -> Grid:
    """For a method that adds changes to outcomes, and so may move them out of their range.

    Automatic thresholds go as far as the controls' change in the mean would take a treated row. A
    last, hidden one closes the bin of whatever lies beyond.
    """
    (low, high), thresholds, shown = grid.extent, grid.thresholds, grid.shown
    if grid.refined:
        values, timing = sample.outcomes[0].values, sample.timing
        untreated, size = timing.period < timing.start, len(timing.periods)
        weights = np.bincount(timing.period, sample.weights * untreated, size)
        sums = np.bincount(timing.period, sample.weights * untreated * values, size)
        means = np.where(weights > 0, sums / np.maximum(weights, 1e-300), np.nan)
        earlier = untreated & (timing.start < size)
        for sign, edge in ((-1, low), (1, high)):
            gains = np.fmax.accumulate(sign * means[::-1])[::-1] - sign * means
            reach = (sign * values + gains[timing.period])[earlier].max(initial=-np.inf)
            if reach > sign * edge + grid.rounding:
                beyond = np.linspace(edge, sign * reach, _BEYOND_THE_RANGE + 1)
                thresholds = np.union1d(thresholds, beyond[1:])
        shown = len(thresholds)
    if shown == len(thresholds):
        thresholds = np.append(thresholds, thresholds[-1] + 1e-6 * (high - low) + 4 * grid.rounding)
    return replace(grid, thresholds=thresholds, shown=shown, joint=np.array([len(thresholds) - 1]))


def _step(values: Floats) -> float:
    """The smallest gap between some distinct values, if every gap is a whole multiple of it."""
    gaps = np.diff(values)
    step = float(gaps.min())

    def are_multiples(some: Floats) -> bool:
        multiples = some / step
        return bool(multiples.max() < 1e9) and np.allclose(multiples, multiples.round(), 0, 1e-4)

    return step if are_multiples(gaps[:GLANCE]) and are_multiples(gaps) else 0.0


def _closed(outcome: Outcome, counts: Ints) -> tuple[bool, bool]:
    """Whether the lowest and the highest value hold more rows than an open tail would end in."""
    listed = outcome.labels is not None or len(counts) == 2
    low, high = (is_large_pile(rows, counts.sum()) for rows in counts[[0, -1]])
    return listed or low, listed or high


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


def _spaced(length: Floats, number: int) -> Ints:
    """Positions of `number` values evenly spaced in cumulative `length`, the last among them."""
    if np.count_nonzero(length) <= number:
        return np.union1d(np.flatnonzero(length), [len(length) - 1])
    # No value can take more than one threshold; what it cannot use is shared among the rest.
    steps = length * number / length.sum()
    while steps.max() > 1:
        full = steps >= 1
        steps = np.where(full, 1.0, steps * (number - full.sum()) / max(steps[~full].sum(), 1e-300))
    first_past = np.cumsum(steps).searchsorted(np.arange(1, number) - 1e-7)
    return np.union1d(np.minimum(first_past, len(length) - 1), [len(length) - 1])


def note_coarseness(grid: Grid, data: OutcomeData, has_exact_mean: bool, notes: Notes) -> None:
    """Say so if many different outcomes of the treated group fall between two thresholds."""
    for outcome in (data.by_cell[cell] for cell in data.table.cells_on(*TREATED_SIDES)):
        most = _COARSE_SHARE * outcome.cell.size + _COARSE_ROWS
        if outcome.cell.size <= most:
            continue
        for crowded in (outcome.bin_counts > most).nonzero()[0]:
            edges = grid.thresholds[max(crowded - 1, 0) : crowded + 1]
            ends = outcome.distinct.values.searchsorted(edges, "right")
            if np.diff(ends, prepend=0)[-1] > 1:
                what = "quantiles" if has_exact_mean else "means and quantiles"
                notes.add(
                    f"Over {_COARSE_SHARE:.0%} of the treated group's {grid.name!r} lies between "
                    f"two thresholds. The CDFs at the thresholds are unaffected, but {what} may be "
                    "approximate and their intervals too narrow; use more thresholds for those."
                )
