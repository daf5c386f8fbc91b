"""Everything that a result holds. It is also what a saved file holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from drdid.core.estimates import ComparisonEstimate
from drdid.core.jumps import Jumps
from drdid.core.notes import Label
from drdid.core.options import Options
from drdid.core.study import Grid
from drdid.errors import DrdidError
from drdid.inference.aggregate import Aggregate
from drdid.inference.contrast import Contrast
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.parallel.workers import Workers
from drdid.reading.calendar import Calendar
from drdid.reading.cohorts import UNEVEN
from drdid.release import __version__
from drdid.results.grouping import (
    GROUPINGS,
    SUBGROUPINGS,
    By,
    Keys,
    keeps_earlier_periods,
    key_names,
)
from drdid.schemes.placebo.draws import TOO_FEW_TO_RESAMPLE

T = TypeVar("T")
# Each further curve raises the pre-trend test's critical value, and a long study's single periods
# are too noisy to repay that. So neighbouring periods are averaged until about so many are left.
_MOST_PRETREND_CURVES = 100


@dataclass(frozen=True)
class Usage:
    """Sets of rows that lie in one cell and enter the same comparisons.

    Attributes
    ----------
    cell, rows : (sets,)
        The position of each among the design's cells, and its number of rows.
    comparisons : (sets, bytes)
        A bit for each comparison of the record, the first being the highest.
    """

    cell: Ints
    rows: Ints
    comparisons: Ints


@dataclass(frozen=True)
class Design:
    """The names, periods and sizes of a study.

    Attributes
    ----------
    group, cohort, time, id, cluster, weights, frequency, subgroup, eligible
        Column names.
    subgroups, terms
        The subgroups' labels, and the covariates' terms; the first release kept no terms.
    cells : (cells, 3)
        The positions of each cell's first treated period (past the last if never) and of its
        period, and its number of rows. With `eligible`, a fourth column has its value.
    has_arms
        Whether the subgroups share their controls.
    elapsed
        Each period's distance from the first, in typical steps; files before 0.2.0 lack it.
    usage
        Where comparisons take different rows of a cell, which ones each takes.
    """

    formula: str
    group: str | None
    cohort: str | None
    control: str
    time: str
    id: str | None
    cluster: str | None
    weights: str | None
    periods: tuple[Label, ...]
    cells: Ints
    n_clusters: int
    frequency: str | None
    subgroup: str | None
    subgroups: tuple[Label, ...]
    terms: tuple[str, ...] | None
    elapsed: Floats | None = None
    usage: Usage | None = None
    eligible: str | None = None
    has_arms: bool = False

    @property
    def times(self) -> Floats:
        """`elapsed`, in which steps that differ only as months do count as equal."""
        elapsed = self.elapsed
        if elapsed is None:
            elapsed = Calendar(self.time, list(self.periods), None).elapsed
        is_even = (np.abs(np.diff(elapsed) - 1) <= UNEVEN).all()
        return np.arange(len(elapsed), dtype=float) if is_even else elapsed


@dataclass(frozen=True)
class CohortWeights:
    """The synthetic weights of one cohort in one subgroup.

    `donors` holds labels, and `periods` positions. `misfit_rank` is the share of the placebos that
    fit better before treatment.
    """

    subgroup: int
    cohort: int
    donors: tuple[Label, ...]
    donor_weights: Floats
    periods: tuple[int, ...]
    period_weights: Floats
    misfit_rank: float


@dataclass(frozen=True)
class Record:
    """The estimates and draws of one call.

    Attributes
    ----------
    labels
        For each outcome, the levels of an ordered categorical, or None.
    correlations
        For each of the `groupings`, the treated rows' own (groups, pairs, 2) rank correlations.
    outside
        In a window, all the pre-treatment comparisons of its cohorts.
    for_readers, details
        The notes for a paper's table; and every note's place, whether it warns, and its text.
    release
        The version of the package that made the fit.
    weights, backdated
        Any synthetic weights, and the comparisons that test them on held-out earlier periods.
    n_jobs
        The caller's, which also limits the threads that make tables. It is not saved.
    """

    design: Design
    options: Options
    grids: tuple[Grid, ...]
    labels: tuple[tuple[Label, ...] | None, ...]
    comparisons: tuple[ComparisonEstimate, ...]
    correlations: tuple[Floats, ...]
    notes: tuple[str, ...]
    outside: tuple[ComparisonEstimate, ...] = ()
    for_readers: tuple[str, ...] | None = None
    details: tuple[tuple[str | None, bool, str], ...] = ()
    release: str = __version__
    weights: tuple[CohortWeights, ...] = ()
    backdated: tuple[ComparisonEstimate, ...] = ()
    n_jobs: int | None = None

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
        aggregate = Aggregate(tuple(members), self.options, self.grids)
        fallback = tuple(
            comparison.placebo_fallback for comparison in members if comparison.placebo_fallback
        )
        thin = len(fallback) == len(members) and aggregate.clusters[1] < TOO_FEW_TO_RESAMPLE + 0.5
        return replace(aggregate, comparisons=fallback) if thin else aggregate

    def members(self, by: By) -> list[tuple[Keys, list[ComparisonEstimate]]]:
        """The comparisons behind each row of a table `by` something, with that row's keys."""
        names, chosen = key_names(by), self.comparisons
        if "subgroup" in names and not self.design.subgroups:
            raise DrdidError("This fit has no subgroups. Refit with subgroup= naming a column.")
        if not keeps_earlier_periods(names):  # Only a window of earlier periods averages those.
            others = tuple(comparison for comparison in chosen if not comparison.is_reference)
            chosen = tuple(comparison for comparison in chosen if comparison.event >= 0) or others
        groups: dict[tuple[int, ...], list[ComparisonEstimate]] = {}
        for comparison in chosen:
            groups.setdefault(tuple(getattr(comparison, name) for name in names), []).append(
                comparison
            )
        return [(dict(map(self._key, names, key)), groups[key]) for key in sorted(groups)]

    def _key(self, name: str, at: int) -> tuple[str, object]:
        labels = self.design.subgroups if name == "subgroup" else self.design.periods
        return name, at if name == "event" else labels[at]

    @property
    def groupings(self) -> tuple[By, ...]:
        """Those of `correlations`."""
        return GROUPINGS + SUBGROUPINGS * bool(self.design.subgroups)

    def groups(self, by: By) -> list[tuple[Keys, Aggregate]]:
        """The average behind each row of a table `by` something, with that row's keys."""
        if (names := key_names(by)) not in self._groups:
            self._groups[names] = [(keys, self.aggregate(part)) for keys, part in self.members(by)]
        return self._groups[names]

    def contrasts(self, by: By) -> list[Contrast]:
        """The first outcome's contrast in each of those groups. They are kept once made."""
        if (names := key_names(by)) not in self._contrasts:
            # Jumps are summed in many small steps, during which threads only wait for each other.
            has_jumps = isinstance(self.comparisons[0].outcomes[0].counterfactual.stored, Jumps)
            mapper = map if has_jumps else self.map
            self._contrasts[names] = list(
                mapper(lambda group: group[1].contrast(0), self.groups(by))
            )
        return self._contrasts[names]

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
        return [Aggregate(tuple(members), self.options, self.grids) for members in groups]

    @property
    def margins(self) -> list["Record"]:
        """The record of each outcome by itself."""
        return self._margins if len(self.grids) > 1 else [self]

    @cached_property
    def _margins(self) -> list["Record"]:
        return list(map(self._only, range(len(self.grids))))

    def _only(self, outcome: int) -> "Record":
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
        )
