"""Build the arrays of each comparison, on shared thresholds and clusters."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, reduce
from itertools import chain, compress, starmap
from typing import Any

import numpy as np

from drdid.core.cell_table import TREATED_SIDES, Block
from drdid.core.cells import CellOutcome
from drdid.core.common_support import CommonSupport, find_common_support, rows_a_side
from drdid.core.index import Index
from drdid.core.method import Method
from drdid.core.notes import Notes, count, listing
from drdid.core.study import (
    SMALL_SAMPLE_ROWS,
    Comparison,
    Grid,
    OutcomeData,
    Study,
    has_small_treated_group,
    is_small_sample,
)
from drdid.design.bases import Whitened, make_index, whiten
from drdid.design.cells import CellMaker
from drdid.design.censoring import identified_range
from drdid.design.refining import is_refined
from drdid.design.sizes import n_coefficients
from drdid.design.spec import ComparisonSpec
from drdid.design.support import Layout, check_rows, check_support, note_constants
from drdid.design.thresholds import note_coarseness
from drdid.errors import DrdidError
from drdid.numerics.arrays import Ints
from drdid.numerics.caching import shared_by
from drdid.reading.sample import Sample


def build_study(
    sample: Sample,
    specs: Sequence[ComparisonSpec],
    grids: Sequence[Grid],
    method: Method[Any],
    notes: Notes,
    others: Sequence[ComparisonSpec] = (),
) -> Study:
    """Build each comparison. One too thin to fit is left out and named, or is an error if alone.

    The `others` are not fitted. They only enter the study's choices, as they would if they were.
    """
    thresholds = [grid.thresholds for grid in grids]
    # The methods of one call share their cells, unless one has widened the grid.
    causes = sample, *(each.tobytes() for each in thresholds)
    make_cell = shared_by(causes, CellMaker, sample, thresholds)
    comparisons, left_out = [], []
    for spec in specs:
        try:
            comparisons.append(
                _build(sample, spec, grids, make_cell, method, notes.within(spec.label))
            )
        except _TooThin as reason:
            if spec.label is None:
                raise DrdidError(f"Cannot estimate: {reason}.{sample.emptied}") from None
            left_out.append((spec.label, str(reason)))
            notes.within(spec.label).add(f"Left out: {reason}.", "left out", detail=True)
    if not any(comparison.is_effect for comparison in comparisons):
        places = {reason: label for label, reason in reversed(left_out)}
        reasons = listing(
            (f"{label}: {why}" for why, label in reversed(places.items())),
            3,
            quote=False,
            separator="; ",
        )
        raise DrdidError(f"No treated period can be estimated. {reasons}.{sample.emptied}")
    if method.traits.needs_support:
        _note_moves_by_rank(comparisons, notes)
    fitted = {comparison.subgroup for comparison in comparisons if comparison.is_effect}
    if lost := [at for at in range(len(sample.subgroups)) if at not in fitted]:
        comparisons = [comparison for comparison in comparisons if comparison.subgroup in fitted]
        _warn_of_lost_subgroups(sample, lost, notes)
    if left_out:
        notes.warn(
            f"Left out {count(len(left_out), 'comparison')} too thin to fit, which the averages do "
            f"not cover. The first is {': '.join(left_out[0])}.{sample.emptied}",
            for_readers=True,
        )

    @cache
    def unfitted(at: int) -> Comparison | None:
        with suppress(_TooThin, DrdidError):
            return _build(sample, others[at], grids, make_cell, method, Notes())
        return None

    def all_comparisons() -> Iterator[Comparison]:
        return chain(comparisons, filter(None, map(unfitted, range(len(others)))))

    def finished(at: int, grid: Grid) -> Grid:
        outcomes = (comparison.outcomes[at] for comparison in all_comparisons())
        grid = replace(grid, refined=is_refined(grid, outcomes, method))
        if sample.formula.dependence is None:
            return grid
        return _reach_every_support(grid, (c.outcomes[at] for c in all_comparisons()))

    table = specs[0].table
    in_target = table.enters[table.target] if method.fits_treated else table.in_counterfactual
    reported = list(compress(table.blocks, in_target))
    return Study(
        grids=tuple(starmap(finished, enumerate(grids))),
        comparisons=tuple(comparisons),
        all_comparisons=all_comparisons,
        n_clusters=sample.n_clusters,
        copies=sample.copies,
        treated_units=_treated_units(sample, [*specs, *others]),
        n_coefficients=max(n_coefficients(sample, reported)) * bool(sample.terms),
    )


def _warn_of_lost_subgroups(sample: Sample, lost: Sequence[int], notes: Notes) -> None:
    name, labels = sample.roles.subgroup, listing(sample.subgroups[at] for at in lost)
    controls = np.asarray(sample.subgroup)[sample.is_never_treated]
    if controls.size and not sample.has_arms and not np.isin(lost, controls).any():
        notes.warn(
            f"Subgroup {labels} of {name!r} has no control rows, and no result covers its treated "
            "rows. If the levels are doses, the controls share a level with some of the treated: "
            "give the controls a level of their own, or a missing value, and all levels share "
            "them.",
            for_readers=True,
        )
    else:
        notes.warn(
            f"Subgroup {labels} of {name!r} is too thin to fit, and no result covers its treated "
            "rows. Merge it with another.",
            for_readers=True,
        )


def _treated_units(sample: Sample, specs: Sequence[ComparisonSpec]) -> Ints:
    if specs[0].synthetic:
        return np.unique(
            [replace(s, arm=s.subgroup * sample.treated_apart).cohort_number for s in specs]
        )
    cells = (spec.rows[cell] for spec in specs for cell in spec.table.cells_on(*TREATED_SIDES))
    is_treated = np.zeros(sample.n_clusters, dtype=bool)
    for rows in {id(rows): rows for rows in cells}.values():
        is_treated[sample.cluster[rows]] = True
    return np.flatnonzero(is_treated)


def _note_moves_by_rank(comparisons: Sequence[Comparison], notes: Notes) -> None:
    """State once what small samples assume; in the summary, unless they are a minor part."""
    is_small = [is_small_sample(comparison.outcomes[0].counts) for comparison in comparisons]
    moved_by_rank = any(
        data.moved_by_rank for comparison in comparisons for data in comparison.outcomes
    )
    if moved_by_rank or any(is_small):
        share = np.average(is_small, weights=[c.target.total * c.is_effect for c in comparisons])
        notes.add(
            f"Where a group has under {SMALL_SAMPLE_ROWS} rows in a period, or none like the "
            "other's, each treated outcome is assumed to change as the controls at its rank did, "
            "as in changes-in-changes.",
            for_readers=True,
            detail=not moved_by_rank and bool(share < 0.5),
        )


class _TooThin(Exception):
    """A comparison has too few rows, or too little variation, to fit."""


def _build(
    sample: Sample,
    spec: ComparisonSpec,
    grids: Sequence[Grid],
    make_cell: CellMaker,
    method: Method[Any],
    notes: Notes,
) -> Comparison:
    _refuse_empty_sides(spec, sample.frequency)
    table, by_outcome = spec.table, list(zip(*make_cell.of_spec(spec), strict=True))
    layout = Layout(spec, tuple(outcome.cell for outcome in by_outcome[0]), make_cell.terms)
    by_side = [
        [[by_cell[cell] for cell in table.cells_on(side)] for side in table.all_sides]
        for by_cell in by_outcome
    ]
    counts = [np.array([_counts(side) for side in sides]) for sides in by_side]
    supports, moved_by_rank = zip(
        *(
            _common_support(*each, spec, method)
            for each in zip(by_outcome, counts, grids, strict=True)
        ),
        strict=True,
    )
    indexes = _indexes(sample, layout, moved_by_rank, method, notes)
    outcomes = []
    for at, outcome in enumerate(sample.outcomes):
        data = OutcomeData(
            by_cell=by_outcome[at],
            counts=counts[at],
            common_support=supports[at].ends,
            support_rows=supports[at].rows,
            index=indexes[at],
            identified_range=(-np.inf, np.inf),
        )
        if not method.traits.means_only:
            known = identified_range(outcome, by_side[at], spec.side_names, notes)
            data = replace(data, identified_range=known)
            note_coarseness(grids[at], data, method.has_exact_mean, notes)
        outcomes.append(data)
    key: dict[str, Any] = spec.key | {
        "cluster_set": sample.cluster_set(spec.subgroup, spec.first_treatment),
        "arm": spec.subgroup * sample.treated_apart,
    }
    return Comparison(
        **key,
        label=spec.label,
        table=table,
        cells=layout.cells,
        sides=layout.sides,
        outcomes=tuple(outcomes),
        dependence=None if sample.formula.dependence is None else indexes[-1],
        covariates=make_cell.terms.summaries(layout.sides),
        cohorts_used=spec.cohorts_used,
        periods_used=spec.periods_used,
        synthetic=make_cell.synthetic_control(spec.synthetic) if spec.synthetic else None,
    )


def _counts(side: Sequence[CellOutcome]) -> Ints:
    return reduce(np.add, [outcome.counts for outcome in side])


def _refuse_empty_sides(spec: ComparisonSpec, frequency: Ints | None) -> None:
    """Every side needs a row, and the controls two, since one has no distribution to change."""
    for side, name in zip(spec.table.all_sides, spec.side_names, strict=True):
        cells = [spec.rows[cell] for cell in spec.table.cells_on(side)]
        if not all(map(len, cells)):
            raise _TooThin(f"the cell {name} {spec.why_empty}")
        is_single = sum(map(len, cells)) == 1 and (frequency is None or frequency[cells[0][0]] == 1)
        if side in spec.table.control_sides and is_single:
            raise _TooThin(f"the cell {name} has only 1 row")


def _common_support(
    by_cell: Sequence[CellOutcome],
    counts: Ints,
    grid: Grid,
    spec: ComparisonSpec,
    method: Method[Any],
) -> tuple[CommonSupport, bool]:
    """The common support; and whether all treated rows move by rank, so it is the controls' own."""
    if not (small := method.traits.needs_support and has_small_treated_group(counts)):
        common_support = find_common_support(spec.table, by_cell, with_treated=True)
        if common_support.rows or not method.traits.needs_support:
            return common_support, False
    common_support = find_common_support(spec.table, by_cell, with_treated=False)
    if common_support.rows and (small or spec.label is not None):
        return common_support, True
    sides = spec.table.control_sides if small else spec.table.untreated_sides
    constant = [spec.side_names[side] for side in sides if not rows_a_side(counts[side]).any()]
    if all(
        outcome.filled.tolist() == by_cell[0].filled[:1].tolist()
        for at, outcome in enumerate(by_cell)
        if at != spec.table.target
    ):
        raise _TooThin(
            f"no untreated row varies in {grid.name!r}, so the counterfactual is that one value; "
            "describe the treated's outcomes themselves, or use method='shift'"
        )
    raise _TooThin(
        f"no threshold of {grid.name!r} has rows on both sides in every untreated cell, as "
        + (
            f"it does not vary in {constant[0]}; pool more rows, or"
            if constant
            else "their ranges do not overlap;"
        )
        + " use method='shift', or link='identity' with rearrange=False"
    )


def _indexes(
    sample: Sample, layout: Layout, moved_by_rank: Sequence[bool], method: Method[Any], notes: Notes
) -> list[Index]:
    """The index of each outcome, then that of any dependence; equal ones are built once."""
    table, formula = layout.spec.table, sample.formula
    modelled = tuple(range(len(layout.cells))) if method.fits_treated else table.untreated
    wanted = [
        ((*equation.parts, "1"), table.controls if is_by_rank else modelled)
        for equation, is_by_rank in zip(formula.equations, moved_by_rank, strict=True)
    ]
    if formula.dependence:
        compared = table.cells_on(
            *(table.control_sides if any(moved_by_rank) else table.untreated_sides)
        )
        wanted.append((tuple(formula.dependence), compared))

    whitened: dict[str, Whitened] = {}
    indexes = {}
    for parts, fitted in dict.fromkeys(wanted):
        kinds = {table.blocks[block] for block in table.blocks_in(fitted)}
        part_of = {kind: parts[kind.part] for kind in Block if kind in kinds}
        for part in part_of.values():
            if part not in whitened:
                whitened[part] = _whitened(sample, part, layout, all(moved_by_rank), notes)
        bases = {kind: whitened[part] for kind, part in part_of.items()}
        indexes[parts, fitted] = index = make_index(table, layout.cells, fitted, bases)
        check_support(sample, part_of, bases, index, layout, notes)
        check_rows(index, layout, method.penalty_remedy, notes)
    return [indexes[key] for key in wanted]


def _whitened(
    sample: Sample, part: str, layout: Layout, moved_by_rank: bool, notes: Notes
) -> Whitened:
    basis, places, table = sample.bases[part], layout.terms.places[part], layout.spec.table
    note_constants(
        basis,
        places,
        table.control_sides if moved_by_rank else table.untreated_sides,
        layout,
        notes,
    )
    untreated = [layout.cells[cell] for cell in table.cells_on(*table.untreated_sides)]
    return whiten(basis.terms, places, layout.terms.origin, untreated, layout.target, notes)


def _reach_every_support(grid: Grid, outcomes: Iterable[OutcomeData]) -> Grid:
    """Give the joint grid a threshold inside each comparison's common support."""
    joint = grid.joint
    for low, high in sorted({outcome.common_support for outcome in outcomes}):
        if not ((joint >= low) & (joint <= high)).any():
            joint = np.union1d(joint, [(low + high) // 2])
    return replace(grid, joint=joint)
