"""Group a record's comparisons into the averages that tables show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import mul
from typing import Any, TypeVar

from drdid.core.estimates import TOO_FEW_TO_RESAMPLE, ComparisonEstimate
from drdid.core.record import Record
from drdid.errors import DrdidError
from drdid.inference.aggregate import Aggregate
from drdid.inference.contrast import Contrast
from drdid.numerics.caching import cached_property
from drdid.parallel.workers import Workers
from drdid.results.grouping import (
    GROUPINGS,
    PATH,
    SUBGROUPINGS,
    By,
    Keys,
    keeps_earlier_periods,
    key_names,
)

T = TypeVar("T")
# Each further curve raises the pre-trend test's critical value, and a long study's single periods
# are too noisy to repay that. So neighbouring periods are averaged until about so many are left.
_MOST_PRETREND_CURVES = 100


@dataclass(frozen=True)
class GroupedRecord(Record):
    """A record that averages its comparisons in groups, and keeps those averages."""

    def map(self, function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
        """`function` of each task, such as each row of a table, on the caller's cores."""
        return Workers(self.n_jobs, progress=False).in_threads(function, tasks)

    def precedes_treatment(self, comparison: ComparisonEstimate) -> bool:
        """Whether a comparison is of two untreated periods."""
        return comparison.event < -self.options.anticipation and not comparison.is_reference

    @property
    def pretrend_comparisons(self) -> list[ComparisonEstimate]:
        """Those that test the trends before treatment: under synthetic weights, the backdated."""
        return list(
            self.backdated if self.weights else filter(self.precedes_treatment, self.comparisons)
        )

    def aggregate(self, members: Sequence[ComparisonEstimate]) -> Aggregate:
        """Their average; under placebo draws if they rest on too few clusters for any others."""
        aggregate = Aggregate(tuple(members), self.rules, self.grids)
        fallback = tuple(
            comparison.placebo_fallback for comparison in members if comparison.placebo_fallback
        )
        thin = len(fallback) == len(members) and aggregate.clusters[1] < TOO_FEW_TO_RESAMPLE + 0.5
        return replace(aggregate, comparisons=fallback) if thin else aggregate

    def members(self, by: By) -> list[tuple[Keys, list[ComparisonEstimate]]]:
        """The comparisons behind each row of a table `by` something, with that row's keys."""
        chosen = self.comparisons
        if not keeps_earlier_periods(key_names(by)):  # Only a window of them averages those.
            others = tuple(comparison for comparison in chosen if not comparison.is_reference)
            chosen = tuple(comparison for comparison in chosen if comparison.event >= 0) or others
        return self.grouped(chosen, by)

    def grouped(
        self, chosen: Sequence[ComparisonEstimate], by: By
    ) -> list[tuple[Keys, list[ComparisonEstimate]]]:
        """Some comparisons in groups, with their keys."""
        names = key_names(by)
        if "subgroup" in names and not self.design.subgroups:
            raise DrdidError("This fit has no subgroups. Refit with subgroup= naming a column.")
        if set(names) & set(PATH) and self.design.switchers is None:
            raise DrdidError("This fit has no switchers. Refit with treatment= and switchers=.")
        groups: dict[tuple[int, ...], list[ComparisonEstimate]] = {}
        for comparison in chosen:
            groups.setdefault(tuple(getattr(comparison, name) for name in names), []).append(
                comparison
            )
        signs = [-1 if name == "direction" else 1 for name in names]  # Rises come first.
        ordered = sorted(groups, key=lambda key: tuple(map(mul, key, signs)))
        return [(dict(map(self._key, names, key)), groups[key]) for key in ordered]

    def _key(self, name: str, at: int) -> tuple[str, object]:
        if name in PATH and (switchers := self.design.switchers):
            direction = "up" if at > 0 else "down"
            return name, direction if name == "direction" else switchers.first_treatments[at]
        labels = self.design.subgroups if name == "subgroup" else self.design.periods
        return name, at if name == "event" else labels[at]

    @property
    def by_comparison(self) -> tuple[str, ...]:
        """The grouping that keeps every comparison apart."""
        design = self.design
        return ("subgroup",) * bool(design.subgroups) + PATH * bool(design.switchers) + ("cell",)

    @property
    def has_falls(self) -> bool:
        """Whether some cohort's treatment fell."""
        return any(comparison.direction < 0 for comparison in self.comparisons)

    @property
    def groupings(self) -> tuple[By, ...]:
        """Those of `correlations`."""
        of_switchers = ("direction", self.by_comparison) * bool(self.design.switchers)
        return GROUPINGS + SUBGROUPINGS * bool(self.design.subgroups) + of_switchers

    def groups(self, by: By) -> list[tuple[Keys, Aggregate]]:
        """The average behind each row of a table `by` something, with that row's keys."""
        if (names := key_names(by)) not in self._groups:
            self._groups[names] = [(keys, self.aggregate(part)) for keys, part in self.members(by)]
        return self._groups[names]

    def contrasts(self, by: By) -> list[Contrast]:
        """The first outcome's contrast in each of those groups. They are kept once made."""
        if (names := key_names(by)) not in self._contrasts:
            self._contrasts[names] = self.map(
                lambda group: self.contrast(group[1]), self.groups(by)
            )
        return self._contrasts[names]

    def as_observed(self, by: By) -> list[Contrast]:
        """Those contrasts with every counterfactual on the second side, a fall's too."""
        return [self.contrast(aggregate.as_observed) for _, aggregate in self.groups(by)]

    def contrast(self, aggregate: Aggregate, *, keep: bool = True) -> Contrast:
        """The first outcome's in any average of this record's comparisons: a kept one, or a new."""
        members = *map(id, aggregate.comparisons), *aggregate.signs
        contrast = self._by_members.get(members) or aggregate.contrast(0)
        return self._by_members.setdefault(members, contrast) if keep else contrast

    @cached_property
    def _by_members(self) -> dict[tuple[int, ...], Contrast]:
        return {}

    @cached_property
    def _groups(self) -> dict[tuple[str, ...], list[tuple[Keys, Aggregate]]]:
        return {}

    @cached_property
    def _contrasts(self) -> dict[tuple[str, ...], list[Contrast]]:
        return {}

    @property
    def summary_grouping(self) -> By:
        """What the rows of a summary are by."""
        if self.design.subgroups:
            return "subgroup"
        return "event" if len(self.comparisons) > 1 else None

    def pretrend_averages(self) -> list[Aggregate]:
        """Each comparison before treatment, and the averages of those by event time.

        The first see cohorts that drift opposite ways; the second, a drift that all share. All keep
        the fit's own kind of draws, so that a thin cohort does not decide the test alone.
        """
        earlier = self.pretrend_comparisons
        for run_length in range(1, len(self.design.periods) + 1):
            by_event: dict[int, list[ComparisonEstimate]] = {}
            by_cohort: dict[tuple[int, ...], list[ComparisonEstimate]] = {}
            for comparison in earlier:
                run = (comparison.event + self.options.anticipation) // run_length
                by_event.setdefault(run, []).append(comparison)
                by_cohort.setdefault((*comparison.name[:-1], run), []).append(comparison)
            if len(by_event) + len(by_cohort) <= _MOST_PRETREND_CURVES:
                break
        shared = [part for part in by_event.values() if part[0].name[:-1] != part[-1].name[:-1]]
        groups = shared + list(by_cohort.values())
        return [Aggregate(tuple(members), self.rules, self.grids) for members in groups]

    @property
    def margins(self) -> list["GroupedRecord"]:
        """The record of each outcome by itself."""
        return self._margins if len(self.grids) > 1 else [self]

    @cached_property
    def _margins(self) -> list["GroupedRecord"]:
        return list(map(self._only, range(len(self.grids))))

    def _only(self, outcome: int) -> "GroupedRecord":
        def narrowed(comparison: ComparisonEstimate) -> ComparisonEstimate:
            fallback = comparison.placebo_fallback and narrowed(comparison.placebo_fallback)
            return replace(
                comparison,
                outcomes=(comparison.outcomes[outcome],),
                pairs=(),
                placebo_fallback=fallback,
            )

        return replace(
            self,
            grids=(self.grids[outcome],),
            labels=(self.labels[outcome],),
            comparisons=tuple(map(narrowed, self.comparisons)),
            correlations=(),
            outside=tuple(map(narrowed, self.outside)),
            backdated=tuple(map(narrowed, self.backdated)),
            weights=tuple(
                each if each.gaps is None else replace(each, gaps=each.gaps[outcome, None])
                for each in self.weights
            ),
        )
