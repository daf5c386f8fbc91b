"""Build the arrays of each two-by-two comparison, on shared thresholds and clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from drdid.arrays import Ints
from drdid.design.bases import Whitened, make_index, whiten
from drdid.design.cells import Cells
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
    FURTHER,
    UNTREATED,
    Comparison,
    Grid,
    Index,
    Margin,
    Study,
    is_small_group,
    rows_a_side,
)

_FEWEST_ROWS = (2, 2, 1, 1)


def build_study(
    sample: Sample, slots: Sequence[Slot], grids: Sequence[Grid], options: Options, notes: Notes
) -> Study:
    """Build each comparison. One too thin to fit is left out and named, or is an error if alone."""
    sizes = [
        sum(len(sample.bases[part].terms) + 1 for part in equation.parts)
        for equation in sample.formula.equations
    ]
    sizes = [size * max(len(slot.rows) + 2 for slot in slots) // 6 for size in sizes]
    check_fit([len(grid.thresholds) for grid in grids], sizes, len(slots), options.draws)
    cells = Cells(sample, grids)
    comparisons, left_out = [], []
    for slot in slots:
        try:
            comparisons.append(
                _compare(sample, slot, grids, cells, options, notes.within(slot.place))
            )
        except _TooThin as reason:
            if slot.place is None:
                raise DrdidError(f"Cannot estimate: {reason}.{sample.emptied}") from None
            left_out.append(f"{slot.place}: {reason}")
            notes.within(slot.place).add(f"Left out: {reason}.", "left out", detail=True)
    if not any(comparison.period >= comparison.cohort for comparison in comparisons):
        raise DrdidError(
            f"No treated period can be estimated. {listing(left_out, quote=False, separator='; ')}."
            + sample.emptied
        )
    if any(margin.carried for comparison in comparisons for margin in comparison.margins):
        notes.add(
            f"Where a treated group has under {2 * CORE_ROWS} earlier rows, or no core, each row "
            "is carried along the controls' change at its rank, as in changes-in-changes.",
            for_readers=True,
        )
    fitted = {own.subgroup for own in comparisons if own.period >= own.cohort}
    if lost := [label for at, label in enumerate(sample.subgroups) if at not in fitted]:
        comparisons = [own for own in comparisons if own.subgroup in fitted]
        notes.warn(
            f"Subgroup {listing(lost)} of {sample.roles.subgroup!r} is too thin to fit, and "
            "no result covers its treated rows. Merge it with another.",
            for_readers=True,
        )
    if left_out:
        notes.warn(
            f"Left out {count(len(left_out), 'comparison')} too thin to fit, which the averages do "
            f"not cover. The first is {left_out[0]}.{sample.emptied}",
            for_readers=True,
        )
    grids = [
        _reach_every_core(grid, [comparison.margins[outcome] for comparison in comparisons])
        for outcome, grid in enumerate(grids)
    ]
    return Study(tuple(grids), tuple(comparisons), int(sample.cluster.max()) + 1, sample.copies)


class _TooThin(Exception):
    """A comparison has too few rows, or too little variation, to fit."""


def _compare(
    sample: Sample, slot: Slot, grids: Sequence[Grid], make: Cells, options: Options, notes: Notes
) -> Comparison:
    for name, rows, fewest in zip(slot.names, slot.rows, _FEWEST_ROWS, strict=False):
        if len(rows) < fewest and (not len(rows) or make(rows)[0].cell.size < fewest):
            raise _TooThin(f"the cell {name} {'has only 1 row' if len(rows) else 'is empty'}")
    observed = list(zip(*map(make, slot.rows), strict=True))
    cells = tuple(own.cell for own in observed[0])
    counts = [np.array([own.counts for own in outcome[:FURTHER]]) for outcome in observed]
    both = zip(counts, grids, strict=True)
    cores, carried = zip(*(_core(*pair, slot, options) for pair in both), strict=True)
    layout = Layout(slot.names[:FURTHER], slot.rows[:FURTHER], cells, make.terms)
    indexes = list(_indexes(sample, layout, carried, options, notes))
    margins = []
    for i, outcome in enumerate(sample.outcomes):
        tallies = [(own.distinct.values, own.distinct.rows) for own in observed[i][:FURTHER]]
        known = known_range(outcome, tallies, slot.names, notes)
        margins.append(Margin(observed[i], counts[i], cores[i], indexes[i], known))
        note_coarseness(grids[i], margins[i], notes)
    dependence = None if sample.formula.dependence is None else indexes[-1].main
    return Comparison(
        slot.cohort,
        slot.base,
        slot.period,
        slot.place,
        cells,
        tuple(margins),
        dependence,
        slot.subgroup,
        slot.subgroup * sample.strata,
        make.terms.summaries(cells[:FURTHER]),
    )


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
        basis, places = sample.bases[part], layout.terms.places[part]
        note_constants(basis, places, cells, layout, notes)
        whitened[part] = whiten(basis.terms, places, layout.terms.origin, layout.cells, notes)
    indexes = {}
    for parts in dict.fromkeys(wanted):
        blocks = [whitened[part] for part in parts]
        indexes[parts] = make_index(blocks, layout.cells)
        check_support(sample, parts, blocks, indexes[parts], layout, notes)
        check_rows(indexes[parts], layout, options, notes)
    return (indexes[parts] for parts in wanted)


def _reach_every_core(grid: Grid, margins: Sequence[Margin]) -> Grid:
    """Give the joint grid a threshold inside each comparison's core."""
    joint = grid.joint
    for low, high in (margin.core for margin in margins):
        if not ((joint >= low) & (joint <= high)).any():
            joint = np.union1d(joint, [(low + high) // 2])
    return replace(grid, joint=joint)
