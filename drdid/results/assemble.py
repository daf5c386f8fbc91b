"""Put a fit's estimates and its description into a record, leaving the data behind."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, compress

import numpy as np
import pandas as pd

from drdid.core.draws import Draws
from drdid.core.estimates import TOO_FEW_TO_RESAMPLE, ComparisonEstimate
from drdid.core.notes import Notes
from drdid.core.options import Options
from drdid.core.record import CohortWeights, Design, Switchers, Usage
from drdid.core.study import Study
from drdid.core.traits import Rules
from drdid.design.spec import ComparisonSpec
from drdid.inference.aggregate import Aggregate
from drdid.inference.joint import sample_correlations
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.sample import Sample
from drdid.results.record import GroupedRecord


def assemble(
    sample: Sample,
    specs: Sequence[ComparisonSpec],
    study: Study,
    estimates: tuple[ComparisonEstimate, ...],
    options: Options,
    rules: Rules,
    notes: Notes,
) -> GroupedRecord:
    """The record of a fit."""
    roles = sample.roles
    is_backdated = [comparison.is_backdated for comparison in study.comparisons]
    backdated = tuple(compress(estimates, is_backdated))
    estimates = tuple(compress(estimates, np.logical_not(is_backdated)))
    by_name = {spec.name: spec for spec in specs if not spec.is_backdated}
    fitted = [by_name[estimate.name] for estimate in estimates]
    design = Design(
        formula=sample.formula.text,
        group=roles.group,
        cohort=None if roles.group is not None else roles.assignment,
        control=roles.control,
        time=roles.time,
        id=roles.id,
        cluster=roles.id if roles.cluster is None else roles.cluster,
        weights=roles.weights,
        periods=sample.timing.periods,
        cells=_count_cells(sample, [rows for spec in fitted for rows in spec.rows_read]),
        n_clusters=study.n_clusters if study.copies is None else int(study.copies.sum()),
        frequency=roles.frequency,
        subgroup=roles.subgroup,
        subgroups=sample.subgroups,
        terms=sample.terms,
        elapsed=sample.timing.elapsed,
        eligible=roles.eligible,
        has_arms=sample.has_arms,
        composition=roles.composition,
        strata=roles.strata,
        n_replicates=len(roles.replicates),
    )
    if (switches := sample.switches) is not None:
        units = (sample.count_units(switches.direction == way) for way in (1, -1, 0))
        design = replace(
            design, switchers=Switchers(switches.by, switches.first_treatments, *units)
        )
        estimates = tuple(map(partial(_of_switchers, sample), estimates, fitted))
    if roles.attrition == "drop" or switches is not None:
        design = replace(design, usage=_usage(sample, fitted))
    labels = tuple(outcome.labels for outcome in sample.outcomes)
    record = GroupedRecord(design, options, rules, study.grids, labels, estimates, (), ())
    record = replace(record, weights=_weights(sample, study), backdated=backdated)
    if len(sample.outcomes) > 1 and not options.means_only:
        treated_rows = {spec.name: spec.rows[spec.table.target] for spec in fitted}
        record = replace(record, correlations=_correlations(record, sample, treated_rows, notes))
    return record


def with_notes(record: GroupedRecord, notes: Notes) -> GroupedRecord:
    """The record with all that was said of its fit."""
    details = tuple((note.label, note.serious, note.text) for note in notes.entries)
    noted = replace(record, notes=notes.texts(), for_readers=notes.for_readers(), details=details)
    noted._by_members.update(record._by_members)  # The checks' averages serve the summary too.
    return noted


def _weights(sample: Sample, study: Study) -> tuple[CohortWeights, ...]:
    fitted = (comparison for comparison in study.comparisons if not comparison.is_backdated)
    controls, each = {(c.subgroup, c.cohort): c.synthetic for c in fitted if c.synthetic}, []
    for (subgroup, cohort), control in controls.items():
        weights = control.weights
        donors = tuple(sample.cluster_labels[donor] for donor in weights.donors)
        each.append(
            CohortWeights(
                subgroup=subgroup,
                cohort=cohort,
                donors=donors,
                donor_weights=weights.of_donors[0].copy(),
                periods=weights.earlier,
                period_weights=weights.of_periods[0].copy(),
                misfit_rank=weights.misfit_rank,
                placebos=tuple(donors[at] for at in weights.placebos),
                gaps=control.mean_gaps(len(sample.timing.periods)),
            )
        )
    return tuple(each)


def _of_switchers(
    sample: Sample, estimate: ComparisonEstimate, spec: ComparisonSpec
) -> ComparisonEstimate:
    """With its change in treatment, and with a size that is the same in every draw.

    The effect is that on these switchers, so their shares are no estimate. But a cohort of one or
    two clusters shows its noise only by its distance from the others, and keeps its drawn size.
    """
    assert sample.switches is not None
    rows = spec.rows[spec.table.target]
    weights = sample.weights[rows]
    if spec.reweighting:
        weights = weights * spec.reweighting[spec.table.target].of_rows(sample, rows)
    change = float(np.average(np.abs(sample.switches.change[rows]), weights=weights))
    if estimate.clusters[1] > TOO_FEW_TO_RESAMPLE + 0.5 and not sample.roles.is_survey:
        estimate = replace(estimate, size=Draws(estimate.size.estimate, estimate.size.n_draws))
    fallback = estimate.placebo_fallback
    fallback = fallback and replace(fallback, treatment_change=change)
    return replace(estimate, treatment_change=change, placebo_fallback=fallback)


def _count_cells(sample: Sample, cells: Sequence[Ints]) -> Ints:
    used = np.zeros(len(sample.weights), dtype=bool)
    for rows in {id(rows): rows for rows in cells}.values():
        used[rows] = True
    sizes = used if sample.frequency is None else used * sample.frequency
    counts = np.bincount(_design_cell(sample), sizes).astype(np.int64)
    present = np.flatnonzero(counts)
    columns = [
        *np.divmod(present // 2, len(sample.timing.periods)),
        counts[present],
        1 - present % 2,
    ]
    return np.column_stack(columns[: 3 if sample.eligible is None else 4])


def _design_cell(sample: Sample) -> Ints:
    """Each row's cell whatever its subgroup, numbered in the order of the design's `cells`."""
    cell = 2 * (sample.timing.start * len(sample.timing.periods) + sample.timing.period)
    return cell if sample.eligible is None else cell + ~sample.eligible


def _usage(sample: Sample, specs: Sequence[ComparisonSpec]) -> Usage:
    """Rows are split into sets by each distinct array of them that a comparison reads."""
    readers: dict[int, tuple[Ints, list[int]]] = {}
    for at, spec in enumerate(specs):
        for rows in spec.rows_read:
            readers.setdefault(id(rows), (rows, []))[1].append(at)
    cell = _design_cell(sample)
    kind, n_kinds = cell.copy(), int(cell.max()) + 1
    for rows, _ in readers.values():
        new, old = pd.factorize(kind[rows])
        kind[rows], n_kinds = n_kinds + new, n_kinds + len(old)
    _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
    bits = np.zeros((len(first), len(specs)), dtype=bool)
    for rows, positions in readers.values():
        bits[np.ix_(pd.unique(kind[rows]), np.array(positions))] = True
    used, sizes = bits.any(axis=1), np.bincount(kind, sample.frequency).astype(np.int64)
    cells = np.unique(cell[first][used], return_inverse=True)[1]
    return Usage(cells, sizes[used], np.packbits(bits[used], axis=1))


def _correlations(
    record: GroupedRecord, sample: Sample, treated_rows: dict[tuple[int, ...], Ints], notes: Notes
) -> tuple[Floats, ...]:
    known: dict[tuple[tuple[int, ...], ...], list[Floats]] = {}

    def of(aggregate: Aggregate) -> list[Floats]:
        cells = tuple(comparison.name for comparison in aggregate.comparisons)
        if cells not in known:
            rows = np.concatenate([treated_rows[cell] for cell in cells])
            known[cells] = [
                sample_correlations(first.values[rows], second.values[rows], sample.weights[rows])
                for first, second in combinations(sample.outcomes, 2)
            ]
        return known[cells]

    by_grouping = tuple(
        np.array([of(aggregate) for _, aggregate in record.groups(by)]) for by in record.groupings
    )
    if any(np.isnan(values).any() for values in by_grouping):
        notes.add(
            "An outcome is constant in a treated cell, where rank correlations are undefined."
        )
    return by_grouping
