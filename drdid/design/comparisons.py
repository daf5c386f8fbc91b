"""Build the arrays of each two-by-two comparison, on shared thresholds and clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from drdid.arrays import Floats, Ints
from drdid.design.bases import Whitened, make_index, whiten
from drdid.design.censoring import known_range
from drdid.design.slots import Slot
from drdid.design.support import Layout, check_rows, check_support, note_constants
from drdid.design.thresholds import find_core, note_coarseness
from drdid.errors import DrdidError
from drdid.memory import check_fit
from drdid.notes import Notes, count, listing
from drdid.options import Options
from drdid.reading.sample import Sample
from drdid.study import (
    CONTROLS,
    CORE_ROWS,
    UNTREATED,
    Cell,
    Comparison,
    Grid,
    Index,
    Margin,
    Study,
    is_small_group,
    rows_a_side,
)

# Rows are collapsed to their distinct covariate values when there are at most this many.
_MOST_PATTERNS = 2048
_FEWEST_ROWS = (2, 2, 1, 1)


def build_study(
    sample: Sample, slots: Sequence[Slot], grids: Sequence[Grid], options: Options, notes: Notes
) -> Study:
    """Build each comparison. One too thin to fit is left out and named, or is an error if alone."""
    sizes = [
        sum(len(sample.bases[part].terms) + 1 for part in equation.parts)
        for equation in sample.formula.equations
    ]
    check_fit([len(grid.thresholds) for grid in grids], sizes, len(slots), options.draws)
    bins = [
        np.searchsorted(grid.thresholds, outcome.values).astype(np.int32)
        for grid, outcome in zip(grids, sample.outcomes, strict=True)
    ]
    pattern = _patterns(sample)
    comparisons, left_out = [], []
    for slot in slots:
        try:
            comparisons.append(
                _compare(sample, slot, grids, bins, pattern, options, notes.within(slot.place))
            )
        except _TooThin as reason:
            if slot.place is None:
                raise DrdidError(f"Cannot estimate: {reason}.{sample.emptied}") from None
            left_out.append(f"{slot.place}: {reason}")
    if not any(comparison.period >= comparison.cohort for comparison in comparisons):
        raise DrdidError(
            f"No treated period can be estimated. {listing(left_out, quote=False, separator='; ')}."
            + sample.emptied
        )
    if any(margin.carried for comparison in comparisons for margin in comparison.margins):
        notes.add(
            f"Where a treated group has under {2 * CORE_ROWS} earlier rows, or no core, each row "
            "is carried along the controls' change at its rank, as in changes-in-changes."
        )
    if left_out:
        notes.warn(
            f"Left out {count(len(left_out), 'comparison')} too thin to fit, so the averages do "
            f"not cover them. {'; '.join(left_out)}.{sample.emptied}"
        )
    grids = [
        _reach_every_core(grid, [comparison.margins[outcome] for comparison in comparisons])
        for outcome, grid in enumerate(grids)
    ]
    return Study(tuple(grids), tuple(comparisons), int(sample.cluster.max()) + 1)


class _TooThin(Exception):
    """A comparison has too few rows, or too little variation, to fit."""


def _compare(
    sample: Sample,
    slot: Slot,
    grids: Sequence[Grid],
    bins: Sequence[Ints],
    pattern: Ints | None,
    options: Options,
    notes: Notes,
) -> Comparison:
    for name, rows, fewest in zip(slot.names, slot.rows, _FEWEST_ROWS, strict=True):
        if len(rows) < fewest:
            raise _TooThin(f"the cell {name} {'has only 1 row' if len(rows) else 'is empty'}")
    own_bins = [tuple(outcome[rows] for rows in slot.rows) for outcome in bins]
    counts = [
        np.array([np.bincount(cell, minlength=len(grid.thresholds)).cumsum() for cell in own])
        for own, grid in zip(own_bins, grids, strict=True)
    ]
    both = zip(counts, grids, strict=True)
    cores, carried = zip(*(_core(*pair, slot, options) for pair in both), strict=True)
    cells, layout = _collapse(sample, slot, pattern)
    indexes = list(_indexes(sample, layout, carried, options, notes))
    margins = []
    for i, outcome in enumerate(sample.outcomes):
        values = tuple(outcome.values[rows] for rows in slot.rows)
        known = known_range(outcome, list(map(_tally, values)), slot.names, notes)
        margins.append(Margin(values, own_bins[i], counts[i], cores[i], indexes[i], known))
    for grid, margin in zip(grids, margins, strict=True):
        note_coarseness(grid, margin, notes)
    dependence = None if sample.formula.dependence is None else indexes[-1]
    return Comparison(
        slot.cohort, slot.base, slot.period, slot.place, cells, tuple(margins), dependence
    )


def _tally(values: Floats) -> tuple[Floats, Floats]:
    distinct, rows = np.unique(values, return_counts=True)
    return distinct, rows.astype(float)


def _core(counts: Ints, grid: Grid, slot: Slot, options: Options) -> tuple[tuple[int, int], bool]:
    """The core, and whether the treated rows are carried throughout, on the controls' own core."""
    core, rows = find_core(counts[list(UNTREATED)])
    small = is_small_group(counts)
    if not options.needs_core or (rows and not small):
        return core, False
    core, rows = find_core(counts[list(CONTROLS)])
    if rows and (small or slot.place is not None):
        return core, True
    cells = CONTROLS if small else UNTREATED
    flat = [slot.names[cell] for cell in cells if not rows_a_side(counts[[cell]]).any()]
    raise _TooThin(
        f"no threshold of {grid.name!r} has rows on both sides in every untreated cell, as "
        + (f"it does not vary in {flat[0]}" if flat else "their ranges do not overlap")
        + "; pool more rows or use link='identity'"
    )


def _patterns(sample: Sample) -> Ints | None:
    """Number the distinct covariate rows, or give None if there are too many to be worth it."""
    code: Ints = np.zeros(len(sample.weights), dtype=np.int64)
    for basis in sample.bases.values():
        for values in basis.values:
            if len(pd.unique(values[: 2 * _MOST_PATTERNS])) > _MOST_PATTERNS:
                return None
            own, distinct = pd.factorize(values)
            code, combinations = pd.factorize(code * len(distinct) + own)
            if len(combinations) > min(_MOST_PATTERNS, len(code) // 4):
                return None
    return code


def _collapse(sample: Sample, slot: Slot, pattern: Ints | None) -> tuple[tuple[Cell, ...], Layout]:
    cells, examples, totals = [], [], []
    for rows in slot.rows:
        weights = sample.weights[rows]
        own, example, total = None, rows, weights
        if pattern is not None:
            own, distinct = pd.factorize(pattern[rows])
            example = np.empty(len(distinct), dtype=rows.dtype)
            example[own] = rows
            total = np.asarray(np.bincount(own, weights), dtype=float)
        cells.append(Cell(weights, sample.cluster[rows], own, len(example)))
        examples.append(example)
        totals.append(total)
    return tuple(cells), Layout(slot.names, slot.rows, tuple(examples), tuple(totals))


def _indexes(
    sample: Sample, layout: Layout, carried: Sequence[bool], options: Options, notes: Notes
) -> Iterator[Index]:
    """The index of each outcome, then that of the dependence; equal ones are built once."""
    formula = sample.formula
    n_blocks = 4 if options.method == "pooled" else 3
    wanted = [
        (*equation.parts, "1")[: len(CONTROLS) if own else n_blocks]
        for equation, own in zip(formula.equations, carried, strict=True)
    ]
    if formula.dependence:
        wanted.append(formula.dependence[: len(CONTROLS) if any(carried) else None])
    cells = CONTROLS if all(carried) else UNTREATED
    whitened: dict[str, Whitened] = {}
    for part in dict.fromkeys(part for parts in wanted for part in parts):
        basis = sample.bases[part]
        values = [basis.values[:, rows] for rows in layout.rows]
        note_constants(basis, values, cells, layout, notes)
        whitened[part] = whiten(basis, values, layout.weights, notes)
    indexes = {}
    for parts in dict.fromkeys(wanted):
        blocks = [whitened[part] for part in parts]
        indexes[parts] = make_index(blocks)
        bases = [sample.bases[part] for part in parts]
        check_support(bases, blocks, indexes[parts], layout, sample.roles.id, notes)
        check_rows(indexes[parts], layout, options, notes)
    return (indexes[parts] for parts in wanted)


def _reach_every_core(grid: Grid, margins: Sequence[Margin]) -> Grid:
    """Give the joint grid a threshold inside each comparison's core."""
    joint = grid.joint
    for low, high in (margin.core for margin in margins):
        if not ((joint >= low) & (joint <= high)).any():
            joint = np.union1d(joint, [(low + high) // 2])
    return replace(grid, joint=joint)
