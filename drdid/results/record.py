"""Everything that a result holds. It is also what a saved file holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.draws.placebo.draws import TOO_FEW_TO_RESAMPLE
from drdid.errors import DrdidError
from drdid.estimates.comparison import ComparisonEstimate
from drdid.inference.mixture import Mixture
from drdid.notes import Label
from drdid.options import Options
from drdid.reading.calendar import Calendar
from drdid.reading.cohorts import UNEVEN
from drdid.release import __version__
from drdid.results.grouping import GROUPINGS, SUBGROUPINGS, By, Keys, key_names, shows_placebos
from drdid.study import Grid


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
    group, cohort, time, id, cluster, weights, frequency, subgroup
        Column names.
    subgroups, terms
        The subgroups' labels, and the covariates' terms; the first release kept no terms.
    cells : (cells, 3)
        The positions of each cell's first treated period (past the last if never) and of its
        period, and its number of rows.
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

    @property
    def times(self) -> Floats:
        """`elapsed`, in which steps that differ only as months do count as equal."""
        elapsed = self.elapsed
        if elapsed is None:
            elapsed = Calendar(self.time, list(self.periods), None).elapsed
        is_even = (np.abs(np.diff(elapsed) - 1) <= UNEVEN).all()
        return np.arange(len(elapsed), dtype=float) if is_even else elapsed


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
        In a window, all the placebo comparisons of its cohorts.
    for_readers, details
        The notes for a paper's table; and every note's place, whether it warns, and its text.
    release
        The version of the package that made the fit.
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

    def is_placebo(self, comparison: ComparisonEstimate) -> bool:
        """Whether a comparison is of two untreated periods."""
        return comparison.event < -self.options.anticipation and not comparison.is_reference

    def mixture(self, members: Sequence[ComparisonEstimate]) -> Mixture:
        """Their average; under placebo draws if they rest on too few clusters for any others."""
        mixture = Mixture(tuple(members), self.options, self.grids)
        fallback = tuple(
            comparison.placebo_fallback for comparison in members if comparison.placebo_fallback
        )
        thin = len(fallback) == len(members) and mixture.clusters[1] < TOO_FEW_TO_RESAMPLE + 0.5
        return replace(mixture, comparisons=fallback) if thin else mixture

    def members(self, by: By) -> list[tuple[Keys, list[ComparisonEstimate]]]:
        """The comparisons behind each row of a table `by` something, with that row's keys."""
        names, chosen = key_names(by), self.comparisons
        if "subgroup" in names and not self.design.subgroups:
            raise DrdidError("This fit has no subgroups. Refit with subgroup= naming a column.")
        if not shows_placebos(names):  # Only a window of earlier periods averages those.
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

    def groups(self, by: By) -> list[tuple[Keys, Mixture]]:
        """The average behind each row of a table `by` something, with that row's keys."""
        return [(keys, self.mixture(members)) for keys, members in self.members(by)]

    def placebos(self) -> list[Mixture]:
        """Each comparison before treatment, and the averages of those by event time.

        The first see cohorts that drift opposite ways; the second, a drift that all share. All keep
        the fit's own kind of draws, so that a thin cohort does not decide the test alone.
        """
        events = [members for _, members in self.members("event") if len(members) > 1]
        groups = [
            members
            for members in events + [[c] for c in self.comparisons]
            if self.is_placebo(members[0])
        ]
        return [Mixture(tuple(members), self.options, self.grids) for members in groups]

    def only(self, outcome: int) -> "Record":
        """The record of one of several outcomes."""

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
        )
