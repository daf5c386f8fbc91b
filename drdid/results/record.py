"""Everything that a result holds. It is also what a saved file holds."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from drdid.arrays import Floats, Ints
from drdid.inference.contrast import Mixture
from drdid.inference.estimates import ComparisonEstimate
from drdid.notes import Label, check_choice
from drdid.options import Options
from drdid.study import Grid

Keys: TypeAlias = dict[str, Any]
_KEYS = {None: (), "event": ("event",), "cohort": ("cohort",), "cell": ("cohort", "period")}
GROUPINGS = tuple(_KEYS)


@dataclass(frozen=True)
class Design:
    """The names, periods and sizes of a study.

    Attributes
    ----------
    group, cohort, time, id, cluster, weights, frequency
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
    frequency: str | None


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
        groups: dict[tuple[int, ...], tuple[Keys, list[ComparisonEstimate]]] = {}
        for comparison in self.comparisons:
            cohort, period = comparison.cohort, comparison.period
            if period < cohort and by in (None, "cohort"):
                continue  # A placebo is no part of an average effect.
            at = {"event": period - cohort, "cohort": cohort, "period": period}
            keys = {name: at[name] if name == "event" else periods[at[name]] for name in _KEYS[by]}
            groups.setdefault(tuple(at[name] for name in keys), (keys, []))[1].append(comparison)
        ordered = (groups[position] for position in sorted(groups))
        return [
            (keys, Mixture(tuple(members), self.options, self.grids)) for keys, members in ordered
        ]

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
