"""List a study's comparisons, each with its cells. No later stage knows the kinds of design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, product

import numpy as np

from drdid.core.notes import Notes, count, listing, show
from drdid.core.options import Options
from drdid.core.study import is_small_group
from drdid.core.traits import MethodTraits
from drdid.design.rows import Group, RowFinder, is_seen, seen_in_both, seen_throughout
from drdid.design.spec import ComparisonSpec, Path, comparison_label, side_names, subgroup_name
from drdid.design.switchers import check_switchers, report_without_stayers
from drdid.design.synthetic.comparisons import check_clusters_are_apart, synthetic_comparisons
from drdid.design.synthetic.donors import DonorPool
from drdid.design.tables import triple_table, two_way_cells, two_way_table
from drdid.errors import DrdidError
from drdid.numerics.arrays import Ints
from drdid.numerics.caching import cached_property, shared_by
from drdid.reading.cohorts import UNEVEN
from drdid.reading.sample import Sample
from drdid.reading.switchers import DIRECTIONS


def list_comparisons(
    sample: Sample, options: Options, traits: MethodTraits, notes: Notes
) -> list[ComparisonSpec]:
    """Every cohort in every period that has a base, by Callaway and Sant'Anna's conventions."""
    timing, roles = sample.timing, sample.roles
    never, switches = len(timing.periods), sample.switches
    if switches is not None:
        check_switchers(sample, switches, notes)
    present = np.flatnonzero(np.bincount(timing.start)).tolist()
    cohorts = [start for start in present if start < never]
    if not cohorts:
        raise DrdidError(
            f"Column {roles.assignment!r} has no first treated period within those of "
            f"{roles.time!r} ({listing(timing.periods)}), so no row is treated."
        )
    if roles.control != "not_yet" and timing.start.max() < never and switches is None:
        raise DrdidError(
            f"Column {roles.assignment!r} has no never-treated rows (0, missing or infinite) to "
            f"serve as controls.{timing.doubt} {'Otherwise use' if timing.doubt else 'Use'} "
            f"control='not_yet' to compare with later cohorts.{sample.emptied}"
        )
    if roles.control == "synthetic":
        return _with_synthetic_controls(sample, cohorts, options, traits, notes)
    specs, uncontrolled = [], []
    timings = list(_timings(_with_a_base(sample, cohorts, options, notes), never, options))
    for lister in _listers(sample, options, traits, notes):
        present = lister.finder.starts(lister.path.first_treatment)
        for cohort, base, period in (each for each in timings if each[0] in lister.cohorts):
            first_control = min(max(base, period) + options.anticipation + 1, never)
            first_control = never if roles.control == "never" else first_control
            controls = tuple(c for c in present if c >= first_control and c != cohort)
            if not controls:
                uncontrolled.append((lister.path, cohort, period))
            elif not lister.has_left(cohort, period):
                specs.append(lister.spec(cohort, controls, base, period))
    if uncontrolled and switches is not None:
        report_without_stayers(sample, switches, uncontrolled, specs, notes)
    elif uncontrolled:
        _report_uncontrolled(sample, uncontrolled, specs, notes)
    _check_exposure(sample, specs, notes)
    return specs


def _with_synthetic_controls(
    sample: Sample, cohorts: list[int], options: Options, traits: MethodTraits, notes: Notes
) -> list[ComparisonSpec]:
    check_clusters_are_apart(sample)
    listers = _listers(sample, options, traits, notes)
    specs = [spec for lister in listers for spec in lister.synthetic(cohorts)]
    if not specs:
        raise DrdidError(
            "control='synthetic' fits its weights to the changes between earlier periods, and no "
            f"cohort of {sample.roles.assignment!r} is seen in two periods before treatment and "
            "one after. Add earlier periods, or leave control= out."
        )
    _check_exposure(sample, specs, notes)
    return specs


def within_events(
    specs: Sequence[ComparisonSpec], events: tuple[int, int] | None
) -> tuple[list[ComparisonSpec], list[ComparisonSpec]]:
    """The comparisons to fit, and the others. A study needs an effect, so event 0 may be added."""
    if events is None:
        return list(specs), []
    (first, last), times = events, np.array([spec.period - spec.cohort for spec in specs])
    inside = (times >= first) & (times <= last)
    if not any(spec.base != spec.period for spec in compress(specs, inside)):
        raise DrdidError(
            f"No comparison has an event time within events={events}. The event times run from "
            f"{times.min()} to {times.max()}."
        )
    inside |= (times == 0) & (last < 0)
    inside |= [spec.is_backdated for spec in specs]
    return list(compress(specs, inside)), list(compress(specs, ~inside))


@dataclass(frozen=True)
class _Lister:
    """Lays out the comparisons of one subgroup or, among switchers, of one `path`."""

    sample: Sample
    options: Options
    traits: MethodTraits
    notes: Notes
    finder: RowFinder
    path: Path

    @cached_property
    def _treated_sizes(self) -> Ints:
        return self.finder.treated_sizes(self.path)

    @cached_property
    def _control_sizes(self) -> Ints:
        return self.finder.control_sizes(self.path)

    @cached_property
    def cohorts(self) -> set[int]:
        """Those that have treated rows."""
        periods = range(len(self.sample.timing.periods))
        return {
            cohort
            for cohort in self.finder.starts(self.path.first_treatment)
            if any(len(self.finder.treated(self.path, cohort, t)[0]) for t in periods)
        }

    def has_left(self, cohort: int, period: int) -> bool:
        """Whether all of a cohort's units have been on both sides of their first treatment."""
        rows, staying = (self.finder.treated(self.path, cohort, period, at) for at in (0, period))
        return is_seen(rows) and not is_seen(staying)

    def spec(self, cohort: int, controls: Group, base: int, period: int) -> ComparisonSpec:
        sample, finder, path, why_empty = self.sample, self.finder, self.path, "is empty"
        label = comparison_label(sample, path, cohort, period)
        groups = self._control_groups(cohort, controls, base, period, self.notes.within(label))
        uses_all = self.options.base == "all" and base == cohort - 1 - self.options.anticipation
        wanted = [base, period, *range(base * uses_all)]
        by_period = [
            [
                *(finder.controls(path, g, t) for g in groups),
                finder.treated(path, cohort, t, period),
            ]
            for t in wanted
        ]
        if sample.unit is not None and sample.roles.attrition == "drop":
            if all(map(is_seen, by_period[0] + by_period[1])):
                why_empty = "has no unit that is seen in both periods, as attrition='drop' asks"
            by_period = seen_in_both(sample.unit, by_period)
            remaining = list(compress(groups, map(is_seen, by_period[0])))
            if 0 < len(remaining) < len(groups):
                return self.spec(cohort, tuple(sorted(chain(*remaining))), base, period)
        seen = np.array([list(map(is_seen, cells)) for cells in by_period])
        earlier = [at for at in range(2, len(wanted)) if seen[at, -1] and seen[at, :-1].any()]
        layout = tuple(tuple(np.flatnonzero(seen[at, :-1]).tolist()) for at in earlier)
        used = [0, 1, *earlier]
        cells = [by_period[used[t]][group] for group, t in two_way_cells(len(groups), layout)]
        return ComparisonSpec(
            cohort=cohort,
            base=base,
            period=period,
            **path._asdict(),
            label=label,
            table=(two_way_table if sample.eligible is None else triple_table)(len(groups), layout),
            rows=tuple(chain(*zip(*cells, strict=True))),
            side_names=side_names(sample, base, period),
            cohorts_used=tuple(sorted(chain([cohort], *groups))),
            periods_used=tuple(sorted({wanted[at] for at in used})),
            why_empty=why_empty,
        )

    def _control_groups(
        self, cohort: int, controls: Group, base: int, period: int, notes: Notes
    ) -> list[Group]:
        """The controls that share a group shift, the largest group first.

        A mixture of cohorts does not move in parallel on the scale of a curved link, even if each
        cohort does, so each has its own shift. Small cohorts share one: a shift for every few rows
        would inflate the time shift (Neyman and Scott 1948). Mixing does no harm to the identity
        link, or where the treated rows are moved by rank. It always harms a triple difference,
        whose cohorts have trends of their own and unequal shares of the eligible.
        """
        by_rank = is_small_group(self._treated_sizes[cohort, base])
        is_triple = self.sample.eligible is not None
        if len(controls) == 1 or ((by_rank or not self.traits.needs_support) and not is_triple):
            return [controls]
        sizes = self._control_sizes[:, [base, period]]
        small = tuple(c for c in controls if is_small_group(sizes[c].max()))
        small, alone = tuple(c for c in small if sizes[c].all() or not is_triple), small
        groups = [*((c,) for c in reversed(controls) if c not in alone), small]
        rows = {group: sizes[list(group)].sum(axis=0) for group in groups}
        if len(small) < len(alone):
            notes.add(
                "A control cohort that lacks eligible or other rows in one of the two periods says "
                "nothing of the trend, and was not used.",
                "control incomplete",
            )
        if any(rows[group].any() and not rows[group].all() for group in groups):
            notes.add(
                "A control cohort that is seen in only one of the two periods says nothing of the "
                "trend, and was not used.",
                "control seen once",
            )
        seen_twice = [group for group in groups if rows[group].all()]
        return sorted(seen_twice, key=lambda group: -rows[group].min()) or [
            controls if is_triple else ()
        ]

    def synthetic(self, cohorts: Sequence[int]) -> Iterator[ComparisonSpec]:
        """Those of some cohorts with their synthetic controls, if the subgroup has any of them."""
        sample, finder, path = self.sample, self.finder, self.path
        subgroup, periods = path.subgroup, range(len(sample.timing.periods))
        rows = {c: [finder.treated(path, c, t)[0] for t in periods] for c in cohorts}
        rows[len(periods)] = [finder.controls(path, (len(periods),), t)[0] for t in periods]
        if sample.unit is not None and sample.roles.attrition == "drop":
            rows = {cohort: seen_throughout(sample.unit, each) for cohort, each in rows.items()}
        treated = {c: {t: at for t, at in enumerate(rows[c]) if len(at)} for c in cohorts}
        if any(treated.values()):
            where = f" in {label}" if (label := subgroup_name(sample, subgroup)) else ""
            pool = DonorPool.of(sample, self.options, rows[len(periods)], where, self.notes)
            for cohort in filter(treated.get, cohorts):
                yield from synthetic_comparisons(
                    pool, subgroup, cohort, treated[cohort], self.notes
                )


def _listers(sample: Sample, options: Options, traits: MethodTraits, notes: Notes) -> list[_Lister]:
    finder, directions = (
        shared_by((sample,), RowFinder, sample),
        DIRECTIONS[sample.roles.switchers or "up"],
    )
    paths = product(*map(range, sample.cell_shape[:2]), directions)
    return [_Lister(sample, options, traits, notes, finder, Path(*path)) for path in paths]


def _with_a_base(sample: Sample, cohorts: list[int], options: Options, notes: Notes) -> list[int]:
    if early := [sample.timing.periods[c] for c in cohorts if c <= options.anticipation]:
        text = (
            f"With anticipation={options.anticipation}, cohort {listing(early)} has no "
            "untreated period"
        )
        if len(early) == len(cohorts):
            raise DrdidError(f"{text}. Lower it, or add earlier periods.")
        notes.warn(f"{text}, and is left out.", for_readers=True)
    return cohorts[len(early) :]


def _timings(
    cohorts: list[int], n_periods: int, options: Options
) -> Iterator[tuple[int, int, int]]:
    """Each comparison's cohort, base and period. A fixed base is compared with itself too."""
    for cohort in cohorts:
        last = cohort - 1 - options.anticipation
        for period in range(n_periods):
            if options.base == "fixed" or period > last:
                yield cohort, last, period
            elif period:
                yield cohort, period - 1, period


def _report_uncontrolled(
    sample: Sample, found: list[tuple[Path, int, int]], specs: list[ComparisonSpec], notes: Notes
) -> None:
    periods, roles = sample.timing.periods, sample.roles
    last = show(periods[max(cohort for _, cohort, _ in found)])
    cause = (
        f"Column {roles.assignment!r} has no never-treated rows, so no untreated cohort is left "
        f"from {roles.time} = {last} on"
    )
    if not any(spec.period >= spec.cohort for spec in specs):
        raise DrdidError(
            f"{cause}, and no effect can be estimated. Add controls.{sample.timing.doubt}"
        )
    notes.warn(
        f"{cause}, and the averages cover only earlier periods. Left out "
        f"{count(len(found), 'comparison')}: cohort {last} serves only as a control. Add "
        "never-treated units to estimate them.",
        for_readers=True,
    )


def _check_exposure(sample: Sample, specs: list[ComparisonSpec], notes: Notes) -> None:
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
    by_event: dict[int, list[ComparisonSpec]] = {}
    for spec in specs:
        by_event.setdefault(spec.period - spec.cohort, []).append(spec)
    for event in sorted(by_event, key=lambda event: (event < 0, abs(event))):
        pooled = by_event[event]
        exposure = np.array([elapsed[spec.period] - elapsed[spec.cohort] for spec in pooled])
        if np.ptp(exposure) > UNEVEN:
            notes.warn(
                f"{text}, so an event time pools unequal exposures: event {event} has both "
                f"{pooled[exposure.argmin()].label} and {pooled[exposure.argmax()].label}. Use "
                "by='cell', or keep evenly spaced periods."
            )
            return
    notes.add(f"{text}.")
