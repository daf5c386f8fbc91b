"""The part of a record that lies within some event times."""

from collections import Counter
from dataclasses import replace

import numpy as np

from drdid.errors import DrdidError
from drdid.notes import listing
from drdid.options import is_whole
from drdid.results.correlations import Correlations
from drdid.results.record import Record


def window(record: Record, first: int, last: int, balanced: bool) -> Record:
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
    used = np.zeros(len(design.cells), dtype=bool)
    start, period = design.cells[:, :2].T
    for comparison in kept:
        used |= np.isin(start, comparison.cohorts_used) & np.isin(period, comparison.periods_used)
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
        design=replace(design, cells=design.cells[used]),
        comparisons=tuple(kept),
        outside=tuple(comparison for comparison in earlier if comparison.cohort in cohorts),
        notes=(*record.notes, f"{note}."),
        for_readers=None if record.for_readers is None else (*record.for_readers, f"{note}."),
    )
    if record.correlations:
        known = Correlations(record)
        stored = [
            np.array([known.of(mixture) for _, mixture in part.groups(by)]) for by in part.groupings
        ]
        part = replace(part, correlations=tuple(stored))
    return part
