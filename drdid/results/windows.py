"""The part of a record that lies within some event times."""

from collections import Counter
from dataclasses import replace

import numpy as np

from drdid.core.estimates import ComparisonEstimate
from drdid.core.notes import listing
from drdid.core.record import Design, Usage
from drdid.errors import DrdidError
from drdid.numerics.arrays import is_whole
from drdid.results.correlations import Correlations
from drdid.results.record import GroupedRecord


def window(record: GroupedRecord, first: int, last: int, balanced: bool) -> GroupedRecord:
    """The comparisons from event `first` to `last`; if `balanced`, of cohorts seen at them all."""
    events = sorted({comparison.event for comparison in record.comparisons})
    have = f"The event times run from {events[0]} to {events[-1]}."
    if not (is_whole(first) and is_whole(last) and first <= last):
        raise DrdidError(f"window({first!r}, {last!r}) needs two event times in order. {have}")
    kept = [comparison for comparison in record.comparisons if first <= comparison.event <= last]
    if balanced:
        seen = Counter(comparison.name[:-1] for comparison in kept)
        kept = [comparison for comparison in kept if seen[comparison.name[:-1]] == last - first + 1]
    if all(comparison.is_reference for comparison in kept):
        who = "cohort is seen at every" if balanced else "comparison has an"
        raise DrdidError(f"No {who} event time from {first} to {last}. {have}")
    design, cohorts = record.design, {comparison.cohort for comparison in kept}
    names = {comparison.name[:-1] for comparison in kept}
    paths = {name[1:] for name in names}
    weighted = {(comparison.subgroup, comparison.cohort) for comparison in kept}
    note = f"Event times {first} to {last} only"
    if balanced:
        note += (
            ", for the cohorts seen at them all: "
            f"{listing(design.periods[c] for c in sorted(cohorts))}"
        )
    earlier = record.outside or [
        comparison
        for comparison in record.comparisons
        if comparison.period <= comparison.cohort - 1 - record.options.anticipation
    ]
    part = replace(
        record,
        design=_with_rows_of(record, kept),
        comparisons=tuple(kept),
        outside=tuple(comparison for comparison in earlier if comparison.name[1:-1] in paths),
        weights=tuple(each for each in record.weights if (each.subgroup, each.cohort) in weighted),
        backdated=tuple(each for each in record.backdated if each.name[:-1] in names),
        notes=(*record.notes, f"{note}."),
        for_readers=None if record.for_readers is None else (*record.for_readers, f"{note}."),
    )
    if record.correlations:
        known = Correlations(record)
        stored = [
            np.array([known.of(aggregate) for _, aggregate in part.groups(by)])
            for by in part.groupings
        ]
        part = replace(part, correlations=tuple(stored))
    return part


def _with_rows_of(record: GroupedRecord, kept: list[ComparisonEstimate]) -> Design:
    """The design, counting only the rows that some of the comparisons use."""
    design, cells = record.design, record.design.cells.copy()
    if (usage := design.usage) is None:
        used, (start, period) = np.zeros(len(cells), dtype=bool), cells[:, :2].T
        for comparison in kept:
            cohorts, periods = comparison.cohorts_used, comparison.periods_used
            used |= np.isin(start, cohorts) & np.isin(period, periods)
        return replace(design, cells=cells[used])
    positions = {comparison.name: at for at, comparison in enumerate(record.comparisons)}
    bits = np.unpackbits(usage.comparisons.astype(np.uint8), axis=1)
    bits = bits[:, [positions[comparison.name] for comparison in kept]]
    used = bits.sum(axis=1) > 0
    cells[:, 2] = np.bincount(usage.cell[used], usage.rows[used], len(cells))
    renumbered = np.cumsum(cells[:, 2] > 0) - 1
    usage = Usage(renumbered[usage.cell[used]], usage.rows[used], np.packbits(bits[used], axis=1))
    return replace(design, cells=cells[cells[:, 2] > 0], usage=usage)
