"""List the two-by-two comparisons of a sample, and the rows of their cells."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from drdid.arrays import Ints
from drdid.errors import DrdidError
from drdid.notes import Notes, count, listing, show
from drdid.options import Options
from drdid.reading.cohorts import UNEVEN
from drdid.reading.sample import Sample


@dataclass(frozen=True)
class Slot:
    """A comparison before its arrays are built: the names and sample rows of its cells.

    After the four cells come the controls and the treated in each further earlier period.
    """

    cohort: int
    base: int
    period: int
    place: str | None
    names: tuple[str, ...]
    rows: tuple[Ints, ...]
    subgroup: int


def find_slots(sample: Sample, options: Options, notes: Notes) -> list[Slot]:
    """Every cohort in every period that has a base, by Callaway and Sant'Anna's conventions."""
    timing, roles = sample.timing, sample.roles
    never = len(timing.periods)
    present = np.flatnonzero(np.bincount(timing.start)).tolist()
    cohorts = [start for start in present if start < never]
    if not cohorts:
        raise DrdidError(
            f"Column {roles.assignment!r} has no first treated period within those of "
            f"{roles.time!r} ({listing(timing.periods)}), so no row is treated."
        )
    if roles.control == "never" and timing.start.max() < never:
        raise DrdidError(
            f"Column {roles.assignment!r} has no never-treated rows (0, missing or infinite) to "
            f"serve as controls.{timing.doubt} {'Otherwise use' if timing.doubt else 'Use'} "
            f"control='not_yet' to compare with later cohorts.{sample.emptied}"
        )
    slots, uncontrolled = [], []
    pairs = list(_pairs(_with_a_base(sample, cohorts, options, notes), never, options))
    for subgroup, members in enumerate(_members(sample)):
        for cohort, base, period in pairs:
            latest = never if roles.control == "never" else max(base, period) + options.anticipation
            controls = tuple(s for s in present if s >= min(latest + 1, never) and s != cohort)
            if not controls:
                uncontrolled.append((cohort, period))
            elif any(len(members((cohort,), t)) for t in range(never)):
                sides = {
                    "control": partial(members, controls),
                    "treated": partial(members, (cohort,)),
                }
                slots.append(_slot(sample, options, sides, subgroup, cohort, base, period))
    if uncontrolled:
        _report_uncontrolled(sample, uncontrolled, slots, notes)
    _check_exposure(sample, slots, notes)
    return slots


def _slot(
    sample: Sample,
    options: Options,
    sides: Mapping[str, Callable[[int], Ints]],
    subgroup: int,
    cohort: int,
    base: int,
    period: int,
) -> Slot:
    periods, roles = sample.timing.periods, sample.roles
    cells = [(side, t) for side in sides for t in (base, period)]
    pools = options.base == "all" and base == cohort - 1 - options.anticipation
    for t in range(base * pools):
        if all(len(rows_in(t)) for rows_in in sides.values()):
            cells += [(side, t) for side in sides]
    rows = [sides[side](t) for side, t in cells]
    if sample.unit is not None and roles.attrition == "drop":
        rows = _complete(sample.unit, rows, len({t for _, t in cells}) + (base == period))
    names = [f"({side}, {roles.time} = {show(periods[t])})" for side, t in cells]
    place = [f"{roles.subgroup} = {show(own)}" for own in sample.subgroups[subgroup : subgroup + 1]]
    place += [f"cohort {show(periods[cohort])}, period {show(periods[period])}"] * (
        len(periods) > 2
    )
    return Slot(cohort, base, period, ", ".join(place) or None, tuple(names), tuple(rows), subgroup)


def _members(sample: Sample) -> list[Callable[[tuple[int, ...], int], Ints]]:
    """For each subgroup, the rows of some cohorts in a period, as one array for all who ask."""
    n_periods, cell = len(sample.timing.periods), sample.cell
    size, n_subgroups = n_periods * (n_periods + 1), max(len(sample.subgroups), 1)
    order = np.argsort(cell.astype(np.min_scalar_type(cell.max())), kind="stable")
    ends = np.append(0, np.bincount(cell, minlength=size * n_subgroups).cumsum())

    @cache
    def members(subgroup: int, starts: tuple[int, ...], period: int) -> Ints:
        cells = [subgroup * size + start * n_periods + period for start in starts]
        parts = [order[ends[own] : ends[own + 1]] for own in cells]
        return parts[0] if len(parts) == 1 else np.sort(np.concatenate(parts))

    return [partial(members, subgroup) for subgroup in range(n_subgroups)]


def _complete(unit: Ints, cells: list[Ints], n_periods: int) -> list[Ints]:
    """The rows of the units that are in every period. A cell that loses none stays shared."""
    seen = np.bincount(unit[np.concatenate(cells)])
    kept = [seen[unit[rows]] == n_periods for rows in cells]
    return [rows if own.all() else rows[own] for rows, own in zip(cells, kept, strict=True)]


def _with_a_base(sample: Sample, cohorts: list[int], options: Options, notes: Notes) -> list[int]:
    if early := [sample.timing.periods[own] for own in cohorts if own <= options.anticipation]:
        text = (
            f"With anticipation={options.anticipation}, cohort {listing(early)} has no "
            "untreated period"
        )
        if len(early) == len(cohorts):
            raise DrdidError(f"{text}. Lower it, or add earlier periods.")
        notes.warn(f"{text}, and is left out.", for_readers=True)
    return cohorts[len(early) :]


def _pairs(cohorts: list[int], n_periods: int, options: Options) -> Iterator[tuple[int, int, int]]:
    """Each comparison's cohort, base and period. A fixed base is compared with itself too."""
    for cohort in cohorts:
        last = cohort - 1 - options.anticipation
        for period in range(n_periods):
            if options.base == "fixed" or period > last:
                yield cohort, last, period
            elif period:
                yield cohort, period - 1, period


def _report_uncontrolled(
    sample: Sample, cells: list[tuple[int, int]], slots: list[Slot], notes: Notes
) -> None:
    periods, roles = sample.timing.periods, sample.roles
    last = show(periods[max(cohort for cohort, _ in cells)])
    cause = (
        f"Column {roles.assignment!r} has no never-treated rows, so no untreated cohort is left "
        f"from {roles.time} = {last} on"
    )
    if not any(slot.period >= slot.cohort for slot in slots):
        raise DrdidError(
            f"{cause}, and no effect can be estimated. Add controls.{sample.timing.doubt}"
        )
    notes.warn(
        f"{cause}, and the averages cover only earlier periods. Left out "
        f"{count(len(cells), 'comparison')}: cohort {last} serves only as a control. Add "
        "never-treated units to estimate them.",
        for_readers=True,
    )


def _check_exposure(sample: Sample, slots: list[Slot], notes: Notes) -> None:
    """Say so if event time, which counts observed periods, does not measure time."""
    periods, elapsed = sample.timing.periods, sample.timing.elapsed
    odd = np.flatnonzero(np.abs(np.diff(elapsed) - 1) > UNEVEN)
    if not odd.size:
        return
    steps = listing(
        [f"{show(periods[at])} to {show(periods[at + 1])}" for at in odd], 3, quote=False
    )
    text = (
        f"Event time counts observed periods, and those of {sample.roles.time!r} are unevenly "
        f"spaced ({steps})"
    )
    by_event: dict[int, list[Slot]] = {}
    for slot in slots:
        by_event.setdefault(slot.period - slot.cohort, []).append(slot)
    for event in sorted(by_event, key=lambda event: (event < 0, abs(event))):
        pooled = by_event[event]
        exposure = np.array([elapsed[slot.period] - elapsed[slot.cohort] for slot in pooled])
        if np.ptp(exposure) > UNEVEN:
            notes.warn(
                f"{text}, so an event time pools unequal exposures: event {event} has both "
                f"{pooled[exposure.argmin()].place} and {pooled[exposure.argmax()].place}. Use "
                "by='cell', or keep evenly spaced periods."
            )
            return
    notes.add(f"{text}.")
