"""Athey and Imbens's changes-in-changes (section 2.3 of the paper).

A treated outcome y becomes Q₀₁(F₀₀(y)), so the counterfactual CDF is F₁₀(Q₀₀(F₀₁(y))). In a triple
difference such maps compose (Akbari and Kiyavash 2024). With covariates every distribution is
conditional on them, and the result is averaged over the treated (Melly and Santangelo 2015).

With ties a value spans a range of ranks, and the counterfactual is only bounded. The plug-in
formula takes the top of that range, which gives the lower bound of the effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.method import Errors, Fit, OutcomeFit
from drdid.core.notes import Notes
from drdid.core.study import Comparison, Grid, OutcomeData
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.core.within_bins import BinSample
from drdid.methods.cell_distribution import CellDistribution
from drdid.methods.conditional import CellRegression, Conditional, typical_rows
from drdid.methods.plug_in import PlugIn, Resample, routes
from drdid.numerics.arrays import Floats, increments
from drdid.numerics.slabs import SLAB, slices


class ChangesInChanges(PlugIn[Fit]):
    """Each treated outcome changes as the controls at its rank did."""

    def __init__(self, *, is_rearranged: bool = True) -> None:
        self.traits = MethodTraits(is_rearranged=is_rearranged, has_bounds=True)

    def fit(self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]) -> Fit:
        """See `Method`."""
        (data,), (grid,) = comparison.outcomes, grids
        formula = _formula(data, grid.thresholds)
        cdf, sample = formula.estimate(upper=False)
        outcome = OutcomeFit(
            treated=data.target.cdf[:, 0],
            counterfactual=cdf,
            sample=sample,
            common_support=data.common_support,
            other_bound=formula.estimate(upper=True) if _has_ties(data) else None,
            parameters=(data.index.n_columns,) * 2,
        )
        return Fit(comparison, grids, (outcome,), (), Notes())

    def errors(self, fit: Fit, resample: Resample) -> list[Errors]:
        """See `PlugIn`."""
        (data,), (grid,) = fit.comparison.outcomes, fit.grids
        errors = _formula(data, grid.thresholds).errors(resample, fit.outcomes[0].counterfactual)
        return [Errors(resample.cdf_errors(data.target), errors)]


def counterfactual(
    data: OutcomeData,
    cells: Mapping[int, CellDistribution | Conditional],
    points: Floats,
    *,
    upper: bool = False,
) -> Floats:
    """The CDF at (1, ..., m) `points`, behind the lower bound of the effect or the `upper`.

    Each step is undone, from the last to the first. The lower bound takes the values short of the
    first whose rank exceeds a point's; the upper, those up to the first whose rank reaches it.
    """
    parts = []
    for share, treated, steps in routes(data):
        values, strictly = points, False
        for start, end in reversed(steps):
            ranks = cells[end].ranks(values, strictly=strictly)
            values, strictly = cells[start].first_value(ranks, exceeding=not upper), not upper
        parts.append(share * cells[treated].ranks(values, strictly=strictly))
    cdf = np.asarray(sum(parts))
    # The two formulas cross at treated values that no control has; the bounds must not.
    return np.maximum(cdf, counterfactual(data, cells, points)) if upper else cdf


@dataclass(frozen=True)
class _Unconditional:
    """The formula without covariates."""

    data: OutcomeData
    thresholds: Floats

    def estimate(self, *, upper: bool) -> tuple[Floats, BinSample]:
        """The (K,) CDF, and the values that it has."""
        values = _values(self.data)
        cdf = self._at(values, None, upper)[0]
        at_thresholds = np.append(0.0, cdf)[values.searchsorted(self.thresholds, "right")]
        return _closed(at_thresholds), _sample(self.thresholds, values, cdf)

    def errors(self, resample: Resample, estimate: Floats) -> Floats:
        """(K, B)."""
        return self._at(self.thresholds, resample, False).T - estimate[:, None]

    def _at(self, points: Floats, resample: Resample | None, upper: bool) -> Floats:
        by_cell = self.data.by_cell
        cells = {c: CellDistribution.of(by_cell[c], resample) for c in self.data.table.untreated}
        return counterfactual(self.data, cells, points[None], upper=upper)


class _Conditional(_Unconditional):
    """The formula at each treated row's covariates.

    Its estimate at the thresholds is the mean over all those rows. A few typical ones give its
    shape between thresholds, and its response to the cells' errors, which is nearly linear.
    """

    def estimate(self, *, upper: bool) -> tuple[Floats, BinSample]:
        """See `_Unconditional`."""
        target, values = self.data.target.cell, _values(self.data)
        slabs = slices(target.n_patterns, SLAB // len(self.thresholds))
        cdf = sum(target.totals[rows] @ self._of_rows(rows, upper) for rows in slabs)
        shape = self._of_typical_rows(values, None, upper)[0]
        return _closed(np.divide(cdf, target.total)), _sample(self.thresholds, values, shape)

    def errors(self, resample: Resample, estimate: Floats) -> Floats:
        """(K, B): from the untreated cells, and from the treated rows' covariates."""
        target = self.data.target.cell
        drawn, start = (self._of_typical_rows(self.thresholds, r, False) for r in (resample, None))
        change = resample.change_in_sum(target, lambda rows: self._of_rows(rows, False) - estimate)
        weights = resample.weights(target)
        total = target.total if weights is None else weights.total / weights.scale
        return np.asarray((drawn - start).T + change / total)

    def _regressions(self, resample: Resample | None) -> dict[int, CellRegression]:
        by_cell = self.data.by_cell
        return {c: CellRegression.of(by_cell[c], resample) for c in self.data.table.untreated}

    def _of_rows(self, rows: slice, upper: bool) -> Floats:
        """(rows, K): the estimate at some of the target's covariate rows."""
        target = self.data.target.cell
        terms = target.source[target.examples[rows]]
        cells = {cell: fit.given(terms) for cell, fit in self._regressions(None).items()}
        return np.asarray(
            counterfactual(self.data, cells, self.thresholds[None, None], upper=upper)[0]
        )

    def _of_typical_rows(self, points: Floats, resample: Resample | None, upper: bool) -> Floats:
        """(D, m): the mean over those."""
        later = CellRegression.of(self.data.by_cell[self.data.table.base_map.after[0]])
        terms, shares = typical_rows(self.data.target.cell, later)
        fits, total = self._regressions(resample), np.zeros(())
        for row, share in zip(terms, shares, strict=True):
            cells = {cell: fit.given(row[None]) for cell, fit in fits.items()}
            total = total + share * counterfactual(
                self.data, cells, points[None, None], upper=upper
            )
        return np.asarray(total[:, 0])


def _formula(data: OutcomeData, thresholds: Floats) -> _Unconditional:
    return (_Conditional if data.index.has_covariates else _Unconditional)(data, thresholds)


def _values(data: OutcomeData) -> Floats:
    """Those that the counterfactual can take: the values of the cell where its last step ends."""
    return data.by_cell[data.table.base_map.trends[-1].after[0]].distinct.values


def _sample(thresholds: Floats, values: Floats, cdf: Floats) -> BinSample:
    masses = increments(cdf)
    return BinSample(thresholds, values[masses > 1e-14], masses[masses > 1e-14])


def _closed(cdf: Floats) -> Floats:
    return np.where(cdf > 1 - 1e-13, 1.0, cdf)


def _has_ties(data: OutcomeData) -> bool:
    """Whether earlier treated values fall on values that another earlier cell repeats."""
    rank_map = data.table.base_map
    treated = data.by_cell[rank_map.treated].distinct.values
    others = (data.by_cell[cell].distinct for trend in rank_map.trends for cell in trend.before)
    return any(np.isin(treated, values[rows > 1]).any() for values, rows, _ in others)
