"""List the two-by-two comparisons of a sample, and the rows of their cells."""

from dataclasses import dataclass

import numpy as np

from drdid.arrays import Ints
from drdid.errors import DrdidError
from drdid.notes import listing, show
from drdid.reading.sample import Sample


@dataclass(frozen=True)
class Slot:
    """A comparison before its arrays are built: the names and sample rows of its cells."""

    cohort: int
    base: int
    period: int
    place: str | None
    names: tuple[str, ...]
    rows: tuple[Ints, ...]


def find_slots(sample: Sample) -> list[Slot]:
    """Every cohort in every period but the first, by Callaway and Sant'Anna's convention."""
    timing, roles = sample.timing, sample.roles
    never = len(timing.periods)
    cohorts = [int(start) for start in np.flatnonzero(np.bincount(timing.start)) if start < never]
    if not cohorts:
        raise DrdidError(
            f"Column {roles.assignment!r} has no first treated period within those of "
            f"{roles.time!r} ({listing(timing.periods)}), so no row is treated."
        )
    if roles.control == "never" and timing.start.max() < never:
        raise DrdidError(
            f"Column {roles.assignment!r} has no never-treated rows (0, missing or infinite) to "
            f"serve as controls. Use control='not_yet' to compare with later cohorts."
            + sample.emptied
        )
    by_period = [np.flatnonzero(timing.period == period) for period in range(never)]
    starts = [timing.start[rows] for rows in by_period]
    slots = []
    for cohort, period in ((c, t) for c in cohorts for t in range(1, never)):
        base = min(cohort, period) - 1
        earliest = never if roles.control == "never" else period + 1
        both = (base, period)
        rows = [by_period[t][(starts[t] >= earliest) & (starts[t] != cohort)] for t in both]
        rows += [by_period[t][starts[t] == cohort] for t in both]
        names = [
            f"({group}, {roles.time} = {show(timing.periods[t])})"
            for group in ("control", "treated")
            for t in both
        ]
        place = f"cohort {show(timing.periods[cohort])}, period {show(timing.periods[period])}"
        slots.append(
            Slot(cohort, base, period, place if never > 2 else None, tuple(names), tuple(rows))
        )
    return slots
