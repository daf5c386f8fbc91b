"""Everything that a result holds. It is also what a saved file holds."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from drdid.arrays import Floats, Ints
from drdid.design.columns import Label
from drdid.design.options import Options
from drdid.design.structure import Grid
from drdid.inference.contrast import Mixture
from drdid.inference.estimates import ComparisonEstimate
from drdid.notes import check_choice

Keys: TypeAlias = dict[str, Any]
GROUPINGS = (None, "event", "cohort", "cell")


@dataclass(frozen=True)
class Design:
    """The names, periods and sizes of a study.

    Attributes
    ----------
    group, cohort, time, id, cluster, weights
        Column names.
    cells : (cells, 3)
        The positions of each cell's first treated period (past the last if never) and of its
        period, and its number of rows.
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


@dataclass(frozen=True)
class Record:
    """The estimates and draws of one call.

    Attributes
    ----------
    labels
        For each outcome, the levels of an ordered categorical, or None.
    correlations
        For each of the GROUPINGS, the treated rows' own (groups, pairs, 2) rank correlations.
    """

    design: Design
    options: Options
    grids: tuple[Grid, ...]
    labels: tuple[tuple[Label, ...] | None, ...]
    comparisons: tuple[ComparisonEstimate, ...]
    correlations: tuple[Floats, ...]
    notes: tuple[str, ...]

    def groups(self, by: str | None) -> list[tuple[Keys, Mixture]]:
        """The comparisons behind each row of a table `by` something, with that row's keys."""
        check_choice("by", by, GROUPINGS)
        periods = self.design.periods
        members: dict[tuple[int, ...], list[ComparisonEstimate]] = {}
        keys: dict[tuple[int, ...], Keys] = {}
        for comparison in self.comparisons:
            cohort, period = comparison.cohort, comparison.period
            if period < cohort and by in (None, "cohort"):
                continue  # A placebo is no part of an average effect.
            order = {None: (), "event": (period - cohort,), "cohort": (cohort,)}.get(
                by, (cohort, period)
            )
            names = {None: (), "cell": ("cohort", "period")}.get(by, (str(by),))
            members.setdefault(order, []).append(comparison)
            keys[order] = {
                n: at if n == "event" else periods[at] for n, at in zip(names, order, strict=True)
            }
        return [(keys[at], Mixture(tuple(members[at]), self.options)) for at in sorted(members)]

    def placebos(self) -> list[Mixture]:
        """Each comparison before treatment, and the averages of those by event time.

        The first see cohorts that drift opposite ways; the second, a drift that all share.
        """
        events = [mixture for _, mixture in self.groups("event") if len(mixture.comparisons) > 1]
        mixtures = events + [mixture for _, mixture in self.groups("cell")]
        return [m for m in mixtures if m.comparisons[0].period < m.comparisons[0].cohort]

    def only(self, outcome: int) -> "Record":
        """The record of one of several outcomes."""
        comparisons = tuple(
            replace(comparison, outcomes=(comparison.outcomes[outcome],), pairs=())
            for comparison in self.comparisons
        )
        grids, labels = (self.grids[outcome],), (self.labels[outcome],)
        return replace(self, grids=grids, labels=labels, comparisons=comparisons, correlations=())
