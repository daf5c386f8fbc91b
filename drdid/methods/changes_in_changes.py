"""Athey and Imbens's changes-in-changes, without covariates (section 2.3 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cell_table import RankMap
from drdid.core.method import Errors, Fit, Method, OutcomeFit
from drdid.core.notes import Notes
from drdid.core.study import Comparison, Grid, OutcomeData
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.core.within_bins import BinSample
from drdid.methods.ranks import step_ranks
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.numerics.tally import cumulate


@dataclass(frozen=True)
class ChangesFit(Fit):
    """With each outcome's map of ranks."""

    maps: tuple["_StepMap", ...]


class ChangesInChanges(Method[ChangesFit]):
    """Each treated outcome changes as the controls at its rank did."""

    def __init__(self, *, is_rearranged: bool = True) -> None:
        self.traits = MethodTraits(is_rearranged=is_rearranged, has_bounds=True)

    def fit(
        self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]
    ) -> ChangesFit:
        """See `Method`."""
        maps, outcomes = [], []
        for data, grid in zip(comparison.outcomes, grids, strict=True):
            maps.append(ranks := _StepMap(data, grid.thresholds))
            bound = None
            if ranks.has_ties:
                upper = ranks.counterfactual(weights, upper=True)[:, 0]
                bound = upper, ranks.bin_sample(weights, upper=True)
            outcomes.append(
                OutcomeFit(
                    treated=data.target.cdf[:, 0],
                    counterfactual=ranks.counterfactual(weights)[:, 0],
                    sample=ranks.bin_sample(weights),
                    common_support=data.common_support,
                    other_bound=bound,
                )
            )
        return ChangesFit(comparison, grids, tuple(outcomes), (), Notes(), tuple(maps))

    def refit(
        self, fit: ChangesFit, weights: Sequence[Weights], prior_draws: Floats
    ) -> list[Errors]:
        """See `Method`."""
        target = weights[fit.comparison.table.target]
        return [
            Errors(
                treated=target.cdf(data.target) - estimate.treated[:, None],
                counterfactual=ranks.counterfactual(weights) - estimate.counterfactual[:, None],
            )
            for data, estimate, ranks in zip(
                fit.comparison.outcomes, fit.outcomes, fit.maps, strict=True
            )
        ]


class _StepMap:
    """Moves the treated group's first-period outcomes along the controls' change in ranks.

    With ties, a value spans a range of ranks and the counterfactual is only bounded. The plug-in
    formula takes the top of that range, which gives the lower bound of the effect. Each rank map
    has one group of controls.
    """

    def __init__(self, data: OutcomeData, thresholds: Floats) -> None:
        self._data, self._thresholds, self._rank_maps = data, thresholds, data.table.rank_maps
        distinct = [np.unique(outcome.values, return_inverse=True) for outcome in data.by_cell]
        self._sizes = [data.by_cell[rank_map.treated].cell.total for rank_map in self._rank_maps]
        self._values: list[Floats] = [values for values, _ in distinct]
        self._positions: list[Ints] = [positions for _, positions in distinct]

    @cached_property
    def has_ties(self) -> bool:
        """Whether treated first-period values fall on values that the controls repeat."""
        rank_map = self._data.table.base_map
        values, rows, _ = self._data.by_cell[rank_map.before[0]].distinct
        return bool(np.isin(self._values[rank_map.treated], values[rows > 1]).any())

    def counterfactual(self, weights: Sequence[Weights], *, upper: bool = False) -> Floats:
        """(K, B): the counterfactual CDF behind the lower bound of the effect, or the `upper`."""
        return self._bound(self._thresholds, weights, upper)

    def bin_sample(self, weights: Sequence[Weights], *, upper: bool = False) -> BinSample:
        """The exact values of that counterfactual, under one column of weights."""
        values = self._values[self._data.table.base_map.after[0]]
        masses = np.diff(self._bound(values, weights, upper)[:, 0], prepend=0.0)
        return BinSample(self._thresholds, values[masses > 0], masses[masses > 0])

    def _bound(self, points: Floats, weights: Sequence[Weights], upper: bool) -> Floats:
        """The two formulas cross at treated values that no control has; the bounds must not."""
        bounds = []
        for rank_map in self._rank_maps:
            lower = self._at(points, weights, rank_map, upper=False)
            bounds.append(
                np.maximum(lower, self._at(points, weights, rank_map, upper=True))
                if upper
                else lower
            )
        return bounds[0] if len(bounds) == 1 else np.average(bounds, axis=0, weights=self._sizes)

    def _at(
        self, points: Floats, weights: Sequence[Weights], rank_map: RankMap, *, upper: bool
    ) -> Floats:
        (earlier,), (later,) = rank_map.before, rank_map.after
        before, after, treated = (
            self._cdf(c, weights[c]) for c in (earlier, later, rank_map.treated)
        )
        ranks = after[np.searchsorted(self._values[later], points, side="right")]
        # The upper bound takes the treated values up to the first control value whose rank reaches
        # the point's; the lower, those short of the first whose rank exceeds it.
        controls = np.r_[-np.inf, self._values[earlier], np.inf]
        passed = np.asarray(
            self._values[rank_map.treated].searchsorted(controls, "right" if upper else "left")
        )
        cdf = np.take_along_axis(treated, passed[step_ranks(before, ranks, reaching=upper)], axis=0)
        return np.where(ranks <= 0, 0.0, np.where(ranks >= 1, 1.0, cdf))

    def _cdf(self, cell: int, weights: Weights) -> Floats:
        """(values + 1, B): a cell's CDF, starting with 0."""
        below = cumulate([self._positions[cell] + 1], [len(self._values[cell]) + 1], weights.rows)
        return np.asarray(below / below[-1])
